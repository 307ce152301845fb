import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from redouble import EvaluationError, FunctionSimulator, Resources, SetupError

INPUTS = {"a": (0, 1), "b": (0, 10)}
X = np.array([[0.5, 2.0], [0.25, 4.0], [1.0, 3.0]])


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, task: np.stack([x[..., 0] * x[..., 1], x[..., 1] + len(task)], axis=-1),
        lambda x, task: {"sum": x[..., 1] + len(task), "product": x[..., 0] * x[..., 1], "z": "?"},
    ],
)
def test_vectors_and_dicts_give_a_row_per_point(function, vectorised):
    simulator = FunctionSimulator(
        function, inputs=INPUTS, tasks=["fine"], outputs=["product", "sum"], vectorised=vectorised
    )
    unpickled = cloudpickle.loads(cloudpickle.dumps(simulator))
    assert unpickled.evaluate(X, "fine").tolist() == [[1, 6], [1, 8], [3, 7]]


def test_task_values_are_keyword_arguments_and_part_of_identity():
    def create_simulator(factor):
        tasks = {"low": {"factor": 1}, "high": {"factor": factor}}
        return FunctionSimulator(lambda x, factor: factor * x[1], inputs=INPUTS, tasks=tasks)

    assert create_simulator(10).evaluate(X, "high").tolist() == [[20], [40], [30]]
    assert create_simulator(10).identity() != create_simulator(20).identity()


def test_function_receives_copy_of_points():
    def double_in_place(x):
        x *= 2
        return x[0]

    x = X.copy()
    assert FunctionSimulator(double_in_place, inputs=INPUTS).evaluate(x, "default")[0, 0] == 1
    np.testing.assert_array_equal(x, X)


@pytest.mark.parametrize(
    ("returned", "options", "message"),
    [
        (None, {}, "returned None"),
        ("1.5", {}, "not real numbers"),
        (1j, {}, "not real numbers"),
        ([], {}, "length"),
        ([1, 2], {"outputs": ["y"]}, "2 values"),
        ({"z": 1}, {"outputs": ["y"]}, "keys"),
        (1.0, {"vectorised": True}, r"shape \(3,\)"),
        (np.ones((2, 3)), {"vectorised": True}, r"not \(2, 3\)"),
    ],
)
def test_invalid_return_value_raises_descriptive_error(returned, options, message):
    with pytest.raises(EvaluationError, match=message):
        FunctionSimulator(lambda x, task: returned, inputs=INPUTS, **options).evaluate(X, "default")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tasks": []}, "at least one task"),
        ({"tasks": ["a", "a"]}, "twice"),
        ({"tasks": [0, 1]}, "text"),
        ({"costs": [1, 2]}, "one cost for each"),
        ({"costs": [0]}, "positive"),
        ({"costs": {"fine": 1}}, "Unknown task 'fine'"),
        ({"resources": {"fine": Resources()}}, "Unknown task 'fine'"),
        ({"outputs": ["a"]}, "both an input and an output"),
    ],
)
def test_invalid_constructor_arguments_are_rejected(options, message):
    with pytest.raises(SetupError, match=message):
        FunctionSimulator(lambda x, task: 0, inputs=INPUTS, **options)


def test_function_without_task_parameter_is_rejected_for_multiple_tasks():
    with pytest.raises(SetupError, match=r"must take \(x, task\)"):
        FunctionSimulator(lambda x: 0, inputs=INPUTS, tasks=["coarse", "fine"])


def test_evaluate_rejects_unknown_task_and_wrong_shape():
    simulator = FunctionSimulator(lambda x, task: 0, inputs=INPUTS, tasks=["coarse", "fine"])
    with pytest.raises(SetupError, match="Did you mean 'fine'"):
        simulator.evaluate(X, "fin")
    with pytest.raises(SetupError, match=r"\(m, 2\)"):
        simulator.evaluate(X.T, "fine")


def test_actor_imports_no_heavy_library():
    from redouble import load

    script = """
import pickle, sys
from redouble import SetupError
assert "numpy" not in sys.modules
simulator = pickle.load(sys.stdin.buffer)
simulator.evaluate([[0.1, 2000, 9e4, 1000, 90, 750, 1400, 11000]], "high")
import redouble.simulators.spec
print([name for name in ("torch", "ray", "mlflow", "pandas", "scipy.stats") if name in sys.modules])
"""
    pickled = cloudpickle.dumps(load("borehole"))
    assert subprocess.check_output([sys.executable, "-c", script], input=pickled).strip() == b"[]"


@pytest.mark.parametrize(
    "function", [lambda x, law="a": x[0] + len(law), lambda x, z=None: x[0] + (z is None)]
)
def test_optional_parameter_keeps_default_if_no_task_is_named(function):
    simulator = FunctionSimulator(function, inputs={"a": (0, 5)})
    assert simulator.evaluate([[2]], "default").item() == 3
