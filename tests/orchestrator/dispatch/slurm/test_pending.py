"""Which pending jobs are certain never to start. test_real_partitions.py has a real Slurm."""

import pytest

from redouble.orchestrator.dispatch.commands import MAY_NEVER_START
from redouble.orchestrator.dispatch.jobs.base import QueueEntry
from redouble.orchestrator.dispatch.jobs.schedulers import create_scheduler
from support.commands import run_cli
from support.gated import GatedCampaign

INSUFFICIENT = "Can Never Run: Insufficient amount of"


@pytest.mark.parametrize(
    ("reason", "options", "is_final"),
    [
        ("PartitionTimeLimit", "--time=1:00:00 --partition=short", True),
        ("PartitionTimeLimit", "--time=1:00:00 --partition=long,short", False),
        ("PartitionTimeLimit", "--time=2-00:00:00 --partition=short,long", False),
        ("PartitionTimeLimit", "--time=2-00:01:00 --partition=short,long", True),
        ("PartitionTimeLimit", "--time=1:00:00 --time-min=00:30:00", False),
        ("PartitionTimeLimit", "--time=1:00:00 --time-min=00:31:00", True),
        ("PartitionTimeLimit", "--time=1:00:00 --qos=normal,extended", False),
        ("QOSMaxWallDurationPerJobLimit", "--exclusive", True),
        ("QOSMaxWallDurationPerJobLimit", "--partition=long,short", False),
        ("QOSMaxWallDurationPerJobLimit", "--qos=normal,extended", False),
        ("AssocMaxWallDurationPerJobLimit", "--time-min=00:10:00", False),
        ("QOSMaxCpuPerJobLimit", "", True),
        ("QOSMaxCpuPerJobLimit", "--exclusive", False),
        ("QOSMinGRES", "", True),
        ("QOSMinGRES", "--partition=long,short", False),
        ("DependencyNeverSatisfied", "--partition=long,short", True),
        ("PartitionNodeLimit", "", False),  # also while nodes are down
    ],
)
def test_a_slurm_reason_is_final_only_for_every_alternative(scheduler, reason, options, is_final):
    scheduler.update("7", state="PENDING", options=options.split())
    assert create_scheduler("slurm").can_never_start(QueueEntry("7", "queued", reason)) == is_final
    assert MAY_NEVER_START.search(reason)  # so it is reported in either case


def test_no_job_is_cancelled_while_its_limits_cannot_be_read(scheduler):
    scheduler.set_fault("scontrol", "Unable to contact slurm controller")
    entry = QueueEntry("7", "queued", "PartitionTimeLimit")
    assert not create_scheduler("slurm").can_never_start(entry)


@pytest.mark.parametrize(
    ("comment", "is_final"),
    [
        (f"{INSUFFICIENT} queue resource: mem (R: 9tb A: 1tb T: 1tb)", True),
        ("Can Never Run: Not enough total nodes available", True),
        (f"{INSUFFICIENT} server resource: licences (R: 5 A: 2 T: 2)", False),
        ("Can Never Run: Internal Scheduling Error", False),
    ],
)
def test_a_pbs_comment_is_final_only_for_a_static_resource(comment, is_final):
    assert create_scheduler("pbs").can_never_start(QueueEntry("7", "queued", comment)) == is_final
    assert MAY_NEVER_START.search(comment)


def test_a_submitted_campaign_that_fits_one_partition_stays_queued(
    tmp_path, scheduler, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    scheduler.configure(reason="PartitionTimeLimit")
    outcome = run_cli("slurm", GatedCampaign(tmp_path).file, "--partition=long,short", "--submit")
    assert outcome.code == 0 and list(scheduler.read_jobs("PENDING")) == ["101"]
