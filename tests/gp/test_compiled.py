"""The cache of compiled code, with the real Numba in real processes."""

import os
import subprocess
import sys

import pytest

SOURCES = {
    "__init__": "",
    "constants": "FACTOR = 2\n",
    "inner": """
from redouble.gp.compiled.jit import compiled
from toy.core.constants import FACTOR
@compiled
def scale(x):
    return FACTOR * x
""",
    "outer": """
from redouble.gp.compiled.jit import compiled
from . import inner
@compiled
def evaluate(x):
    return inner.scale(x) + 1
""",
}


def write_package(root, *, is_linked):
    """Write `toy.core` with plain directories like a wheel, or with links like a checkout."""
    directory = root / ("core" if is_linked else "toy/core")
    directory.mkdir(parents=True)
    for name, source in SOURCES.items():
        (directory / f"{name}.py").write_text(source)
    if is_linked:
        for link, target in {"toy/core": "../core", "src/toy": "../toy"}.items():
            (root / link).parent.mkdir()
            (root / link).symlink_to(target)
    (root / "toy" / "__init__.py").touch()
    return directory


def run_toy(directory):
    """Return the result and the cache hit count of a new process that imports from `directory`."""
    script = "from toy.core.outer import evaluate as f\nprint(f(10), len(f.stats.cache_hits))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", script]
    output = subprocess.check_output(command, cwd=directory, env=environment, text=True)
    return tuple(map(int, output.split()))


@pytest.mark.parametrize(("is_linked", "other_root"), [(False, "."), (True, "src")])
def test_cache_is_reused_until_an_imported_module_changes(tmp_path, is_linked, other_root):
    directory = write_package(tmp_path, is_linked=is_linked)
    assert run_toy(tmp_path) == (21, 0)
    assert run_toy(tmp_path / other_root) == (21, 1)
    (directory / "constants.py").write_text("FACTOR = 3\n")
    assert run_toy(tmp_path / other_root) == (31, 0)
