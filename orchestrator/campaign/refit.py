"""Refits the models after a batch, and builds the `Round` record."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from redouble.gp.results import FitReport
from redouble.orchestrator.campaign.progress import Progress
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.diagnostics import FitDiagnostics, find_max_error, finite_or_none
from redouble.orchestrator.goals.holdout_validation import (
    compute_batch_error,
    fit_without_last_runs,
    validate_on_holdout,
)
from redouble.orchestrator.goals.registry import Goal, build_fitted_data, get_goal
from redouble.orchestrator.models.factory import FittedData, choose_model_class
from redouble.orchestrator.models.grid_diagnostics import diagnose_grid
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.outliers import find_suspects
from redouble.orchestrator.planning.fidelity_gain import MIN_RUNS_TO_COMPARE
from redouble.orchestrator.planning.stopping import get_allowed_error, needs_validation
from redouble.orchestrator.result import Result
from redouble.orchestrator.storage.records import (
    ModelScore,
    OutputError,
    Round,
    Stopped,
    StopReason,
)
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.surrogate import Surrogate
from redouble.orchestrator.tracking import Tracker
from redouble.simulators.base import Simulator

# Minimum per target to select the paper's model: with fewer runs, its intervals are too narrow.
_MIN_PAPER_RUNS = 128
_MAX_COMPARISON_RUNS = 512  # per target; above it, a single-fidelity fit takes too long
_MAX_PAPER_OUTPUTS = 256  # above it, the paper's fit, only a comparison, dominates the fit time

_FitWithReport = tuple[FitDiagnostics, FitReport]


def restore_last_fit(state: CampaignState) -> FitDiagnostics | None:
    """Rebuild the last round's fit, unless the model, the output or a result has changed since."""
    old, new = state.fitted_start, state.start
    if old is None or (old.model, old.steering_output) != (new.model, new.steering_output):
        return None
    if state.is_corrected:
        return None
    return FitDiagnostics(state, Surrogate(build_fitted_data(state, new, state.rounds[-1])))


def refit(
    state: CampaignState,
    previous: FitDiagnostics | None,
    simulator: Simulator,
    clock: Callable[[], float],
) -> tuple[FitDiagnostics, Round]:
    """Fit every run so far. With a `previous` fit, each model is warm-started."""
    goal = get_goal(state)
    data, sizes = build_fitted_data(state, state.start), state.sizes
    last_round = state.rounds[-1] if previous else None
    fits = _fit_models(state, data, last_round)
    selected = _select_model(fits, goal)
    fit, report = fits[selected]
    ensemble = fits.get("smooth", fits[selected])[0].models
    names = list(data.steering_outputs) if goal.estimates_each_output else [fit.output]
    pairs = [(fit.select_output(name), previous and previous.select_output(name)) for name in names]
    metrics = {name: _compute_metrics(goal, fit.select_output(name), simulator) for name in names}

    def find_max(
        error: Callable[[FitDiagnostics, FitDiagnostics | None, int], float | None],
    ) -> tuple[Any, ...]:
        errors = ([error(*pair, task) for pair in pairs] for task in range(len(sizes)))
        return tuple(max((e for e in row if e is not None), default=None) for row in errors)

    summary = Round(
        round=len(state.rounds) + 1,
        reason=state.open_plan.reason if state.open_plan else state.refit_reason or "refit",
        sizes=sizes,
        outcomes=state.outcomes,
        extra_runs=tuple(len(runs.indices) - n for runs, n in zip(data.runs, sizes, strict=True)),
        skipped=tuple(samples.skipped_count for samples in state.samples),
        failures=state.failures,
        cost=state.cost,
        simulator_seconds=state.simulator_seconds,
        fit_seconds=report.seconds,
        fit_steps=report.steps,
        fit_stop_reason=str(report.stop_reason),
        **metrics[fit.output],
        batch_errors=find_max(compute_batch_error),
        cross_validation_errors=find_max(lambda new, _, task: new.compute_loo_error(task)),
        true_errors=find_max(lambda new, _, task: new.compute_test_error(simulator, task)),
        **_compute_integral(fit, goal),
        task_correlation=np.nan_to_num(fit.model.task_correlation).tolist(),
        model_description=fit.model.description,
        hyperparameters=fit.models.get_steering_hyperparameters(),
        model_class=choose_model_class(fit.data, fit.data.steering_column),
        selected_model=selected,
        models={
            name: _score_model(*fitted, goal, simulator, is_selected=name == selected)
            for name, fitted in fits.items()
            if name is not None
        },
        suspects=find_suspects(data, ensemble.steering_groups if data.settings.is_ensemble else ()),
        single_fidelity_error=_compute_single_fidelity_error(fit, goal, last_round),
        warnings=diagnose_grid(ensemble, state.imported_counts),
        wall_seconds=0,
    )

    def inflate_bounds(models: ModelSet | None, *, in_advance: bool) -> Round:
        """Inflate the bounds by the factor by which the intervals of `models` were too narrow."""
        updates = {name: dict(fields) for name, fields in metrics.items()}
        for name, fields in updates.items():
            columns = goal.get_validated_columns(fit.select_output(name))
            if check := models and validate_on_holdout(fit.data, models, columns, goal.targets):
                fields["check"] = check.model_copy(update={"in_advance": in_advance})
                for key in ("error_bound", "spread_bound"):
                    fields[key] = fields[key] and fields[key] * check.excess
        if len(names) > 1:
            return _select_worst_output(state, summary, updates)
        return summary.model_copy(update=updates[fit.output])

    record = inflate_bounds(previous.models if previous else None, in_advance=True)
    if needs_validation(state, record):
        record = inflate_bounds(fit_without_last_runs(fit.data, goal.targets), in_advance=False)
    return fit, record.model_copy(update={"wall_seconds": clock()})


def _compute_single_fidelity_error(
    fit: FitDiagnostics, goal: Goal, last_round: Round | None
) -> float | None:
    """Return the error of a model fitted to the targets' runs alone, if other tasks have runs."""
    data, targets = fit.data, goal.targets
    counts = {task: int(np.isfinite(y).sum()) for task, y in enumerate(fit.values)}
    target_counts = [counts.pop(task) for task in targets]
    if not (data.settings.is_ensemble and any(counts.values()) and goal.compares_tasks):
        return None
    if not all(MIN_RUNS_TO_COMPARE <= n <= _MAX_COMPARISON_RUNS for n in target_counts):
        return None
    is_unchanged = last_round and all(last_round.runs[t] == len(fit.values[t]) for t in targets)
    if last_round and last_round.single_fidelity_error and is_unchanged:
        return last_round.single_fidelity_error
    runs = [
        task_runs if task in goal.targets else replace(task_runs, values=np.nan * task_runs.values)
        for task, task_runs in enumerate(data.runs)
    ]
    surrogate = Surrogate(replace(data, runs=runs, hyperparameters=None, selected_model=None))
    return _find_max_error(goal.estimate_model_error, FitDiagnostics(fit.state, surrogate))


def _find_max_error(
    error: Callable[[FitDiagnostics], float | None], fit: FitDiagnostics
) -> float | None:
    return find_max_error(list(map(error, (fit, *fit.other_fits.values()))))


def check_other_outputs(
    state: CampaignState, stop: Stopped, tracker: Tracker, progress: Progress
) -> Stopped:
    """Return `stop` with the outliers of the outputs that the rounds did not examine.

    Those outputs are also fitted, and their fits cached, if the campaign is sure to need them: the
    model that MLflow logs holds every output, and the report draws every curve.
    """
    if not state.rounds or stop.reason is StopReason.INTERRUPTED:
        return stop
    # An error here is raised again wherever these outputs are used.
    with (
        suppress(CampaignError, ValueError, MemoryError),
        progress.show_activity("fitting the other outputs"),
    ):
        models = Result(state).surrogate.models
        if tracker.is_enabled or any(group.is_reduced for group in models.other_groups):
            models.fit_missing()
        is_ensemble = models.data.settings.is_ensemble
        groups = models.other_groups + models.steering_groups * (not is_ensemble)
        reported = {(run.task, run.index) for run in state.rounds[-1].suspects}
        outliers = find_suspects(models.data, groups) if groups else ()
        suspects = tuple(run for run in outliers if (run.task, run.index) not in reported)
        return stop.model_copy(update={"suspects": suspects})
    return stop


def _compute_metrics(goal: Goal, fit: FitDiagnostics, simulator: Simulator) -> dict[str, Any]:
    """Return the fields of `Round` that describe one output."""
    estimate = goal.estimate(fit)
    return {
        "error": estimate.error,
        "error_bound": estimate.bound,
        "spread_error": estimate.spread_error,
        "spread_bound": estimate.spread_bound,
        "answer": estimate.answer.to_record() if estimate.answer else {},
        "true_error": goal.compute_true_error(fit, simulator),
        "scale": estimate.scale,
        "output_deviation": estimate.output_sd,
        "noise": estimate.noise,
        "success_probability": goal.estimate_success(fit),
    }


def _compute_integral(fit: FitDiagnostics, goal: Goal) -> dict[str, Any]:
    """Return the integral's fields of `Round`, which are None for a curve."""
    if fit.is_curve:
        return {"integral": None, "integral_interval": None}
    integral = fit.integrate(goal.weights)
    low, high = (fit.unit * float(end) for end in integral.interval(0.95))
    return {
        "integral": finite_or_none(fit.unit * integral.mean),
        "integral_interval": (low, high) if np.isfinite([low, high]).all() else None,
    }


def _select_worst_output(
    state: CampaignState, summary: Round, metrics: dict[str, dict[str, Any]]
) -> Round:
    """Return `summary` with the `metrics` of the output that is furthest from its tolerance."""
    rounds, errors, ranks = {}, {}, {}
    for name, fields in metrics.items():
        rounds[name] = summary.model_copy(update=fields | {"worst_output": name})
        bound, allowed = fields["error_bound"], get_allowed_error(state, rounds[name])
        shortfall = min(bound / allowed, 1e100) if allowed and bound is not None else None
        errors[name] = error = OutputError(shortfall=shortfall, **fields)
        ranks[name] = error.error_bound is None, error.shortfall or 0, error.error or 0
    return rounds[max(ranks, key=ranks.__getitem__)].model_copy(update={"outputs": errors})


def _fit_models(
    state: CampaignState, data: FittedData, last_round: Round | None
) -> dict[str | None, _FitWithReport]:
    """Fit the configured model and, beside the default one, the paper's model on the nets."""

    def fit_model(name: str | None) -> _FitWithReport:
        warm_start = None
        if last_round is not None and name in last_round.models:
            warm_start = last_round.models[name].hyperparameters or last_round.hyperparameters
        elif last_round is not None and name != "paper":
            warm_start = last_round.hyperparameters
        surrogate = Surrogate(replace(data, selected_model=name, hyperparameters=warm_start))
        report = surrogate.models.fit_steering()
        return FitDiagnostics(state, surrogate), report

    primary = "smooth" if data.settings.is_ensemble else None
    try:
        fits = {primary: fit_model(primary)}
    except (ValueError, MemoryError) as error:
        raise CampaignError(
            f"Cannot fit the model: {error} Every evaluation is safe in the journal."
        ) from error
    is_affordable = len(data.steering_columns) <= _MAX_PAPER_OUTPUTS
    is_affordable = is_affordable and "samples" not in data.manifest.dependence  # they form no net
    if primary == "smooth" and is_affordable and all(runs.net_size for runs in data.runs):
        with suppress(ValueError, MemoryError):  # this fit is optional
            fits["paper"] = fit_model("paper")
    return fits


def _select_model(fits: dict[str | None, _FitWithReport], goal: Goal) -> str | None:
    """Select the paper's model if its leave-one-out residuals are smaller for every target."""
    if "paper" not in fits:
        return next(iter(fits))
    paper, smooth = fits["paper"][0], fits["smooth"][0]

    def is_better(task: int) -> bool:
        squares = np.array([fit.compute_residuals(task) for fit in (smooth, paper)])
        squares = squares[:, np.isfinite(squares).all(axis=0)] ** 2
        gains = squares[0] - squares[1]
        if len(gains) < _MIN_PAPER_RUNS:
            return False
        # Its residuals are optimistic on a net, so the gain must exceed one standard error.
        return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))

    data = paper.data
    is_eligible = goal.supports_paper_model and data.is_net and data.settings.warp != "log"
    is_eligible = is_eligible and len(data.steering_columns) == 1
    # On the unit cube, an unbounded input's tail is too thin for that model's intervals to widen.
    is_eligible = is_eligible and bool(np.isfinite(data.manifest.inputs.bounds).all())
    return "paper" if is_eligible and all(map(is_better, goal.targets)) else "smooth"


def _score_model(
    fit: FitDiagnostics, report: FitReport, goal: Goal, simulator: Simulator, *, is_selected: bool
) -> ModelScore:
    def compute_true_error(output_fit: FitDiagnostics) -> float | None:
        return goal.compute_true_error(output_fit, simulator)

    return ModelScore(
        error=_find_max_error(goal.estimate_model_error, fit),
        true_error=_find_max_error(compute_true_error, fit) if goal.supports_paper_model else None,
        fit_seconds=report.seconds,
        fit_steps=report.steps,
        hyperparameters=None if is_selected else fit.models.get_steering_hyperparameters(),
    )
