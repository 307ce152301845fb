"""The content of a campaign's MLflow run: its metrics, params and description."""

import math
import re
import zlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from redouble.orchestrator.goals.registry import create_goal, import_goal_class
from redouble.orchestrator.report.review import Review
from redouble.orchestrator.schema import discover_goal_settings
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import Round, Started
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.tracking.store import MetricPoint, to_milliseconds

_MAX_NAME_LENGTH = 100
_MAX_DESCRIBED_ROUNDS = 5
_MARKUP = re.compile(r"[&<>\[\]*`|\\~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")


def sanitise_name(name: str) -> str:
    """Return `name` if it is a valid component of an MLflow key, or else a cleaned name and CRC."""
    safe = re.sub(r"[^\w.\- ]+", "_", name).strip(". _")[:_MAX_NAME_LENGTH]
    return name if safe == name else f"{safe}_{zlib.crc32(name.encode()):08x}".lstrip("_")


def generate_metrics(state: CampaignState, summary: Round) -> Iterator[MetricPoint]:
    """Yield a round's metrics. The UI sorts sections by prefix, so convergence comes first."""
    low, high = summary.integral_interval or (None, None)
    values = {
        "convergence/error": summary.error,
        "convergence/error_bound": summary.error_bound,
        "convergence/true_error": summary.true_error,
        "convergence/spread_error": summary.spread_error,
        # The UI's axes are linear, on which every late round looks like zero.
        "convergence/log10_error": math.log10(summary.error) if summary.error else None,
        "cost/total": summary.cost,
        "cost/simulator_seconds": summary.simulator_seconds,
        "cost/wall_seconds": summary.wall_seconds,
        "fit/seconds": summary.fit_seconds,
        "fit/steps": summary.fit_steps,
        "fit/step_seconds": summary.step_seconds,
        "fit/noise": summary.noise,
        "integral/mean": summary.integral,
        "integral/low": low,
        "integral/high": high,
    }
    for name, score in summary.models.items():
        for key in ("error", "true_error", "fit_seconds"):
            values[f"model_{name}/{key}"] = getattr(score, key)
    by_task: dict[str, Sequence[float | None]] = {
        "error_cross_validated": summary.cross_validation_errors,
        "error_on_new_batch": summary.batch_errors,
        "error_on_test_set": summary.true_errors,
        "samples": summary.runs,
    }
    if any(any(earlier.failures) for earlier in state.rounds[: summary.round]):
        by_task["failures"] = summary.failures
    for group, row in by_task.items():
        for task, value in zip(state.manifest.tasks, row, strict=True):
            values[f"{group}/{sanitise_name(task)}"] = value
    if summary.answer:
        answer = import_goal_class(summary.answer["goal"]).answer_class.from_round(summary)
        values |= {"/".join(map(sanitise_name, key)): x for key, x in answer.get_metrics().items()}
    for key, value in values.items():
        if value is not None and math.isfinite(value):
            yield MetricPoint(key, float(value), to_milliseconds(summary.time), summary.round)


def build_params(state: CampaignState) -> dict[str, str]:
    """Return the params. They are immutable, so later values are `<name>.change_<k>`."""
    manifest = state.manifest
    params = {
        "simulator": manifest.simulator,
        "inputs": str(len(manifest.inputs)),
        "tasks": _format_param(manifest.tasks),
        "design": manifest.design_kind,
        "seed": str(manifest.seed),
    }
    settings = [_format_settings(start, manifest.tasks) for start in state.starts]
    for key in dict.fromkeys(key for table in settings for key in table):
        changes = (value for value, _ in groupby(table.get(key, "default") for table in settings))
        params |= {f"{key}.change_{k}" if k else key: value for k, value in enumerate(changes)}
    return params


def _format_settings(start: Started, tasks: tuple[str, ...]) -> dict[str, str]:
    """Format the main settings, which make MLflow runs comparable, and any others that are set."""
    settings, model = start.settings, start.model
    goal_settings = (cls.from_settings(settings) for cls in discover_goal_settings().values())
    common_keys = Settings.model_fields.keys() - {"seed", "design"}
    values = {
        **settings.model_dump(exclude_defaults=True, include=common_keys),
        **{key: value for table in goal_settings for key, value in table.to_params().items()},
        **{f"model_{key}": value for key, value in model.model_dump(exclude_defaults=True).items()},
        "goal": settings.goal,
        "targets": [tasks[task] for task in create_goal(settings, tasks).targets],
        "tolerance": settings.tolerance or None,
        "budget": settings.budget,
        "max_rounds": settings.max_rounds,
        "policy": start.custom_policy or settings.policy,
        "model_kind": model.kind,
        "costs": start.costs or "measured seconds",
        "workers": "auto" if (workers := start.execution.get("workers")) is None else workers,
    }
    return {key: _format_param(value) for key, value in values.items()}


def _format_param(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_format_param, value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "none" if value is None else str(value)


def build_description(review: Review) -> str:
    """Return Markdown that starts with the answer, since the UI collapses it after a few lines."""
    lines = [
        f"**{review.headline}.** {_escape_markdown(review.explanation)}",
        *(f"**Warning:** {_escape_markdown(warning)}" for warning in review.warnings),
        _format_list(review.answer_rows),
        f"**Next:** {_escape_markdown(review.next_step)}",
        _format_list([*review.validation_rows, *review.history_rows]),
    ]
    if decisions := [
        f"- Round {summary.round}, to {' / '.join(map(str, summary.runs))} runs. "
        + _escape_markdown(summary.reason)
        for summary in review.state.rounds[-_MAX_DESCRIBED_ROUNDS:]
    ]:
        note = "all of them, and the plots, are in Artifacts: report.html"
        lines += [f"**The latest decisions** ({note})", "\n".join(decisions)]
    return "\n\n".join(filter(None, lines))


def _format_list(rows: Sequence[tuple[str, str]]) -> str:
    return "\n".join("- **{}:** {}".format(*map(_escape_markdown, row)) for row in rows)


def _escape_markdown(text: str) -> str:
    """Keep a user's names and a simulator's messages from being parsed as Markdown."""
    return _MARKUP.sub(lambda match: f"&#{ord(match[0])};", " ".join(text.split())[:600])
