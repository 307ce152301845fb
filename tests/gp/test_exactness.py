"""Compares every quantity of the fast and dense models with dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from redouble import DenseMTGP, FastMTGP, LatticeDesign, SobolDesign
from support.dense_gp import DenseReference, observe_tasks, randomise_hyperparameters, sample_values

DESIGNS = [SobolDesign, LatticeDesign]
TOLERANCES = {"rtol": 1e-8, "atol": 3e-8}  # the reference has no nugget
SIZES = st.lists(st.sampled_from([0, 1, 2, 4, 8, 32, 64]), min_size=1, max_size=5).filter(any)


def add_failures(values, fraction, seed):
    rng = np.random.default_rng(seed)
    return [np.where(rng.random(len(y)) < fraction, np.nan, y) for y in values]


def assert_matches(model, reference, loss="mle"):
    x, other_x = np.split(np.random.default_rng(1).random((8, model.dimension)), [5])
    for task in reference.active_tasks:
        prediction, other = model.predict(x, task), reference.active_tasks[0]
        assert_allclose(prediction.mean, reference.mean(x, task, loss), **TOLERANCES)
        assert_allclose(prediction.variance, reference.variance(x, task), **TOLERANCES)
        expected = reference.covariance(x, task, other_x, other)
        assert_allclose(model.covariance(x, task, other_x, other), expected, **TOLERANCES)
    if isinstance(model, FastMTGP):
        assert_integrals_match(model, reference.active_tasks, *reference.integrals(loss))


def assert_integrals_match(model, active, mean, covariance, tolerances=TOLERANCES):
    integrals = model.integrals()
    assert_allclose(integrals.mean[active], mean, **tolerances)
    assert_allclose(integrals.covariance[np.ix_(active, active)], covariance, **tolerances)
    weights = np.zeros(model.tasks)
    weights[active] = active_weights = np.cos(2.0 * np.arange(len(active)))
    assert_allclose(model.integrate(weights).mean, active_weights @ mean, **tolerances)
    assert_allclose(
        model.integrate(weights).variance,
        active_weights @ covariance @ active_weights,
        **tolerances,
    )


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    design_class=st.sampled_from(DESIGNS),
    sizes=SIZES,
    dimension=st.integers(1, 4),
    loss=st.sampled_from(["mle", "gcv"]),
    smoothness=st.sampled_from([None, 1, 2, 3, 4]),
    rank=st.sampled_from([None, 0, 1]),
    noise=st.sampled_from([None, 0.03]),
    failed_fraction=st.sampled_from([0, 0.2]),
    seed=st.integers(0, 99),
)
def test_fast_posterior(
    design_class, sizes, dimension, loss, smoothness, rank, noise, failed_fraction, seed
):
    design = design_class(dimension, len(sizes), seed=seed)
    values = add_failures(sample_values(design, sizes), failed_fraction, seed)
    values[np.argmax(sizes)][0] = 1.0
    model = FastMTGP(design, loss=loss, smoothness=smoothness, rank=rank, noise=noise)
    randomise_hyperparameters(observe_tasks(model, values), seed)
    has_partial_failures = any(np.isnan(y).any() and not np.isnan(y).all() for y in values)
    reference = DenseReference(model, values, noise=noise, smoothness=smoothness)
    assert_matches(model, reference, "mle" if has_partial_failures else loss)


@pytest.mark.parametrize("design_class", DESIGNS)
def test_posterior_over_several_blocks_of_points(design_class):
    design = design_class(2, 2, seed=3)
    values = sample_values(design, (16, 512))
    model = randomise_hyperparameters(observe_tasks(FastMTGP(design), values))
    reference = DenseReference(model, values)
    assert_matches(model, reference)
    x = np.random.default_rng(0).random((300, 2))
    assert_allclose(
        model.covariance(x[:4], 0, x, 1), reference.covariance(x[:4], 0, x, 1), **TOLERANCES
    )


@pytest.mark.parametrize("kernel", ["se", "matern32", "matern52"])
def test_dense_posterior_and_integrals(kernel):
    design = SobolDesign(2, 3, seed=2)
    values = add_failures(sample_values(design, (21, 0, 10)), 0.1, 0)
    model = randomise_hyperparameters(observe_tasks(DenseMTGP(design, kernel=kernel), values))
    reference = DenseReference(model, values, kernel=kernel)
    assert_matches(model, reference)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) / 2 + 0.5
    weights = np.outer(weights, weights).ravel() / 4
    single = weights @ reference.kernel(grid, reference.x)
    double = weights @ reference.kernel(grid, grid) @ weights
    expected = reference.integrals("mle", single, double)
    assert_integrals_match(model, reference.active_tasks, *expected, {"rtol": 1e-4, "atol": 2e-5})


def list_models(tasks):
    designs = SobolDesign(2, tasks, seed=4), LatticeDesign(2, tasks, seed=4)
    return [(FastMTGP, designs[0]), (FastMTGP, designs[1]), (DenseMTGP, designs[0])]


@pytest.mark.parametrize(("model_class", "design"), list_models(3))
@pytest.mark.parametrize("failed_fraction", [0, 0.2])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_reported_loss_is_the_likelihood(model_class, design, failed_fraction, noise):
    values = add_failures(sample_values(design, (8, 64, 16)), failed_fraction, 1)
    model = observe_tasks(model_class(design, noise=noise), values)
    report = model.fit(max_steps=10)
    assert report.loss == pytest.approx(
        DenseReference(model, values, noise=noise).compute_loss(), rel=1e-8
    )


def test_reported_loss_is_exact_after_imputation(monkeypatch):
    monkeypatch.setattr("redouble.gp.separable.fast._MAX_EXACT_ENTRIES", 0)
    design = SobolDesign(2, 2, seed=1)
    values = add_failures(sample_values(design, (128, 32)), 0.2, 1)
    model = observe_tasks(FastMTGP(design), values)
    report = model.fit(max_steps=20)
    assert report.loss == pytest.approx(DenseReference(model, values).compute_loss(), rel=1e-8)


@pytest.mark.parametrize(("model_class", "design"), list_models(3))
@pytest.mark.parametrize("failed_fraction", [0, 0.2])
def test_cross_validation_leaves_each_run_out(model_class, design, failed_fraction):
    values = add_failures(sample_values(design, (8, 16, 4)), failed_fraction, 2)
    model = randomise_hyperparameters(observe_tasks(model_class(design), values))
    for task, y in enumerate(values):
        prediction = model.cross_validate(task)
        assert np.array_equal(np.isnan(prediction.mean), np.isnan(y))
        for i in np.flatnonzero(~np.isnan(y)):
            others = [task_values.copy() for task_values in values]
            others[task][i] = np.nan
            reference, x = DenseReference(model, others), design.points(task, i, i + 1)
            assert_allclose(prediction.mean[i], reference.mean(x, task)[0], **TOLERANCES)
            expected = reference.variance(x, task)[0] + reference.noise[task]
            assert_allclose(prediction.variance[i], expected, **TOLERANCES)


@pytest.mark.parametrize(
    ("model_class", "design"), [*list_models(3), (FastMTGP, LatticeDesign(2, 3, seed=1, tent=True))]
)
def test_future_variances_match_later_posterior(model_class, design):
    current_sizes, future_sizes = (32, 8, 0), (32, 64, 4)
    values = sample_values(design, future_sizes)
    values[1][3] = np.nan
    model = observe_tasks(
        model_class(design), [y[:n] for y, n in zip(values, current_sizes, strict=True)]
    )
    model.fit(max_steps=10)
    x, weights = np.random.default_rng(0).random((2000, 2)), [1, -2, 0.5]
    pointwise, average = (
        model.future_variance(x, 1, future_sizes),
        model.future_mean_variance(1, future_sizes),
    )
    integral = model.future_integral_variance(weights, future_sizes)
    assert average < model.future_mean_variance(1, current_sizes)
    observe_tasks(model, [y[n:] for y, n in zip(values, current_sizes, strict=True)])
    assert_allclose(model.predict(x, 1).variance, pointwise, rtol=1e-10)
    assert model.integrate(weights).variance == pytest.approx(integral, rel=1e-10)
    assert average == pytest.approx(pointwise.mean(), rel=0.25)


@pytest.mark.parametrize(("model_class", "design"), list_models(2))
def test_each_of_many_outputs_has_its_own_posterior(model_class, design):
    values = [y * [1, 1e-3, 50] for y in sample_values(design, (32, 16), outputs=3)]
    values[0][5] = np.nan
    model = observe_tasks(model_class(design), values)
    report, x = model.fit(max_steps=10), np.random.default_rng(0).random((4, 2))
    references = [DenseReference(model, [y[:, o] for y in values], output=o) for o in range(3)]
    assert report.loss == pytest.approx(
        np.mean([reference.compute_loss() for reference in references])
    )
    for output, reference in enumerate(references):
        assert_allclose(model.predict(x, 1).output(output).mean, reference.mean(x, 1), rtol=1e-7)
        assert_allclose(
            model.predict(x, 1).variance[:, output], reference.variance(x, 1), rtol=1e-6
        )
        assert_allclose(model.noise_variance[:, output], reference.noise)
    assert model.covariance(x, 0, x[:3], 1).shape == (4, 3, 3)
    assert model.integrals().covariance.shape == (2, 2, 3)
    assert model.integrate([0, 1]).interval()[0].shape == (3,)
