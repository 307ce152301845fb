"""Whole campaigns with faults injected into their simulators and actors."""

from contextlib import suppress

import pandas as pd
import psutil
import pytest

from support.campaigns import create_local_campaign
from support.drivers import is_alive, wait_until
from support.faulty_simulator import FaultySimulator

pytestmark = pytest.mark.usefixtures("shared_ray")
SETTINGS = {
    "initial_samples": 32,
    "max_rounds": 2,
    "tolerance": None,
    "policy": "double-all",
    "model": "paper",
    "failure_values": [1e50],
}


def run_campaign(simulator, **options):
    campaign = create_local_campaign(simulator, simulator.root / "campaign", **SETTINGS, **options)
    result = campaign.run()
    assert result.stop_reason == "max_rounds"
    return result.samples.drop(columns="seconds").set_index(["task", "index"])


@pytest.fixture(scope="module")
def expected_samples(tmp_path_factory):
    return run_campaign(FaultySimulator(tmp_path_factory.mktemp("undisturbed")))


def get_causes(table, expected):
    """Return the failed points' causes, and assert that all other rows equal `expected`."""
    ok = table.status == "ok"
    pd.testing.assert_frame_equal(table[ok], expected[ok], check_exact=True)
    assert table.y[~ok].isna().all()
    return table.error[~ok].droplevel("task").to_dict()


def test_transient_faults_change_no_result(tmp_path, expected_samples):
    faults = {5: ["raise"], 20: ["segfault"], 40: ["killed"], 50: ["nan"], 60: ["unavailable"]}
    simulator = FaultySimulator(tmp_path, faults)
    assert get_causes(run_campaign(simulator, workers=2), expected_samples) == {}
    assert simulator.count_repeats() == dict.fromkeys(faults, 2)


def test_persistent_faults_fail_only_their_points(tmp_path, expected_samples):
    faults = {3: "raise", 9: "nan", 21: "inf", 33: "declared", 40: "segfault", 45: "exit"}
    simulator = FaultySimulator(tmp_path, faults)
    causes = get_causes(run_campaign(simulator, workers=2, retries=1), expected_samples)
    assert {index: cause.partition(" (line ")[0] for index, cause in causes.items()} == {
        3: "ArithmeticError: no convergence at 3",
        9: "returned NaN",
        21: "returned infinity",
        33: "returned the failure value 1e+50",
        40: "crashed its worker: Segmentation fault",
        45: "SystemExit: 3",
    }
    assert simulator.count_repeats() == dict.fromkeys(faults, 2)


@pytest.mark.slow
def test_one_kill_never_fails_a_point_but_a_second_does(tmp_path, expected_samples):
    simulator = FaultySimulator(tmp_path, {10: ["killed"], 50: "killed"})
    causes = get_causes(run_campaign(simulator, workers=2, retries=0), expected_samples)
    assert list(causes) == [50] and "worker died" in causes[50]
    assert simulator.count_repeats() == {10: 2, 50: 2}


@pytest.mark.slow
def test_timeout_kills_a_hung_run_and_its_children(tmp_path, expected_samples):
    simulator = FaultySimulator(tmp_path, {45: "hang"})
    causes = get_causes(run_campaign(simulator, workers=2, retries=0, timeout=4), expected_samples)
    assert causes == {45: "timed out after 4 s"}
    assert not simulator.count_repeats()
    pid = int((tmp_path / "grandchild").read_text())
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        wait_until(lambda: not is_alive(process), 30)


def test_a_bad_point_does_not_fail_its_vectorised_call(tmp_path, expected_samples):
    simulator = FaultySimulator(tmp_path, {3: "raise", 9: "nan", 40: "segfault"}, vectorised=True)
    causes = get_causes(run_campaign(simulator, workers=2, retries=0), expected_samples)
    assert sorted(causes) == [3, 9, 40] and "Segmentation fault" in causes[40]
