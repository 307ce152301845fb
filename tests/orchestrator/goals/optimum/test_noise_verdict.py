"""Only noise that can affect which run is best makes the answer a prediction."""

import numpy as np
import pandas as pd
import pytest

from redouble import FunctionSimulator
from support.campaigns import create_cheap_campaign


def find_optimum(directory, replicate_changes, *, sd=None, **options):
    """Return the optimum of a parabola's runs, with near replicates that differ from them."""
    a = np.linspace(0, 1, 21)
    y = 1 + 0.1 * (a - 0.3) ** 2
    rows = [6, 12, 16][: len(replicate_changes)]
    runs = pd.DataFrame({"a": [*a, *(a[rows] + 1e-7)], "y": [*y, *(y[rows] + replicate_changes)]})
    simulator = FunctionSimulator(lambda x: 1 + 0.1 * (x[0] - 0.3) ** 2, inputs={"a": (0, 1)})
    options |= {"runs": runs.assign(y_sd=sd) if sd else runs, "max_rounds": 1}
    campaign = create_cheap_campaign(simulator, directory, goal="optimum", minimise="y", **options)
    return campaign.run().optimum


@pytest.mark.parametrize(
    ("replicate_changes", "options"),
    [
        ([2e-6], {}),
        ([2e-6, -2e-6], {}),
        ([1e-5, -1e-5], {"tolerance": 0}),  # negligible beside the gaps between the best runs
        ([], {"sd": 2e-6}),
        ([0.5], {}),  # a jump
        ([0.5, 0, 0], {}),
    ],
)
def test_negligible_noise_or_single_jump_returns_best_run(tmp_path, replicate_changes, options):
    best = find_optimum(tmp_path, replicate_changes, **options)
    assert best.is_run and best.value == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("replicate_changes", "options", "cause"),
    [
        ([0.01, -0.01], {}, "nearly one point differ"),
        ([1e-3, 2e-5, -2e-5], {}, "nearly one point differ"),  # agreement by chance
        ([], {"sd": 0.01}, "is stated"),
    ],
)
def test_noisy_runs_return_prediction_with_warning(tmp_path, replicate_changes, options, cause):
    best = find_optimum(tmp_path, replicate_changes, **options)
    assert not best.is_run and any(cause in warning for warning in best.warnings)
