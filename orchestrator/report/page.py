"""A campaign's report as one HTML file, which loads no other resource."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from enum import StrEnum

import pandas as pd

from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.display.text import (
    format_cost,
    format_duration,
    format_error,
    tabulate_inputs,
)
from redouble.orchestrator.report.explorer import compute_script_hash
from redouble.orchestrator.report.review import Review
from redouble.orchestrator.report.templating import render_template

_MAX_CAUSES = 10
# The parts of a message that differ between failures with one cause: the run's directory and host,
# and any number other than an exit code, including the spaces that pad it to a fixed width.
_VARIABLE_TEXT = re.compile(
    r"The run is kept in .* on \S+|\b0x[0-9a-fA-F]+"
    r"|\s*(?<!code )(?<![\d.])[-+]?\.?\d[\d.]*(?:[eEdD][-+]?\d+)?\s*"
)


class Section(StrEnum):
    """The page's sections. The templates refer to them by value."""

    ANSWER = "answer"
    SENSITIVITY = "sensitivity"
    VALIDATION = "validation"
    HISTORY = "history"


@dataclass(frozen=True)
class Plot:
    section: Section
    name: str
    caption: str  # empty for a plot that the page omits
    png: bytes
    pdf: bytes
    width: float  # inches


@dataclass
class ReportContents:
    plots: list[Plot] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)  # the serialised tables, by file name
    notes: dict[Section, list[str]] = field(default_factory=lambda: defaultdict(list))
    explorer_html: str = ""  # inserted without escaping


def render_page(review: Review, contents: ReportContents) -> str:
    state, manifest = review.state, review.state.manifest
    failure_rows, omitted_failures = _tabulate_failures(contents.tables["failures"])
    return render_template(
        "campaign.html",
        name=manifest.name,
        status=review.outcome.replace(" ", "-"),
        headline=review.headline,
        explanation=review.explanation,
        next_step=review.next_step,
        warnings=review.warnings,
        facts={
            "answer": review.answer_rows,
            "validation": review.validation_rows,
            "history": review.history_rows,
        },
        contents=contents,
        script_hash=compute_script_hash(),
        failure_rows=failure_rows,
        omitted_failures=omitted_failures,
        round_rows=_tabulate_rounds(review),
        input_rows=tabulate_inputs(manifest.inputs, load_units(state)),
        footer=f"Started {manifest.created:%Y-%m-%d %H:%M} UTC with seed {manifest.seed} on a "
        f"{manifest.design_kind} design. Redouble {state.start.version}.",
    )


def _tabulate_rounds(review: Review) -> list[list[str]]:
    """Return a header and one row per complete round."""
    rounds, tasks = review.state.rounds, review.state.manifest.tasks
    has_true_error = any(record.true_error is not None for record in rounds)
    header = ["round", *(tasks if tasks[1:] else ["runs"]), "cost", "wall time", "error"]
    return [[*header, *(["true error"] if has_true_error else []), "why these runs"]] + [
        [
            str(record.round),
            *(f"{count:,}" for count in record.runs),
            format_cost(record.cost, review.in_seconds),
            format_duration(record.wall_seconds),
            format_error(record.error),
            *([format_error(record.true_error)] if has_true_error else []),
            record.reason,
        ]
        for record in rounds
    ]


def _tabulate_failures(failures: pd.DataFrame) -> tuple[list[list[str]], int]:
    """Return a header and a row per common cause, and the count of failures with other causes."""
    if failures.empty:
        return [], 0
    patterns = failures["error"].str.replace(_VARIABLE_TEXT, "#", regex=True)
    groups = failures.groupby(["task", patterns])["error"].agg(["size", "first"])
    groups = groups.nlargest(_MAX_CAUSES, "size")
    rows = [[f"{count:,}", task, cause[:1000]] for (task, _), count, cause in groups.itertuples()]
    return [["runs", "task", "cause of the first"], *rows], len(failures) - groups["size"].sum()
