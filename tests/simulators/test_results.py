"""The output rows do not depend on the returned container or on the chunk size."""

import time
from collections import namedtuple
from dataclasses import make_dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import Curve, EvaluationError, FunctionSimulator, SetupError, Simulator
from redouble.simulators.base import RunContext
from redouble.simulators.outputs import infer_curves
from support.campaigns import create_local_campaign

INPUTS = {"a": (0, 1), "b": (0, 1)}
X = np.random.default_rng(0).random((9, 2))
GAIN = Curve("gain", [1, 10, 100], along="frequency", log=True)

# Each takes a dict of the outputs' values, in the order that the function chose.
LABELLED_PACKERS = [
    dict,
    lambda parts: namedtuple("Result", parts)(**parts),
    lambda parts: make_dataclass("Result", list(parts))(**parts),
    lambda parts: SimpleNamespace(**parts, unit="mm"),
    lambda parts: pd.DataFrame({name: np.atleast_1d(parts[name]) for name in parts}),
    lambda parts: pd.DataFrame({name: np.atleast_1d(parts[name]) for name in parts}).T,
    lambda parts: pa.table({name: np.atleast_1d(parts[name]) for name in parts}),
    lambda parts: np.rec.fromarrays(list(parts.values()), names=list(parts)),
    lambda parts: tuple(pd.Series(parts[name], name=name) for name in parts),
    pd.Series,
]
# Each takes a list of the outputs' values, in their order.
POSITIONAL_PACKERS = [
    tuple,
    list,
    np.array,
    lambda parts: np.stack(parts, axis=-1),
    lambda parts: np.stack(parts, axis=-1).tolist(),
    lambda parts: np.squeeze(np.stack(parts, axis=-1)),
    lambda parts: np.ma.array(np.stack(parts, axis=-1)),
    lambda parts: pd.DataFrame(np.stack(parts, axis=-1)),
]


def compute_outputs(x, width):
    return [(k + 1) * x[..., 0] + 10**k * x[..., 1] for k in range(width)]


def run_simulator(simulator, x, start=0):
    context = RunContext(np.arange(start, start + len(x)), 7, None)
    return simulator.run(x, simulator.tasks[0], context), context.missing


def create_constant_simulator(value, **options):
    return FunctionSimulator(lambda x: value, inputs=INPUTS, **options)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.data(), st.integers(1, 4), st.integers(1, 9), st.booleans())
def test_rows_are_independent_of_container_and_chunk_size(data, width, chunk_size, vectorised):
    names = [f"y{k}" for k in range(width)]
    order = data.draw(st.permutations(range(width)))
    pack = data.draw(st.sampled_from(LABELLED_PACKERS + POSITIONAL_PACKERS))

    def function(x):
        parts = compute_outputs(x, width)
        return pack({names[k]: parts[k] for k in order} if pack in LABELLED_PACKERS else parts)

    simulator = FunctionSimulator(function, inputs=INPUTS, outputs=names, vectorised=vectorised)
    y = np.vstack(
        [run_simulator(simulator, X[i : i + chunk_size])[0] for i in range(0, len(X), chunk_size)]
    )
    np.testing.assert_array_equal(y, np.stack(compute_outputs(X, width), axis=-1))


@pytest.mark.parametrize("point_count", range(1, 6))
@pytest.mark.parametrize("by_point", [False, True])
def test_unnamed_outputs_are_never_transposed(point_count, by_point):
    class Subclass(Simulator):
        vectorised = True

        def evaluate(self, x, task):
            return (
                tuple(compute_outputs(point, 3) for point in x)
                if by_point
                else tuple(compute_outputs(x, 3))
            )

    y, _ = run_simulator(Subclass(inputs=INPUTS), X[:point_count])
    np.testing.assert_array_equal(y, np.stack(compute_outputs(X[:point_count], 3), axis=-1))


@pytest.mark.parametrize("point_count", [1, 2, 3])
@pytest.mark.parametrize("function", [lambda x: x[0] * x[1], lambda x: x.sum(axis=0)])
def test_function_with_transposed_axes_fails_at_any_batch_size(point_count, function):
    with pytest.raises((EvaluationError, IndexError)):
        run_simulator(FunctionSimulator(function, inputs=INPUTS, vectorised=True), X[:point_count])


@pytest.mark.parametrize(
    "returned",
    [
        (1, np.ma.masked),
        [1, None],
        np.ma.array([1, 2], mask=[0, 1]),
        {"drag": 1, "lift": np.ma.masked},
        {"drag": 1, "lift": None},
        {"drag": 1},
        pd.Series({"lift": pd.NA, "drag": 1}),
        pd.Series([1, None], dtype="Float64"),
        pa.table({"drag": [1], "lift": pa.array([None], pa.float64())}),
    ],
)
def test_missing_output_leaves_other_outputs_intact(returned):
    y, _ = run_simulator(create_constant_simulator(returned, outputs=["drag", "lift"]), X[:1])
    np.testing.assert_array_equal(y, [[1, np.nan]])


def test_masked_result_is_nan_and_missing_key_records_cause():
    assert np.isnan(run_simulator(create_constant_simulator(np.ma.masked), X[:1])[0]).all()
    simulator = create_constant_simulator({"drag": 1}, outputs=["drag", "lift"])
    assert run_simulator(simulator, X[:1], start=5)[1] == {5: "function returned no 'lift'."}
    with pytest.raises(EvaluationError, match="no 'lift'"):
        simulator.evaluate(X, "default")


class Quantity(float):
    units = "millimetre"


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ([1.0, Quantity(2)], "quantity in millimetre"),
        ({"drag": Quantity(2), "lift": 1}, "quantity in millimetre"),
        (pd.Series({"Lift": 1, "Drag": 2}), "keys"),
        ({"drag": 1, "lfit": 2}, "keys"),
        (pd.Series([1, 2], index=["drag", "drag"]), "twice"),
        (pd.Series([2, 1]).sort_values(), "order of their index"),
        (np.array([1, np.complex128(1j)], dtype=object), "not real"),
        (np.array([1, "2"], dtype=object), "not real"),
        ([1, 10**400], "not real"),
        ({1.0, 2.0}, "not real"),
        ({"drag": [1, 2], "lift": 1}, "Declare a vector as a Curve"),
    ],
)
def test_ambiguous_result_is_rejected(returned, message):
    with pytest.raises(EvaluationError, match=message):
        run_simulator(create_constant_simulator(returned, outputs=["drag", "lift"]), X[:1])


def test_campaign_stops_after_second_result_with_unit(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        time.sleep(0.01)
        return Quantity(x[0])

    result = create_local_campaign(FunctionSimulator(simulate, inputs=INPUTS), tmp_path).run()
    assert (result.stop_reason, len(calls)) == ("failures", 2)


@pytest.mark.parametrize("point_count", range(1, 6))
@pytest.mark.parametrize(
    ("pack", "vectorised"),
    [
        (lambda drag, gain: (drag, gain), False),
        (lambda drag, gain: [drag, *gain], False),
        (lambda drag, gain: {"gain": gain[::-1], "drag": drag, "frequency": [100, 10, 1]}, False),
        (lambda drag, gain: (drag, pd.Series(gain, index=[1, 10, 100]).sort_values()), False),
        (lambda drag, gain: {"drag": drag, **dict(zip(GAIN.entries, gain, strict=True))}, False),
        (lambda drag, gain: (drag, gain), True),
        (lambda drag, gain: {"drag": drag, "gain": gain.T}, True),
        (lambda drag, gain: np.column_stack([drag, gain]), True),
        (lambda drag, gain: list(zip(drag, gain, strict=True)), True),
    ],
)
def test_curve_is_expanded_in_row(point_count, pack, vectorised):
    def function(x):
        drag, *gain = compute_outputs(x, 4)
        return pack(drag, np.stack(gain, axis=-1))

    simulator = FunctionSimulator(
        function, inputs=INPUTS, outputs=["drag", GAIN], vectorised=vectorised
    )
    assert simulator.outputs == ("drag", "gain[1]", "gain[10]", "gain[100]")
    assert simulator.curves["gain"].columns(simulator.outputs) == slice(1, 4)
    y = simulator.evaluate(X[:point_count], "default")
    np.testing.assert_allclose(
        y, np.stack(compute_outputs(X[:point_count], 4), axis=-1), rtol=1e-15
    )


@pytest.mark.parametrize(
    "arrange", [lambda table: table, lambda table: table.set_index("frequency")]
)
def test_varying_grid_is_interpolated_and_never_extrapolated(arrange):
    def function(x):
        frequency = np.geomspace(0.5, 200 * x[0], 7)
        return pd.DataFrame({"frequency": frequency, "gain": np.log10(frequency)}).pipe(arrange)

    simulator = FunctionSimulator(function, inputs=INPUTS, outputs=[GAIN])
    y, missing = run_simulator(simulator, np.array([[1, 0], [0.25, 0], [0.49999, 0]]))
    np.testing.assert_allclose(y, [[0, 1, 2], [0, 1, np.nan], [0, 1, 2]], atol=1e-5)
    assert list(missing) == [1]
    assert "not extrapolated to frequency = 100" in missing[1]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=8, unique=True))
def test_curve_is_inferred_from_entry_names(at):
    curve = Curve("u [m]", sorted(at))
    (inferred,) = infer_curves(["a[1]", *curve.entries, "b"]).values()
    assert inferred.entries == curve.entries
    assert np.all(np.abs(inferred.at - curve.at) <= 0.011 * np.diff(curve.at).max())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"along": "time"}, "give either"),
        ({"at": [1, 3, 2]}, "rise or fall"),
        ({"at": {"low": 0, "high": 1, "count": 5}, "log": True}, "positive"),
        ({"at": {"low": 0, "high": 1, "count": 10**12}}, "1,000,000"),
        ({"at": ["1", "2"]}, "not real"),
        ({"sise": 3}, "Did you mean 'size'"),
    ],
)
def test_invalid_curve_is_rejected(settings, message):
    with pytest.raises(SetupError, match=message):
        create_constant_simulator(0, outputs={"u": settings})


def test_seed_parameter_receives_per_run_seed():
    pointwise = FunctionSimulator(lambda x, seed: seed, inputs=INPUTS)
    vectorised = FunctionSimulator(lambda x, task, seed=None: seed, inputs=INPUTS, vectorised=True)
    seeds = run_simulator(pointwise, X)[0]
    assert len(np.unique(seeds)) == len(X)
    np.testing.assert_array_equal(run_simulator(vectorised, X[4:], start=4)[0], seeds[4:])
    fixed = FunctionSimulator(lambda x, seed=3: seed, inputs=INPUTS)
    assert set(run_simulator(fixed, X)[0].flat) == {3}


def test_function_receives_ints_and_labels():
    inputs = {"a": (0, 1), "n": range(2, 7), "metal": ["steel", "brass"]}

    def simulate_point(x):
        a, n, metal = x
        return a * len(range(n)) + {"steel": 10, "brass": 20}[metal] + np.sin(x[:2]).sum()

    def simulate_batch(x):
        a, n, metal = x.T
        return a * np.arange(7)[n] + np.where(metal == "steel", 10, 20) + np.sin(x[:, :2]).sum(1)

    expected = [[21.5 + np.sin(0.5) + np.sin(3)], [12 + np.sin(1) + np.sin(2)]]
    for function in (simulate_point, simulate_batch):
        simulator = FunctionSimulator(
            function, inputs=inputs, vectorised=function is simulate_batch
        )
        y = simulator.evaluate([[0.5, 3, "brass"], [1, 2, "steel"]], "default")
        np.testing.assert_allclose(y, expected)
