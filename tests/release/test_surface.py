"""Every name, keyword, flag, key and column that the last release's manual shows still exists."""

import inspect
import tomllib
from annotationlib import Format
from importlib import import_module

import pytest
from release.problems import build_simulator
from release.stored import SURFACE, format_test_id, glob_releases
from release.surface import (
    build_public_objects,
    collect_columns,
    parse_flags,
    write_supporting_files,
)

from redouble import Campaign, SetupError, load


@pytest.fixture(scope="module")
def objects(tmp_path_factory, released_result):
    return build_public_objects(tmp_path_factory.mktemp("objects"), released_result)


def assert_has_members(owner, keywords_by_member):
    assert set(keywords_by_member) <= set(dir(owner)) | set(getattr(owner, "__all__", ()))
    for member, keywords in keywords_by_member.items():
        if keywords:
            signature = inspect.signature(getattr(owner, member), annotation_format=Format.STRING)
            signature.bind_partial(**dict.fromkeys(keywords))


@pytest.mark.parametrize("package", SURFACE["names"])
def test_names_and_keywords_exist(package):
    assert_has_members(import_module("redouble"), SURFACE["names"][package])


@pytest.mark.parametrize("name", SURFACE["members"])
def test_attributes_and_methods_exist(name, objects):
    assert_has_members(objects[name], SURFACE["members"][name])


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_commands_and_flags_exist(command, run_cli):
    assert set(SURFACE["flags"][command]) <= set(
        parse_flags(run_cli(*command.split()[1:], "--help"))
    )


@pytest.mark.parametrize("file", glob_releases("campaign-files/*.toml"), ids=format_test_id)
def test_campaign_file_keys_are_accepted(file, tmp_path):
    """Together these files use every key, and an unknown key is rejected."""
    write_supporting_files(tmp_path)
    (tmp_path / file.name).write_text(file.read_text())
    assert Campaign.open(tmp_path / file.name).directory.name == file.stem


def test_campaign_file_keys_are_keywords_too(tmp_path):
    file = glob_releases("campaign-files/every-setting.toml")[-1]
    tables = tomllib.loads(file.read_text())
    keywords = tables["campaign"] | tables["execution"] | {"directory": tmp_path}
    campaign = Campaign(build_simulator("pending"), model=tables["model"], **keywords)
    assert campaign.directory == tmp_path
    for key, choices in SURFACE["choices"]["campaign"].items():
        for choice in choices:
            Campaign(build_simulator("pending"), directory=tmp_path, **{key: choice})
    for table in SURFACE["choices"]["model"]:
        Campaign(build_simulator("pending"), directory=tmp_path, model=table)


@pytest.mark.parametrize("kind", SURFACE["starters"])
def test_init_writes_each_template(kind, run_cli, tmp_path):
    run_cli("init", kind, tmp_path / "start.toml")
    assert tomllib.loads((tmp_path / "start.toml").read_text())["simulator"]["kind"] == kind


def test_columns_and_json_keys_exist(run_cli, released_result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = collect_columns(run_cli, released_result)
    for table, released in SURFACE["columns"].items():
        assert set(released) <= set(columns[table]), table


def test_built_in_problems_keep_their_tasks(tmp_path):
    for name, tasks in SURFACE["problems"].items():
        assert list(load(name).tasks) == tasks
    (tmp_path / "q.toml").write_text('[simulator]\nkind = "builtin"\nproblem = "qgp"\ndata = "."')
    with pytest.raises(SetupError, match="MTGP_"):  # the key is known; the tables are not there
        Campaign.open(tmp_path / "q.toml")
