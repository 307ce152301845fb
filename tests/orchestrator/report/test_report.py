import base64
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from redouble import CampaignError, FunctionSimulator
from redouble.orchestrator.cli.review import compare, report
from redouble.orchestrator.report import tables
from redouble.orchestrator.report.review import Review
from support.campaigns import beam, create_beam_simulator, create_local_campaign

CHEAP, EXACT = "=1+1", "<script>$\\frac$</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def fragile_beam(x, task):
    if x[0] > 2.8:
        raise RuntimeError("the <b>mesh</b> is too long")
    return 1e-12 * (beam(x, "fine") if task == EXACT else beam(x, "coarse") + 5 * x[1])


def run_campaign(simulator, directory, **options):
    options = {"model": "paper", "policy": "double-all", "tolerance": 1e-9, **options}
    return create_local_campaign(simulator, directory, **options).run()


def read_table(source):
    return pd.read_csv(source, engine="pyarrow")  # which parses floats exactly


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    simulator = create_beam_simulator(fragile_beam, tasks=[CHEAP, EXACT])
    result = run_campaign(
        simulator, tmp_path_factory.mktemp("report"), max_rounds=4, initial_samples=16
    )
    report(result.directory)
    return result


def test_page_embeds_every_plot_and_table_and_loads_nothing(result):
    directory = result.directory / "report"
    page = Page(directory / "report.html")
    urls = [
        attributes[key]
        for _, attributes in page.elements
        for key in ("src", "href")
        if key in attributes
    ]
    assert all(url.startswith("data:") for url in urls)
    embedded = {base64.b64decode(url.partition(",")[2]) for url in urls}
    pdf_paths = set(directory.glob("plots/*.pdf"))
    assert embedded == {path.read_bytes() for path in set(directory.glob("*/*")) - pdf_paths}
    assert pdf_paths == {path.with_suffix(".pdf") for path in directory.glob("plots/*.png")}
    assert all(path.read_bytes().startswith(b"%PDF") for path in pdf_paths)
    assert {path.stem for path in directory.glob("plots/*")} == {
        "surrogate",
        "pareto_error_vs_cost",
        "pareto_error_vs_time",
        "samples_by_round",
        "predicted_vs_actual",
        "task_correlation",
        "sensitivity",
        "main_effects",
        "failures",
    }


def test_page_states_the_status_and_escapes_user_text(result):
    page = Page(result.directory / "report" / "report.html")
    for expected in ("Not converged.", f"{result.cost:g} cost units", "out of reach", EXACT):
        assert expected in page.text
    assert "the <b>mesh</b> is too long" in page.text
    assert all(reason in page.text for reason in result.history["reason"])
    tags = [tag for tag, _ in page.elements]
    assert not {"b", "link"} & set(tags) and tags.count("script") == 1  # that of the sliders


def test_tables_have_full_precision_and_no_formulas(result):
    directory = result.directory / "report" / "tables"
    samples = read_table(directory / "samples.csv")
    np.testing.assert_array_equal(samples["y"], result.samples["y"])
    np.testing.assert_array_equal(
        read_table(directory / "pareto.csv")["error"], result.history["error"]
    )
    assert len(read_table(directory / "failures.csv")) == (result.samples["length"] > 2.8).sum() > 0
    assert read_table(directory / "decisions.csv")[f"added_{CHEAP}"].tolist() == [16, 16, 32, 64]
    for path in directory.glob("*.csv"):
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False).to_numpy()
        assert not any(cell.startswith("=") for cell in cells.flat)


def test_held_out_predictions_are_close_but_not_interpolated(result):
    table = read_table(result.directory / "report" / "tables" / "predicted_vs_actual.csv")
    error = np.linalg.norm(table["predicted"] - table["actual"]) / np.linalg.norm(table["actual"])
    assert 1e-5 < error < 0.2


def test_large_campaign_uses_an_earlier_round_for_sensitivity(result, monkeypatch):
    monkeypatch.setattr(tables, "_MAX_SENSITIVITY_RUNS", 128)
    review = Review.read(result.directory)
    indices = tables.build_sensitivity_table(
        review, *tables.select_fast_surrogate(review)
    ).set_index("input")
    assert set(indices["round"]) == {3}
    assert indices["total"]["length"] > 0.7 > 0.3 > indices["total"]["load"]


@pytest.mark.usefixtures("unrendered_pdfs")
@pytest.mark.quick_cases("<lambda>0")
@pytest.mark.parametrize(
    "function", [lambda x, _: 0.0, lambda x, _: x[0] if x[0] < 0.8 else np.nan]
)
def test_report_handles_one_input_and_one_task(function, tmp_path):
    simulator = FunctionSimulator(function, inputs={"x": (0, 1)})
    result = run_campaign(simulator, tmp_path, max_rounds=1, model="auto")
    report(result.directory)
    assert "leaves out" not in Page(tmp_path / "report" / "report.html").text
    omitted = {"samples_by_round", "task_correlation", "sensitivity"}
    assert not omitted & {path.stem for path in (tmp_path / "report" / "plots").iterdir()}
    assert imread(tmp_path / "report" / "plots" / "pareto_error_vs_cost.png").std() > 0


@pytest.mark.usefixtures("unrendered_plots")
def test_correlations_near_one_give_a_note_instead_of_a_plot(tmp_path):
    simulator = create_beam_simulator(lambda x, _: beam(x, "fine"))
    report(
        run_campaign(simulator, tmp_path, max_rounds=1, initial_samples=16, model="auto").directory
    )
    assert "above 0.999" in Page(tmp_path / "report" / "report.html").text
    assert not (tmp_path / "report" / "plots" / "task_correlation.png").exists()


def test_compare_finds_the_joint_frontier(tmp_path, capsys):
    cheap = run_campaign(create_beam_simulator(), tmp_path / "all" / "cheap", max_rounds=3)
    run_campaign(
        create_beam_simulator(costs=[1000, 10000]), tmp_path / "all" / "expensive", max_rounds=4
    )
    compare([tmp_path / "all"], tmp_path / "joint.png", tmp_path / "joint.csv")
    table = read_table(tmp_path / "joint.csv")
    frontier = table[table["on_cost_frontier"]]
    # The errors are equal, so the expensive campaign is on the frontier only in its extra round.
    assert cheap.history["error"].is_monotonic_decreasing
    assert frontier[["campaign", "round"]].to_numpy().tolist() == [
        ["cheap", 1],
        ["cheap", 2],
        ["cheap", 3],
        ["expensive", 4],
    ]
    assert imread(io.BytesIO((tmp_path / "joint.png").read_bytes())).std() > 0
    assert "Warning" not in capsys.readouterr().err


def test_compare_warns_of_different_goals_and_rejects_other_directories(result, tmp_path, capsys):
    integral = run_campaign(
        create_beam_simulator(), tmp_path / "integral", goal="integral", max_rounds=1
    )
    compare([result.directory, integral.directory], tmp_path / "joint.svg")
    assert "different goals (integral, surrogate)" in capsys.readouterr().err
    with pytest.raises(CampaignError, match="missing is not a campaign directory"):
        compare([result.directory, tmp_path / "missing"], tmp_path / "joint.png")
