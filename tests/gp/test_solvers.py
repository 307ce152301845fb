"""The solvers for scattered points, against the textbook kriging equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from redouble.gp.kernels.stationary import SeparableKernel
from redouble.gp.solvers.cholesky import CholeskySolver
from redouble.gp.solvers.patches.cells import PartitionOfUnity, build_cells
from redouble.gp.solvers.patches.solver import PatchSolver

KERNEL = SeparableKernel("matern52", np.array([0.5, 0.8, 3.0]), np.array([[1, 0.9], [0.9, 1.2]]))


def compute_kriging(kernel, x, tasks, noise, y, new_x, new_tasks):
    """Return the mean and the covariance, from the bordered kriging system."""
    count = tasks.max() + 1
    border = np.eye(count)[tasks]
    gram = kernel(x, tasks, x, tasks) + np.diag(noise)
    system = np.block([[gram, border], [border.T, np.zeros((count, count))]])
    cross = np.hstack([kernel(new_x, new_tasks, x, tasks), np.eye(count)[new_tasks]])
    weights = np.linalg.solve(system, cross.T).T
    return weights[:, : len(x)] @ y, kernel(new_x, new_tasks, new_x, new_tasks) - weights @ cross.T


def generate_runs(sizes, seed=0, noise=1e-4):
    """Return runs of two outputs, each with its own noise variance. The tasks share some points."""
    random = np.random.default_rng(seed)
    points = [random.random((n, 3)) for n in sizes]
    points[1][:5] = points[0][:5]
    points[0][6] = points[0][0]
    variances = [noise * random.uniform(0.5, 2, n) for n in sizes]
    values = [
        np.column_stack([np.sin(5 * x[:, 0] * x[:, 1]) + 0.3 * task * x[:, 1] ** 2, x[:, 0] + task])
        + np.sqrt(variance)[:, None] * random.standard_normal((len(x), 2))
        for task, (x, variance) in enumerate(zip(points, variances, strict=True))
    ]
    return points, variances, values


def stack_tasks(points, noise, values):
    tasks = np.repeat(np.arange(len(points)), [len(x) for x in points])
    return np.concatenate(points), tasks, np.concatenate(noise), np.concatenate(values)


def compute_differences(function, x, step=1e-5):
    offsets = step * np.eye(x.shape[1])
    return np.stack([function(x + offset) - function(x - offset) for offset in offsets], 1) / (
        2 * step
    )


def test_dense_gradient_matches_finite_differences():
    points, noise, values = generate_runs([40, 12])
    solver = CholeskySolver(KERNEL, points, noise)
    solution, x = solver.solve(values), np.random.default_rng(1).random((7, 3))
    expected = compute_differences(lambda z: solver.mean(solution, z, 1), x)
    assert_allclose(solver.gradient(solution, x, 1), expected, atol=1e-6)


def test_the_dense_solver_leaves_out_all_the_runs_at_a_point():
    points, noise, values = generate_runs([30, 12])
    noise[0][9] = np.inf
    solver = CholeskySolver(KERNEL, points, noise)
    residuals, variances = solver.leave_one_out(solver.solve(values), 0, whole_points=True)
    assert np.isnan(variances[9]) and np.isnan(residuals[9]).all()
    x, tasks, noise, y = stack_tasks(points, noise, values)
    for run in (0, 3, 6, 20):
        is_training = (x != x[run]).any(axis=1) & np.isfinite(noise)
        arrays = (array[is_training] for array in (x, tasks, noise, y))
        mean, covariance = compute_kriging(KERNEL, *arrays, x[[run]], tasks[[run]])
        assert_allclose(residuals[run], y[run] - mean[0], atol=1e-8)
        assert_allclose(variances[run], covariance[0, 0] + noise[run], rtol=1e-6)


class TwoSources(SeparableKernel):
    """A `SumKernel` with R = loadings loadings', whose integrals are sums over a grid."""

    def __init__(self, low=-np.inf, high=np.inf):
        loadings = np.vstack([np.linalg.cholesky(KERNEL.task_covariance), np.eye(2)])
        super().__init__(KERNEL.name, KERNEL.lengths, loadings @ loadings.T)
        grid = (np.indices((8, 8, 4)).reshape(3, -1).T + 0.5) / [8, 8, 4]
        inside = np.all(
            (low <= self.compute_coordinates(grid)) & (self.compute_coordinates(grid) < high),
            axis=1,
        )
        vars(self).update(loadings=loadings, nodes=grid[inside], volume=inside.mean())

    def compute_coordinates(self, x):
        return x / self.lengths

    def differentiate_coordinates(self, x):
        return np.ones_like(x) / self.lengths

    def restrict_to_box(self, low, high):
        return TwoSources(low, high)

    def integrate(self, x, tasks):
        rows = [self(self.nodes, np.full(len(self.nodes), task), x, tasks) for task in range(2)]
        return np.sum(rows, axis=1) / 256

    def integrate_twice(self):
        columns = [self.integrate(self.nodes, np.full(len(self.nodes), task)) for task in range(2)]
        return np.sum(columns, axis=2) / 256


@pytest.fixture(params=[0, 40], ids=["only the means shared", "inducing points"])
def inducing_basis(request, monkeypatch):
    monkeypatch.setattr("redouble.gp.solvers.patches.inducing._BASIS_SIZE", request.param or 20)
    monkeypatch.setattr(
        "redouble.gp.solvers.patches.inducing._MAX_RESIDUAL_RATIO", 1e9 if request.param else 0
    )


def solve_with_both(points, noise, values, patch_size):
    solvers = (
        CholeskySolver(TwoSources(), points, noise),
        PatchSolver(TwoSources(), points, noise, patch_size),
    )
    return [(solver, solver.solve(values)) for solver in solvers]


def compute_results(solver, solution, x):
    return {
        "mean": solver.mean(solution, x, 1),
        "gradient": solver.gradient(solution, x, 0),
        "variance": solver.variance(x, 1),
        "covariance": solver.covariance(x, 0, x[:9], 1),
        "integrals": solver.integral_means(solution),
        "integral covariance": solver.integral_covariance(),
        "residuals": solver.leave_one_out(solution, 0, whole_points=True)[0],
        "held-out variances": solver.leave_one_out(solution, 1, whole_points=True)[1],
    }


def test_single_patch_matches_dense_solver(inducing_basis):
    points, noise, values = generate_runs([30, 90])  # the larger task need not come first
    noise[0][9], values[0][9] = np.inf, np.nan
    x = np.random.default_rng(1).random((20, 3))
    dense, patches = (
        compute_results(*pair, x) for pair in solve_with_both(points, noise, values, 400)
    )
    for name, expected in dense.items():
        assert_allclose(patches[name], expected, rtol=1e-6, atol=1e-8, err_msg=name)


def test_many_patches_stay_well_within_the_dense_posterior(inducing_basis):
    points, noise, values = generate_runs([900, 40])
    x = np.random.default_rng(1).random((200, 3))
    dense, patches = (
        compute_results(*pair, x) for pair in solve_with_both(points, noise, values, 200)
    )
    for name, variance in (("mean", "variance"), ("integrals", "integral covariance")):
        variances = [
            outputs[variance] if name == "mean" else np.diag(outputs[variance])
            for outputs in (dense, patches)
        ]
        assert np.mean((patches[name] - dense[name]) ** 2 / variances[0][:, None]) < 0.3**2, name
        assert_allclose(variances[1], variances[0], rtol=0.5, err_msg=name)


def test_the_blended_mean_is_smooth_across_cells_and_beyond_the_cube(inducing_basis):
    points, noise, values = generate_runs([400, 30])
    solver = PatchSolver(TwoSources(), points, noise, 60)
    solution = solver.solve(values)
    line = np.linspace([-0.2, 0.1, 0.3], [1.2, 0.9, 0.6], 4001)
    gradient = solver.gradient(solution, line, 1)
    # A jump in the mean, or a missing term in its gradient, would show in a step of the line.
    steps = np.einsum("mdo,d->mo", gradient[1:] + gradient[:-1], line[1] - line[0]) / 2
    assert_allclose(np.diff(solver.mean(solution, line, 1), axis=0), steps, atol=2e-7)


def test_patch_covariance_is_symmetric_positive_definite(inducing_basis):
    points, noise, _ = generate_runs([300, 30])
    solver, x = (
        PatchSolver(TwoSources(), points, noise, 60),
        np.random.default_rng(1).random((60, 3)),
    )
    joint = np.block([[solver.covariance(x, a, x, b) for b in range(2)] for a in range(2)])
    assert_allclose(joint, joint.T, atol=1e-12)
    assert np.linalg.eigvalsh(joint).min() > 0
    assert_allclose(np.diag(joint), [*solver.variance(x, 0), *solver.variance(x, 1)], rtol=1e-6)


def test_held_out_prediction_ignores_values_at_its_point(inducing_basis, monkeypatch):
    monkeypatch.setattr("redouble.gp.solvers.patches.solver._HOLDOUT_SIZE", 100)
    points, noise, values = generate_runs([300, 30])
    solver = PatchSolver(TwoSources(), points, noise, 60)
    before = solver.leave_one_out(solver.solve(values), 1)[0][0]
    values[1][0] += 50
    assert_allclose(solver.leave_one_out(solver.solve(values), 1)[0][0], before + 50, atol=1e-6)
    # The larger task's replicates there reach it only through other cells' part in the basis.
    values[0][[0, 6]] += 1
    solution = solver.solve(values)
    assert_allclose(solver.leave_one_out(solution, 1)[0][0], before + 50, atol=0.05)
    assert 100 <= np.isfinite(solver.leave_one_out(solution, 0)[1]).sum() <= 106


def test_patches_give_the_same_results_in_any_number_of_threads(monkeypatch):
    points, noise, values = generate_runs([300, 30])
    by_thread_count = []
    for threads in (1, 3):
        monkeypatch.setattr(
            "redouble.gp.compiled.threads.get_thread_count", lambda threads=threads: threads
        )
        solver = PatchSolver(TwoSources(), points, noise, 60)
        by_thread_count.append(compute_results(solver, solver.solve(values), points[1]))
    np.testing.assert_equal(*by_thread_count)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(1, 400), st.integers(1, 4), st.sampled_from([1, 2, 7, 10**9]), st.integers(0, 99)
)
def test_cells_partition_runs_and_weights_sum_to_one(count, dimension, level_count, seed):
    random = np.random.default_rng(seed)
    z = (
        random.integers(level_count, size=(count, dimension)) ** 3.0
    )  # with ties, and unevenly spread
    cells = build_cells(z, 16, 40)
    assert sorted(np.concatenate([cell.core for cell in cells])) == list(range(count))
    for cell in cells:
        inside = np.all((cell.low <= z) & (z < cell.high), axis=1)
        assert np.flatnonzero(inside).tolist() == cell.core.tolist()
        assert len(cell.core) + len(cell.halo) >= min(40, count) and not inside[cell.halo].any()
    x, total = np.vstack([z, z.max() * random.normal(size=(50, dimension))]), np.zeros(count + 50)
    for blend in PartitionOfUnity(cells).compute_weights(x):
        total[blend.rows] += blend.weights
    assert_allclose(total, 1)
