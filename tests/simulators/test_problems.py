import math

import numpy as np
import pytest
from scipy import optimize
from scipy.stats import qmc

from redouble import SetupError, load

ANALYTIC = ["rosenbrock", "ackley", "borehole", "elliptic"]


def evaluate_tasks(name, point):
    simulator = load(name)
    return [simulator.evaluate([point], task)[0, 0] for task in simulator.tasks]


def test_rosenbrock_matches_known_values_and_scipy():
    assert evaluate_tasks("rosenbrock", [1, 2]) == pytest.approx([94.5 / 10.75, -21.5, 100])
    assert evaluate_tasks("rosenbrock", [-0.3, 1.7])[2] == pytest.approx(
        optimize.rosen([-0.3, 1.7])
    )


def test_ackley_matches_known_values():
    assert evaluate_tasks("ackley", [0, 0, 0, 0]) == pytest.approx([0, 0], abs=1e-14)
    radial = 20 - 20 * math.exp(-0.1)
    assert evaluate_tasks("ackley", [0.5] * 4) == pytest.approx(
        [radial, radial + math.e - 1 / math.e]
    )


def test_borehole_has_the_true_model_last():
    # With r / r_w = e, the resistance is c2 + 2 L T_u / (r_w^2 K_w) + T_u / T_l.
    point = [0.1, 0.1 * math.e, 1000, 30, 100, 10, 5, 1e4]
    expected = [5 * math.pi * 2e4 / 111.5, 2 * math.pi * 2e4 / 111]
    assert evaluate_tasks("borehole", point) == pytest.approx(expected)


def test_elliptic_equals_a_dense_finite_difference_solve():
    z = np.random.default_rng(0).standard_normal(16)
    expected = []
    for cells in (4, 8, 16):
        u = (np.arange(cells) + 0.5) / cells
        conductivity = np.exp(sum(z[j - 1] * np.sin(np.pi * j * u) / j for j in range(1, 17)))
        difference = np.diff(np.eye(cells + 1), axis=0)[:, 1:-1] * cells
        matrix = difference.T @ np.diag(conductivity) @ difference
        expected.append(np.linalg.solve(matrix, np.ones(cells - 1)).max())
    assert evaluate_tasks("elliptic", z) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ANALYTIC)
def test_reference_integrals_agree_with_quasi_monte_carlo(name):
    simulator = load(name)
    x = simulator.inputs.from_unit(qmc.Sobol(len(simulator.inputs), seed=1).random(2**16))
    for task in simulator.tasks:
        mean = simulator.evaluate(x, task).mean()
        tolerance = 3e-4 if name == "elliptic" else 3e-5
        assert simulator.reference_integral(task) == pytest.approx(mean, rel=tolerance)


def test_rosenbrock_integral_is_exact():
    second_moment, fourth_moment = 2.048**2 / 3, 2.048**4 / 5
    exact = 100 * (second_moment + fourth_moment) + 1 + second_moment
    assert load("rosenbrock").reference_integral("high") == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("name", ANALYTIC)
def test_a_value_does_not_depend_on_its_batch(name):
    simulator = load(name)
    x, y = simulator.test_set(task := simulator.tasks[-1])
    assert y.shape == (1024, 1)
    assert [simulator.evaluate(point, task)[0, 0] for point in x[:50]] == y[:50, 0].tolist()


def test_unknown_names_and_options_are_rejected():
    with pytest.raises(SetupError, match="Did you mean 'borehole'"):
        load("borehol")
    with pytest.raises(SetupError, match="Unknown option 'data'"):
        load("borehole", data="tables")
