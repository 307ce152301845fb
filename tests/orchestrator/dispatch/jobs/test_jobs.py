"""A job for each run, on mock schedulers. test_real_jobs.py uses a real Slurm."""

import json
import os
import signal
from pathlib import Path

import pytest

from redouble import load_result
from redouble.orchestrator.dispatch.jobs import pool
from redouble.orchestrator.dispatch.jobs.directory import JobDirectory
from redouble.orchestrator.dispatch.jobs.schedulers import create_scheduler
from redouble.orchestrator.storage.state import CampaignState
from support.commands import run_cli
from support.drivers import Driver
from support.gated import GatedCampaign
from support.mpi import MpiCampaign

STATUS_COMMANDS = {"slurm": "squeue", "pbs": "qstat", "lsf": "bjobs"}
RAN_AT = "Job run at Thu Jan 01 at 12:00 on (node1:ncpus=1)+(node2:ncpus=1) and"


def create_campaign(root, name="slurm", *, runs=2, task="", execution=""):
    table = f'[execution]\nscheduler = "{name}"\npoll_interval = 0.1\n{execution}'
    campaign = GatedCampaign(root, tables=table)
    text = (
        campaign.file.read_text().replace("= 16", f"= {runs}").replace("rounds = 2", "rounds = 1")
    )
    campaign.file.write_text(text.replace("cost = 1", f"cost = 1\n{task}"))
    campaign.open_gate()
    return campaign


def start_driver(campaign, **options):
    return Driver(campaign.root, "run", campaign.file, **options)


def read_job_ids(campaign):
    return [job.id for job in CampaignState.read(campaign.directory).jobs.values()]


def wait_for_jobs(driver, scheduler, campaign, count):
    driver.wait_until(
        lambda: len(scheduler.read_jobs()) == count and None not in read_job_ids(campaign)
    )


@pytest.mark.quick_cases("slurm", "lsf")
@pytest.mark.parametrize("name", ["slurm", "pbs", "lsf"])
def test_driver_adopts_jobs_and_cancel_ends_only_the_campaigns_jobs(tmp_path, scheduler, name):
    campaign = create_campaign(
        tmp_path / 'l\'étude "$(touch oops)" 100%', name, execution="retries=0"
    )
    scheduler.update("100", state="PENDING", cwd="/home/somebody")
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 3)
    first, second = read_job_ids(campaign)
    scheduler.run(first)
    scheduler.purge(first)
    jobs = json.loads(run_cli("status", campaign.directory, "--json").out)["jobs"]
    assert [(job["id"], job["state"]) for job in jobs] == [(first, "finished"), (second, "queued")]
    assert "would be repeated" in run_cli("run", campaign.file, "--workers=0").err

    with start_driver(campaign) as driver:
        driver.wait_until(lambda: read_job_ids(campaign) == [second])
        assert "Cancelled 1 job." in run_cli("cancel", campaign.file).out
        assert driver.wait() == 1 and "were cancelled" in driver.log
    assert list(scheduler.read_jobs("PENDING")) == ["100"] and len(scheduler.read_jobs()) == 3

    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 4)
        scheduler.run(*read_job_ids(campaign))
        assert driver.wait() == 0, driver.log
    samples = load_result(campaign.directory).samples
    assert (samples.y == samples.a**2).all() and len(campaign.read_calls()) == 2
    assert not list(tmp_path.rglob("oops"))


def test_submission_faults_submit_no_job_twice(tmp_path, scheduler):
    campaign = create_campaign(tmp_path, runs=4, execution="workers = 2")
    scheduler.set_fault("sbatch", "block")
    with start_driver(campaign) as driver:  # killed between submitting and journalling the id
        driver.wait_until((scheduler.directory / "submitting").exists)
        os.killpg(driver.pid, signal.SIGKILL)
        driver.wait()
    assert read_job_ids(campaign) == [None]
    with start_driver(campaign) as driver:
        driver.wait_until(lambda: "Picking up 1 job " in driver.log)
        scheduler.set_fault("sbatch")
        wait_for_jobs(driver, scheduler, campaign, 2)
        scheduler.set_fault("sbatch", "lose_reply")
        scheduler.update("101", state="PREEMPTED")
        wait_for_jobs(driver, scheduler, campaign, 3)
        scheduler.set_fault("sbatch", "error: QOSMaxSubmitJobPerUserLimit")
        scheduler.update("102", state="NODE_FAIL")
        driver.wait_until(lambda: "QOSMaxSubmit" in driver.log)
        scheduler.set_fault("squeue", "Unable to contact slurm controller")
        driver.wait_until(lambda: "asked again" in driver.log)
        scheduler.set_fault("squeue")
        scheduler.set_fault("sbatch")
        wait_for_jobs(driver, scheduler, campaign, 4)
        os.kill(driver.pid, signal.SIGTERM)
        assert driver.wait() == 143 and "Leaving 2 jobs with slurm" in driver.log
    assert len({job["cwd"] for job in scheduler.read_jobs().values()}) == 4
    assert read_job_ids(campaign) == list(scheduler.read_jobs("PENDING")) == ["103", "104"]
    assert "was pre-empted" in driver.log and "lost a node" in driver.log


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("slurm", [{"state": state} for state in ("TIMEOUT", "OUT_OF_MEMORY", "CANCELLED")]),
        ("lsf", [{"reason": why} for why in ("TERM_RUNLIMIT", "TERM_MEMLIMIT", "TERM_OWNER")]),
        (
            "pbs",
            [
                {"reason": f"{RAN_AT} {end}"}
                for end in ("exceeded resource walltime", "exceeded resource mem", "terminated")
            ],
        ),
    ],
)
def test_each_job_end_records_its_cause(tmp_path, scheduler, name, ends):
    campaign = create_campaign(tmp_path, name, runs=4, execution="retries = 0")
    scheduler.configure(history=True)
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 4)
        *ids, purged = read_job_ids(campaign)
        for job_id, end in zip(ids, ends, strict=True):
            scheduler.update(job_id, **{"state": "FAILED"} | end)
        log = Path(scheduler.read_jobs()[purged]["cwd"], "scheduler.log")
        log_texts = {
            "slurm": "slurmstepd: error: *** JOB 104 CANCELLED AT 12:00 DUE TO TIME LIMIT ***",
            "pbs": "=>> PBS: job killed: walltime 70 exceeded limit 60",
            "lsf": "in queue <preempt>\nTERM_RUNLIMIT: job killed after reaching LSF run time",
        }
        log.write_text(log_texts[name])
        scheduler.purge(purged)
        driver.wait()
    errors = CampaignState.read(campaign.directory).samples[0].errors
    causes = ("time limit", "out of memory", "was cancelled", "time limit")
    assert [cause in errors[index] for index, cause in enumerate(causes)] == [True] * 4


def test_job_of_another_python_version_is_resubmitted_without_running(tmp_path, scheduler):
    campaign = create_campaign(tmp_path, runs=1, execution="retries = 0")
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 1)
        spec_file = Path(scheduler.read_jobs()["101"]["cwd"], "run.json")
        spec_file.write_text(spec_file.read_text().replace("cpython-314", "cpython-311"))
        scheduler.run("101")
        assert not campaign.read_calls()
        wait_for_jobs(driver, scheduler, campaign, 2)
        scheduler.run("102")
        assert driver.wait() == 0 and "another version of Python" in driver.log
    assert list(load_result(campaign.directory).samples.status) == ["ok"]
    assert len(campaign.read_calls()) == 1


def test_timeout_is_recorded_and_a_duplicate_job_makes_no_run(tmp_path, scheduler):
    campaign = create_campaign(tmp_path, runs=1, execution="retries = 0\ntimeout = 0.2")
    model = campaign.root / "gated_model.py"
    model.write_text(model.read_text().replace("time.sleep(0.0)", "time.sleep(60)"))
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 1)
        scheduler.update("999", **scheduler.read_jobs()["101"])
        scheduler.run("101")
        scheduler.run("999")
        driver.wait()
    assert "timed out after 0.2 s" in CampaignState.read(campaign.directory).samples[0].errors[0]
    assert len(campaign.read_calls()) == 1


@pytest.mark.parametrize(
    ("name", "extra_toml", "expected"),
    [
        (
            "slurm",
            ("gpus = 1", 'job_options = ["--constraint=zen4|zen5"]'),
            "--nodes=2, --ntasks=8, --cpus-per-task=3, --gres=gpu:1, --mem=1048576K, "
            "--time=26:00:00, --partition=long, --account=a1, --constraint=zen4|zen5",
        ),
        (
            "pbs",
            ("", ""),
            "-l select=2:ncpus=12:mpiprocs=4:ompthreads=3:mem=1048576kb, -l walltime=26:00:00, "
            "-q long, -A a1, -j oe",
        ),
        (
            "lsf",
            ("", ""),
            "-n 24, -R span[ptile=12] rusage[mem=1024MB/host], -M 2048MB, -W 26:00, -q long, -P a1",
        ),
    ],
    ids=list(STATUS_COMMANDS),
)
def test_task_resources_become_directives(
    tmp_path, scheduler, monkeypatch, name, extra_toml, expected
):
    for variable in (
        "SBATCH_PARTITION",
        "SBATCH_TIMELIMIT",
        "SBATCH_QOS",
        "PBS_DPREFIX",
        "BSUB_QUIET",
    ):
        monkeypatch.setenv(variable, "5")
    task = 'nodes = 2\nranks = 8\ncpus = 3\nmemory = "1G"\ntime = "1-2"\nqueue = "long"'
    execution = f'account = "a1"\njob_setup = ["ml gsl"]\n{extra_toml[1]}'
    campaign = create_campaign(
        tmp_path, name, runs=1, task=f"{task}\n{extra_toml[0]}", execution=execution
    )
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 1)
    [job] = scheduler.read_jobs().values()
    assert "ml gsl" in Path(job["command"][-1]).read_text().splitlines()
    assert set(job["options"]) >= set(expected.split(", "))
    assert name != "slurm" or job["variables"] == {"SBATCH_QOS": "5"}


def query_phases(campaign, name):
    jobs = CampaignState.read(campaign.directory).jobs.values()
    entries = create_scheduler(name).query_entries(campaign.directory, jobs)
    return [entries[job.name].phase if job.name in entries else "purged" for job in jobs]


@pytest.mark.parametrize("name", STATUS_COMMANDS)
def test_only_purged_jobs_have_no_entry(tmp_path, scheduler, monkeypatch, name):
    monkeypatch.setenv("BASH_FUNC_module%%", '() {  eval "$(\\modulecmd bash $*)"\n}')
    campaign = create_campaign(tmp_path, name, runs=4)
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 4)
    _, suspended, ended, purged = read_job_ids(campaign)
    scheduler.update(suspended, state="SUSPENDED")
    scheduler.update(ended, state="FAILED")
    scheduler.purge(purged)
    ended_phase = "purged" if name == "pbs" else "ended"  # PBS keeps no history by default
    assert query_phases(campaign, name) == ["queued", "running", ended_phase, "purged"]
    scheduler.configure(history=True)
    assert query_phases(campaign, name) == ["queued", "running", "ended", "purged"]
    create_scheduler(name).cancel([suspended, ended])  # one has just ended by itself
    scheduler.set_fault(STATUS_COMMANDS[name], "Communication failure")
    assert query_phases(campaign, name) == ["unknown"] * 4


@pytest.mark.parametrize("name", ["slurm", "lsf"])
def test_the_jobs_of_another_cluster_are_neither_repeated_nor_cancelled(tmp_path, scheduler, name):
    campaign = create_campaign(tmp_path, name, runs=1)
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 1)
    scheduler.configure(cluster="there")
    assert "submitted to the cluster here" in run_cli("cancel", campaign.file).err
    with start_driver(campaign, prepare=disable_waiting) as driver:
        assert driver.wait() == 1 and "submitted to the cluster here" in driver.log
    assert list(scheduler.read_jobs()) == list(scheduler.read_jobs("PENDING")) == ["101"]


def disable_waiting():
    pool._UNKNOWN_TIMEOUT_SECONDS = pool._FILE_DELAY_SECONDS = 0


def test_hidden_jobs_of_another_account_are_unknown(tmp_path, scheduler, monkeypatch):
    campaign = create_campaign(tmp_path)
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 2)
    other_uid = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: other_uid)
    scheduler.update("101", foreign=True)
    scheduler.purge("102")
    assert query_phases(campaign, "slurm") == ["queued", "purged"]
    scheduler.configure(private="jobs")
    assert query_phases(campaign, "slurm") == ["unknown", "unknown"]


@pytest.mark.slow
def test_a_campaign_ends_although_its_status_command_never_works(tmp_path, scheduler, monkeypatch):
    monkeypatch.setenv("SLURM_CLUSTERS", "there")  # which also changes what sbatch prints
    campaign = create_campaign(tmp_path, execution="workers = 1")
    scheduler.set_fault("squeue", "Protocol authentication error")
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 1)
        driver.wait_until(lambda: "asked again" in driver.log)
        Path(f"{JobDirectory(Path(scheduler.read_jobs()['101']['cwd'])).exit_file}101").write_text(
            "1"
        )
        for job_id in ("102", "103"):
            driver.wait_until(lambda job_id=job_id: job_id in scheduler.read_jobs())
            scheduler.run(job_id)
        assert driver.wait() == 0, driver.log
    assert list(load_result(campaign.directory).samples.status) == ["ok", "ok"]


@pytest.mark.parametrize(
    ("name", "refusal"),
    [
        ("sbatch", "sbatch: error: QOSGrpSubmitJobsLimit"),
        ("sbatch", "sbatch: error: AssocGrpSubmitJobsLimit"),
        ("sbatch", "Required partition not available (inactive or drain)"),
        ("qsub", "qsub: would exceed queue workq's per-group limit"),
        ("bsub", "User <me>: Pending job threshold reached. Job not submitted."),
    ],
)
def test_submission_to_a_full_queue_is_retried(tmp_path, scheduler, name, refusal):
    campaign = create_campaign(tmp_path, {"qsub": "pbs", "bsub": "lsf"}.get(name, "slurm"), runs=1)
    scheduler.set_fault(name, refusal)
    with start_driver(campaign) as driver:
        driver.wait_until(lambda: "submitted again later" in driver.log)
        scheduler.set_fault(name)
        wait_for_jobs(driver, scheduler, campaign, 1)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("slurm", "PartitionTimeLimit"),
        ("slurm", "QOSMaxWallDurationPerJobLimit"),
        ("pbs", "Can Never Run: Insufficient amount of resource: ncpus (R: 512 A: 64 T: 64)"),
    ],
)
def test_a_job_that_can_never_start_stops_the_campaign(tmp_path, scheduler, name, reason):
    campaign = create_campaign(tmp_path, name, task="time = 60")
    scheduler.configure(reason=reason)
    outcome = run_cli("run", campaign.file)
    assert outcome.code == 1 and reason in " ".join(outcome.err.split())
    assert not scheduler.read_jobs("PENDING") and CampaignState.read(
        campaign.directory
    ).failures == (0,)


@pytest.mark.parametrize(
    ("name", "directive"), [("slurm", "--partition=long,short"), ("lsf", "-q long short")]
)
def test_a_job_that_fits_one_of_its_queues_stays_queued(tmp_path, scheduler, name, directive):
    campaign = create_campaign(tmp_path, name, runs=1, task='time = 60\nqueue = "long,short"')
    scheduler.configure(reason="PartitionTimeLimit")
    with start_driver(campaign) as driver:
        driver.wait_until(lambda: "may wait for long" in driver.log)
    [job] = scheduler.read_jobs("PENDING").values()
    assert directive in job["options"]


@pytest.mark.parametrize(
    ("name", "task", "execution", "message"),
    [
        ("pbs", 'queue = "long,short"', "", "PBS takes one queue"),
        ("pbs", "", 'job_options = ["-J 1-4"]', "job array"),
        ("lsf", "", 'job_options = ["-J runs[1-4]"]', "job array"),
    ],
)
def test_pbs_and_lsf_reject_queue_lists_and_arrays(
    tmp_path, scheduler, name, task, execution, message
):
    outcome = run_cli("run", create_campaign(tmp_path, name, task=task, execution=execution).file)
    assert (
        outcome.code == 1 and message in " ".join(outcome.err.split()) and not scheduler.read_jobs()
    )


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two CPUs")
def test_open_mpi_does_not_bind_multithreaded_ranks(tmp_path, scheduler):
    extra_toml = 'ranks = 2\ncpus = 2\n[execution]\nscheduler = "lsf"\npoll_interval = 0.1'
    launcher = '"mpirun", "--host", "localhost:2", "-n", "{{ranks}}"'
    campaign = MpiCampaign(tmp_path, launcher, runs=1, extra_toml=extra_toml)
    with start_driver(campaign) as driver:
        wait_for_jobs(driver, scheduler, campaign, 1)
        scheduler.run("101")
    cpus = len(os.sched_getaffinity(0) & set(range(62)))
    assert [rank.cpus.bit_count() for rank in campaign.read_ranks()] == [cpus, cpus]


@pytest.mark.parametrize(
    ("task", "execution", "message"),
    [
        ("nodes = 2\nranks = 3", "", "not a multiple"),
        ('time = "2h"', "", "HH:MM:SS"),
        ('queue = "a\\" --b"', "", "not the name of a queue"),
        ("", 'job_options = ["--array=1-9"]', "cannot hold"),
        ("", "fill_idle = true", "are for Ray"),
        ("", "", "invalid partition"),
    ],
)
def test_invalid_request_is_rejected_and_fails_no_run(
    tmp_path, scheduler, task, execution, message
):
    scheduler.set_fault("sbatch", "error: invalid partition specified")
    campaign = create_campaign(tmp_path, task=task, execution=execution)
    outcome = run_cli("run", campaign.file)
    assert outcome.code == 1 and message in outcome.err
    if campaign.directory.exists():
        assert CampaignState.read(campaign.directory).failures == (0,)
    if message == "invalid partition":  # a refused job does not tie the campaign to its scheduler
        assert run_cli("run", campaign.file, "--workers=0").code == 0
