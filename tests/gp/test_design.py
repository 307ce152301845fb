import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from redouble import LatticeDesign, SobolDesign
from redouble.gp.design import design_from_dict

DESIGNS = [
    SobolDesign(3, 2, seed=1),
    LatticeDesign(3, 2, seed=1),
    LatticeDesign(3, 2, tent=True, seed=2),
]


def test_unshifted_points_match_qmcpy(monkeypatch):
    import qmcpy

    pairs = (SobolDesign, qmcpy.DigitalNetB2), (LatticeDesign, qmcpy.Lattice)
    for design_class, reference_class in pairs:
        design = design_class(40, shifts=np.zeros((1, 40)))
        assert_array_equal(
            design.points(0, 0, 512), reference_class(40, randomize="FALSE")(512, warn=False)
        )
        with monkeypatch.context() as patch:
            patch.setattr("redouble.gp.design._load_qmcpy_table", lambda name: None)
            assert design_class(40, shifts=np.zeros((1, 40))) == design


def test_sobol_points_match_scipy_in_natural_order():
    gray = np.arange(256) ^ np.arange(256) >> 1
    points = SobolDesign(6, shifts=np.zeros((1, 6))).points(0, 0, 256)
    assert_array_equal(points[gray], qmc.Sobol(6, scramble=False).random(256))


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.sampled_from(DESIGNS), st.integers(0, 600), st.integers(0, 400))
def test_any_index_range_is_a_slice_of_the_sequence(design, start, count):
    sequence = design.points(1, 0, 1024)
    assert_array_equal(design.points(1, start, start + count), sequence[start : start + count])


@pytest.mark.parametrize("design", DESIGNS[:2])
def test_each_task_starts_at_its_shift_and_is_stratified(design):
    for task in range(2):
        points = design.points(task, 0, 64)
        assert_array_equal(points[0], design.shifts[task])
        assert_array_equal(np.sort((64 * points).astype(int), axis=0).T, [np.arange(64)] * 3)
    assert design.points(0, design.max_points - 1, design.max_points).shape == (1, 3)


def test_tent_folds_the_lattice():
    lattice, tent = LatticeDesign(2, seed=0), LatticeDesign(2, seed=0, tent=True)
    assert_array_equal(tent.points(0, 0, 16), 1 - np.abs(2 * lattice.points(0, 0, 16) - 1))


@pytest.mark.parametrize("design", DESIGNS)
def test_design_round_trips_through_json(design):
    copy = design_from_dict(json.loads(json.dumps(design.to_dict())))
    assert type(copy) is type(design)
    assert_array_equal(copy.points(1, 5, 99), design.points(1, 5, 99))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: SobolDesign(0), "dimension must be an integer from 1 to 21201"),
        (lambda: LatticeDesign(10**6), "from 1 to 9125"),
        (lambda: SobolDesign(2, 1.5), "tasks must be an integer"),
        (lambda: SobolDesign(2, seed=-1), "seed must be"),
        (lambda: SobolDesign(2, 2, shifts=[[0, 0]]), r"shape \(2, 2\)"),
        (lambda: SobolDesign(1, shifts=[[np.nan]]), "unit cube"),
        (lambda: SobolDesign(1, seed=1, shifts=[[0]]), "not both"),
        (lambda: SobolDesign(1).points(1, 0, 4), "task must be"),
        (lambda: SobolDesign(1).points(0, 5, 4), "stop must be"),
        (lambda: LatticeDesign(1).points(0, 0, 2**21), "to 1048576"),
        (lambda: design_from_dict({"kind": "halton"}), "halton"),
    ],
)
def test_invalid_arguments_are_named_in_errors(action, message):
    with pytest.raises(ValueError, match=message):
        action()
