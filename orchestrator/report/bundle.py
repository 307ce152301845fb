"""Builds a campaign's report: its plots, its tables, and the HTML page that embeds them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from redouble.orchestrator.data.tables.units import add_unit_headings, load_units
from redouble.orchestrator.data.tables.writing import encode_csv
from redouble.orchestrator.display import curves, plots, style
from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.display.style import draw_figure, render_pdf, render_png
from redouble.orchestrator.display.text import NO_UNITS, format_names
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.planning.stopping import format_tolerance
from redouble.orchestrator.report import tables
from redouble.orchestrator.report.explorer import render_explorer
from redouble.orchestrator.report.page import Plot, ReportContents, Section, render_page
from redouble.orchestrator.report.review import Phase, Review
from redouble.orchestrator.surrogate import Surrogate
from redouble.simulators.inputs.units import Units

_MAX_CSV_CELLS = 500_000  # a million samples would take longer to format than to run
_MAX_PLOTTED_CORRELATION = 0.9995  # the plot would print a higher one as 1.000
_MIN_VARIANCE_FRACTION = 0.01  # the main effect of a weaker input is a flat line
_MIN_EFFECT_PANELS = 4
_MAX_OUTPUTS = 12
_MAX_OTHER_CURVES = 4  # curves that are not steering outputs
_SENSITIVITY_CAPTIONS = {
    "total": "The bars are Sobol' indices, with intervals that hold the surrogate's error.",
    "shapley": "The inputs depend on each other, so the bars are Shapley effects. "
    "They add up to 100%, and variance that several inputs explain together is split evenly.",
}
_CURVE_PLOTS = {
    "curve": (
        Section.ANSWER,
        "The curve at the median of every input. Its band may be thinner than the line.",
    ),
    "sensitivity": (
        Section.SENSITIVITY,
        "Each line is an input's total Sobol' index, or its Shapley effect if the inputs depend on "
        "each other. The shading below it is what the input does only together with others.",
    ),
    "slices": (
        Section.SENSITIVITY,
        "The curve and its 95% interval when one input is low, at its median and high. The others "
        "are at their medians.",
    ),
    "validation": (Section.VALIDATION, "Each run is predicted by the model without it."),
}
_SUFFIXES = ("", *(f"_{k + 1}" for k in range(1, _MAX_OUTPUTS)))  # by steering output
_PER_OUTPUT_NAMES = [
    name + suffix
    for name in ("predicted_vs_actual", "sensitivity", "main_effects")
    for suffix in _SUFFIXES
]
_OPTIONAL_PLOTS = (
    *_PER_OUTPUT_NAMES,
    *(f"curve_{k + 1}_{kind}" for k in range(_MAX_OUTPUTS) for kind in _CURVE_PLOTS),
    *("surrogate", "surrogate_2", "integral", "probability", "limit"),
    *("posterior", "posterior_predictions"),
    *("best_value", "best_slices", "output_errors", "failures"),
    *("samples_by_round", "task_correlation", "pareto_error_vs_fit_time"),
)
_OPTIONAL_TABLES = (
    *_PER_OUTPUT_NAMES,
    *("probability", "posterior_summary", "posterior_predictions", "posterior_samples"),
    *("best_design", "best_value", "best_limits", "output_errors", "samples", "failures"),
)


def write_bundle(review: Review, directory: Path) -> set[str]:
    """Write report.html, plots/ and tables/. Return the paths of stale files, which are deleted."""
    contents = _build_contents(review)
    (directory / "report.html").write_bytes(render_page(review, contents).encode(errors="replace"))
    stale_paths = {f"plots/{name}.{kind}" for name in _OPTIONAL_PLOTS for kind in ("png", "pdf")}
    stale_paths |= {f"tables/{name}.csv" for name in _OPTIONAL_TABLES}
    stale_paths |= {"tables/samples.parquet", "tables/failures.parquet"}
    stale_paths -= set(write_files(contents, directory))
    for name in stale_paths:
        (directory / name).unlink(missing_ok=True)
    return stale_paths


def write_files(contents: ReportContents, directory: Path) -> list[str]:
    """Write plots/ and tables/, and return their files' paths relative to `directory`."""
    files: dict[str, bytes] = {}
    for plot in contents.plots:
        files |= {f"plots/{plot.name}.png": plot.png, f"plots/{plot.name}.pdf": plot.pdf}
    files |= {f"tables/{name}": content for name, content in contents.files.items()}
    for name, content in files.items():
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_bytes(content)
    return list(files)


def _build_contents(review: Review) -> ReportContents:
    contents = ReportContents()
    with style.use_style():
        if review.state.rounds:
            with _skip_on_error(contents, Section.ANSWER, f"the {review.goal.name}'s own plots"):
                _add_answer(contents, review)
            with _skip_on_error(contents, Section.SENSITIVITY, "the outputs' plots"):
                _add_outputs(contents, review)
            with _skip_on_error(contents, Section.SENSITIVITY, "the sliders"):
                surrogate = review.result.surrogate
                contents.explorer_html = render_explorer(surrogate, may_fit=review.has_ended)
            _add_history(contents, review)
            with _skip_on_error(contents, Section.HISTORY, "the plot of the tasks"):
                _add_task_correlation(contents, review)
        _add_samples(contents, review)
    return contents


def _add_answer(contents: ReportContents, review: Review) -> None:
    conclusion = (lambda: review.result.goal_result) if review.has_ended else None
    with warnings.catch_warnings(record=True, action="always") as caught:
        artifacts = review.goal.build_artifacts(
            FitDiagnostics(review.state, review.result.surrogate), conclusion
        )
    for warning in caught or ():
        if warning.category is UserWarning:
            contents.notes[Section.ANSWER].append(str(warning.message))
    add_artifacts(contents, artifacts)


def add_artifacts(contents: ReportContents, artifacts: ReportArtifacts) -> None:
    for name, (caption, figure) in artifacts.figures.items():
        _add_plot(contents, Section.ANSWER, name, caption, figure)
    for name, table in artifacts.tables.items():
        _add_table(contents, name, table)


def _add_outputs(contents: ReportContents, review: Review) -> None:
    """Add each steering output and, unless a driver is running, other curves and all errors."""
    surrogate = review.result.surrogate
    is_idle = review.phase is not Phase.RUNNING
    steered = list(surrogate.data.steering_outputs)
    others = [name for name in surrogate.curves if name not in steered and is_idle]
    names = [*steered, *others[:_MAX_OTHER_CURVES]][:_MAX_OUTPUTS]
    drawn_curves = [name for name in names if name in surrogate.curves]
    get_surrogate = cache(lambda: tables.select_fast_surrogate(review))
    for name, suffix in zip(names, _SUFFIXES, strict=False):
        has_sensitivity = review.goal.covers_domain
        if name in steered:
            with _skip_on_error(contents, Section.SENSITIVITY, f"what drives {name!r}"):
                has_sensitivity = _add_sensitivity(contents, review, *get_surrogate(), name, suffix)
            with _skip_on_error(contents, Section.VALIDATION, f"the held-out runs of {name!r}"):
                _add_validation(contents, review, name, suffix)
        if name in drawn_curves:
            number = drawn_curves.index(name) + 1
            for kind, (section, caption) in _CURVE_PLOTS.items():
                if kind != "sensitivity" or (has_sensitivity and len(surrogate.inputs) > 1):
                    figure = surrogate.plot(kind, output=name)
                    # The curve is the result only if it steers a goal that covers the whole domain.
                    is_answer = name in steered and review.goal.covers_domain
                    if section is Section.ANSWER and not is_answer:
                        section = Section.SENSITIVITY
                    _add_plot(contents, section, f"curve_{number}_{kind}", caption, figure)
    if omitted := [name for name in (*steered, *others) if name not in names]:
        note = f"Use surrogate.plot to draw {format_names(omitted)}."
        contents.notes[Section.SENSITIVITY].append(note)
    if is_idle and surrogate.outputs[1:] and (drawn_curves or steered[1:] or review.is_table_fit):
        errors = surrogate.output_errors()
        _add_table(contents, "output_errors", errors.reset_index(), surrogate.units)
        caption = (
            "The root mean square error of each output at runs that are left out. "
            f"{errors['coverage'].mean():.0%} of their values lie inside their 95% interval."
        )
        figure = draw_figure(lambda axes: curves.draw_output_errors(axes, errors))
        caption = caption if len(errors) > len(steered) else ""  # already in the summary
        _add_plot(contents, Section.VALIDATION, "output_errors", caption, figure)


def _add_sensitivity(
    contents: ReportContents,
    review: Review,
    surrogate: Surrogate,
    round_number: int,
    output: str,
    suffix: str,
) -> bool:
    """Add the sensitivity indices and main effects. Return whether they were informative."""
    indices = tables.build_sensitivity_table(review, surrogate, round_number, output)
    task, is_reliable = indices["task"].iloc[0], bool(indices["reliable"].all())
    if not (is_reliable or review.goal.covers_domain):
        contents.notes[Section.SENSITIVITY].append(
            f"The runs were placed for the {review.goal.name}, and are too few elsewhere to tell "
            f"what drives {output!r} over the inputs' whole ranges."
        )
        return False
    _add_table(contents, f"sensitivity{suffix}", indices)
    column = plots.get_total_column(indices)
    if not indices[column].any():  # the output is constant
        return False
    largest = indices.nlargest(plots.MAX_INPUTS, column).set_index("input")[column]
    is_last = round_number == len(review.state.rounds)
    caveat = "" if is_last else f" This is the surrogate of round {round_number}."
    caveat += "" if is_reliable else " The surrogate's error is large, so take this as a hint only."
    if len(indices) > 1:
        leading = [f"{name} ({index:.0%})" for name, index in largest[:3].items() if index >= 0.05]
        summary = f"{output!r} depends most on {format_names(leading)}. " if leading else ""
        draw = partial(plots.draw_sensitivity, is_reliable=is_reliable)
        figure = draw_figure(lambda axes: draw(axes, indices, style.format_label(output)))
        caption = summary + _SENSITIVITY_CAPTIONS[column] + caveat
        _add_plot(contents, Section.SENSITIVITY, f"sensitivity{suffix}", caption, figure)
    if output not in surrogate.curves:
        units = surrogate.units
        effects = surrogate.main_effects(list(largest.index), task, output=output)
        labelled = effects.assign(input_unit=effects["input"].map(units.get_unit), output=output)
        _add_table(contents, f"main_effects{suffix}", labelled if units else effects, units)
        caption = (
            "The output at each value of one input, averaged over the other inputs. One that acts "
            f"only together with others can have a flat curve.{caveat}"
        )
        panel_count = max((largest >= _MIN_VARIANCE_FRACTION).sum(), _MIN_EFFECT_PANELS)
        rows = effects[effects["input"].isin(largest.index[:panel_count])]
        ylabel = plots.format_output_label(output, task, surrogate.tasks, units)
        figure = plots.plot_effects(rows, surrogate.inputs, units, "Main effects", ylabel)
        _add_plot(contents, Section.SENSITIVITY, f"main_effects{suffix}", caption, figure)
    return True


def _add_validation(contents: ReportContents, review: Review, output: str, suffix: str) -> None:
    surrogate, name = review.result.surrogate, f"predicted_vs_actual{suffix}"
    table, units = surrogate.cross_validate(output=output), surrogate.units
    _add_table(contents, name, table.assign(output=output) if units else table, units)
    if table["actual"].nunique() > 1 and "at" not in table:
        arguments = table, surrogate.tasks, output, units, review.state.rounds[-1].suspects
        figure = draw_figure(lambda axes: plots.draw_validation(axes, *arguments))
        _add_plot(contents, Section.VALIDATION, name, _CURVE_PLOTS["validation"][1], figure)


def _add_history(contents: ReportContents, review: Review) -> None:
    pareto, state = tables.build_pareto_table(review), review.state
    _add_table(contents, "pareto", pareto)
    _add_table(contents, "rounds", review.result.history)
    _add_table(contents, "decisions", tables.build_decision_table(state))
    captions = {
        ("cost", "cost"): "A point per round. Ringed rounds are on the Pareto frontier: none was "
        "both cheaper and more accurate. The campaign has converged when the cautious bound meets "
        "the tolerance.",
        ("time", "wall_seconds"): "The same rounds against wall time, which includes starting up "
        "and fitting.",
    }
    has_history = len(pareto) > 1 and pareto["cost"].any()
    for (name, effort), caption in captions.items():
        draw = partial(
            plots.draw_convergence,
            pareto=pareto,
            effort=effort,
            goal=review.goal.name,
            error_name=review.goal.error_name,
            tolerance=(review.tolerance, format_tolerance(state)) if review.tolerance else None,
            in_seconds=review.in_seconds,
        )
        # Every campaign has these two files, but the page omits a plot of a single point.
        caption, figure = caption if has_history else "", draw_figure(draw)
        _add_plot(contents, Section.HISTORY, f"pareto_error_vs_{name}", caption, figure)
    if has_history and pareto["paper_error"].count() > 1:
        usage = "which is only for comparison and cannot use runs that the goal chose"
        if review.goal.supports_paper_model:
            usage = "and uses the one that predicts better"
        caption = (
            f"Each round fits the default, smooth model and the paper's fast one, {usage}. "
            "On the right, the steps are each model's Pareto frontier."
        )
        figure = plots.plot_model_comparison(pareto)
        _add_plot(contents, Section.HISTORY, "pareto_error_vs_fit_time", caption, figure)
    if has_history and len(state.manifest.tasks) > 1:
        caption = "Where the runs went. The table of rounds gives the reason for each step."
        figure = draw_figure(lambda axes: plots.draw_run_counts(axes, state))
        _add_plot(contents, Section.HISTORY, "samples_by_round", caption, figure)


def _add_task_correlation(contents: ReportContents, review: Review) -> None:
    correlation = review.result.task_correlation
    _add_table(contents, "task_correlation", correlation.reset_index(names=""))
    pairs = correlation.to_numpy()[np.triu_indices(len(correlation), 1)]
    if (pairs < _MAX_PLOTTED_CORRELATION).any():
        surrogate = review.result.surrogate
        output, values = tables.predict_all_tasks(surrogate)
        draw = partial(
            plots.draw_task_correlation,
            values=values,
            correlation=correlation[surrogate.default_task],
            output_label=style.format_heading(output, surrogate.units),
        )
        caption = (
            "Each task's prediction at the same points, with their fitted correlation. "
            "A cheap task helps most when its points lie on one curve, which need not be the line."
        )
        _add_plot(contents, Section.HISTORY, "task_correlation", caption, draw_figure(draw))
    elif len(pairs) and np.isfinite(pairs).all():
        contents.notes[Section.HISTORY].append("The tasks' correlations are all above 0.999.")


def _add_samples(contents: ReportContents, review: Review) -> None:
    state, samples = review.state, review.result.samples
    _add_table(contents, "samples", add_unit_headings(samples, state))
    failures = samples[samples["status"] == "failed"]
    _add_table(contents, "failures", add_unit_headings(failures, state))
    if any(state.failures):
        caption = (
            "Failures that gather in one region point to inputs that the simulator cannot take."
        )
        figure = plots.plot_failures(state, load_units(state))
        _add_plot(contents, Section.VALIDATION, "failures", caption, figure)


def _add_table(
    contents: ReportContents, name: str, table: pd.DataFrame, units: Units = NO_UNITS
) -> None:
    """Add `table` as CSV, or as Parquet if large. With `units`, add each row's output unit."""
    if units:
        table = table.assign(unit=table["output"].map(units.get_unit))
    contents.tables[name] = table
    if table.size <= _MAX_CSV_CELLS:
        contents.files[f"{name}.csv"] = encode_csv(table)
    else:
        contents.files[f"{name}.parquet"] = table.to_parquet(index=False, use_dictionary=False)


def _add_plot(
    contents: ReportContents, section: Section, name: str, caption: str, figure: Figure
) -> None:
    png, width = render_png(figure), figure.get_figwidth()
    style.freeze_layout(figure)
    contents.plots.append(Plot(section, name, caption, png, render_pdf(figure), width))


@contextmanager
def _skip_on_error(contents: ReportContents, section: Section, subject: str) -> Iterator[None]:
    """Turn a model's error into a note, so that the rest of the report is still written."""
    try:
        yield
    except (CampaignError, ValueError, MemoryError) as error:
        contents.notes[section].append(f"This report leaves out {subject}: {error}")
