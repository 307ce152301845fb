import re
import sys
import tomllib

import pytest

from redouble import Campaign, CampaignError, SetupError, load
from redouble.orchestrator.cli.start import init
from redouble.orchestrator.data.campaign_file import read_campaign_file
from redouble.simulators.umbridge.server import ModelServer
from support.umbridge_servers import serve_in_thread

KINDS = ["python", "executable", "umbridge", "ipglasma", "external", "builtin"]
FAST_OPTIONS = {
    "workers": 0,
    "tracking": False,
    "progress": False,
    "max_rounds": 1,
    "initial_samples": 4,
}


@pytest.fixture
def directory(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path / "my études"


def run_first_round(file, **simulator_keys):
    problem = read_campaign_file(file, **simulator_keys)
    options = {**problem.options, **FAST_OPTIONS, "directory": file.parent / "campaign"}
    return Campaign(problem.simulator, **options).run().samples


@pytest.mark.parametrize("kind", ["python", "executable", "builtin"])
def test_template_runs_unmodified(directory, kind):
    init(kind, directory)
    samples = run_first_round(directory / f"{kind}.toml")
    assert samples.status.tolist() == ["ok"] * 8


def test_umbridge_template_matches_the_rosenbrock_server(directory):
    init("umbridge", file := directory / "remote.toml")
    with serve_in_thread(ModelServer({"forward": load("rosenbrock")}, port=0)) as server:
        samples = run_first_round(file, url=server.url)
    high = samples[samples.task == "high"]
    expected = 100 * (high.x2 - high.x1**2) ** 2 + (1 - high.x1) ** 2
    assert high.y.tolist() == pytest.approx(expected.tolist())


def test_external_template_has_an_external_simulator(directory):
    init("external", directory)
    assert read_campaign_file(directory / "external.toml").simulator.external


def test_ipglasma_template_lacks_only_the_programs(directory):
    init("ipglasma", directory)
    with pytest.raises(SetupError, match="ipglasma/ipglasma' does not exist"):
        read_campaign_file(directory / "ipglasma.toml")


@pytest.mark.parametrize("kind", KINDS)
def test_the_settings_that_are_commented_out_are_valid_toml(directory, kind):
    init(kind, directory)
    text = (directory / f"{kind}.toml").read_text()
    assert "budget" in tomllib.loads(re.sub(r"(?m)^# (?=\w+ = )", "", text))["campaign"]


def test_init_writes_nothing_if_any_file_exists(directory):
    directory.mkdir()
    (directory / "beam_solver.py").write_text("existing")
    with pytest.raises(CampaignError, match=r"beam_solver\.py"):
        init("executable", directory)
    assert [path.read_text() for path in directory.iterdir()] == ["existing"]


def test_unknown_kind_is_rejected(directory):
    with pytest.raises(CampaignError, match="Did you mean 'umbridge'"):
        init("um-bridge", directory)
