"""There is no error bound until each level of a category has enough runs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import FunctionSimulator, load_result
from support.campaigns import create_cheap_campaign, create_local_campaign

INPUTS = {"a": (0, 1), "b": (0, 1), "mode": ["off", "on", "idle"]}
PROBLEM = {"goal": "optimum", "minimise": "y"}


def simulate_modes(x):
    return {"off": 2.0, "idle": 2.3}.get(x[2]) or 0.5 + 150 * (
        (x[0] - 0.3) ** 2 + (x[1] - 0.75) ** 2
    )


def create_simulator():
    return FunctionSimulator(simulate_modes, inputs=INPUTS, costs=[1])


def test_level_with_few_runs_blocks_error_bound_and_gets_next_runs(tmp_path):
    runs = pd.DataFrame(stats.qmc.Sobol(2, seed=0).random(32), columns=["a", "b"])
    runs["mode"] = ["off"] * 16 + ["idle"] * 16
    runs["y"] = [simulate_modes(x) for x in runs.to_numpy()]
    options = {"runs": runs, "initial_samples": 8, **PROBLEM}
    result = create_cheap_campaign(create_simulator(), tmp_path, max_rounds=1, **options).run()
    assert result.error_bound is None
    assert any(warning.endswith("These lack runs: mode = on.") for warning in result.warnings)
    batch = create_cheap_campaign(create_simulator(), tmp_path, workers=4, **options).ask()
    assert batch["mode"].iloc[0] == "on"


@pytest.mark.slow
def test_flat_levels_do_not_hide_optimum_and_resume_is_reproducible(tmp_path):
    options = {"seed": 2, **PROBLEM}
    result = create_local_campaign(create_simulator(), tmp_path / "whole", **options).run()
    assert result.stop_reason == "tolerance" and result.optimum.value == pytest.approx(0.5, 0.01)
    for rounds in (3, 7):
        create_local_campaign(
            create_simulator(), tmp_path / "parts", max_rounds=rounds, **options
        ).run()
    resumed = load_result(tmp_path / "parts").samples[list(INPUTS)]
    pd.testing.assert_frame_equal(resumed, result.samples[list(INPUTS)].head(len(resumed)))


@pytest.mark.slow
def test_level_whose_runs_all_fail_does_not_block_convergence(tmp_path):
    def simulate(x):
        return np.nan if x[1] == "b" else 1 + (x[0] - 0.3) ** 2 + 0.2 * (x[1] == "c")

    simulator = FunctionSimulator(simulate, inputs={"a": (0, 1), "m": list("abc")}, costs=[1])
    result = create_local_campaign(simulator, tmp_path, retries=0, seed=0, **PROBLEM).run()
    assert result.stop_reason == "tolerance" and result.optimum.value == pytest.approx(1, 0.01)
    assert 3 <= (result.samples["m"] == "b").sum() <= 8 + 2  # two may be at the extremes
