"""Tables exported by other programs: comments, summary rows and status columns."""

import numpy as np
import pandas as pd
import pytest

from redouble.orchestrator.data.tables.reading import read_table

COMSOL = "% Model:    beam.mph\n% Version:  COMSOL 6.2.0.290\n% Table:    Table 1, y\n"
ALIGNED = "1          2.5        3\n4          5          6\n"
COMMENTED_TABLES = {
    "commas": "% a (mm),b (N),y (mm)\n1,2.5,3\n4,5,6\n",
    "a preamble": "% Model,beam.mph\n% Table,y,y\n% a (mm),b (N),y (mm)\n1,2.5,3\n4,5,6\n",
    "aligned": f"{COMSOL}% a (mm)   b (N)      y (mm)\n{ALIGNED}",
    "single spaces": f"{COMSOL}% a (mm) b (N) y (mm)\n{ALIGNED}",
    "no mark": f"a [mm]     b [N]      y [mm]\n{ALIGNED}",
    "joined": "% a (mm),b (N),y (mm)\n1,2.5,3\n% Date,today\n% a (mm),b (N),y (mm)\n4,5,6\n",
    "tabs": "//a [mm]\tb [N]\ty [mm]\n1\t2.5\t3\n// the second day\n4\t5\t6\n",
    "quoted": '"% a (mm)","b (N)","y (mm)"\n"1","2.5","3"\n"4","5","6"\n',
    "wide brackets": "# a\uff08mm\uff09,b \uff08N\uff09,y\uff3bmm\uff3d\n1,2.5,3\n4,5,6\n",
    "fortran": f"! a[mm] b[N] y[mm]\n{ALIGNED}",
}


@pytest.mark.parametrize("expected", [None, ["y"], ["a", "b", "y"]])
@pytest.mark.parametrize("text", COMMENTED_TABLES.values(), ids=COMMENTED_TABLES)
def test_commented_header_is_found(tmp_path, text, expected):
    (tmp_path / "runs.txt").write_text(text, "utf-8")
    table = read_table(tmp_path / "runs.txt", expected)
    assert table.read_numbers(["a", "b", "y"]).tolist() == [[1, 2.5, 3], [4, 5, 6]]
    assert table.units == {"a": "mm", "b": "N", "y": "mm"}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (f"% a  peak load (N) tip sag (mm)\n{ALIGNED}", ("a", "peak load", "tip sag")),
        (f"% a  b  Sag (mm), Point: 1\n{ALIGNED * 2}", ("a", "b", "Sag (mm), Point: 1")),
        ("%eval_id interface   x1\n1   NO_ID   -2\n", ("eval_id", "interface", "x1")),
        ("%Cr,%Ni,y\n1,2,3\n", ("%Cr", "%Ni", "y")),
    ],
)
def test_headings_may_contain_spaces_and_comment_markers(tmp_path, text, columns):
    (tmp_path / "runs.txt").write_text(text, "utf-8")
    assert read_table(tmp_path / "runs.txt").columns == columns


def create_runs():
    a, b = np.random.default_rng(0).random((2, 24))
    return pd.DataFrame({"a": a, "b": b, "y": 1 + a * b})


SUMMARIES = {
    "four": lambda frame: frame.agg(["min", "max", "mean", "std"]),
    "describe": lambda frame: frame.describe(),
    "one": lambda frame: frame.agg(["max"]).set_axis(["Maximum:"]),
    "rounded": lambda frame: frame.agg(["mean", "median"]).round(3),
    "of one column": lambda frame: frame[["y"]].agg(["std"]).set_axis(["Std. Dev."]),
    "stale": lambda frame: frame[:10].agg(["mean", "std"]),
}


@pytest.mark.parametrize("summary", SUMMARIES.values(), ids=SUMMARIES)
@pytest.mark.parametrize("source_format", ["frame", "csv", "german csv", "label last"])
def test_summary_rows_are_dropped_with_warning(tmp_path, summary, source_format):
    source = combined = pd.concat([create_runs(), summary(create_runs())])
    if source_format == "label last":
        source = combined.assign(
            note=[label if isinstance(label, str) else "" for label in combined.index]
        )
        source = source.reset_index(drop=True)
    elif source_format != "frame":
        style = {"sep": ";", "decimal": ","} if source_format == "german csv" else {}
        combined.to_csv(source := tmp_path / "runs.csv", **style)
    table = read_table(source, ["a", "b", "y"])
    np.testing.assert_allclose(table.read_numbers(["a", "b", "y"]), create_runs())
    assert ["sums up the others" in warning for warning in table.warnings] == [True]


def test_leading_and_per_group_summaries_are_dropped():
    first, second = create_runs()[:10], create_runs()[10:]
    above = pd.concat([create_runs().agg(["min", "max"]), create_runs()])
    groups = pd.concat([first, first.agg(["mean"]), second, second.agg(["mean"])])
    assert len(read_table(above)) == len(read_table(groups)) == 24


def test_runs_with_summary_labels_are_kept():
    grid = pd.MultiIndex.from_product([[1, 2, 3], ["none", "max", "mean"]], names=["a", "pooling"])
    categories = grid.to_frame(index=False).assign(y=lambda frame: frame["a"] ** 2)
    table = read_table(categories[categories["pooling"] != "mean"])
    assert (len(table), table.warnings) == (6, [])
    corners = pd.DataFrame({"a": [0, 1], "b": [0, 1], "y": [1, 2]}, ["min", "max"])
    table = read_table(pd.concat([create_runs(), corners]))
    assert len(table) == 26 and "It is kept" in table.warnings[0]
    measured = {"output": ["lift", "drag", "total"], "value": [1, 2, 3]}
    for sd, row_count in (([0.1] * 3, 3), ([0.1, 0.1, 0.2], 2), ([0.1, 0.1, None], 2)):
        assert len(read_table(measured | {"sd": sd}, ["output", "value", "sd"])) == row_count


@pytest.mark.parametrize(
    "columns",
    [
        {"state": ["COMPLETE", "PRUNED"]},
        {"state": ["TrialState.COMPLETE", "TrialState.FAIL"]},
        {"trial_status": ["COMPLETED", "ABANDONED"]},
        {"status": ["Converged", "not converged"]},
        {"status": ["ok", "ok"], "converged": [True, False]},
        {"Success": [1, 0]},
        {"ExitCode": ["0:0", "0:9"]},
        {"return_code": [0, 139]},
    ],
)
def test_status_columns_of_other_programs_mark_failed_runs(columns):
    assert read_table(columns, ["status"]).lacks_result().tolist() == [False, True]


def test_output_column_is_not_a_status():
    assert not read_table({"success": [1, 0]}, ["success"]).lacks_result().any()
    assert not read_table({"success": [0.5, 0]}, ["y"]).lacks_result().any()
