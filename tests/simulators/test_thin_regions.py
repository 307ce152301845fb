"""Feasible regions with under 0.1% of the probability, compared with their exact marginals."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from redouble import Inputs

NAMES = [f"x{j}" for j in range(30)]


def join_names(separator, count):
    return separator.join(NAMES[:count])


def create_inputs(count, marginal, *requirements, **options):
    return Inputs(dict.fromkeys(NAMES[:count], marginal), require=requirements, **options)


def draw_points(inputs, count=2048):
    return inputs.from_unit(inputs.distribution.sample_points(count))


def assert_distribution(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 0.005


@pytest.mark.parametrize(("count", "high"), [(7, 1), pytest.param(30, 100, marks=pytest.mark.slow)])
def test_fractions_have_the_dirichlet_marginals(count, high):
    x = draw_points(create_inputs(count, (0, high), f"{join_names(' + ', count)} <= 1"))
    for fraction in (x[:, 0], x[:, -1], 1 - x.sum(axis=1)):
        assert_distribution(fraction, stats.beta(1, count).cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "marginal", "requirements", "statistic", "cdf"),
    [
        (
            9,
            stats.norm(),
            [join_names(" > ", 9)],
            lambda x: stats.norm.cdf(x[:, 2]),
            stats.beta(7, 3).cdf,
        ),
        (
            8,
            (0, 1),
            [f"abs({join_names(' + ', 8)} - 1) < 0.001"],
            lambda x: x[:, 3],
            stats.beta(1, 7).cdf,
        ),
        (
            7,
            (0, 1),
            [f"{join_names(' + ', 7)} <= 1", join_names(" < ", 7)],
            lambda x: 7 * x[:, 0],
            stats.beta(1, 7).cdf,
        ),
        (
            12,
            (-1, 1),
            [f"sqrt({join_names('^2 + ', 12)}^2) < 1"],
            lambda x: np.sum(x**2, axis=1),
            stats.beta(6, 1).cdf,
        ),
        (
            6,
            stats.expon(),
            ["x0 + 2 * x1 + 3 * x2 + x3 / 2 + x4 + x5 < 0.001"],
            lambda x: 3000 * x[:, 2],
            stats.beta(1, 6).cdf,
        ),
        (
            6,
            (0, 1),
            [f"x{j + 1} - x{j} >= 0.1" for j in (3, 0, 4, 2, 1)],
            lambda x: 2 * x[:, 0],
            stats.beta(1, 6).cdf,
        ),
    ],
)
def test_orderings_and_budgets_have_exact_marginals(count, marginal, requirements, statistic, cdf):
    assert_distribution(statistic(draw_points(create_inputs(count, marginal, *requirements))), cdf)


def test_ascending_integers_are_equally_likely_and_can_be_listed():
    inputs = create_inputs(7, range(1, 11), join_names(" < ", 7))
    expected = np.array(list(combinations(range(1, 11), 7)))
    points, counts = np.unique(draw_points(inputs, 4096), axis=0, return_counts=True)
    np.testing.assert_array_equal(points, expected)
    assert stats.chisquare(counts).pvalue > 0.005
    np.testing.assert_array_equal(
        inputs.from_unit(inputs.distribution.list_feasible_points(2**16)), expected
    )


def test_conditional_draws_and_the_inverse_map_are_exact():
    inputs = create_inputs(7, (0, 1), f"{join_names(' + ', 7)} <= 1")
    distribution, is_fixed = inputs.distribution, np.isin(range(7), [1, 5])
    v = distribution.sample_uniforms(1024)
    u = distribution.draw(v)
    np.testing.assert_allclose(distribution.map_to_uniform(u), v, atol=1e-8)
    redrawn = distribution.draw_conditional(u, is_fixed, np.random.default_rng(1).random(u.shape))
    np.testing.assert_array_equal(redrawn[:, is_fixed], u[:, is_fixed])
    before, after = (points[:, 3] / (1 - u[:, is_fixed].sum(axis=1)) for points in (u, redrawn))
    assert_distribution(after, stats.beta(1, 5).cdf)
    assert abs(np.corrcoef(before, after)[0, 1]) < 0.1


def test_run_points_do_not_depend_on_the_batches_or_on_pickling():
    inputs = create_inputs(7, (0, 1), f"{join_names(' + ', 7)} <= 1")
    first, second = (qmc.Sobol(7, seed=seed).random(512) for seed in (1, 2))
    sequences = (lambda i, j: first[i:j], lambda i, j: second[i:j])
    pickled = pickle.dumps(inputs)
    copy = pickle.loads(pickled).distribution
    batches = [copy.draw_run_points(*sequences, i, j) for i, j in ((0, 8), (8, 9), (9, 128))]
    np.testing.assert_array_equal(
        np.vstack(batches), inputs.distribution.draw_run_points(*sequences, 0, 128)
    )
    assert len(pickled) < 10_000


def test_a_region_that_rejection_can_sample_keeps_its_run_points():
    distribution = create_inputs(5, (0, 1), f"{join_names(' + ', 5)} <= 1").distribution
    first, second = np.random.default_rng(0).random((2, 8192, 5))
    expected = first[:16].copy()
    is_rejected = expected.sum(axis=1) > 1
    expected[is_rejected] = second[second.sum(axis=1) <= 1][: is_rejected.sum()]
    points = distribution.draw_run_points(lambda i, j: first[i:j], lambda i, j: second[i:j], 0, 16)
    np.testing.assert_array_equal(points, expected)
    assert distribution.acceptance_rate == pytest.approx(1 / 120, rel=2e-3)
