"""A failing simulator stops its campaign early, and the campaign resumes after a fix."""

import signal

import numpy as np
import pandas as pd
import pytest

from redouble import load_result
from support.campaigns import beam, create_beam_simulator, create_cheap_campaign

FAST_OPTIONS = {
    "model": {"kind": "paper", "max_steps": 3},
    "policy": "double-all",
    "tolerance": None,
    "retries": 0,
}


class FailingFunction:
    """Raises on each call for whose 1-based number `should_fail` is true."""

    def __init__(self, should_fail):
        self.should_fail = should_fail
        self.call_count = 0

    def __call__(self, x, task):
        self.call_count += 1
        if self.should_fail(self.call_count):
            raise KeyError(f"no licence for call {self.call_count}")
        return beam(x, task)


def create_campaign(function, directory, **options):
    simulator = create_beam_simulator(function, tasks=["fine"], costs=[1])
    return create_cheap_campaign(simulator, directory, **FAST_OPTIONS | options)


@pytest.fixture(autouse=True)
def one_run_at_a_time(monkeypatch):
    """Dispatch runs singly, as for a slow simulator."""
    monkeypatch.setattr("redouble.orchestrator.dispatch.evaluator.SLOW_SECONDS", 0)


def test_failing_simulator_is_stopped_early_and_retried_after_a_fix(tmp_path):
    options = {"initial_samples": 64, "max_rounds": 2}
    function = FailingFunction(lambda call: call > 64)
    stopped = create_campaign(function, tmp_path / "beam", **options).run()
    assert stopped.stop_reason == "failures"
    assert "KeyError: 'no licence for call 65'" in stopped.message
    assert function.call_count == 72
    function.should_fail = lambda _: False
    retried = create_campaign(function, tmp_path / "beam", **options).run(
        retry_failed=True, results_unchanged=True
    )
    assert function.call_count == 72 + 64
    expected = create_campaign(beam, tmp_path / "sound", **options).run()
    pd.testing.assert_frame_equal(
        *(result.samples.drop(columns="seconds") for result in (retried, expected))
    )
    assert "failed" not in " ".join(retried.warnings)


@pytest.mark.parametrize(
    ("limit", "reason", "failures"),
    [(0, "failures", 1), (0.1, "failures", 2), (0.5, "max_rounds", 6)],
)
def test_max_failure_rate_sets_the_limit(tmp_path, limit, reason, failures):
    function = FailingFunction(lambda call: call % 5 == 0)
    result = create_campaign(function, tmp_path, max_failure_rate=limit, max_rounds=3).run()
    assert (result.stop_reason, (result.samples["status"] == "failed").sum()) == (reason, failures)


def test_results_of_the_wrong_length_count_as_failures(tmp_path):
    calls = iter(range(100))
    result = create_campaign(
        lambda x, task: np.ones(2 if next(calls) else 1), tmp_path, initial_samples=64
    ).run()
    assert result.stop_reason == "failures"
    assert "returned [1.0, 1.0], where earlier runs gave 1 outputs" in result.message


def test_run_that_fails_during_a_signal_stays_pending(tmp_path):
    def signal_third_call(call):
        if call == 3:
            signal.raise_signal(signal.SIGTERM)
        return call == 3

    with pytest.raises(SystemExit):
        create_campaign(FailingFunction(signal_third_call), tmp_path).run()
    assert load_result(tmp_path).samples["status"].tolist() == ["ok", "ok"]
