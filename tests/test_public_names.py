"""Every public name comes from `redouble`, is documented, and its examples run."""

import ast
import doctest
import inspect
import re
from collections import Counter, namedtuple
from importlib import import_module
from pathlib import Path

import pytest

import redouble
from redouble.orchestrator.schema import build_campaign_schema
from redouble.orchestrator.settings import Execution

ROOT = Path(__file__).parent.parent
PACKAGES = ("gp", "simulators", "orchestrator", "experiments")
SOURCES = sorted(path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
RECEIVERS = ("self", "cls", "super()")
WITH_EXAMPLES = [
    ".".join(("redouble", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__")
    for path in SOURCES
    if ">>> " in path.read_text()
]


def test_every_public_name_resolves():
    assert all(getattr(redouble, name).__name__ == name for name in redouble.__all__)
    assert re.fullmatch(r"\d+\.\d+\.\d+", redouble.__version__)


def test_every_setting_is_a_keyword_of_campaign():
    keywords = inspect.signature(redouble.Campaign).parameters
    assert {*build_campaign_schema().model_fields, *Execution.model_fields} <= keywords.keys()


def list_callables(name):
    value = getattr(redouble, name)
    yield name, value
    for attribute in dir(value) if inspect.isclass(value) else ():
        member = getattr(value, attribute)
        is_from_redouble = str(getattr(member, "__module__", "")).startswith("redouble.")
        if (
            not attribute.startswith("_")
            and (inspect.isfunction(member) or inspect.ismethod(member))
            and is_from_redouble
        ):
            yield f"{name}.{attribute}", member


@pytest.mark.parametrize("name", redouble.__all__)
def test_every_argument_is_documented(name):
    undocumented = []
    for label, value in list_callables(name):
        text = inspect.getdoc(value) or ""
        if ":meta private:" in text:  # the manual omits it
            continue
        has_private_constructor = inspect.isclass(value) and (
            issubclass(value, Exception) or "Get one from" in text
        )
        parameters = () if has_private_constructor else inspect.signature(value).parameters
        undocumented += [label] * (not text) + [
            f"{label}({parameter})"
            for parameter in parameters
            if parameter != "self"
            and parameter[0] != "_"
            and not re.search(rf"\b{parameter}\b", text)
        ]
    assert undocumented == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(import_module(module))
    assert results.attempted and not results.failed


def test_class_names_are_unique():
    trees = (ast.parse(path.read_text()) for path in SOURCES)
    names = Counter(
        node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_has_at_most_ten_files_at_its_top(package):
    assert sum(path.is_file() for path in (ROOT / package).iterdir()) <= 10


def list_definitions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def list_external_reads(tree):
    """Yield the imported names, and the attributes that are read other than through `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in RECEIVERS:
            yield node.attr


def test_no_module_reads_private_names_of_another():
    trees = {path: ast.parse(path.read_text()) for path in SOURCES}
    definitions = {path: set(list_definitions(tree)) for path, tree in trees.items()}
    private_names = {name for name in set().union(*definitions.values()) if re.match("_[^_]", name)}
    private_names -= set(dir(namedtuple("Record", ())))
    reads = {
        (path.name, name)
        for path, tree in trees.items()
        for name in (set(list_external_reads(tree)) & private_names) - definitions[path]
    }
    assert reads == {("jit.py", "_cache"), ("walker.py", "_name")}  # of Numba and of ctypes
