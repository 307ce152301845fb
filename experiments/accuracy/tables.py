"""Summary tables of the trials: leads, worst cases, coverage and fit times."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from experiments.accuracy.trial import Accuracy, Trial
from experiments.formatting import format_number, format_table
from experiments.problems.catalogue import HELD_OUT, format_label

_ERROR_FLOOR, _MAX_RATIO = 1e-4, 10  # so that no single case decides a lead
_MIN_WORST_CASE_ERROR = 1e-3  # below it, losing to a peer does not count as a worst case


@dataclass(frozen=True)
class TrialScores:
    trial: Trial
    redouble: Accuracy
    peers: dict[str, Accuracy]  # empty if they have not all been fitted

    def get_peer_error(self, peer: str | None = None) -> float:
        """Return the error of `peer`, by default that of the best peer."""
        return (
            self.peers[peer].error
            if peer
            else min(accuracy.error for accuracy in self.peers.values())
        )


CaseTrials = Sequence[TrialScores]  # one per seed, of one function and design


def compute_geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(np.maximum(list(values), np.finfo(float).tiny)))))


def compute_lead(comparisons: Iterable[TrialScores], peer: str | None = None) -> float:
    ratios = [
        max(scores.get_peer_error(peer), _ERROR_FLOOR) / max(scores.redouble.error, _ERROR_FLOOR)
        for scores in comparisons
    ]
    return compute_geometric_mean(np.clip(ratios, 1 / _MAX_RATIO, _MAX_RATIO))


def compute_error_ratio(case_trials: CaseTrials) -> float:
    """Return Redouble's error over the best peer's, which is floored. Ratios are not clipped."""
    return compute_geometric_mean(
        scores.redouble.error / max(scores.get_peer_error(), _ERROR_FLOOR) for scores in case_trials
    )


def format_header(peers: Sequence[str]) -> str:
    return format_table(["function", "n", "ours", *peers, "lead", "covered", "our fit, CPU s"], [])


def format_row(case_trials: CaseTrials, peers: Sequence[str]) -> str:
    """Format one case. Errors are geometric means over the seeds."""
    compared = [scores for scores in case_trials if scores.peers]
    peer_cells = [""] * (len(peers) + 1)
    if compared:
        errors = [
            compute_geometric_mean(scores.get_peer_error(peer) for scores in compared)
            for peer in peers
        ]
        peer_cells = [*map(format_number, errors), format_number(compute_lead(compared))]
    cells = [
        format_label(case_trials[0].trial.name),
        format_design_name(case_trials[0].trial),
        format_number(compute_geometric_mean(scores.redouble.error for scores in case_trials)),
        *peer_cells,
        f"{np.mean([scores.redouble.coverage for scores in case_trials]):.0%}",
        format_number(float(np.median([scores.redouble.seconds for scores in case_trials]))),
    ]
    return f"| {' | '.join(cells)} |"


def format_summary(cases: Sequence[CaseTrials], peers: Sequence[str]) -> str:
    named_cases = [(case_trials[0].trial.name, case_trials) for case_trials in cases]
    return format_by_problem_set(named_cases, partial(_summarise_cases, peers=peers))


def format_by_problem_set[Case](
    cases: Sequence[tuple[str, Case]], summarise: Callable[[Sequence[Case]], dict[str, str]]
) -> str:
    """Tabulate `summarise` for the tuning problems, the held-out problems and all problems."""
    tuning = [case for name, case in cases if name not in HELD_OUT]
    held_out = [case for name, case in cases if name in HELD_OUT]
    combined = tuning + held_out if tuning and held_out else []
    groups = {"tuning": tuning, "held out": held_out, "all": combined}
    columns = {title: summarise(group) for title, group in groups.items() if group}
    metrics = dict.fromkeys(metric for column in columns.values() for metric in column)
    rows = [
        [metric, *(column.get(metric, "") for column in columns.values())] for metric in metrics
    ]
    return format_table(["", *columns], rows)


def _summarise_cases(cases: Sequence[CaseTrials], peers: Sequence[str]) -> dict[str, str]:
    all_trials = [scores for case_trials in cases for scores in case_trials]
    compared = [scores for scores in all_trials if scores.peers]
    metrics = {"trials beside the peers": f"{len(compared)} of {len(all_trials)}"}
    if compared:
        metrics |= _summarise_leads(
            [
                with_peers
                for case in cases
                if (with_peers := [scores for scores in case if scores.peers])
            ],
            peers,
        )
    return metrics | summarise_coverage_and_time(cases, peers)


def summarise_coverage_and_time(
    cases: Sequence[CaseTrials], peers: Sequence[str]
) -> dict[str, str]:
    all_trials = [scores for case_trials in cases for scores in case_trials]
    compared = [scores for scores in all_trials if scores.peers]
    coverage = {
        name: np.mean(
            [scores.redouble.coverage for scores in all_trials if scores.trial.name == name]
        )
        for name in dict.fromkeys(scores.trial.name for scores in all_trials)
    }
    name = min(coverage, key=coverage.__getitem__)
    worst = min(
        cases, key=lambda case_trials: np.mean([scores.redouble.coverage for scores in case_trials])
    )
    min_coverage = np.mean([scores.redouble.coverage for scores in worst])
    mean_coverage = np.mean([scores.redouble.coverage for scores in all_trials])
    metrics = {
        "95% intervals cover": f"{mean_coverage:.1%}",
        "on the worst function": f"{coverage[name]:.0%} ({name})",
        "in the worst case": f"{min_coverage:.0%} ({format_case_name(worst)})",
    }
    for peer in peers if compared else ():
        if not np.isnan(
            peer_coverage := np.mean([scores.peers[peer].coverage for scores in compared])
        ):
            metrics[f"{peer}'s intervals cover"] = f"{peer_coverage:.1%}"
    for design in dict.fromkeys(format_design_name(scores.trial) for scores in compared):
        design_trials = [
            scores for scores in compared if format_design_name(scores.trial) == design
        ]
        seconds = float(np.median([scores.redouble.seconds for scores in design_trials]))
        peer_seconds = float(
            np.median([scores.peers[peers[0]].seconds for scores in design_trials])
        )
        metrics[f"median fit at {design}, CPU s"] = (
            f"{format_number(seconds)}; {peers[0]} {format_number(peer_seconds)}"
        )
    slowest = max(all_trials, key=lambda scores: scores.redouble.seconds)
    metrics["our slowest fit, CPU s"] = (
        f"{format_number(slowest.redouble.seconds)} ({format_case_name([slowest])})"
    )
    return metrics


def _summarise_leads(cases: Sequence[CaseTrials], peers: Sequence[str]) -> dict[str, str]:
    all_trials = [scores for case_trials in cases for scores in case_trials]
    metrics = {"lead": format_number(compute_lead(all_trials))}
    for design in dict.fromkeys(format_design_name(scores.trial) for scores in all_trials):
        metrics[f"lead at {design}"] = format_number(
            compute_lead(
                scores for scores in all_trials if format_design_name(scores.trial) == design
            )
        )
    for peer in peers if len(peers) > 1 else ():
        metrics[f"lead over {peer} alone"] = format_number(compute_lead(all_trials, peer))
    inaccurate_cases = [
        case
        for case in cases
        if compute_geometric_mean(scores.redouble.error for scores in case) > _MIN_WORST_CASE_ERROR
    ]
    if inaccurate_cases:
        worst = max(inaccurate_cases, key=compute_error_ratio)
        ratio = f"{format_number(compute_error_ratio(worst))} ({format_case_name(worst)})"
        metrics["our error over the best peer's, at worst, where ours is above 1e-3"] = ratio
    return metrics


def format_design_name(trial: Trial) -> str:
    return ", ".join(map(str, trial.sizes)) + (" nested" if trial.nested else "")


def format_case_name(case_trials: CaseTrials) -> str:
    return f"{case_trials[0].trial.name}, {format_design_name(case_trials[0].trial)}"
