"""The optimisation benchmark's problems have the optima that were published for them."""

import pytest
from scipy import optimize

from experiments.optimum import main
from experiments.optimum.problems import PROBLEMS, UNCERTAIN_PROBLEMS


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_a_direct_search_finds_the_published_optimum(problem):
    assert problem.find_minimum() == pytest.approx(problem.published_minimum, rel=1e-4)


def test_a_third_of_the_problems_are_held_out():
    assert 3 * sum(problem.is_held_out for problem in PROBLEMS) >= len(PROBLEMS) >= 12


@pytest.mark.slow
@pytest.mark.parametrize(("index", "depth"), [(0, 25), (1, 3.89)])
def test_the_published_areas_have_the_published_reliability(index: int, depth):
    problem = UNCERTAIN_PROBLEMS[index]
    width = problem.published_minimum / depth
    reliable_width = optimize.brentq(
        lambda w: problem.compute_reliability_index([w, depth]) - problem.reliability_index,
        0.97 * width,
        1.03 * width,
    )
    assert reliable_width == pytest.approx(width, rel=3e-3)


@pytest.mark.slow
def test_the_command_prints_its_tables(capsys):
    main(["--parts", "runs", "batches", "--problems", "truss", "--seeds", "1", "--no-peer"])
    output = capsys.readouterr().out
    assert output.count("| truss (2 inputs, 1 limit) |") == 2 and "| 1 of 1 |" in output
