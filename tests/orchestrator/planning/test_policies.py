"""The adaptive policy, on variance laws whose best answer is known."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import Situation
from redouble.orchestrator.planning.policies import double_adaptively, double_all


def create_situation(sizes, costs, variance, **changes):
    tasks = tuple(sizes)
    defaults = {
        "tasks": tasks,
        "targets": tasks[-1:],
        "growable": tasks,
        "sizes": sizes,
        "costs": costs,
        "spent": sum(sizes[task] * costs[task] for task in tasks),
        "budget": None,
        "workers": 1,
        "error": 0.1,
        "error_bound": 0.2,
        "tolerance": 0.01,
        "variance": variance,
    }
    return Situation(**defaults | changes)


def compute_two_level_variance(n):
    return 1 / n["cheap"] + 0.01 / n["fine"]


def compute_target_variance(n):
    return 1 / n["fine"]


COSTS = {"cheap": 1, "fine": 100}


def test_approaches_the_optimal_multilevel_allocation():
    sizes = {"cheap": 8, "fine": 8}
    for _ in range(20):
        for task in double_adaptively(
            create_situation(sizes, COSTS, compute_two_level_variance)
        ).tasks:
            sizes[task] *= 2
    optimal_ratio = (1 / 1) ** 0.5 / (0.01 / 100) ** 0.5  # n is proportional to sqrt(V / cost)
    assert optimal_ratio / 2 <= sizes["cheap"] / sizes["fine"] <= optimal_ratio * 2


def test_does_not_double_an_explored_uninformative_task():
    decision = double_adaptively(
        create_situation({"cheap": 64, "fine": 64}, COSTS, compute_target_variance)
    )
    assert decision.tasks == ("fine",)
    assert "gain per cost" in decision.reason


def test_explores_an_uninformative_task_with_few_runs():
    decision = double_adaptively(
        create_situation({"cheap": 8, "fine": 64}, COSTS, compute_target_variance)
    )
    assert decision.tasks == ("cheap", "fine")


def test_doubles_an_undersampled_target_despite_zero_predicted_gain():
    decision = double_adaptively(
        create_situation({"cheap": 4096, "fine": 8}, COSTS, lambda n: 1 / n["cheap"])
    )
    assert "fine" in decision.tasks


def test_doubles_jointly_if_no_single_doubling_reduces_the_variance():
    sizes = {"cheap": 64, "fine": 64}
    decision = double_adaptively(create_situation(sizes, COSTS, lambda n: 1 / min(n.values())))
    assert decision.tasks == ("cheap", "fine")


def test_fills_workers_that_would_idle():
    def compute_variance(n):
        return 1 / n["cheap"] + 1 / n["fine"]

    sizes, costs = {"cheap": 64, "fine": 64}, {"cheap": 1, "fine": 2}
    decision = double_adaptively(create_situation(sizes, costs, compute_variance, workers=8))
    assert decision.tasks == ("cheap",)
    decision = double_adaptively(create_situation(sizes, costs, compute_variance, workers=200))
    assert decision.tasks == ("cheap", "fine")
    assert "idle" in decision.reason


def test_doubles_the_target_if_only_the_error_bound_is_missing():
    unconfirmed = create_situation(
        {"cheap": 64, "fine": 2}, COSTS, compute_two_level_variance, error=1e-4, error_bound=None
    )
    assert double_adaptively(unconfirmed).tasks == ("fine",)


def test_takes_a_useful_batch_that_the_budget_still_allows():
    def compute_variance(n):
        return 0.2 / n["cheap"] + 100 / n["fine"]

    sizes = {"cheap": 64, "fine": 4096}
    tight = create_situation(sizes, COSTS, compute_variance, spent=1000, budget=1100)
    assert double_adaptively(tight).tasks == ("cheap",)


@pytest.mark.parametrize("policy", [double_adaptively, double_all])
@settings(derandomize=True, max_examples=60, deadline=None)
@given(data=st.data(), count=st.integers(1, 6), workers=st.sampled_from([1, 4, 500]))
def test_always_names_tasks_that_can_grow(policy, data, count, workers):
    tasks = [f"task {index}" for index in range(count)]
    sizes = {task: 2 ** data.draw(st.integers(0, 12)) for task in tasks}
    costs = {task: data.draw(st.floats(1e-6, 1e6)) for task in tasks}
    variances = {task: data.draw(st.floats(0, 1)) for task in tasks}
    growable = tuple(task for task in tasks if task == tasks[-1] or data.draw(st.booleans()))

    def compute_variance(n):
        return sum(variances[task] / n[task] for task in tasks)

    decision = policy(
        create_situation(sizes, costs, compute_variance, growable=growable, workers=workers)
    )
    assert decision.tasks
    assert set(decision.tasks) <= set(growable)
    assert decision.reason
