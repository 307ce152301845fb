import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from redouble import EvaluationError, load
from redouble.simulators.problems.cookie import assemble_system


def test_values_match_the_published_points():
    x = [[-0.2, -0.2, -0.3, -0.4, -0.5, -0.6, -0.7, -0.8], [-0.595] * 8]
    y = load("cookie").evaluate(x, "fidelity4")[:, 0]
    np.testing.assert_allclose(y, [0.05725576523730292, 0.062255257529767], rtol=1e-10)


@pytest.mark.parametrize("y", [[-0.99] * 8, [-0.99, -0.2] * 4, [-0.999999, 1000] * 4])
def test_multigrid_equals_a_direct_solve_at_any_contrast(y):
    (laplacian, *discs), load_vector = assemble_system(100)
    matrix = laplacian + sum(value * disc for value, disc in zip(y, discs, strict=True))
    direct = load_vector @ spsolve(matrix.tocsc(), load_vector) / 100
    assert load("cookie").evaluate([y], "fidelity1")[0, 0] == pytest.approx(direct, rel=1e-11)


def test_error_decreases_with_fidelity():
    cookie = load("cookie")
    y = np.array([cookie.evaluate([[-0.5] * 8], task)[0, 0] for task in cookie.tasks])
    errors = np.abs(y[:-1] - y[-1])
    assert 1e-3 * y[-1] > errors[0] > errors[1] > errors[2] > 0


def test_matrices_are_not_pickled():
    cookie = load("cookie")
    cookie.evaluate([[-0.5] * 8], "fidelity1")
    assert len(pickle.dumps(cookie)) < 2000


def test_a_conductivity_must_be_positive():
    with pytest.raises(EvaluationError, match="above -1"):
        load("cookie").evaluate([[-1] * 8], "fidelity1")
