"""The default model's formulas, against dense linear algebra and brute force."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from redouble.gp.ensemble import polynomials, quadrature
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.likelihood import LikelihoodEvaluation, TrainingData
from redouble.gp.ensemble.posterior import LatentPosterior
from redouble.gp.ensemble.search import OptimiserOptions, StructureSearch
from redouble.gp.ensemble.task_model import SMOOTH_FORMS, TaskModel
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.ensemble.warp import BoxCoxParameterisation
from redouble.gp.transforms import build_linear_warp

INPUTS = Domain.build(4, [stats.uniform(), stats.gamma(4), None, None], {2: 5}, {3: 3})
TERMS = np.array([[1, 0, 0, 0], [0, 2, 1, 0]], dtype=np.int8)


def build_state(seed, *, parents, n=33):
    """Return points and the likelihood of a model with every component, at random parameters."""
    random = np.random.default_rng(seed)
    x, y = random.random((n, 4)), np.exp(random.normal(size=n))
    roots = 0.05 * random.normal(size=(parents, n, 2 * n))
    covariance = np.einsum("aik,bjk->abij", roots, roots)
    noise = np.where(np.arange(n) % 3, np.nan, 0.02)
    sample = TrainingData(
        INPUTS.transform(x),
        y,
        noise,
        random.normal(size=(parents, n)),
        covariance,
        np.zeros((parents, n)),
        BoxCoxParameterisation.from_values(y),
    )
    initial_model = TaskModel(INPUTS, np.arange(4), TERMS, TERMS[:1], {}, tuple(range(parents)))
    objective = StructureSearch(
        sample, initial_model, True, OptimiserOptions(1, 0)
    ).build_objective(initial_model, SMOOTH_FORMS)
    vector = objective.prior.mean + 0.3 * random.normal(size=len(objective.prior.mean))
    vector[objective.prior.slices["noise"]] = -2
    return x, LikelihoodEvaluation(objective, vector)


def compute_reference_kernel(model, x, other_x):
    """Return the process's covariance, from the equations in the manual."""
    values, (t, other) = model.parameters, map(INPUTS.transform, (x, other_x))
    bend, growth = np.tanh(values["bend"]) / np.sqrt(3), values["growth"]

    def apply_warp(t):
        bent = np.where(INPUTS.is_bounded, np.log(np.abs(1 + bend * t)) / bend, t)
        return np.expm1(growth * bent) / growth

    squares = (apply_warp(t)[:, None] - apply_warp(other)) ** 2
    squares[:, :, 3] = (t[:, None, 3] != other[:, 3]) * 12 / 3**2

    def compute_mixture(squares, smoothness):
        weights = [4 ** (-level * np.exp(smoothness)) for level in range(6)]
        return sum(w * np.exp(-(4**level) * squares / 2) for level, w in enumerate(weights)) / sum(
            weights
        )

    shares = 1 / (1 + np.exp(-values["product_share"]))
    factors = compute_mixture(
        squares / np.exp(2 * values["product_length"]), values["product_smoothness"]
    )
    radial = compute_mixture(
        squares @ np.exp(-2 * values["radial_length"]), values["radial_smoothness"]
    )
    product = np.prod(1 - shares + shares * factors, axis=2)
    return (
        np.exp(2 * values["product_amplitude"]) * product
        + np.exp(2 * values["radial_amplitude"]) * radial
    )


@pytest.mark.parametrize("parents", [0, 2])
def test_loss_gradient_matches_finite_differences(parents):
    _, state = build_state(parents, parents=parents)
    objective, steps = state.objective, 1e-5 * np.eye(len(state.vector))

    def compute_loss(vector):
        return LikelihoodEvaluation(objective, vector).loss

    expected = [
        (compute_loss(state.vector + h) - compute_loss(state.vector - h)) / 2e-5 for h in steps
    ]
    assert_allclose(state.compute_derivatives()[0], expected, rtol=1e-5, atol=1e-5)


def test_likelihood_matches_dense_formula():
    x, state = build_state(0, parents=0)
    model, sample = state.model, state.objective.data
    derivatives = 2e-6 / (model.warp.forward(sample.y + 1e-6) - model.warp.forward(sample.y - 1e-6))
    noise = np.where(
        sample.learns_noise, model.compute_noise_variance(sample.t), sample.noise / derivatives**2
    )
    gram, basis = compute_reference_kernel(model, x, x) + np.diag(noise), state.objective.basis
    z, information = model.warp.forward(sample.y), basis.T @ np.linalg.solve(gram, basis)
    coefficients = np.linalg.solve(information, basis.T @ np.linalg.solve(gram, z))
    residuals = z - basis @ coefficients
    log_determinant = np.linalg.slogdet(gram)[1] + np.linalg.slogdet(information)[1]
    squares = residuals @ np.linalg.solve(gram, residuals) + np.sum(coefficients[1:] ** 2)
    assert state.likelihood_loss == pytest.approx(
        (log_determinant + squares) / 2 + np.log(np.abs(derivatives)).sum(), abs=1e-3
    )


@pytest.fixture(scope="module")
def process():
    """Two linked tasks, which share a few points."""
    random, chain, runs = np.random.default_rng(3), {}, []
    x = random.random((30, 4))
    for task, rows in enumerate([slice(0, 20), slice(16, 30)]):
        y = random.normal(size=len(x[rows]))
        model = build_state(task, parents=task)[1].model
        chain[task] = replace(
            model,
            warp=build_linear_warp(y),
            coefficients=np.array([0.3, -0.2]),
            term_variances=np.array([2.0, 0.5]),
        )
        runs.append(Runs(INPUTS, x[rows], y, np.full(len(y), np.nan)))
    return LatentPosterior(chain, runs)


def compute_kriging(process, x, task, left_out=None):
    """Return the posterior mean and covariance, with a very large prior variance of the means."""
    loads = np.array([[1, 0], [process.chain[1].links[0], 1]])
    points = np.vstack([x, *(runs.x for runs in process.runs)])
    tasks = np.repeat([task, 0, 1], [len(x), *(len(runs.y) for runs in process.runs)])
    prior, gram = np.zeros(len(points)), 1e7 * (tasks[:, None] == tasks)
    for source, model in process.chain.items():
        terms, source_loads = (
            polynomials.evaluate_terms(INPUTS, TERMS, INPUTS.transform(points)),
            loads[tasks, source],
        )
        gram += np.outer(source_loads, source_loads) * (
            compute_reference_kernel(model, points, points) + terms * model.term_variances @ terms.T
        )
        prior += source_loads * (terms @ model.coefficients)
        gram += np.diag(model.compute_noise_variance(INPUTS.transform(points)) * (tasks == source))
    z = np.concatenate([x[:, 0], *(process.warps[t].forward(process.runs[t].y) for t in range(2))])
    new, is_training = slice(len(x)), np.arange(len(points)) >= len(x)
    is_training &= left_out is None or (points != left_out).any(axis=1)
    weights = np.linalg.solve(gram[np.ix_(is_training, is_training)], gram[is_training, new]).T
    return prior[new] + weights @ (z - prior)[is_training], gram[new, new] - weights @ gram[
        is_training, new
    ]


@pytest.mark.parametrize("task", [0, 1])
def test_posterior_matches_kriging(process, task):
    x = np.random.default_rng(4).random((12, 4))
    mean, covariance = compute_kriging(process, x, task)
    assert_allclose(process.mean(x, task), mean, atol=1e-4)
    assert_allclose(process.covariance(x, task, x, task), covariance, atol=1e-4)
    assert_allclose(process.variance(x, task), np.diag(covariance), atol=1e-4)


@pytest.mark.parametrize("run", [1, 9])
def test_all_the_runs_at_a_point_are_held_out_together(process, run):
    runs, (residuals, variances) = process.runs[1], process.leave_one_out(1)
    mean, covariance = compute_kriging(process, runs.x[[run]], 1, left_out=runs.x[run])
    assert residuals[run] == pytest.approx(
        process.warps[1].forward(runs.y[run]) - mean[0], abs=1e-4
    )
    assert variances[run] == pytest.approx(covariance[0, 0], rel=1e-3)


def test_the_integrals_are_averages_over_the_cube(process):
    x, other_x = (stats.qmc.Sobol(4, seed=seed).random(2**n) for seed, n in ((0, 14), (1, 10)))
    means, covariance = process.integrals
    assert_allclose(means, [process.mean(x, task).mean() for task in range(2)], atol=1e-3)
    expected = process.covariance(x[:1024], 1, other_x, 1).mean()
    assert covariance[1, 1] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    "distribution", [stats.uniform(2, 3), stats.lognorm(0.5), stats.triang(0.2), stats.gumbel_r()]
)
def test_polynomials_are_orthonormal(distribution):
    inputs = Domain.build(1, [distribution])
    x = (np.arange(400_000)[:, None] + 0.5) / 400_000
    values = polynomials.evaluate_terms(inputs, np.arange(3)[:, None], inputs.transform(x))
    assert_allclose(values.T @ values / len(x), np.eye(3), atol=0.02)


@pytest.mark.parametrize("power", [-1.0, 0.0, 0.5, 1.0])
def test_warp_is_invertible_far_outside_training_values(power):
    y = np.exp(np.random.default_rng(0).normal(size=20))
    warp, extreme_y = (
        BoxCoxParameterisation.from_values(y)
        .build_warp(y, power)
        .extend_range(y, np.full(20, 0.01)),
        np.linspace(-50, 500, 100),
    )
    assert_allclose(warp.inverse(warp.forward(extreme_y)), extreme_y, rtol=1e-6, atol=1e-6)
    assert_allclose(
        warp.compute_derivative(warp.forward(extreme_y)),
        warp.compute_derivative_at(extreme_y),
        rtol=1e-6,
    )
    assert_allclose([warp.forward(y).mean(), warp.forward(y).std()], [0, 1], atol=1e-12)


def test_quadrature_variance_bounds_its_error():
    def compute_integrand(x):
        z = stats.norm.ppf(x)
        return np.exp(z @ [0.9, 0.5, 0.3] + 0.05 * z[:, 0] * z[:, 1])

    matrix, coefficients = np.array([[1, -0.05], [-0.05, 1]]), np.array([0.9, 0.5])
    exact = np.exp(coefficients @ np.linalg.solve(matrix, coefficients) / 2 + 0.045) / np.sqrt(
        1 - 0.05**2
    )
    inputs = Domain.build(3, [stats.norm()] * 3)
    mean, variance = quadrature.integrate(
        compute_integrand, 0.0, [], inputs, target_variance=0, max_nodes=2**13
    )
    assert abs(mean - exact) < 4 * np.sqrt(variance) < 1e-3 * exact
