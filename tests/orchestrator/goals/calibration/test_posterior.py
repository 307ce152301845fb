"""The likelihood and the sampler, against dense algebra, closed forms and quadrature."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.special import ndtr

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.calibration.sampler import TemperedSMCSampler
from support.exact import build_likelihood, make_table, sample_posterior

SQUARE = {"a": (0, 1), "b": (0, 1)}
NORMALS = {name: stats.norm() for name in "abc"}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(0, 8), st.booleans())
def test_likelihood_matches_multivariate_normal(seed, n, rank, is_correlated):
    rng = np.random.default_rng(seed)
    coefficients, factor, diagonal = (
        rng.normal(size=(2, 5)),
        rng.normal(size=(5, rank)),
        rng.random(5),
    )
    rows, values, root = rng.integers(5, size=n), rng.normal(size=n), rng.normal(size=(n, n))
    errors = root @ root.T * (1 if is_correlated else np.eye(n)) + np.eye(n)
    likelihood = build_likelihood(
        lambda x: x @ coefficients,
        SQUARE,
        make_table(values, np.sqrt(np.diag(errors)), [f"y{row}" for row in rows]),
        covariance=errors if is_correlated else None,
        factor=factor,
        diagonal=diagonal,
        normalisation=(0.5, 2),
        discrepancy=True,
    )
    u, expected = rng.random((3, 4)), []
    for a, b, scale, discrepancy in u:
        scale = 0.5 + 1.5 * scale
        mean = scale * (np.array([a, b]) @ coefficients)[rows]
        surrogate = (factor @ factor.T + np.diag(diagonal))[np.ix_(rows, rows)]
        total = errors + scale**2 * surrogate + np.diag((discrepancy * mean) ** 2)
        expected.append(stats.multivariate_normal(mean, total).logpdf(values))
    np.testing.assert_allclose(np.diff(likelihood(u)), np.diff(expected), atol=1e-8)


@pytest.fixture(scope="module")
def linear():
    """A normal prior and a linear model, whose posterior is known."""
    rng = np.random.default_rng(1)
    coefficients, factor = rng.normal(size=(6, 3)), 0.15 * rng.normal(size=(6, 2))
    errors = 0.02 * (np.eye(6) + 0.5)
    surrogate = factor @ factor.T + 0.002 * np.eye(6)
    values = coefficients @ [0.5, -1, 0.2] + rng.multivariate_normal(np.zeros(6), errors)
    weight = coefficients.T @ np.linalg.inv(errors + surrogate)
    covariance = np.linalg.inv(np.eye(3) + weight @ coefficients)
    gain = covariance @ weight
    measured = {"output": [f"y{i}" for i in range(6)], "value": values}
    posterior = sample_posterior(
        lambda x: x @ coefficients.T,
        NORMALS,
        measured,
        covariance=errors,
        factor=factor,
        diagonal=0.002,
    )
    best = np.linalg.solve(weight @ coefficients, weight @ values)
    return posterior, gain @ values, covariance, gain @ surrogate @ gain.T, best


def test_linear_model_matches_closed_form(linear):
    posterior, mean, covariance, from_surrogate, best = linear
    sd, summary = np.sqrt(np.diag(covariance)), posterior.summary
    assert posterior.convergence.converged and posterior.warnings == []
    assert np.abs((summary["mean"] - mean) / sd).max() < 0.07
    misfit = np.abs((posterior.samples.cov() - covariance) / np.outer(sd, sd)).max().max()
    assert misfit < 4 * np.sqrt(2 / posterior.convergence.effective_samples)  # standard errors
    assert np.abs((summary["best"] - best) / sd).max() < 0.1
    fractions = np.diag(from_surrogate) / sd**2
    assert fractions.max() > 0.2
    np.testing.assert_allclose(summary["surrogate_share"], fractions, atol=0.04)
    assert posterior.goodness_of_fit.degrees_of_freedom == 3


def test_posterior_renders_text_html_json_and_plots(linear):
    posterior = linear[0]
    assert "degrees of freedom" in repr(posterior) and "converged: R-hat" in repr(posterior)
    assert posterior._repr_html_().count("<tr>") == 6
    assert json.loads(json.dumps(posterior.to_dict()))["convergence"]["converged"] is True
    assert len(posterior.plot().axes) == 6 and len(posterior.plot(["b"]).axes) == 1
    assert len(posterior.plot_predictions().axes) == 2


def test_arviz_reads_chains_and_confirms_convergence(linear):
    base, diagnostics = pytest.importorskip("arviz_base"), pytest.importorskip("arviz_stats")
    posterior = linear[0]
    summary = diagnostics.summary(base.from_dict({"posterior": posterior.chains}), round_to="none")
    np.testing.assert_allclose(summary["mean"], posterior.summary["mean"])
    assert summary["r_hat"].max() < 1.06 and summary["ess_bulk"].min() > 1500


def test_curved_ridge_with_unequal_modes_matches_quadrature():
    def simulate(x):
        a, b = x.T
        return np.column_stack([b - 4 * (a - 0.5) ** 2, np.abs(a - 0.5) * np.where(a > 0.5, 1, 2)])

    values, sd = np.array([0.1, 0.3]), np.array([0.002, 0.03])
    posterior = sample_posterior(simulate, SQUARE, make_table(values, sd))
    grid = np.stack(np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2), axis=-1).reshape(-1, 2)
    weights = np.exp(-0.5 * (((simulate(grid) - values) / sd) ** 2).sum(axis=1))
    weights /= weights.sum()
    assert posterior.convergence.converged
    assert (posterior.samples["a"] > 0.5).mean() == pytest.approx(2 / 3, abs=0.03)
    exact_sd = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert np.abs((posterior.summary["mean"] - weights @ grid) / exact_sd).max() < 0.07
    np.testing.assert_allclose(posterior.summary["sd"], exact_sd, rtol=0.05)


@pytest.mark.slow
def test_ninety_percent_intervals_have_nominal_coverage():
    # Simulation-based calibration of the tempered ensemble, which is all that a round uses.
    rng, times, ranks = np.random.default_rng(0), np.linspace(0.3, 3, 5), []

    def simulate(x):
        return x[:, :1] * np.exp(-x[:, 1:] * times)

    inputs = {"height": (1, 3), "rate": {"distribution": "loguniform", "low": 0.2, "high": 3}}
    likelihood = build_likelihood(
        simulate, inputs, make_table(np.zeros(5), 0.1), diagonal=0.01, discrepancy=0.05
    )
    grid, exact = (np.mgrid[:160, :160].reshape(2, -1).T + 0.5) / 160, []
    for truth in rng.random((120, 2)):
        mean = simulate(likelihood.parameters.priors.from_unit(truth[None]))[0]
        likelihood.measurements.values[:] = rng.normal(mean, np.sqrt(0.02 + (0.05 * mean) ** 2))
        ranks.append(
            (ndtr(TemperedSMCSampler(likelihood, 2, rng).run_tempering(128)[-1]) < truth).mean(
                axis=0
            )
        )
        exact.append(special.softmax(likelihood(grid)) @ np.clip(0.5 + 160 * (truth - grid), 0, 1))
    assert 0.85 <= np.mean(np.abs(np.array(ranks) - 0.5) < 0.45) <= 0.95
    # 128 independent samples would miss the ranks of quadrature by 0.036, as a root mean square.
    rank_errors = np.subtract(ranks, exact)
    assert (
        np.sqrt(np.mean(rank_errors**2)) < 0.05 and np.abs(rank_errors.mean(axis=0)).max() < 0.012
    )


def test_fixed_discrete_and_normalisation_parameters():
    def simulate(x):
        return np.column_stack([x[:, 0] * (1 + x[:, 2]), x[:, 1], x[:, 3]])

    inputs = {"length": (1, 4), "stages": range(2, 7), "metal": ["tin", "<b>"], "load": (0, 9)}
    measured = make_table([6.6, 4.4, 5.5], 0.03)
    posterior = sample_posterior(simulate, inputs, measured, fixed={"load": 5}, normalisation=0.2)
    assert list(posterior.samples) == [*inputs, "normalisation"]
    assert set(posterior.samples["stages"]) == {4} and set(posterior.samples["metal"]) == {"<b>"}
    assert posterior.convergence.converged
    assert posterior.best == pytest.approx(
        {"length": 3, "stages": 4, "metal": "<b>", "load": 5, "normalisation": 1.1}, abs=0.01
    )
    assert "<b>" not in posterior._repr_html_() and len(posterior.plot().axes) == 10


def test_misfit_and_active_bound_give_warnings():
    posterior = sample_posterior(
        lambda x: x[:, [0, 0, 1]], SQUARE, make_table([0.2, 0.6, 1.02], 0.02)
    )
    misfit, bound = posterior.warnings
    assert misfit.startswith("No input fits the data") and "presses on a bound: b at 1." in bound
    assert posterior.goodness_of_fit.chi_square == pytest.approx(201, abs=0.1)


def test_dominant_surrogate_variance_gives_warning():
    posterior = sample_posterior(
        lambda x: x, {"a": (0, 1)}, make_table([0.5], 0.01), diagonal=0.03**2
    )
    assert posterior.summary.loc["a", "surrogate_share"] == pytest.approx(0.9, abs=0.1)
    assert "The surrogate's error causes" in posterior.warnings[0]


def test_fit_that_needs_surrogate_error_gives_warning():
    measured = make_table([0.45, 0.55], 0.01)
    posterior = sample_posterior(lambda x: x[:, [0, 0]], {"a": (0, 1)}, measured, diagonal=0.1**2)
    assert "only within the surrogate's error" in posterior.warnings[0]
    assert posterior.goodness_of_fit.plain_chi_square == pytest.approx(50, abs=0.5)


def test_unconverged_chains_raise_error():
    def simulate(x):
        return np.sin(40 * np.hypot(x[:, :2], x[:, 2:]))

    with pytest.raises(CampaignError, match=r"did not converge.*Raise max_evaluations"):
        sample_posterior(
            simulate, dict.fromkeys("abcd", (0, 1)), make_table([0, 0], 0.02), max_evaluations=1
        )


def test_seed_determines_samples():
    first, repeated, other = (
        sample_posterior(lambda x: x, {"a": (0, 1)}, make_table([0.5], 0.1), seed=seed).samples
        for seed in (1, 1, 2)
    )
    assert first.equals(repeated) and not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"c": 0}}, "Unknown input 'c'"),
        ({"fixed": {"a": 2}}, "its range is from 0 to 1"),
        ({"fixed": {"a": "high"}}, "Cannot hold 'a'"),
        ({"fixed": {"a": 0, "b": 0}}, "this one has 0"),
        ({"normalisation": True}, "relative standard error"),
        ({"normalisation": 10}, "relative standard error"),
        ({"normalisation": (-1, 1)}, "below zero"),
        ({"discrepancy": -0.1}, "share of each prediction"),
        ({"discrepancy": "large"}, "The option 'discrepancy'"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(CampaignError, match=message):
        build_likelihood(lambda x: x, SQUARE, make_table([0.5, 0.5], 0.1), **options)
