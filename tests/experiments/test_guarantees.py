"""The default model's guarantees, on a sample of the generated simulators."""

import numpy as np
import pytest

from experiments.guarantees.scores import create_test_points, measure_case, measure_matern
from experiments.problems.generated import GeneratedCase


def test_the_generator_is_repeatable_and_reaches_every_trait():
    cases = [GeneratedCase(seed) for seed in range(120)]
    assert len({trait for case in cases for trait in case.traits}) == 22
    assert {1, 20} <= {len(case.inputs) for case in cases}
    for case in cases[:30]:
        y = case.evaluate(create_test_points(case))
        assert np.isfinite(y).all() and np.ptp(y) > 0
        assert np.array_equal(GeneratedCase(case.seed).runs["fine"][1], case.runs["fine"][1])


@pytest.mark.quick_cases("2", "13", "18", "31", "47", "67")
@pytest.mark.parametrize("seed", range(70))
def test_generated_case_meets_per_case_guarantees(seed):
    case = GeneratedCase(seed)
    scores = measure_case(case)
    assert scores.run_error < 1e-3 or scores.run_coverage >= 0.9
    assert scores.error <= 3 * max(measure_matern(case)[0], 1e-4)
    assert not scores.integral_gap > 3
    assert not max(scores.probability_gap, scores.quantile_gap) > 0.025
