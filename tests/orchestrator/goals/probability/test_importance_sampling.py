"""Probabilities and quantiles, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from redouble import Prediction
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.probability.importance_sampling import (
    Limit,
    estimate_probability,
    estimate_quantile,
)
from redouble.orchestrator.models.response import Response


def make_response(function, dimension, sd=0.0, length=np.inf):
    """Wrap a `function` of normal scores, with an error of this `sd` and correlation `length`."""

    def covariance(u, *_):
        z = ndtri(u)
        return sd**2 * np.exp(-0.5 * (((z[:, None] - z) / length) ** 2).sum(axis=2))

    def predict(u, task):
        return Prediction(function(ndtri(u)), np.full(len(u), sd**2))

    return Response(
        "y", SimpleNamespace(dimension=dimension, predict=predict, covariance=covariance), 0
    )


def evaluate_plane(z):
    return z.sum(axis=1) / np.sqrt(z.shape[1])


def create_rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("function", "dimension", "limit", "exact"),
    [
        (evaluate_plane, 1, Limit(1, 0.5), ndtr(-0.5)),
        (evaluate_plane, 3, Limit(-1, -4.7534), 1e-6),
        (evaluate_plane, 40, Limit(1, 4.7534), 1e-6),
        (lambda z: np.abs(z).max(axis=1), 3, Limit(1, 5.0), 6 * ndtr(-5.0)),
        (lambda z: (z**2).sum(axis=1), 4, Limit(1, 30), stats.chi2(4).sf(30)),
        (lambda z: ((z - 1) ** 2).sum(axis=1), 2, Limit(-1, 1e-5), stats.ncx2(2, 2).cdf(1e-5)),
        (lambda z: ndtr(z).sum(axis=1), 3, Limit(1, 2.98), 0.02**3 / 6),
    ],
    ids=["common", "plane", "40 inputs", "six regions", "sphere", "small disc", "corner"],
)
def test_small_probabilities_match_closed_form(function, dimension, limit, exact):
    estimate = estimate_probability(make_response(function, dimension), limit, create_rng())
    low, high = estimate.interval(0.999)
    assert estimate.mean == pytest.approx(exact, rel=0.04)
    assert low <= exact <= high < 1.25 * low


def test_probability_near_one_is_as_accurate_as_complement():
    estimate = estimate_probability(
        make_response(evaluate_plane, 2), Limit(-1, 4.7534), create_rng()
    )
    assert 1 - estimate.mean == pytest.approx(1e-6, rel=0.02)


def test_impossible_event_has_small_positive_upper_bound():
    estimate = estimate_probability(
        make_response(lambda z: ndtr(z[:, 0]), 2), Limit(1, 2), create_rng()
    )
    assert estimate.mean == 0 and 0 < estimate.interval()[1] <= 1e-9


def test_interval_includes_surrogate_error():
    # An error that is the same everywhere shifts the limit.
    estimate = estimate_probability(
        make_response(evaluate_plane, 2, sd=0.1), Limit(1, 3), create_rng()
    )
    np.testing.assert_allclose(estimate.interval(), ndtr(-3 + 0.196 * np.array([-1, 1])), rtol=0.12)
    # Errors that vary along the limit partly cancel.
    varied = estimate_probability(
        make_response(evaluate_plane, 2, sd=0.1, length=0.3), Limit(1, 3), create_rng()
    )
    assert np.ptp(varied.interval()) < 0.6 * np.ptp(estimate.interval())


@pytest.mark.parametrize("level", [1e-6, 0.3, 0.5, 0.99, 1 - 1e-6])
def test_quantiles_match_closed_form(level):
    exact, estimate = (
        ndtri(level),
        estimate_quantile(make_response(evaluate_plane, 3, sd=0.1), level, create_rng()),
    )
    assert estimate.mean == pytest.approx(exact, abs=0.02)
    np.testing.assert_allclose(estimate.interval(), [exact - 0.196, exact + 0.196], atol=0.05)


def test_quantile_of_constant_is_that_constant():
    assert estimate_quantile(
        make_response(lambda z: 0 * z[:, 0] + 2, 2), 0.9, create_rng()
    ).interval() == (
        2,
        2,
    )


@pytest.mark.parametrize("limits", [(None, None), (1, 2), (np.nan, None), (None, "1")])
def test_invalid_limit_is_rejected(limits):
    with pytest.raises(CampaignError, match="limit"):
        Limit.from_bounds(*limits)


@pytest.mark.parametrize("level", [0, 1, 99, "0.5"])
def test_invalid_level_is_rejected(level):
    with pytest.raises(CampaignError, match="level"):
        estimate_quantile(make_response(evaluate_plane, 1), level, create_rng())
