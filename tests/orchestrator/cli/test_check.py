import re
import sys

import pytest

from support.commands import run_cli


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_check_shows_deck_outputs_and_cost_without_starting_a_campaign(directory):
    assert "redouble check executable.toml" in run_cli("init", "executable").out
    replace_text(directory / "executable.toml", "# shape =", "shape =")
    outcome = run_cli("check", "executable.toml", "--at", "length=2")
    assert (outcome.code, outcome.err) == (0, "")
    assert "length  = 2.000000000000e+00" in outcome.out
    deflection, printed = re.search(
        r"deflection = (\S+)\n +from stdout.log, line 1: tip deflection = (\S+)", outcome.out
    ).groups()
    assert float(deflection) == pytest.approx(float(printed))
    assert "shape: 3 values, from shape[0.5] = " in outcome.out
    assert "16 runs (8 of 'coarse', 8 of 'fine'), and cost 136" in outcome.out
    assert [path.name for path in directory.glob("checks/*coarse*/*.in")] == ["beam.in"]
    assert not (directory / "campaigns").exists()


def test_missing_output_is_reported_with_the_other_outputs(directory):
    run_cli("init", "executable")
    replace_text(directory / "executable.toml", "root.stress", "root.strain")
    outcome = run_cli("check", "executable.toml", "fine")
    assert outcome.code == 1
    assert "One run of task 'fine'" in outcome.out
    assert "from profile.dat, line 65" in outcome.out
    assert "the JSON has no 'strain'" in outcome.out
    replace_text(directory / "beam.in", "{{load:.12e}}", "{{load:5.2f}}")
    assert "In the template beam.in, {{load:5.2f}}" in run_cli("check", "executable.toml").err


def test_function_error_shows_its_line(directory):
    run_cli("init", "python")
    replace_text(directory / "beam_model.py", "/ 12", "/ twelve")
    outcome = run_cli("check", "python.toml")
    assert outcome.code == 1
    assert re.search(r"NameError.*line 9 of .*beam_model.py", outcome.out)


def test_built_in_and_external_problems_can_be_checked():
    outcome = run_cli("check", "rosenbrock", "--task", "high", "low")
    assert outcome.out.count("One run of task") == 2
    assert "  y = 1\n" in outcome.out
    run_cli("init", "external")
    assert "cost 168" in run_cli("check", "external.toml").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fin"], "Did you mean 'fine'"),
        (["--at", "load"], "NAME=VALUE"),
        (["--at", "load=x"], "takes numbers"),
    ],
)
def test_invalid_argument_is_rejected_before_the_run(arguments, cause):
    run_cli("init", "python")
    assert cause in run_cli("check", "python.toml", *arguments).err


def test_campaign_settings_are_validated(directory):
    run_cli("init", "python")
    replace_text(directory / "python.toml", 'output = "deflection"', 'output = "deflexion"')
    assert "Did you mean 'deflection'" in run_cli("check", "python.toml").err
