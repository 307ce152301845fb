"""The default model's predictions versus scikit-learn, and campaigns versus an earlier release.

Every time is CPU time unless it says otherwise, and both sides of a ratio are from the same run.
`predict` needs `pip install '.[accuracy]'`. The other sections need a checkout to compare with.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.formatting import format_number, format_table
from experiments.peers.surrogates import fit_matern
from experiments.problems.catalogue import load_problem
from redouble import Surrogate

_CHECKOUT = Path(__file__).parents[1]
_PROBLEMS = ("borehole", "Piston", "RobotArm", "kink 2")
_RUNS, _BATCH_POINTS, _SINGLE_POINTS, _REPEATS = 256, 4096, 50, 7

# The scripts run in both checkouts. Releases up to 0.3 have other import paths, so each script has
# two sets of imports, in the order (current layout, legacy layout).
_QGP_IMPORTS = (
    """
from redouble import Campaign, FastMTGP, SmoothMTGP, load
from redouble.gp.multioutput.model import ReducedMTGP
""",
    """
from gp import FastMTGP, SmoothMTGP
from gp.reduced.model import ReducedMTGP
from orchestrator import Campaign
from simulators import load
""",
)
_QGP_SCRIPT = """
import sys, time
import numpy as np

fit_seconds = []

def add_timer(fit):
    def method(*arguments, **keywords):
        start = time.process_time()
        report = fit(*arguments, **keywords)
        fit_seconds.append(time.process_time() - start)
        return report
    return method

for model in (FastMTGP, SmoothMTGP, ReducedMTGP):
    model.fit = add_timer(model.fit)
simulator = load("qgp", data=sys.argv[1])
options = {"workers": 0, "tracking": False, "progress": False}
Campaign(load("borehole"), directory="compiling", **options).run()
fit_seconds.clear()
surrogate = Campaign(simulator, directory="qgp", **options).run().surrogate
column, errors = simulator.outputs.index(simulator.steering_output), []
for task in simulator.tasks:
    x, y = simulator.test_set(task)
    y = y[:, column]
    errors.append(np.linalg.norm(surrogate.mean(x, task) - y) / np.linalg.norm(y))
print(sum(fit_seconds), *errors)
"""
_THROUGHPUT_IMPORTS = (
    """
from experiments.dispatch.timed_campaign import run_campaign
from experiments.dispatch.workloads import sum_inputs
options = {"initial_samples": 2**16}
""",
    """
from experiments.dispatch.ours import run_campaign
from experiments.dispatch.workloads import trivial as sum_inputs
options = {"first": 2**16}
""",
)
_THROUGHPUT_SCRIPT = """
from pathlib import Path

model = {"kind": "paper", "max_steps": 1}
*_, batch = run_campaign(sum_inputs, Path("runs"), rounds=2, workers=0, model=model, **options)
print(len(batch.x) / batch.driver_cpu_seconds)
"""
_CLI_MODULES = ("redouble", "orchestrator.cli")


def _measure_cpu_seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def _time_interleaved(*actions: Callable[[], object]) -> np.ndarray:
    """Return each action's median time. Calls are interleaved, so that load slows all equally."""
    return np.median([list(map(_measure_cpu_seconds, actions)) for _ in range(_REPEATS)], axis=0)


def _predict_singly(predict: Callable[[np.ndarray], object], points: np.ndarray) -> None:
    for point in points[:_SINGLE_POINTS]:
        predict(point[None])


def _measure_prediction_seconds(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return (Redouble, peer) seconds per point, for a batch and for single points."""
    design, (y,) = load_problem(name).sample_runs([_RUNS], 0)
    x = design.points(0, 0, _RUNS)
    inputs = {f"x{axis}": (0.0, 1.0) for axis in range(design.dimension)}
    runs = dict(zip(inputs, x.T, strict=True)) | {"y": y}
    predictors = (
        Surrogate.fit(runs, inputs=inputs).predict,
        fit_matern([x], [y], [False] * len(inputs)),
    )
    points = np.random.default_rng(0).random((_BATCH_POINTS, len(inputs)))
    bulk = _time_interleaved(*(partial(predict, points) for predict in predictors))
    single = _time_interleaved(
        *(partial(_predict_singly, predict, points) for predict in predictors)
    )
    return bulk / _BATCH_POINTS, single / _SINGLE_POINTS


def benchmark_predict() -> str:
    rows, ratios = [], []
    for name in _PROBLEMS:
        with threadpool_limits(1):
            times = _measure_prediction_seconds(name)
        ratios.append([seconds / peer_seconds for seconds, peer_seconds in times])
        cells = [
            format_number(n)
            for seconds, peer_seconds in times
            for n in (1e6 * seconds, 1e6 * peer_seconds, seconds / peer_seconds)
        ]
        rows.append([name, *cells])
    bulk, single = (format_number(geometric_mean(column)) for column in zip(*ratios, strict=True))
    rows.append(["geometric mean", "", "", bulk, "", "", single])
    peer_headings = ["scikit-learn", "ratio"]
    return format_table(
        ["problem", "in bulk, µs a point", *peer_headings, "one point, µs", *peer_headings], rows
    )


def _select_for_layout(checkout: Path, alternatives: tuple[str, str]) -> str:
    """Select from the (current, legacy) `alternatives` by the package layout of `checkout`."""
    current, legacy = alternatives
    return current if (checkout / "redouble" / "gp").exists() else legacy


def _run_script(checkout: Path, imports: tuple[str, str], script: str, *arguments: str) -> str:
    return _run_python(checkout, "-c", _select_for_layout(checkout, imports) + script, *arguments)[
        0
    ]


def _time_demo(checkout: Path, cache: str) -> tuple[float, float]:
    module = _select_for_layout(checkout, _CLI_MODULES)
    return _run_python(checkout, "-m", module, "run", "borehole", NUMBA_CACHE_DIR=cache)[1:]


def _run_python(checkout: Path, *arguments: str, **environment: str) -> tuple[str, float, float]:
    """Return a Python subprocess's output, CPU seconds (with its children's) and wall seconds."""

    def read_clocks() -> np.ndarray:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([usage.ru_utime + usage.ru_stime, time.monotonic()])

    variables = os.environ | environment | {"PYTHONPATH": str(checkout.resolve())}
    with TemporaryDirectory() as directory:
        start = read_clocks()
        command = [sys.executable, *arguments]
        output = subprocess.check_output(command, cwd=directory, env=variables, text=True)
        cpu, wall = read_clocks() - start
    return output, cpu, wall


def benchmark_demo(baseline: Path) -> str:
    rows = []
    with TemporaryDirectory() as cache:
        for state in ("nothing compiled", "later"):
            seconds, baseline_seconds = (
                _time_demo(checkout, cache) for checkout in (_CHECKOUT, baseline)
            )
            pairs = zip(seconds, baseline_seconds, strict=True)
            rows.append([state, *(format_number(n) for a, b in pairs for n in (a, b, a / b))])
    return format_table(
        ["the demo", "CPU s", "earlier", "ratio", "wall s", "earlier", "ratio"], rows
    )


def benchmark_qgp(baseline: Path, tables: Path) -> str:
    rows = []
    for name, checkout in (("this", _CHECKOUT), ("earlier", baseline)):
        output = _run_script(checkout, _QGP_IMPORTS, _QGP_SCRIPT, str(tables.resolve()))
        seconds, *errors = map(float, output.split())
        rows.append([name, format_number(seconds), ", ".join(f"{error:.3f}" for error in errors)])
    return format_table(["checkout", "all fits, CPU s", "each task's relative test error"], rows)


def benchmark_throughput(baseline: Path) -> str:
    rates = [
        [
            float(_run_script(checkout, _THROUGHPUT_IMPORTS, _THROUGHPUT_SCRIPT))
            for checkout in (_CHECKOUT, baseline)
        ]
        for _ in range(3)
    ]
    rate, baseline_rate = map(median, zip(*rates, strict=True))
    row = [f"{rate:,.0f}", f"{baseline_rate:,.0f}", format_number(rate / baseline_rate)]
    return format_table(["journalled runs a CPU second", "earlier", "ratio"], [row])


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments speed", description=__doc__)
    parser.add_argument("section", choices=("predict", "demo", "qgp", "quick"))
    parser.add_argument("--beside", type=Path, help="the root of an earlier release's checkout")
    parser.add_argument("--data", type=Path, help="the directory of the QGP tables")
    arguments = parser.parse_args(argv)
    if arguments.section == "predict":
        print(benchmark_predict())
    elif not (arguments.beside and (arguments.beside / "orchestrator").is_dir()):
        parser.error("--beside must name a checkout of Redouble")
    elif arguments.section == "demo":
        print(benchmark_demo(arguments.beside))
    elif arguments.section == "quick":
        print(benchmark_throughput(arguments.beside))
    elif arguments.data:
        print(benchmark_qgp(arguments.beside, arguments.data))
    else:
        parser.error("qgp needs --data")
