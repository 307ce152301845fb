"""Every package that the product imports is a declared dependency."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent
PACKAGES = {"gp", "simulators", "orchestrator", "redouble"}


def find_imported_packages():
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_every_import_is_declared_with_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    user_extras = [extras[name] for name in extras.keys() - {"dev", "peers", "accuracy"}]
    declared = {
        canonicalize_name(re.match(r"[\w.-]+", requirement)[0])
        for group in (project["dependencies"], *user_extras)
        for requirement in group
        if ">=" in requirement
    }
    distributions = packages_distributions()
    assert not {
        name
        for name in set(find_imported_packages()) - PACKAGES - sys.stdlib_module_names
        if not declared & set(map(canonicalize_name, distributions.get(name, [name])))
    }
