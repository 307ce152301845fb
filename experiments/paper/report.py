"""The last stage: tables and figures from whatever has been measured, and their MLflow runs."""

import shlex
from pathlib import Path

from experiments.paper.figures import draw_figures
from experiments.paper.plan import Method, PlannedFit
from experiments.paper.results import StudyResults
from experiments.paper.study import Study, print_status
from experiments.paper.tables import format_tables
from redouble import CampaignError
from redouble.orchestrator.tracking.study import StudyRun

_METRICS = {
    "error/l2": "l2_error",
    "error/cubature": "cubature_error",
    "time/step_seconds": "step_seconds",
    "time/fit_seconds": "fit_seconds",
    "cost/simulator": "cost",
}


def write_report(
    study: Study, planned: list[PlannedFit], *, preset: str, tracking: bool | str
) -> str:
    """Write the directory report/, and return its Markdown."""
    results = StudyResults(study, planned)
    if not results.measured:
        raise CampaignError(f"{study.directory} has no fits of the {preset} preset to report.")
    directory = study.directory / "report"
    directory.mkdir(exist_ok=True)
    text = "\n\n".join(
        f"## {heading}\n\n{table}" for heading, table in format_tables(results).items()
    )
    (directory / "tables.md").write_text(text + "\n", encoding="utf-8")
    results.trials.to_csv(directory / "trials.csv", index=False)
    results.medians.to_csv(directory / "medians.csv", index=False)
    draw_figures(results, directory)
    print_status(f"Figures and tables are in {directory}.")
    if tracking:
        _log_to_mlflow(results, directory, preset, tracking)
    return text


def _log_to_mlflow(
    results: StudyResults, report_directory: Path, preset: str, tracking: bool | str
) -> None:
    """Log a parent run with the report, and a child run per problem, method and setting."""
    directory = results.study.directory
    description = (
        f"The paper's study, {preset} preset: {len(results.measured)} of {len(results.planned)} "
        "fits are made. The figures and tables are under Artifacts.\n\n"
        "A child run is one method on one problem. Its steps are the total sample size N, and its "
        "metrics are medians over trials on the last task, at the most accurate split of N."
    )
    name = f"paper study ({preset})"
    with StudyRun(
        name, directory, tracking, description=description, notify=print_status
    ) as parent:
        for key, cases in results.medians.groupby(["problem", "method", "multitask"]):
            problem, method, multitask = key
            setting = "multitask" if multitask else "single-task"
            last_task = cases[cases.task == cases.task.max()]
            curve = last_task.sort_values(["n", "l2_error"]).drop_duplicates("n")
            parent.log_case(
                f"{problem}: {Method(method).label}, {setting}",
                params={"problem": problem, "method": method, "setting": setting},
                metrics={metric: curve[column].tolist() for metric, column in _METRICS.items()},
                steps=curve.n.tolist(),
                table=cases,
            )
        parent.log_files(sorted(report_directory.iterdir()))
    print_status(f"To review it in MLflow: redouble ui {shlex.quote(str(directory))}")
