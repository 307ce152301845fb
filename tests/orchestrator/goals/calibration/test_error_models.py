"""Inferred and correlated errors, conditions and interpolation, against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from redouble import Curve
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.calibration import likelihood as likelihoods
from redouble.orchestrator.goals.calibration.diagnostics import check_outliers
from redouble.orchestrator.goals.calibration.goodness_of_fit import has_serial_correlation
from redouble.orchestrator.goals.calibration.interpolation import compute_stencils
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.posterior_shift import estimate_shift
from redouble.orchestrator.goals.calibration.sampler import TemperedSMCSampler
from support.exact import build_likelihood, sample_posterior

DECAY = {"height": (1, 3), "rate": (0.1, 1)}


def make_decay(times):
    return lambda x: x[:, :1] * np.exp(-x[:, 1:2] * times)


def build_error_covariance(values, mean, at, series=0, sd=None):
    """Return the dense covariance, for the noise parameters' `values` by name."""
    if sd is None:
        sd = np.hypot(values["y_sd"], values["y_relative_sd"] * mean)
    fraction = values.get("y_correlated_share", 0)
    correlation = np.exp(-np.abs(at[:, None] - at) / values.get("y_correlation_length", 1))
    correlation *= np.equal.outer(series, series)
    return np.outer(sd, sd) * (fraction * correlation + (1 - fraction) * np.eye(len(at)))


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("sd", [None, 0.2])
def test_likelihood_matches_dense_with_gaps_repeats_and_conditions(sd, correlated):
    rng = np.random.default_rng(0)
    curve = Curve("y", np.cumsum(rng.integers(1, 40, 12)) / 50)
    entries, rates = rng.integers(12, size=30), rng.choice([0.2, 0.7], 30)
    factor, diagonal, at = 0.1 * rng.normal(size=(12, 3)), 0.01 * rng.random(12), curve.at[entries]
    measured = {"output": "y", "at": at, "rate": rates, "value": rng.random(30)}
    options = {"curve": curve, "factor": factor, "diagonal": diagonal, "correlated": correlated}
    measured |= {"sd": sd} if sd else {}
    likelihood = build_likelihood(
        make_decay(curve.at), DECAY, measured, normalisation=(0.5, 2), **options
    )
    priors = likelihood.parameters.priors
    assert "rate" not in priors.names
    u, expected, score_norms = 0.3 + 0.7 * rng.random((6, len(priors))), [], []
    for values in map(priors.values_at, priors.from_unit(u)):
        mean = values["normalisation"] * values["height"] * np.exp(-rates * at)
        surrogate = (factor @ factor.T + np.diag(diagonal))[np.ix_(entries, entries)]
        surrogate *= values["normalisation"] ** 2
        total = surrogate + build_error_covariance(values, mean, at, rates, sd and np.full(30, sd))
        expected.append(stats.multivariate_normal(mean, total).logpdf(measured["value"]))
        weighted = np.linalg.solve(total, measured["value"] - mean)
        score_norms.append(weighted @ surrogate @ weighted)
    np.testing.assert_allclose(np.diff(likelihood(u)), np.diff(expected), rtol=1e-6)
    scores = likelihood.map_comparisons(u, lambda comparison: comparison.scores)
    np.testing.assert_allclose((scores**2).sum(axis=1), score_norms, rtol=1e-5)


@pytest.mark.quick_cases("None-0.3")
@pytest.mark.parametrize(("sd", "tolerance"), [(0.05, 0.02), (None, 0.3)])
def test_frozen_covariance_likelihood_matches_exact(sd, tolerance, monkeypatch):
    rng, curve = np.random.default_rng(0), Curve("y", np.arange(600) / 100)
    factor = 0.1 * np.cos(np.outer(curve.at, np.arange(16))) / np.arange(1, 17) ** 2
    values = rng.normal(2 * np.exp(-0.4 * curve.at), 0.05) + factor @ rng.normal(size=16)
    measured = {"output": "y", "at": curve.at, "value": values} | ({"sd": sd} if sd else {})
    options = {"curve": curve, "factor": factor, "diagonal": 1e-5, "correlated": sd is None}
    frozen = build_likelihood(make_decay(curve.at), DECAY, measured, **options)
    sampler = TemperedSMCSampler(
        frozen, len(frozen.parameters), rng, update_anchor=frozen.update_anchor
    )
    u = ndtr(sampler.run_tempering(64)[-1])
    assert frozen._frozen is not None
    monkeypatch.setattr(likelihoods, "_MAX_EXACT_SIZE", np.inf)
    exact = build_likelihood(make_decay(curve.at), DECAY, measured, **options)
    assert np.std(frozen(u) - exact(u)) < tolerance * np.std(exact(u))
    fractions = [estimate_shift(likelihood, u).fractions[:2] for likelihood in (frozen, exact)]
    np.testing.assert_allclose(*fractions, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "correlated"), [(None, False), (0.1, True), (None, True)])
def test_ninety_percent_intervals_cover_truth_under_each_error_model(sd, correlated):
    rng = np.random.default_rng(0)
    at = np.sort(rng.choice(200, 40, replace=False)) / 50
    measured = {"output": "y", "at": at, "value": 2 * np.exp(-at / 2)} | ({"sd": sd} if sd else {})
    likelihood = build_likelihood(
        make_decay(at), DECAY, measured, curve=Curve("y", at), correlated=correlated
    )
    priors, ranks = likelihood.parameters.priors, []
    for truth in rng.random((80, len(priors))):
        values = priors.values_at(priors.from_unit(truth))
        mean = values["height"] * np.exp(-values["rate"] * at)
        covariance = build_error_covariance(values, mean, at, sd=sd and np.full(len(at), sd))
        likelihood.measurements.values[:] = rng.multivariate_normal(mean, covariance)
        ranks.append(
            (
                ndtr(TemperedSMCSampler(likelihood, len(priors), rng).run_tempering(128)[-1])
                < truth
            ).mean(0)
        )
    is_covered = np.abs(np.array(ranks) - 0.5) < 0.45
    overall, of_inputs = is_covered.mean(), is_covered[:, :2].mean()
    print(f"coverage: {overall:.3f} of all, and {of_inputs:.3f} of the inputs")
    assert 0.85 <= overall <= 0.95 and 0.85 <= of_inputs <= 0.95


def test_posterior_with_inferred_sd_matches_quadrature():
    values = np.random.default_rng(1).normal(5, 0.4, 12)
    posterior = sample_posterior(lambda x: x, {"a": (3, 7)}, {"output": "y0", "value": values})
    a, sd, relative = np.meshgrid(
        np.linspace(3, 7, 200),
        np.geomspace(1e-4 * np.median(values), 3 * values.max(), 80),
        np.geomspace(1e-4, 3, 80),
    )
    total = sd**2 + (relative * a) ** 2
    weights = np.exp(-6 * (values.var() + (values.mean() - a) ** 2) / total) / total**6
    mean = np.average(a, weights=weights)
    expected_sd = np.sqrt(np.average((a - mean) ** 2, weights=weights))
    assert list(posterior.samples) == ["a", "y0_sd", "y0_relative_sd"]
    assert posterior.summary.loc["a", "mean"] == pytest.approx(mean, abs=0.1 * expected_sd)
    assert posterior.summary.loc["a", "sd"] == pytest.approx(expected_sd, rel=0.08)
    assert posterior.predictions["sd"].iloc[0] == pytest.approx(values.std(), rel=0.1)
    assert posterior.warnings == [] and "chi-square is no test" in repr(posterior)


def test_serial_correlation_and_outlier_are_detected():
    rng, at = np.random.default_rng(0), np.arange(2000.0)
    shuffled = rng.permutation(2000)
    measured = Measurements.read({"output": "y", "at": at[shuffled], "value": 1 + 0 * at})
    white = rng.normal(size=2000)
    correlated = np.linalg.cholesky(0.8 ** np.abs(at[:, None] - at)) @ white
    assert has_serial_correlation(measured, correlated[shuffled])
    assert not has_serial_correlation(measured, 1e-3 * correlated[shuffled])
    assert not has_serial_correlation(measured, white) and not check_outliers(measured, white)
    times = np.arange(20) / 5
    values = rng.normal(2 * np.exp(-times / 2), 0.02)
    values[7] *= 2
    measured = {"output": "y", "at": times, "value": values}
    posterior = sample_posterior(make_decay(times), DECAY, measured, curve=Curve("y", times))
    assert "far from all the rest: 'y' at 1.4, which is" in posterior.warnings[0]


@pytest.mark.slow
def test_correlated_errors_widen_posterior_by_default():
    at = np.arange(200.0)
    covariance = 0.1**2 * 0.8 ** np.abs(at[:, None] - at)
    values = np.random.default_rng(3).multivariate_normal(np.full(200, 5.0), covariance)
    measured = {"output": "y0", "at": at, "value": values, "sd": 0.1}
    posterior = sample_posterior(lambda x: x, {"a": (3, 7)}, measured)
    generalised_least_squares_sd = np.linalg.inv(covariance).sum() ** -0.5  # 2.9 x the naive one
    assert posterior.summary.loc["a", "sd"] == pytest.approx(generalised_least_squares_sd, rel=0.25)


def test_rejected_sd_is_scaled_to_residuals():
    values = np.random.default_rng(1).normal(5, 0.4, 12)
    measured = {"output": "y0", "value": values, "sd": 0.04}
    posterior = sample_posterior(lambda x: x, {"a": (3, 7)}, measured)
    assert posterior.summary.loc["a", "sd"] == pytest.approx(stats.sem(values), rel=0.08)
    assert posterior.goodness_of_fit.chi_square == pytest.approx(12 * values.var() / 0.04**2, 0.01)


@pytest.mark.parametrize("missing_count", [pytest.param(1, marks=pytest.mark.slow), 5])
def test_missing_sd_is_inferred_beside_given_sds(missing_count):
    with_sd = np.array([4.9, 5.2, 5.05])
    without_sd = np.array([5.4, 4.1, 5.9, 5.6, 4.7])[:missing_count]
    sd = [0.2] * 3 + [None] * missing_count
    measured = {"output": "y0", "value": [*with_sd, *without_sd], "sd": sd}
    posterior = sample_posterior(lambda x: x, {"a": (3, 7)}, measured)
    a, absolute, relative = np.meshgrid(
        np.linspace(4, 6, 200),
        np.geomspace(0.2 if missing_count < 3 else 5e-4, 3 * without_sd.max(), 60),
        np.geomspace(1e-4, 3, 60),
    )
    log_weights = sum(stats.norm.logpdf(y, a, 0.2) for y in with_sd)
    log_weights += sum(
        stats.norm.logpdf(y, a, np.hypot(absolute, relative * a)) for y in without_sd
    )
    mean = np.average(a, weights=np.exp(log_weights))
    expected_sd = np.sqrt(np.average((a - mean) ** 2, weights=np.exp(log_weights)))
    assert posterior.summary.loc["a", "mean"] == pytest.approx(mean, abs=0.1 * expected_sd)
    assert posterior.summary.loc["a", "sd"] == pytest.approx(expected_sd, rel=0.08)
    assert posterior.predictions["sd"][:3].tolist() == pytest.approx([0.2] * 3)


@pytest.mark.parametrize("count", [3, 5, 7, 8, 30])
@pytest.mark.parametrize("sign", [1, -1])
def test_interpolation_error_estimate_covers_true_error(count, sign):
    grid, at = np.linspace(0, 3, count)[::sign], np.linspace(0, 3, 101)
    entries, weights, errors = compute_stencils(grid, at)
    values = np.exp(-0.7 * grid)[entries]
    true_error = np.linalg.norm((weights * values).sum(axis=1) - np.exp(-0.7 * at))
    estimated_error = np.linalg.norm((errors * values).sum(axis=1))
    assert true_error / 1.5 < estimated_error < 100 * true_error
    assert true_error < 0.5 * np.linalg.norm(
        np.interp(at, grid[::sign], np.exp(-0.7 * grid[::sign])) - np.exp(-0.7 * at)
    )


def test_uneven_grid_does_not_amplify_errors():
    grid = np.array([0, 1e-3, 2e-3, 3e-3, 4e-3, 1, 2, 2.001, 2.002, 9])
    _, weights, _ = compute_stencils(grid, np.linspace(0, 9, 500))
    assert np.abs(weights).sum(axis=1).max() <= 8
    np.testing.assert_allclose(weights.sum(axis=1), 1)


@pytest.mark.slow
def test_measurements_between_entries_give_unbiased_posterior():
    curve, at = Curve("y", np.arange(11)), np.arange(10) + 0.5
    values, inputs = 100 * np.exp(-0.7 * at), {"height": (50, 150), "rate": (0.3, 1)}
    measured = {"output": "y", "at": at, "value": values, "sd": 0.01 * values}
    interpolated, direct = (
        sample_posterior(make_decay(grid.at), inputs, measured, curve=grid)
        for grid in (curve, Curve("y", at))
    )
    mean, sd = direct.summary.loc["height", ["mean", "sd"]]
    assert interpolated.summary.loc["height", "mean"] == pytest.approx(mean, abs=0.2 * sd)
    assert interpolated.summary.loc["height", "sd"] == pytest.approx(sd, rel=0.1)
    assert interpolated.diagnostics.shift.bound > 0.02 and direct.diagnostics.shift.bound == 0


def test_warning_names_coarse_curve_as_cause():
    curve, at = Curve("y", [0, 2, 4]), np.array([0.5, 1, 3])
    measured = {"output": "y", "at": at, "value": 2 * np.exp(-0.6 * at), "sd": 0.001}
    posterior = sample_posterior(make_decay(curve.at), DECAY, measured, curve=curve)
    assert "between the curve's entries" in posterior.warnings[-1]


SERIES = {"output": "y", "at": [0, 1, 2], "value": [3, 2, 1]}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"value": [0, 0, 0]}, {}, "is zero, so give their `sd`"),
        ({}, {"discrepancy": True}, "cannot be told apart"),
        ({}, {"correlated": "yes"}, "true or false"),
        ({}, {"correlated": True, "covariance": np.eye(3)}, "only one of them"),
        ({"at": [1, 1, 2]}, {"correlated": True}, "3 or more values of `at`"),
        ({"rate": [0.2, 0.2, 5]}, {}, "its range is from 0.1 to 1"),
        ({"rate": [0.2, 0.2, "fast"]}, {}, "Cannot hold 'rate' at 'fast'"),
        ({"rate": 0.2}, {"fixed": {"rate": 0.3}}, "cannot also be fixed"),
    ],
)
def test_invalid_error_models_are_rejected(columns, options, message):
    curve = Curve("y", [0, 1, 2])
    with pytest.raises(CampaignError, match=message):
        build_likelihood(make_decay(curve.at), DECAY, SERIES | columns, curve=curve, **options)


def test_logarithmic_curve_correlates_errors_in_log_coordinate():
    curve = Curve("y", np.geomspace(0.01, 100, 9), log=True)
    measured = {"output": "y", "at": curve.at, "value": np.ones(9), "sd": 1.0}
    options = {"curve": curve, "correlated": True, "logarithmic": ["y"]}
    noise = build_likelihood(make_decay(curve.at), DECAY, measured, **options).noise
    values = {"y_correlation_length": 2.0, "y_correlated_share": 0.8}
    covariance = noise.build_covariance(
        np.ones((1, 9)), {k: np.array([[v]]) for k, v in values.items()}
    )
    expected = build_error_covariance(values, 1, np.log(curve.at), np.zeros(9), np.ones(9))
    np.testing.assert_allclose(
        covariance.solve(np.eye(9)[None])[0], np.linalg.inv(expected), atol=1e-6
    )
