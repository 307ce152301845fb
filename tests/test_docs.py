"""The manual's examples run, and its links resolve."""

import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from release.stored import LAST_RELEASE

from redouble.orchestrator.cli import build_app
from redouble.orchestrator.schema import build_campaign_schema
from redouble.orchestrator.settings import Execution, ModelSettings, Slurm

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").rglob("*.md"))
README = ROOT / "README.md"
CHANGELOG = ROOT / "CHANGELOG.md"
STUBS = {"index.md", "changelog.md"}  # the site replaces these with the two files above
PINNED_SCRIPTS = {path.read_text() for path in (LAST_RELEASE / "manual").glob("*.py.txt")}
TABLES = {
    "campaign": build_campaign_schema(),
    "model": ModelSettings,
    "execution": Execution,
    "slurm": Slurm,
}


def find_code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def find_pages(language):
    return [pytest.param(page, id=page.name) for page in PAGES if find_code_blocks(page, language)]


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", find_pages("python"))
def test_python_examples_run(page, tmp_path):
    """The README's script is in test_end_to_end.py."""
    if (source := "\n".join(find_code_blocks(page, "python"))) in PINNED_SCRIPTS:
        pytest.skip("tests/release/test_manual.py runs the same script")
    script = tmp_path / "example.py"
    script.write_text(source)
    process = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("page", find_pages("toml"))
def test_toml_examples_use_real_keys(page):
    for block in find_code_blocks(page, "toml"):
        for name, table in tomllib.loads(block).items():
            assert name in {*TABLES, "tracking", "simulator", "inputs", "tasks"}
            if name in TABLES:
                table.pop("measurements", None)  # a file's name, which is read before this
                TABLES[name].model_validate(table)


@pytest.mark.parametrize("settings", TABLES.values())
def test_every_key_is_documented(settings):
    manual = "".join(page.read_text() for page in PAGES)
    assert [key for key in settings.model_fields if f"`{key}`" not in manual] == []


def test_the_settings_tables_are_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/update_settings_tables.py"))
    page = script["PAGE"].read_text()
    assert [match[2] for match in script["SECTION"].finditer(page)] == list(script["MODELS"])
    assert page == script["render_page"](), "Run: python docs/update_settings_tables.py"


@pytest.mark.parametrize("page", [README, CHANGELOG, *PAGES], ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in list_anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((docs/\S+\.md)\)", README.read_text().split("## Manual")[1])
    assert sorted(ROOT / page for page in listed) == [
        page for page in PAGES if page.name not in STUBS
    ]


def test_every_command_is_listed():
    listed = re.findall(r"`redouble (\w+)`", (ROOT / "docs/reference/commands.md").read_text())
    assert set(listed) == {command.callback.__name__ for command in build_app().registered_commands}
