"""The compiled kernels and transform, and the optimiser's update."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import hadamard

from redouble import LatticeDesign, SobolDesign
from redouble.gp.separable import rprop
from redouble.gp.solvers.fast.space import SpectralSpace
from redouble.gp.solvers.fast.walsh import apply_walsh_transform


@pytest.mark.parametrize("power", range(19))
def test_walsh_transform_is_the_hadamard_matrix(power):
    values = np.random.default_rng(power).integers(-9, 9, (2, 2**power)).astype(float)
    high, low = hadamard(2 ** (power // 2), float), hadamard(2 ** (power - power // 2), float)
    expected = (high @ values.reshape(2, len(high), len(low)) @ low).reshape(values.shape)
    out = np.empty_like(values)
    apply_walsh_transform(values, out)
    apply_walsh_transform(values, values)
    assert_array_equal(out, expected)
    assert_array_equal(values, expected)


@pytest.mark.parametrize("design_class", [SobolDesign, LatticeDesign])
@pytest.mark.parametrize("order", range(4))
def test_each_kernel_integrates_to_zero(design_class, order):
    space = SpectralSpace(design_class(1, seed=0), 2**16)
    assert abs(space.compute_columns(space.shifts, np.eye(4)[[order]], 2**16).mean()) < 1e-4


def test_kernel_with_tiny_weights_keeps_relative_precision():
    space = SpectralSpace(SobolDesign(3, seed=0), 64)
    tiny, small = (
        space.compute_columns(space.shifts, np.full((3, 4), w), 64) / w for w in (1e-30, 1e-14)
    )
    assert_allclose(tiny, small, rtol=1e-10)


def test_rprop_steps_match_torch():
    def compute_loss(vector):
        return ((vector - torch.arange(5)) ** 4).sum() + 3 * vector[0] * vector[1]

    torch_vector = torch.full((5,), 0.37, dtype=torch.float64, requires_grad=True)
    reference = torch.optim.Rprop(
        [torch_vector], lr=rprop.INITIAL_STEP, step_sizes=rprop.STEP_RANGE
    )
    optimiser = rprop.Rprop(np.full(5, 0.37), np.full(5, -99.0), np.full(5, 99.0))
    for _ in range(50):
        reference.zero_grad()
        compute_loss(torch_vector).backward()
        optimiser.gradient[:] = torch_vector.grad.numpy()
        reference.step()
        optimiser.step()
        assert_allclose(optimiser.vector, torch_vector.detach().numpy(), rtol=1e-12)


def test_rprop_backtracks_from_a_nan_loss():
    def compute_loss(vector):
        return (np.nan if vector[0] > 1 else -vector[0]), np.array([-1.0])

    bounds = np.array([-9.0]), np.array([9.0])
    minimum = rprop.minimise(compute_loss, np.zeros(1), bounds, 200, 1e-3)
    assert (minimum.stop_reason, minimum.loss) == ("converged", pytest.approx(-1, abs=1e-2))
    assert (
        rprop.minimise(compute_loss, np.full(1, 2.0), bounds, 200, 1e-3).stop_reason
        == "numerical_limit"
    )
