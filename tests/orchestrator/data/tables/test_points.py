"""Points are matched to inputs by name in every labelled container."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import CampaignError, Inputs
from redouble.orchestrator.data.tables.points import convert_points
from redouble.orchestrator.data.tables.reading import read_table
from support.containers import CONTAINERS

NAMES = ["a", "b", "c"]
INPUTS = Inputs(dict.fromkeys(NAMES, (0, 1)))
UNITS = pint.UnitRegistry()


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@settings(derandomize=True, deadline=None, max_examples=8, database=None)
@given(order=st.permutations([*NAMES, "other"]), m=st.integers(1, 4), has_extra=st.booleans())
def test_columns_are_matched_by_label_in_any_order(container, order, m, has_extra):
    frame = pd.DataFrame(np.random.default_rng(m).random((m, 4)), columns=[*NAMES, "other"])
    selected = frame[[name for name in order if has_extra or name != "other"]]
    np.testing.assert_array_equal(convert_points(container(selected), INPUTS), frame[NAMES])
    np.testing.assert_array_equal(
        read_table(container(selected), NAMES).read_numbers(NAMES), frame[NAMES]
    )
    with pytest.raises(CampaignError, match="no column for the input 'z'"):
        convert_points(container(selected), Inputs(dict.fromkeys("abz", (0, 1))))


@pytest.mark.parametrize(
    "point",
    [
        {"c": 3, "a": 1, "b": 2},
        pd.Series({"c": 3, "a": 1, "b": 2, "note": "x"}),
        namedtuple("P", "c a b")(3, 1, 2),
        np.rec.fromrecords([(3, 1, 2)], names="c,a,b")[0],
        xr.DataArray([3, 1, 2], {"input": ["c", "a", "b"]}),
        (1, 2, 3),
        np.ma.array([1, 2, 3]),
        np.arange(1, 4) * UNITS.dimensionless,
    ],
)
def test_single_point_is_read_from_any_container(point):
    assert convert_points(point, INPUTS).tolist() == [[1, 2, 3]]


def test_dataset_axes_are_matched_by_name():
    grid = xr.Dataset({"c": (("b", "a"), [[11, 12], [21, 22]])}, {"a": [1, 2], "b": [10, 20]})
    a, b, c = convert_points(grid, INPUTS).T
    assert (a + b).tolist() == c.tolist()


MASKED = np.ma.array([[1.0, 2, 3]], mask=[[0, 1, 0]])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (MASKED, "'b' is nan, masked or missing in point 0"),
        (list(MASKED), "'b' is nan"),
        ([1, np.ma.masked, 3], "'b' is nan"),
        ({"a": 1, "b": np.ma.masked, "c": 3}, "'b' is nan"),
        ({"a": 1, "b": MASKED[:, 1].astype(int), "c": 3}, "'b' is nan"),
        (pa.table({"a": [1], "b": pa.array([None], pa.int8()), "c": [3]}), "'b' is nan"),
        (pd.DataFrame([[1, pd.NA, 3]], columns=NAMES, dtype="Int64"), "'b' is nan"),
        (np.ones(3) * UNITS.mm, "came in millimeter"),
        ([np.ones(3) * UNITS.percent], "came in percent"),
        ([1, 2 * UNITS.mm, 3], "different units"),
        ({"a": 1, "b": [2 * UNITS.mm], "c": 3}, "'b' came in millimeter"),
        (xr.Dataset({name: ("p", np.ones(1) * UNITS.mm) for name in NAMES}), "in millimeter"),
        ({"a": 1, "b": pd.to_timedelta([2], "h"), "c": 3}, "timedelta"),
        (np.ones(3) * 1j, "complex"),
        (pd.DataFrame([[1, 2, 3, 4]], columns=list("abca")), "more than one column"),
        ({"a": pd.Series([1]), "b": pd.Series([2], [5]), "c": 3}, "different indices"),
        ({"a": np.ones((2, 1)), "b": np.ones((1, 2)), "c": 3}, "different shapes"),
        ([{"a": 1, "b": 2, "c": 3}, [1, 2, 3]], "Some of the rows have labels"),
        (pl.from_dict({name: [1] for name in NAMES}).lazy(), "table of numbers"),
    ],
)
def test_ambiguous_points_are_rejected(x, message):
    with pytest.raises(CampaignError, match=message):
        convert_points(x, INPUTS)


def test_read_table_keeps_masks_and_units():
    table = read_table({"a": MASKED[0], "b": np.ones(3) * UNITS.mm}, NAMES)
    np.testing.assert_array_equal(table.read_numbers(["a", "b"]).T, [[1, np.nan, 3], [1, 1, 1]])
    assert table.units == {"b": "millimeter"}


MIXED_INPUTS = Inputs({"a": (0, 1), "b": range(2, 7), "c": ["steel", "brass"]})


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_category_labels_are_encoded_in_every_container(container):
    frame = pd.DataFrame({"c": ["brass", "Steel"], "b": [6, 2], "a": 0.5})
    if container is not CONTAINERS["nullable"]:
        expected = [[0.5, 6, 1], [0.5, 2, 0]]
        assert convert_points(container(frame), MIXED_INPUTS).tolist() == expected
        assert read_table(container(frame), NAMES).read_points(MIXED_INPUTS).tolist() == expected


def test_discrete_inputs_are_read_from_unlabelled_points():
    for x in ([0.5, 3, "brass"], [[0.5, 3.0, 1]], np.array([[0.5, 3, "brass"]])):
        assert convert_points(x, MIXED_INPUTS).tolist() == [[0.5, 3, 1]]
    for x, message in (
        ([0.5, 2.5, "brass"], "'b' must be a whole number"),
        ([0.5, 3, "bras"], "Did you mean 'brass'"),
        ([0.5, 3, 2], "one of steel, brass"),
        ({"a": 0.5, "b": 3, "c": 1}, "category 1"),
    ):
        with pytest.raises(CampaignError, match=message):
            convert_points(x, MIXED_INPUTS)
