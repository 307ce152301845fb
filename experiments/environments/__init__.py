"""Virtual environments for the simulators that cannot be installed beside Redouble.

`python -m experiments environments` creates them and runs no simulator. A benchmark otherwise
creates the one that it needs on first use.
"""

import argparse
from pathlib import Path

from experiments.environments.isolated import IsolatedEnvironment

_SCRIPT_DIRECTORY = Path(__file__).parent / "scripts"

# WNTR 1.5 has no wheel for Python 3.14. It imports six without declaring it.
WNTR = IsolatedEnvironment(
    name="wntr",
    python_version="3.13",
    requirements=(
        "matplotlib==3.11.2",
        "networkx==3.7",
        "numpy==2.6.0",
        "pandas==3.1.2",
        "scipy==1.18.1",
        "six==1.17.0",
        "wntr==1.5.0",
    ),
    script=_SCRIPT_DIRECTORY / "water_network.py",
)
# otbenchmark requires numpy<2, which has no wheel for Python 3.13 or later.
# OpenTURNS 1.26 and later fail to construct its problems.
OTBENCHMARK = IsolatedEnvironment(
    name="otbenchmark",
    python_version="3.12",
    requirements=("matplotlib==3.11.2", "numpy==1.26.4", "openturns==1.25", "otbenchmark==0.2.1"),
    script=_SCRIPT_DIRECTORY / "reliability_problems.py",
)
ENVIRONMENTS = {environment.name: environment for environment in (WNTR, OTBENCHMARK)}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments environments", description=__doc__)
    parser.add_argument("names", nargs="*", choices=ENVIRONMENTS, help="default: all")
    for name in parser.parse_args(argv).names or ENVIRONMENTS:
        ENVIRONMENTS[name].ensure_installed()
        print(f"{name}: {ENVIRONMENTS[name].directory}", flush=True)
