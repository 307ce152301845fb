"""The input and output types of an allocation policy, and the built-in policies."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations


@dataclass(frozen=True)
class Decision:
    """The return value of a policy.

    Args:
        tasks: the names of the tasks to double. Naming none ends the campaign.
        reason: the explanation, for the log and the history.
    """

    tasks: tuple[str, ...]
    reason: str


@dataclass(frozen=True, kw_only=True)
class Situation:
    """The campaign's status, which a policy receives after each fit.

    Attributes:
        tasks: every task's name.
        targets: the tasks whose accuracy counts.
        growable: the tasks that have not reached their size limit.
        sizes: the length of each task's sequence, by name.
        costs: the cost of one run of each task, by name.
        spent: the cost so far.
        budget: the maximum cost, or None.
        workers: how many runs can be made at once.
        error: the goal's estimated relative error, or None.
        error_bound: the bound that is compared with the tolerance; None while runs are too few.
        tolerance: the relative error to reach, or None.
        variance: gives the goal's variance if some tasks had other sizes, as in
            `variance({"coarse": 256})`. `variance({})` is the current variance.
        unprofitable: the tasks that have lowered the error by less than their cost in runs of
            the targets would have.
    """

    tasks: tuple[str, ...]
    targets: tuple[str, ...]
    growable: tuple[str, ...]
    sizes: Mapping[str, int]
    costs: Mapping[str, float]
    spent: float
    budget: float | None
    workers: int
    error: float | None
    error_bound: float | None
    tolerance: float | None
    variance: Callable[[Mapping[str, int]], float] = field(repr=False)
    unprofitable: tuple[str, ...] = ()

    def doubling_cost(self, tasks: Iterable[str]) -> float:
        """Return the cost of doubling the named `tasks`."""
        return sum(self.sizes[task] * self.costs[task] for task in tasks)

    def can_afford(self, tasks: Iterable[str]) -> bool:
        """Return whether the budget allows doubling the named `tasks`."""
        budget = self.budget
        return budget is None or is_within_budget(self.spent + self.doubling_cost(tasks), budget)


Policy = Callable[[Situation], Decision | Iterable[str]]


def is_within_budget(cost: float, budget: float) -> bool:
    """Return whether `cost` is at most `budget`, up to rounding."""
    return cost <= budget * (1 + 1e-12)


# A smaller variance reduction is within the variation between refits. Without this minimum, an
# almost free task would be doubled indefinitely for a negligible gain.
_MIN_GAIN = 0.05
# A gain that reaches the targets only through learned correlations tends to be overrated.
_INDIRECT_DISCOUNT = 0.7
_MAX_TASKS_FOR_ALL_SUBSETS = 4

# A task is doubled regardless of the model once that costs less than this fraction of the cost so
# far: a correlation learned from few points is unreliable, and only a target's own runs can
# validate its error.
_TARGET_FRACTION = 0.2
_EXPLORATION_FRACTION = 0.05
_EXPLORED_SIZE = 64


@dataclass(frozen=True)
class _Doubling:
    tasks: tuple[str, ...]
    gain: float  # the fraction of the goal's variance that doubling `tasks` removes
    cost: float
    has_target: bool

    @property
    def gain_per_cost(self) -> float:
        return self.gain / self.cost * (1 if self.has_target else _INDIRECT_DISCOUNT)


def double_all(situation: Situation) -> Decision:
    return Decision(situation.growable, "doubling every task")


def double_adaptively(situation: Situation) -> Decision:
    """Double the tasks that remove the most variance per cost, and any undersampled tasks."""
    options = _rank_doublings(situation)
    chosen: dict[str, str] = {}  # the reason for each task

    def choose(tasks: tuple[str, ...], reason: str) -> None:
        if situation.can_afford({*chosen, *tasks}):
            chosen.update({task: reason for task in tasks if task not in chosen})

    targets = tuple(task for task in situation.targets if task in situation.growable)
    error, tolerance = situation.error, situation.tolerance
    if situation.error_bound is None and error is not None and error <= (tolerance or -1):
        min_size = min((situation.sizes[task] for task in targets), default=0)
        for task in targets:
            if situation.sizes[task] == min_size:
                choose((task,), "too few runs to confirm the error")
    useful = [option for option in options if option.gain >= _MIN_GAIN]
    if not chosen and (best := next((x for x in useful if situation.can_afford(x.tasks)), None)):
        benefit = f"{best.gain:.0%} less variance for a cost of {best.cost:.3g}"
        choose(best.tasks, f"best gain per cost, {benefit}")
    if not chosen and not useful:
        choose(targets, "no doubling promises much, so the target's own runs decide")
    if not chosen:
        # The planner turns a batch that is over budget into the reason to stop.
        return Decision(useful[0].tasks if useful else targets, "the most useful batch")

    for task in situation.growable:
        fraction = _EXPLORATION_FRACTION if situation.sizes[task] < _EXPLORED_SIZE else 0
        if task in situation.targets:
            fraction = _TARGET_FRACTION / len(situation.targets)
        if situation.doubling_cost([task]) <= fraction * situation.spent:
            choose((task,), "cheap to check, with few runs so far")
    for option in options:
        if _fills_idle_workers(situation, tuple(chosen), option):
            choose(option.tasks, "workers would idle")
    reason = _join_reasons(chosen) if situation.tasks[1:] else "doubling the runs"
    return Decision(tuple(task for task in situation.tasks if task in chosen), reason)


def _rank_doublings(situation: Situation) -> list[_Doubling]:
    """Return the single and joint doublings, by decreasing gain per cost."""
    profitable = tuple(task for task in situation.growable if task not in situation.unprofitable)
    tasks = profitable or situation.growable
    max_size = len(tasks) if len(tasks) <= _MAX_TASKS_FOR_ALL_SUBSETS else 2
    subsets = [subset for size in range(1, max_size + 1) for subset in combinations(tasks, size)]
    targets = tuple(task for task in tasks if task in situation.targets)
    current = situation.variance(situation.sizes)
    options = []
    for subset in dict.fromkeys([*subsets, targets or tasks, tasks]):
        doubled = {task: 2 * situation.sizes[task] for task in subset}
        predicted = situation.variance({**situation.sizes, **doubled})
        gain = 1 - predicted / current if current > 0 else 0.0
        has_target = not set(targets).isdisjoint(subset)
        options.append(_Doubling(subset, gain, situation.doubling_cost(subset), has_target))
    return sorted(options, key=lambda option: -option.gain_per_cost)


def _fills_idle_workers(situation: Situation, chosen: tuple[str, ...], option: _Doubling) -> bool:
    """Return whether `option` is one task worth running on workers that `chosen` leaves idle."""
    (task, *other_tasks) = option.tasks
    if other_tasks or task in chosen or situation.workers == 1:
        return False
    max_cost = max(situation.costs[name] for name in chosen)
    idle_time = situation.workers * max_cost - situation.doubling_cost(chosen)
    fits_in_idle_time = situation.costs[task] <= max_cost and option.cost <= idle_time
    has_idle_workers = sum(situation.sizes[name] for name in chosen) < situation.workers
    if option.gain >= _MIN_GAIN:
        return has_idle_workers or fits_in_idle_time
    # The task may prove useful later, which justifies idle workers only.
    return has_idle_workers and fits_in_idle_time and situation.sizes[task] <= situation.workers


def _join_reasons(chosen: dict[str, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for task, reason in chosen.items():
        by_reason.setdefault(reason, []).append(task)
    return "; ".join(f"{' and '.join(tasks)}: {reason}" for reason, tasks in by_reason.items())


POLICIES: dict[str, Policy] = {"adaptive": double_adaptively, "double-all": double_all}
