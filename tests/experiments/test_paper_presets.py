"""The presets, against the paper's table of problem parameters."""

from collections import defaultdict
from itertools import product

import pytest

from experiments.paper.plan import (
    PAPER_METHODS,
    Method,
    compute_sequence_lengths,
    get_single_task_sizes,
    list_preset_fits,
)

ALL_POWERS = [32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768]
ODD_POWERS = [32, 128, 512, 2048, 8192]
PAPER_GRIDS = {
    "ackley": (ALL_POWERS, 2),
    "borehole": (ALL_POWERS, 2),
    "elliptic": (ODD_POWERS, 3),
    "cookie": (ODD_POWERS, 4),
}
MAX_N = {Method.CHOLESKY_SE: 2048, Method.CG_SE: 4096}


@pytest.fixture(scope="module")
def full_fits():
    return list_preset_fits("full")


@pytest.mark.parametrize("problem", PAPER_GRIDS)
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_full_preset_is_the_papers_grid(full_fits, problem, method):
    choices, tasks = PAPER_GRIDS[problem]
    single = [(0,) * (tasks - 1) + (n,) for n in choices]
    grid = [*product(choices, repeat=tasks), *single]
    allowed = [sizes for sizes in grid if sum(sizes) <= MAX_N.get(method, 10**9)]
    fits = [fit for fit in full_fits if (fit.problem, fit.method) == (problem, method)]
    assert sorted((fit.sizes, fit.trial) for fit in fits) == sorted(product(allowed, range(5)))
    assert {(fit.steps, fit.test_points, fit.cg_seconds) for fit in fits} == {(100, 1024, None)}


def test_full_preset_includes_rosenbrock_and_qgp(full_fits):
    def list_cases(problem):
        return {
            (f.method, f.sizes, f.steps) for f in full_fits if f.problem == problem and f.multitask
        }

    assert (Method.FAST_DSI, (32768, 16384, 8192), 217) in list_cases("rosenbrock")
    assert not {method for method, _, _ in list_cases("rosenbrock")} & set(MAX_N)
    assert {(method, (1024, 1024, 1024), 100) for method in PAPER_METHODS} <= list_cases("qgp")


def test_the_reduced_preset_is_part_of_the_full_one(full_fits):
    def get_key(fit):
        return fit.problem, fit.method, fit.sizes, fit.trial

    assert set(map(get_key, list_preset_fits("reduced"))) < set(map(get_key, full_fits))


@pytest.mark.parametrize("preset", ["tiny", "reduced", "full"])
def test_every_preset_covers_every_problem_and_method(preset):
    fits = list_preset_fits(preset)
    assert {fit.problem for fit in fits} == {*PAPER_GRIDS, "rosenbrock", "qgp"}
    settings = defaultdict(set)
    for fit in fits:
        settings[fit.method].add(fit.multitask)
    assert settings == {m: {True, False} if m in PAPER_METHODS else {True} for m in Method}


def test_each_sequence_is_as_long_as_its_largest_fit(full_fits):
    lengths = compute_sequence_lengths(full_fits)
    cookie = [sizes for name, sizes in lengths.items() if name.problem == "cookie"]
    assert cookie == [(8192,) * 4] * 15  # five trials of a net and two lattices


def test_a_single_task_fit_keeps_only_its_own_runs():
    assert get_single_task_sizes((64, 32, 16), 1) == (0, 32, 0)
