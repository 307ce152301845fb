"""The wheel installs one regular package, so a user's modules may have any other name."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCE_DIRECTORIES = ("gp", "simulators", "orchestrator")
USER_FILES = {
    "gp.py": "SCALE = 2.0\n",
    "orchestrator.py": "from pathlib import Path\nPath(__file__).with_name('executed').touch()\n",
    "experiments/__init__.py": "",
    "experiments/offsets.py": "OFFSET = 3.0\n",
    # A namespace package, which any regular package of that name on sys.path would shadow.
    "simulators/beam.py": """
import os
import gp, redouble
from experiments.offsets import OFFSET

def simulate(x):
    with open("workers.txt", "a") as log:
        print(os.getpid(), redouble.__file__, file=log)
    return gp.SCALE * x[0] + OFFSET
""",
    "driver.py": """
import json, os
from redouble import Campaign, FunctionSimulator
from simulators.beam import simulate

simulator = FunctionSimulator(simulate, inputs={"load": (0, 1)})
result = Campaign(simulator, workers=2, max_rounds=1, tracking=False, progress=False).run()
print(json.dumps({"pid": os.getpid(), "mean": result.surrogate.mean([[0.25]]).tolist()}))
""",
}


def run_python(*arguments, cwd, **environment):
    process = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


@pytest.fixture(scope="module")
def site_directory(tmp_path_factory):
    """The contents of a wheel that was built from the source distribution."""
    checkout = tmp_path_factory.mktemp("checkout")
    ignore = shutil.ignore_patterns("__pycache__", "*.egg-info")
    for name in (*SOURCE_DIRECTORIES, "redouble", "src"):
        shutil.copytree(ROOT / name, checkout / name, symlinks=True, ignore=ignore)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, checkout)
    run_python("-m", "build", "--no-isolation", cwd=checkout)
    shutil.unpack_archive(next((checkout / "dist").glob("*.whl")), checkout / "site", "zip")
    return checkout / "site"


def list_files(directory):
    paths = (path.relative_to(directory) for path in directory.rglob("*") if path.is_file())
    return {path for path in paths if "__pycache__" not in path.parts}


def test_wheel_contains_every_source_file_under_redouble(site_directory):
    for name in SOURCE_DIRECTORIES:
        assert list_files(site_directory / "redouble" / name) == list_files(ROOT / name)
    assert [path.parent.name for path in site_directory.glob("*/__init__.py")] == ["redouble"]


def test_workers_import_user_modules_with_our_directory_names(site_directory, tmp_path):
    for name, source in USER_FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(source)
    # Numba's cache belongs to the source files' directory, so this copy would compile again.
    for name in SOURCE_DIRECTORIES:
        for path in (ROOT / name).rglob("*.nb[ci]"):
            target = site_directory / "redouble" / path.relative_to(ROOT)
            target.parent.mkdir(exist_ok=True)
            shutil.copy(path, target)
    output = json.loads(run_python("driver.py", cwd=tmp_path, PYTHONPATH=str(site_directory)))
    assert output["mean"] == pytest.approx([3.5], rel=1e-3)
    workers = dict(line.split() for line in (tmp_path / "workers.txt").read_text().splitlines())
    assert str(output["pid"]) not in workers
    assert set(workers.values()) == {str(site_directory / "redouble" / "__init__.py")}
    assert not (tmp_path / "executed").exists()


def test_loader_module_of_released_mlflow_models_is_installed(site_directory, tmp_path):
    script = (
        "import sys, mlflow.pyfunc\n"
        "print(type(mlflow.pyfunc.load_model(sys.argv[1]).get_raw_model()).__name__)\n"
        "print(sys.modules['orchestrator.tracking.model'].__file__)"
    )
    model_directory = ROOT / "tests" / "fixtures" / "release-0.2.0" / "mlflow-model"
    output = run_python("-c", script, model_directory, cwd=tmp_path, PYTHONPATH=str(site_directory))
    loader = site_directory / "orchestrator" / "tracking" / "model.py"
    assert output.split() == ["Surrogate", str(loader)]
