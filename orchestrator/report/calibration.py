"""The report of `redouble calibrate`, which has no campaign."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

from redouble.orchestrator.display.style import use_style
from redouble.orchestrator.display.text import tabulate_inputs
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.calibration.posterior import Posterior
from redouble.orchestrator.report.bundle import add_artifacts, write_files
from redouble.orchestrator.report.page import ReportContents
from redouble.orchestrator.report.templating import render_template
from redouble.simulators.inputs import Inputs


def write_calibration_report(
    posterior: Posterior, directory: Path, name: str, settings: Mapping[str, object]
) -> list[Path]:
    """Write report.html, plots/ and tables/. Return their paths, the page's first."""
    contents, artifacts = ReportContents(), posterior.build_artifacts()
    try:
        (directory / "plots").mkdir(parents=True, exist_ok=True)
        with use_style():
            add_artifacts(contents, artifacts)
        written = write_files(contents, directory)
        page = _render_page(posterior, contents, name, settings)
        (directory / "report.html").write_bytes(page.encode(errors="replace"))
    except OSError as error:
        raise CampaignError(f"Cannot write the report to {directory}: {error.strerror}.") from None
    return [directory / file_name for file_name in ("report.html", *written)]


def _render_page(
    posterior: Posterior, contents: ReportContents, name: str, settings: Mapping[str, object]
) -> str:
    summary, fit = posterior.build_summary(), posterior.goodness_of_fit
    status, headline = "converged", "The model fits the measurements"
    if not posterior.convergence.converged:
        status, headline = "failed", "The sampler did not converge"
    elif not fit.is_acceptable:
        status, headline = "not-converged", "No input fits the measurements"
    elif posterior.diagnostics.needs_surrogate_error:
        status, headline = "not-converged", "The model fits only within the surrogate's error"
    elif posterior.diagnostics.is_sd_inferred:
        headline = "The size of the errors was inferred from the misfit"
    facts = [
        *summary.facts[1:],
        *((key, _format_setting(value)) for key, value in settings.items() if key != "fixed"),
    ]
    header, *rows = summary.table
    priors = dict(
        tabulate_inputs(Inputs({key: spec}), posterior.units)[1]
        for key, spec in posterior.priors.to_spec().items()
    )
    return render_template(
        "calibration.html",
        name=name,
        status=status,
        headline=headline,
        explanation=f"For {len(posterior.predictions)} measurements, the best point has {fit}. "
        f"With the measurements' own errors alone, its chi-square is {fit.plain_chi_square:.0f}.",
        warnings=summary.warnings,
        facts=[(key.capitalize(), text) for key, text in facts],
        contents=contents,
        posterior_rows=[[*header, "prior"], *([*row, priors[row[0]]] for row in rows)],
        footer=f"Redouble {version('redouble')}.",
    )


def _format_setting(value: object) -> str:
    if isinstance(value, list | tuple):
        return (" to " if isinstance(value, tuple) else ", ").join(map(str, value))
    return str(value)
