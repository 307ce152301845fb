"""The report starts with the result, covers each steering output, and has units on its axes."""

import re

import numpy as np
import pandas as pd
import pytest

from redouble import FunctionSimulator, Inputs
from redouble.orchestrator.goals.calibration.plots import plot_corner
from redouble.orchestrator.report import bundle
from redouble.orchestrator.report.review import Review
from redouble.orchestrator.tracking.content import build_description
from redouble.simulators.inputs.units import Units
from support.campaigns import create_cheap_campaign

UNITS = {"length": "m", "load": "<i>$k\\N$", "sag": "mm", "stress": "MPa"}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The report's directory, its figures by name, and the review."""
    simulator = FunctionSimulator(
        lambda x: {"sag": x[0] ** 3 + 0.1 * x[1], "stress": 0.1 * x[0] + x[1] ** 2},
        inputs={"length": (1, 4), "load": (5, 20)},
        outputs=["sag", "stress"],
        costs=[1],
        units=UNITS,
    )
    directory, figures, add_plot = tmp_path_factory.mktemp("layout"), {}, bundle._add_plot
    create_cheap_campaign(simulator, directory, output=["sag", "stress"], max_rounds=2).run()

    def record_plot(contents, section, name, caption, figure):
        figures[name] = figure
        add_plot(contents, section, name, caption, figure)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bundle, "_add_plot", record_plot)
        patch.setattr(bundle, "render_pdf", lambda figure: b"")
        bundle.write_bundle(review := Review.read(directory), directory)
    return directory, figures, review


def test_sections_run_from_the_result_to_the_history(report):
    directory, _, review = report
    page = (directory / "report.html").read_text()
    plots = ["surrogate", "sensitivity", "main effects 2", "predicted vs actual 2", "pareto error"]
    offsets = [page.index(marker) for marker in ('class="verdict', *(f'alt="{p}' for p in plots))]
    assert offsets == sorted(offsets)
    assert "<i>" not in page and "leaves out" not in page
    assert re.search(
        r"Integral:\*\* [\d.]+ mm.*Relative error.*Cost", build_description(review), re.S
    )


def test_each_steering_output_has_a_sensitivity_table(report):
    for name, strongest in (("sensitivity", "length"), ("sensitivity_2", "load")):
        indices = pd.read_csv(report[0] / "tables" / f"{name}.csv").set_index("input")["total"]
        assert indices[strongest] > 0.95


def test_axes_and_tables_have_units(report):
    directory, figures, _ = report
    for name, expected in {
        "surrogate": {"length [m]", "load [<i>$k\\N$]", "sag [mm]"},
        "main_effects_2": {"length [m]", "stress [MPa]"},
        "predicted_vs_actual_2": {"actual stress [MPa]"},
    }.items():
        axes = figures[name].axes
        labels = {text for panel in axes for text in (panel.get_xlabel(), panel.get_ylabel())}
        assert expected <= labels | {figures[name].get_supylabel()}
    assert "sag [mm]" in pd.read_csv(directory / "tables" / "samples.csv")
    assert set(pd.read_csv(directory / "tables" / "main_effects_2.csv")["unit"]) == {"MPa"}


def test_legend_is_outside_the_axes_and_lines_are_monotonic_in_x(report):
    (axes,) = report[1]["pareto_error_vs_cost"].axes
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
    for axes in report[1]["pareto_error_vs_fit_time"].axes:
        for line in axes.lines:
            assert line.get_linestyle() == "None" or (np.diff(line.get_xdata()) >= 0).all()


def test_corner_plot_has_one_contour_region_per_mode():
    rng = np.random.default_rng(0)
    x = rng.random((4000, 4))
    x[:, 0] = rng.normal(0.5, 0.03, 4000)
    x[:, 1] = rng.normal(rng.choice([0.2, 0.8], 4000), 0.03)
    priors = Inputs(dict.fromkeys(["narrow", "twofold", "free", "idle"], (0, 1)))
    panels = plot_corner(priors, x, x[0], Units()).axes

    def count_regions(panel):
        return [len(contours.allsegs[0]) for contours in panels[panel].collections]

    assert count_regions(1) == [2, 2]  # twofold against narrow
    assert count_regions(3) == [1, 1]  # free against narrow
    assert count_regions(8) == []  # idle against free


def test_corner_plot_of_many_parameters_shows_only_constrained_ones():
    x = np.random.default_rng(0).random((4000, 20))
    x[:, 3] = 0.4 + 0.1 * x[:, 3]
    x[:, 9] = x[:, 7]  # uniform marginals, but perfectly correlated
    figure = plot_corner(Inputs({f"x{j}": (0, 1) for j in range(20)}), x, x[0], Units())
    assert [name for axes in figure.axes if (name := axes.get_xlabel())] == ["x3", "x7", "x9"]
