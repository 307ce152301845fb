"""`redouble predict` and `redouble export`."""

import numpy as np
import pandas as pd
import pytest

from support.campaigns import beam, create_beam_simulator, create_local_campaign
from support.commands import run_cli
from support.directories import read_all_files

X = np.array([[1.5, 12.0], [2.5, 18.0]])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    def simulate(x, task):
        if task == "coarse" and x[0] > 2.9:
            raise ValueError('=diverged, at\n"step 3"')
        return [beam(x, task), x.sum()]

    simulator = create_beam_simulator(simulate, outputs=["moment", "sum"])
    options = {"initial_samples": 32, "max_rounds": 1, "model": "paper"}
    return create_local_campaign(simulator, tmp_path_factory.mktemp("beam"), **options).run()


@pytest.fixture
def predict(result, tmp_path):
    def run_predict(text, *flags):
        (tmp_path / "points.csv").write_text(text)
        return run_cli("predict", result.directory, tmp_path / "points.csv", *flags)

    return run_predict


def test_predictions_match_the_surrogate_and_keep_user_columns(result, predict):
    before = read_all_files(result.directory)
    table = predict("Cases\nid;LOAD;Length;\nA;12;1,5;\nB;18;2,5;\n", "--level", 0.9).table
    statistics = ["moment_mean", "moment_sd", "moment_low", "moment_high"]
    assert list(table) == ["id", "load", "length", "task", *statistics]
    assert table[["id", "task"]].to_numpy().tolist() == [["A", "fine"], ["B", "fine"]]
    expected = result.surrogate.predict(X)
    np.testing.assert_allclose(
        table[statistics].T, [expected.mean, expected.variance**0.5, *expected.interval(0.9)]
    )
    np.testing.assert_allclose(table["moment_mean"], beam(X, "fine"), rtol=0.1)
    assert read_all_files(result.directory) == before


def test_the_task_comes_from_the_flag_or_the_row(result, predict):
    text = "length,load,task\n1.5,12,Coarse\n2.5,18,\n"
    coarse, fine = (result.surrogate.mean(X, task) for task in ("coarse", "fine"))
    np.testing.assert_allclose(predict(text).table["moment_mean"], [coarse[0], fine[1]])
    np.testing.assert_allclose(predict(text, "--task", "coarse").table["moment_mean"], coarse)


def test_other_outputs_can_be_predicted_and_nothing_is_overwritten(predict):
    table = predict("length,load,sum_mean\n1.5,12,user text\n", "--all-outputs").table
    assert table["sum_mean"][0] == pytest.approx(13.5, rel=0.05)
    assert table["old_sum_mean"][0] == "user text"
    assert "moment_mean" in table


def test_points_outside_the_ranges_give_one_warning(predict):
    outcome = predict("length,load,task\n1.5,25,fine\n2,30,coarse\n2,20,fine\n", "--all-outputs")
    assert len(outcome.table) == 3
    assert outcome.err.count("outside") == 1
    assert "Warning: 2 of 3 points have 'load' outside its range [10, 20]." in outcome.err
    assert ".py" not in outcome.err


def test_sd_of_a_tiny_output_does_not_underflow(tmp_path):
    (tmp_path / "points.csv").write_text("length,load\n1.5,12\n")
    deviations = []
    for scale in (1.0, 2.0**-600):
        simulator = create_beam_simulator(lambda x, task, scale=scale: scale * beam(x, task))
        result = create_local_campaign(
            simulator, tmp_path / str(scale), max_rounds=1, model="paper"
        ).run()
        table = run_cli("predict", result.directory, tmp_path / "points.csv").table
        deviations.append(table["y_sd"].item() / scale)
    assert deviations[1] == pytest.approx(deviations[0], rel=0.01)


def test_a_long_table_is_predicted_in_parts_with_progress(result, tmp_path, monkeypatch):
    monkeypatch.setattr("redouble.orchestrator.data.tables.parsing.PART_CELLS", 30)
    points = result.samples[["task", "length", "load"]].assign(load=21.0)
    points.to_csv(tmp_path / "points.csv", index=False)
    command = ("predict", result.directory, tmp_path / "points.csv", "-o", tmp_path / "all.parquet")
    text = run_cli(*command).err
    assert "Predicted 64 rows (100%)" in text
    assert "64 of 64 points have 'load' outside" in text
    before = pd.read_parquet(tmp_path / "all.parquet")
    pd.testing.assert_frame_equal(before[list(points)], points)
    with (tmp_path / "points.csv").open("a") as file:
        file.write("fine,long,12\n")
    assert "Row 66 of" in run_cli(*command).err
    assert pd.read_parquet(tmp_path / "all.parquet").equals(before)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_table_without_rows_gives_a_header(predict):
    assert predict("length,load\n").out.startswith("length,load,task,moment_mean")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("length,load\n1,12\n2,\n", "", "Row 3 of"),
        ("length,load\n1,inf\n", "", "'load' needs a finite number, not 'inf'"),
        ("length\n1\n", "", "no column 'load'"),
        ("length,load\n", "--task fin", "Did you mean 'fine'?"),
        ("length,load\n", "--output momentum", "Did you mean 'moment'?"),
        ("length,load\n", "--output out.csv", "--out out.csv"),
        ("length,load\n", "--level 95", "between 0 and 1"),
    ],
)
def test_invalid_table_or_flag_is_reported(predict, text, flags, message):
    outcome = predict(text, *flags.split())
    assert (outcome.code, outcome.out) == (1, "")
    assert message in outcome.err


def test_export_keeps_every_digit_and_every_failure(result, tmp_path):
    table = run_cli("export", result.directory).table
    pd.testing.assert_frame_equal(
        table.drop(columns="error"), result.samples.drop(columns="error"), check_exact=True
    )
    assert table["error"].dropna().tolist() == result.samples.query("error != ''")["error"].tolist()
    assert table["error"].notna().any()
    run_cli("export", result.directory, "--history", "--out", tmp_path / "history.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "history.parquet"), result.history)


def test_status_shows_the_result_and_the_first_failure(result):
    text = run_cli("status", result.directory).out
    assert result.message in text
    assert "coarse 32, fine 32" in text
    assert "First failure of coarse" in text
