"""`redouble slurm`, with no scheduler."""

import shlex
import subprocess
import sys

import pytest

from redouble import Campaign, FunctionSimulator
from redouble.orchestrator.dispatch.slurm.job import count_finished_runs
from redouble.orchestrator.settings import Slurm, parse_time_limit
from support.commands import run_cli
from support.gated import GatedCampaign


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_directives(script):
    lines = script.read_text().splitlines()
    return [shlex.split(line)[1] for line in lines if line.startswith("#SBATCH")]


@pytest.mark.parametrize(
    ("time", "seconds"),
    [
        ("90", 5400),
        ("90:30", 5430),
        ("2:03:04", 7384),
        ("1-2", 93600),
        ("1-2:03", 93780),
        ("1-02:03:04", 93784),
    ],
)
def test_time_limit_formats_are_parsed(time, seconds):
    assert parse_time_limit(time) == seconds


def test_the_default_margin_is_a_tenth_within_bounds():
    assert [Slurm(time=time).margin_seconds for time in (1, 60, "2-0")] == [15, 360, 1800]


def test_the_table_and_the_flags_become_directives(tmp_path):
    table = """
    [slurm]
    nodes = 2
    time = "12:00:00"
    margin = 900
    cpus_per_node = 32
    gpus_per_node = 4
    memory = "64G"
    options = ["--comment=two words # and more", "--contiguous"]
    """
    campaign = GatedCampaign(tmp_path, tables=table)
    outcome = run_cli("slurm", campaign.file, "--nodes=8", "--partition=long")
    assert outcome.code == 0 and "sbatch" in outcome.out
    assert set(read_directives(tmp_path / "study.sbatch")) >= {
        *("--nodes=8", "--time=12:00:00", "--signal=B:USR1@900", "--cpus-per-task=32"),
        *("--gres=gpu:4", "--mem=64G", "--partition=long", "--requeue", "--contiguous"),
        "--comment=two words # and more",
    }
    assert "--exclusive" not in read_directives(tmp_path / "study.sbatch")
    assert not campaign.directory.exists()


def test_script_quotes_paths(tmp_path, monkeypatch):
    campaign = GatedCampaign(
        tmp_path / 'l\'étude "$(touch oops)" 100%', tables='[slurm]\nsetup = ["export MINE=set"]'
    )
    file = campaign.file.rename(campaign.root / "a `b`; c.toml")
    python = tmp_path / "pretend python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$PWD" "$MINE" "$@"\n')
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.chdir(campaign.root)
    assert run_cli("slurm", file.name, "--output", tmp_path / "job.sh").code == 0
    process = subprocess.run(["bash", "job.sh"], cwd=tmp_path, capture_output=True, text=True)
    lines = process.stdout.splitlines()
    assert lines[:2] == [str(campaign.root), "set"]
    assert lines[2:6] == ["-P", "-m", "redouble", "run-batch-job"]
    assert lines[6:9] == [str(file), "--dir", str(campaign.directory)]
    assert "--output=a-b-c-%j.log" in read_directives(tmp_path / "job.sh")
    assert not list(tmp_path.rglob("oops"))


def test_script_run_outside_slurm_exits_with_a_message(tmp_path, monkeypatch):
    monkeypatch.delenv("SLURMD_NODENAME", raising=False)
    assert run_cli("slurm", GatedCampaign(tmp_path).file).code == 0
    process = subprocess.run(["bash", "study.sbatch"], capture_output=True, text=True)
    assert process.returncode == 1
    assert process.stderr == "Error: This is a Slurm batch script. Submit it with sbatch.\n"


def test_help_hides_the_job_commands():
    assert "run-" not in run_cli("--help").out


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("[slurm]\nnode = 2", "Did you mean 'nodes'?"),
        ('[slurm]\ntime = "2h"', "HH:MM:SS"),
        ("[slurm]\ntime = 5\nmargin = 300", "leaves nothing"),
        ('[slurm]\npartition = "a\\necho b"', "one line"),
        ('[slurm]\nmemory = "lots"', "64G"),
        ('[slurm]\noptions = ["-C fast"]', "--name=value"),
        ('[slurm]\noptions = ["--signal=TERM@60"]', "Remove --signal"),
        ("[execution]\nworkers = 0", "idle"),
        ('[execution]\naddress = "127.0.0.1:1"', "starts its own Ray"),
        ("[tasks.big]\ncost = 2\ngpus = 1", "gpus_per_node"),
        ("[tasks.big]\ncost = 2\ncpus = 8\n[slurm]\ncpus_per_node = 4", "asks for 8 CPU"),
        ('[tasks.big]\ncost = 2\nmemory = "8 GiB"\n[slurm]\nmemory = "4G"', "4 GiB"),
    ],
)
def test_invalid_settings_are_rejected_before_writing(tmp_path, tables, message):
    outcome = run_cli("slurm", GatedCampaign(tmp_path, tables=tables).file)
    assert outcome.code == 1 and message in outcome.err
    assert not (tmp_path / "study.sbatch").exists()


def test_only_a_generated_script_is_overwritten(tmp_path):
    file, script = GatedCampaign(tmp_path).file, tmp_path / "study.sbatch"
    assert [run_cli("slurm", file).code for _ in range(2)] == [0, 0]
    script.write_text("#!/bin/bash\nmine\n")
    assert "did not write it" in run_cli("slurm", file).err
    assert script.read_text().endswith("mine\n")


def test_missing_sbatch_is_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    outcome = run_cli("slurm", GatedCampaign(tmp_path).file, "--submit")
    assert outcome.code == 1 and "sbatch is not on PATH" in outcome.err


def test_sbatch_variables_do_not_override_the_file(tmp_path, scheduler, monkeypatch):
    for name in ("TIMELIMIT", "PARTITION", "MEM_PER_CPU"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    file = GatedCampaign(tmp_path).file
    assert "env -u SBATCH_MEM_PER_CPU -u SBATCH_TIMELIMIT sbatch" in run_cli("slurm", file).out
    assert run_cli("slurm", file, "--submit").code == 0
    assert scheduler.read_jobs()["101"]["variables"] == {"SBATCH_PARTITION": "1"}


def test_job_that_can_never_start_is_cancelled(tmp_path, scheduler, monkeypatch):
    monkeypatch.setenv("SLURM_CLUSTERS", "there")
    file = GatedCampaign(tmp_path).file
    scheduler.configure(reason="PartitionTimeLimit")
    outcome = run_cli("slurm", file, "--submit")
    assert outcome.code == 1 and "PartitionTimeLimit" in outcome.err
    scheduler.configure(reason="PartitionDown")
    assert "may wait for long: PartitionDown" in run_cli("slurm", file, "--submit").out
    assert list(scheduler.read_jobs("PENDING")) == ["102"]


@pytest.mark.slow
def test_focused_runs_count_as_progress_towards_a_requeue(tmp_path):
    simulator = FunctionSimulator(lambda x: x[0] + x[1] ** 2, inputs={"a": (0, 1), "b": (0, 1)})
    quiet = {"workers": 0, "tracking": False, "progress": False}
    result = Campaign(
        simulator, directory=tmp_path / "c", goal="probability", above=1.5, max_rounds=3, **quiet
    ).run()
    assert "focused" in set(result.samples["origin"])
    assert count_finished_runs(tmp_path / "c") == len(result.samples)
