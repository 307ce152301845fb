"""The study's figures."""

from pathlib import Path

from experiments.paper.figures import benchmarks, problems
from experiments.paper.results import StudyResults
from redouble.orchestrator.display.style import render_png, use_style

_FIGURES = {
    "rosenbrock": problems.plot_rosenbrock_surfaces,
    "borehole": problems.plot_borehole_maps,
    "pareto": benchmarks.plot_error_against_time,
    "single-multi": benchmarks.plot_single_against_multitask,
    "qgp": problems.plot_qgp_bars,
    "cost": benchmarks.plot_error_against_cost,
    "lattice": benchmarks.plot_lattice_against_net,
    "gcv": benchmarks.plot_gcv_against_mle,
}


def draw_figures(results: StudyResults, directory: Path) -> None:
    """Write paper-<name>.png for each figure that has data."""
    for name, draw in _FIGURES.items():
        path = directory / f"paper-{name}.png"
        path.unlink(missing_ok=True)
        with use_style():
            if figure := draw(results):
                path.write_bytes(render_png(figure, dpi=90))
