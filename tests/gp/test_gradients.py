"""The hand-derived losses and adjoints, against dense algebra and its finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from redouble import LatticeDesign, SobolDesign
from redouble.gp.separable.dense_loss import DenseLikelihood
from redouble.gp.separable.parameters import KernelRange, Parameters
from redouble.gp.solvers.base import Covariance
from redouble.gp.solvers.fast.losses import FusedLikelihood, GCVLoss, MarginalLikelihood
from redouble.gp.solvers.fast.solver import build_gram, to_rows
from redouble.gp.solvers.fast.system import FailedRuns
from support.dense_gp import build_product_kernel, build_radial_kernel, sample_values

SIZES = [(32,), (1, 16), (8, 32, 0, 8, 2), (16, 32, 8, 16)]


def compute_dense_loss(kernel, covariance, design, values, name):
    y = np.concatenate(values)
    is_valid = ~np.isnan(y[:, 0])
    x = np.vstack([design.points(task, 0, len(task_y)) for task, task_y in enumerate(values)])[
        is_valid
    ]
    y, run_tasks = y[is_valid], np.repeat(np.arange(len(values)), list(map(len, values)))[is_valid]
    gram = covariance.tasks[np.ix_(run_tasks, run_tasks)] * kernel(x, x) + np.diag(
        covariance.noise[run_tasks]
    )
    inverse, indicators = (
        np.linalg.inv(gram),
        (run_tasks == np.unique(run_tasks)[:, None]).astype(float),
    )
    metric = inverse @ inverse if name == "gcv" else inverse
    residuals = y - indicators.T @ np.linalg.solve(
        indicators @ metric @ indicators.T, indicators @ metric @ y
    )
    forms, count = (residuals * (metric @ residuals)).sum(axis=0), len(y)
    if name == "gcv":
        return count * np.log(forms / np.trace(inverse) ** 2).mean()
    misfit = count * (1 + np.log(forms / count)) if name == "free scale" else forms
    return misfit.mean() + np.linalg.slogdet(gram)[1]


def assert_gradient(loss, compute_reference, kernel_shape, tasks, rank=None):
    kernel = KernelRange(np.full(kernel_shape, -1.0), -9, 9, np.ones(kernel_shape, dtype=bool))
    parameters, rng = Parameters(kernel, rank, np.ones(tasks, bool)), np.random.default_rng(0)
    vector, noise = parameters.start + rng.uniform(-0.5, 0.5, len(parameters.start)), 0.01
    vector[-tasks:] += 5
    covariance, pull_back = parameters.linearise(vector, noise)
    loss(
        parameters.build_covariance(parameters.start, noise)
    )  # must leave nothing in the workspace
    value, gradient = loss(covariance)
    assert value == pytest.approx(compute_reference(covariance), rel=1e-9)
    differences = [
        compute_reference(parameters.build_covariance(vector + step, noise))
        - compute_reference(parameters.build_covariance(vector - step, noise))
        for step in 1e-5 * np.eye(len(vector))
    ]
    assert_allclose(pull_back(gradient), np.array(differences) / 2e-5, rtol=1e-5, atol=1e-5)


def assert_fast_gradient(design, values, name, rank=None):
    gram = build_gram(design, tuple(map(len, values)), 2)
    if name != "fixed scale":  # so that both kinds of kernel loop are tried
        gram.columns.precompute_table()
    rows = to_rows(values, gram.tasks)
    failed = FailedRuns([np.flatnonzero(np.isnan(values[t][:, 0])) for t in gram.tasks], gram.sizes)
    if name == "gcv":
        loss = GCVLoss(gram, rows)
    elif FusedLikelihood.supports(gram) and not failed.count:
        loss = FusedLikelihood(gram, rows, name == "free scale")
    else:
        loss = MarginalLikelihood(gram, rows, name == "free scale", failed)

    def compute_reference(covariance):
        kernel = build_product_kernel(design, covariance.kernel)[0]
        return compute_dense_loss(kernel, covariance, design, values, name)

    assert_gradient(loss, compute_reference, (design.dimension, 4), design.tasks, rank)


@pytest.mark.parametrize("design_class", [SobolDesign, LatticeDesign])
@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("name", ["free scale", "fixed scale", "gcv"])
def test_fast_losses(design_class, sizes, name):
    design = design_class(2, len(sizes), seed=1)
    assert_fast_gradient(design, sample_values(design, sizes, outputs=2), name)


@pytest.mark.parametrize("design_class", [SobolDesign, LatticeDesign])
def test_likelihood_with_failed_runs_and_low_rank(design_class):
    design = design_class(2, 4, seed=1)
    values = sample_values(design, (8, 32, 4, 8), outputs=2)
    values[0][[0, 5]] = values[1][7:12] = values[2][3] = np.nan
    assert_fast_gradient(design, values, "free scale", rank=2)


@pytest.mark.parametrize("design_class", [SobolDesign, LatticeDesign])
def test_gradient_over_many_blocks_and_jobs(design_class):
    design, sizes = design_class(3, 2, seed=1), (2**15, 2**9)
    gram = build_gram(design, sizes, 1)
    loss = MarginalLikelihood(
        gram, to_rows(sample_values(design, sizes, outputs=1), gram.tasks), True
    )
    assert_gradient(loss, lambda covariance: loss(covariance)[0], (3, 4), 2)


@pytest.mark.parametrize("sizes", [(8,), (1024, 1024), (512, 4096, 8, 64, 512)])
def test_fused_likelihood_matches_unfused(sizes, monkeypatch):
    monkeypatch.setattr(
        "redouble.gp.solvers.fast.gram._MAX_TABLE_BYTES", 10**5
    )  # a table of only some blocks
    design, tasks = SobolDesign(3, len(sizes), seed=1), len(sizes)
    gram = build_gram(design, sizes, 3)
    rows = to_rows(sample_values(design, sizes, outputs=3), gram.tasks)
    covariance = Covariance(np.full((3, 4), 0.2), np.eye(tasks) + 1, np.full(tasks, 0.01))
    loss, gradient = MarginalLikelihood(gram, rows, True)(covariance)
    gram.columns.precompute_table()
    fused = FusedLikelihood(gram, rows, True)
    assert fused(covariance)[0] == pytest.approx(loss, rel=1e-11)
    for part, expected in zip(fused(covariance)[1], gradient, strict=True):
        assert_allclose(part, expected, rtol=1e-7)
    assert np.isnan(fused(covariance._replace(noise=-1e4 * covariance.noise))[0])


@pytest.mark.parametrize("kernel", ["se", "matern32", "matern52"])
def test_dense_likelihood(kernel):
    design, sizes = SobolDesign(2, 3, seed=1), (13, 0, 6)
    values = sample_values(design, sizes, outputs=2)
    points = [design.points(task, 0, n) for task, n in enumerate(sizes)]

    def compute_reference(covariance):
        radial = build_radial_kernel(kernel, covariance.kernel)
        return compute_dense_loss(radial, covariance, design, values, "free scale")

    assert_gradient(DenseLikelihood(kernel, points, values, True), compute_reference, (2,), 3)
