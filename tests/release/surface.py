"""Collects the public API from live objects, in the form of the last release's surface.json."""

import json
import re
from pathlib import Path

from release.problems import SERIAL_OPTIONS, build_simulator, simulate_wave
from release.stored import MODELS

import redouble

_PROGRAM = "#!/bin/sh\n"
_DECK_KEYS = """BG BGq useConstituentQuarkProton smearingWidth QsmuRatio m_jimwlk Lambda_QCD_jimwlk
UVdamp omega m mode Projectile Target smearQs useJIMWLK writeWilsonLines useTimeForSeed
SubNucleonParamType seed x_projectile_jimwlk x_target_jimwlk useSeedList size"""
_DECK = "".join(f"{key} 9\n" for key in _DECK_KEYS.split()) + (
    "jimwlk_ic_x 0.01\nDs_jimwlk 0.05\nalphas_jimwlk 0\n"
    "NucleusQsTableFileName table.in\nEndOfFile\n"
)
# The files that these tests' campaign files refer to. None is executed.
_FILES = {
    "model.py": "def simulate(x, task, cells=1):\n    return x[0]\n",
    "solver": _PROGRAM,
    "case.nml": "{{angle}}\n",
    "mesh.dat": "",
    "filter.py": "def response(x, task):\n    return x[0]\n",
    "airfoil.py": "def coefficients(x, size):\n    return x[:3]\n",
    "hymod.py": "def flow(x):\n    return x\n",
    "measured.csv": "output,at,value\nflow,400,1.0\nflow,401,1.1\nflow,402,1.2\n",
    **dict.fromkeys(["ngspice", "cgx", "ccx", "mpirun"], _PROGRAM),
    **dict.fromkeys(["plate.inp", "peak.fbd"], ""),
    "measurements.csv": "output,value\ny,1.0\ny,1.1\n",
    "covariance.csv": "0.01,0.001\n0.001,0.01\n",
    "runs.csv": "a,b,y\n0.1,0.2,0.3\n",
    "ipglasma/ipglasma": _PROGRAM,
    "ipglasma/input": _DECK,
    "ipglasma/table.in": "",
    "ipglasma/gauss-boosted.dat": "",
    "subnucleondiffraction/build/bin/subnucleondiffraction": _PROGRAM,
}


def write_supporting_files(directory):
    for name, text in _FILES.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text)
        (directory / name).chmod(0o755)


def build_public_objects(directory, released_result):
    """Return an instance of each public class, and of each class that a public call returns."""
    write_supporting_files(directory)
    situations, inputs = [], {"angle": (0, 1)}
    options = {"model": "paper", "tolerance": None, **SERIAL_OPTIONS}
    campaign = redouble.Campaign(
        build_simulator("paper-lattice"),
        directory=directory / "run",
        policy=lambda situation: situations.append(situation) or [],
        **options,
    )
    result = campaign.run()
    external = redouble.Campaign(
        build_simulator("pending"), directory=directory / "told", **options
    )
    design = redouble.SobolDesign(2, 1, seed=0)
    fast, dense, x = redouble.FastMTGP(design), redouble.DenseMTGP(design), design.points(0, 0, 8)
    for model in (fast, dense):
        model.observe(0, simulate_wave(x, "fine"))
    smooth = redouble.SmoothMTGP.load(MODELS["two-members"] / "model.npz")
    probability_result = released_result("goal-probability")
    posterior = released_result("goal-calibration").posterior
    curves = released_result("curves").surrogate
    return {
        "DenseMTGP": dense,
        "FastMTGP": fast,
        "FitReport": fast.fit(max_steps=1),
        "Integral": fast.integrate([1]),
        "Integrals": fast.integrals(),
        "LatticeDesign": redouble.LatticeDesign(2, 1),
        "Prediction": fast.predict(x),
        "Sensitivity": fast.sensitivity(),
        "SmoothMTGP": smooth,
        "SobolDesign": design,
        "Campaign": campaign,
        "Decision": redouble.Decision(("fine",), "a reason"),
        "Optimum": released_result("optimum-least").optimum,
        "Posterior": posterior,
        "Posterior.convergence": posterior.convergence,
        "Posterior.goodness_of_fit": posterior.goodness_of_fit,
        "Probability": probability_result.probability,
        "Quantile": probability_result.surrogate.quantile(0.9),
        "Receipt": external.tell(external.ask().head(1).assign(y=1.0)),
        "Result": result,
        "Result.integral": result.integral,
        "Situation": situations[0],
        "Surrogate": result.surrogate,
        "Surrogate.predict_all": curves.predict_all([[0.2, 1.2]]),
        "Curve": curves.curves["swing"],
        "ExecutableSimulator": redouble.ExecutableSimulator(
            ["./solver", "{{angle}}"], inputs=inputs, outputs=["drag"], base=directory
        ),
        "ExternalSimulator": build_simulator("pending"),
        "FunctionSimulator": build_simulator("dense"),
        "IPGlasmaSimulator": redouble.IPGlasmaSimulator(
            ipglasma="./solver",
            subnucleondiffraction="./solver",
            deck="ipglasma/input",
            events=1,
            base=directory,
        ),
        "Inputs": redouble.Inputs(inputs),
        "Resources": redouble.Resources(),
        "Simulator": redouble.Simulator(inputs=inputs),
        "UMBridgeSimulator": redouble.UMBridgeSimulator("http://127.0.0.1:1", inputs=inputs),
    }


def collect_columns(run_cli, released_result):
    """Return each table's columns and each JSON object's keys. Writes to the working directory."""
    flags = ["--max-rounds", 2, "--workers", 0, "--no-tracking"]
    stdout = run_cli("run", "rosenbrock", "--dir", "r", "--json", *flags)
    result = redouble.load_result("r")
    Path("points.csv").write_text(",".join(result.surrogate.inputs.names) + "\n0.5,0.5\n")
    curves = released_result("curves")
    calibration = released_result("goal-calibration")

    def read_csv_header(*arguments):
        return run_cli(*arguments).splitlines()[0].split(",")

    return {
        "run --json": list_key_paths(json.loads(stdout)),
        "status --json": list_key_paths(json.loads(run_cli("status", "r", "--json"))),
        "summary": list_key_paths(result.summary()),
        "history": result.history.columns,
        "samples": result.samples.columns,
        "sensitivity": result.sensitivity.columns,
        "export": read_csv_header("export", "r"),
        "export --history": read_csv_header("export", "r", "--history"),
        "predict": read_csv_header("predict", "r", "points.csv"),
        "ask": redouble.Campaign.open("r", tracking=False, progress=False).ask().columns,
        "integrals": result.integrals.columns,
        "main_effects": result.surrogate.main_effects().columns,
        "output_errors": curves.surrogate.output_errors().columns,
        "cross_validate of a curve": curves.surrogate.cross_validate().columns,
        "summary of a curve": list_key_paths(curves.summary()),
        "summary of a probability": list_key_paths(released_result("goal-probability").summary()),
        "summary of a calibration": list_key_paths(calibration.summary()),
        "posterior.summary": calibration.posterior.summary.columns,
        "posterior.predictions": calibration.posterior.predictions.columns,
        "posterior.to_dict": list_key_paths(calibration.posterior.to_dict()),
    }


def parse_flags(help_text):
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", help_text.partition("Options")[2])))


def list_key_paths(document, prefix=""):
    paths = []
    for key, value in document.items():
        paths += [
            prefix + key,
            *list_key_paths(value if isinstance(value, dict) else {}, f"{key}."),
        ]
    return paths
