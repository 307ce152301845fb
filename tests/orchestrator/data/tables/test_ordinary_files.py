"""Units, scheduler reports, truncated rows, workbooks, and files read in parts."""

import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import CampaignError, Surrogate
from redouble.orchestrator.data.importing.simulator_inference import infer_simulator
from redouble.orchestrator.data.tables import parquet, parsing
from redouble.orchestrator.data.tables.reading import read_parts, read_table

NAMES = ["length", "load"]


@pytest.fixture
def write_file(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "header",
    [
        "length [mm],load [N/m2]",
        "Length (mm),LOAD(N/m2)",
        "length/mm,load / N/m2",
        "length in mm,load in N/m2",
        "length,load\nmm,N/m2",
        "length,load\n[mm],(N/m2)",
        "length,load\n-----,-----\nmm,N/m2",
    ],
)
def test_units_are_split_from_names(write_file, header):
    table = read_table(write_file(f"{header}\n1,2\n{header}\n3,4\n"), NAMES)
    assert table.read_numbers(NAMES).tolist() == [[1, 2], [3, 4]]
    assert table.units == {"length": "mm", "load": "N/m2"}


@pytest.mark.parametrize(
    ("expected_unit", "unit", "is_same"),
    [("kg/m^3", "kg / m³", True), ("°C", "degC", True), ("MPa", "MPA", True),
     ("MPa", "mPa", False), ("mm", "m", False), ("C", "K", False)],
)  # fmt: skip
def test_units_may_differ_only_in_spelling(expected_unit, unit, is_same):
    table = read_table({f"load [{unit}]": [1.0]}, ["load"])
    table_with_unit_in_name = read_table({f"load [{unit}]": [1.0]}, [f"load [{expected_unit}]"])
    if is_same:
        assert table.merge_units({"load": expected_unit}, ["load"]) == {"load": expected_unit}
        assert table_with_unit_in_name.read_numbers([f"load [{expected_unit}]"]).tolist() == [[1]]
        return
    with pytest.raises(CampaignError, match=f"'load' is in {unit}, but .* in {expected_unit}"):
        table.merge_units({"load": expected_unit}, ["load"])
    with pytest.raises(CampaignError, match=f"is in {unit}, but .* in {expected_unit}"):
        table_with_unit_in_name.read_numbers([f"load [{expected_unit}]"])


@pytest.mark.parametrize("header", ["y [m],y_sd [mm]", "y,y_sd (%)", "value [nb],sd [rel]"])
def test_standard_error_in_another_unit_is_rejected(write_file, header):
    table = read_table(write_file(f"{header}\n1,2\n"))
    with pytest.raises(CampaignError, match="Give it in the unit of"):
        table.read_numbers(table.columns)


def test_text_resembling_a_unit_is_not_split(write_file):
    table = read_table(write_file("y[0],load (old),load,length/d\n1,2,3,4\n"), ["y", *NAMES])
    assert table.columns == ("y[0]", "load (old)", "load", "length/d")
    assert "'length/d' is not used" in table.describe_near_matches(NAMES)[0]
    assert read_table(write_file("grade\nA\nK\n"), ["grade"]).read_strings("grade") == ["A", "K"]
    with pytest.raises(CampaignError, match=r"Row 3 .*'load \[kN\]' is not a number"):
        read_table(write_file("load [N]\n1\nload [kN]\n2\n"), ["load"]).read_numbers(["load"])


@pytest.mark.parametrize(
    "text",
    [
        "Runs of the beam, as of today\nExported,2024\n\nlength [m],vdb(out),TASK\n1,2,a\n3,4,b\n",
        "length;vdb(out);task\nm;dB;\n1,0;2,0;a\n3,0;4,0;b\n",
        "# length vdb(out) task\n1 2 a\n# a remark\n3 4 b\n",
    ],
)
def test_header_is_found_without_expected_names(write_file, text):
    table = read_table(write_file(text))
    assert table.columns == ("length", "vdb(out)", "task")
    assert table.read_numbers(table.columns[:2]).tolist() == [[1, 2], [3, 4]]


def parse_seconds(cell, heading="seconds"):
    table = read_table({heading: [cell]}, ["seconds"])
    return table.read_numbers(["seconds"], durations=["seconds"]).item()


@pytest.mark.parametrize(
    "cell",
    [751, "751", "00:12:31", "0:12:31.0", "0-00:12:31", "12:31.000", "12m31s", "12 min, 31 s",
     "751 second(s)", "PT12M31S", "751000ms", datetime.time(0, 12, 31),
     datetime.timedelta(seconds=751), pd.Timedelta(seconds=751)],
)  # fmt: skip
def test_common_duration_formats_are_parsed(cell):
    assert parse_seconds(cell) == pytest.approx(751)


def test_durations_include_days_and_heading_unit():
    for cell in ("1-02:00:05", "26:00:05", "1 day, 2:00:05", "1d 2h 5s", "P1DT2H5S"):
        assert parse_seconds(cell) == 93605
    assert parse_seconds(2.0, "seconds [min]") == parse_seconds("2", "Seconds (min)") == 120


@pytest.mark.parametrize(
    ("cell", "heading", "message"),
    [
        ("12:31", "seconds", "Row 0 .*'12:31' could be .* 12:31:00 or as 00:12:31"),
        ("1-02:00", "seconds", "could be hours and minutes"),
        ("00:61:00", "seconds", "not a number"),
        ("3 kg", "seconds", "not a number"),
        ("3", "seconds [core-h]", "not a unit of time"),
    ],
)
def test_ambiguous_or_invalid_duration_is_rejected(cell, heading, message):
    with pytest.raises(CampaignError, match=message):
        parse_seconds(cell, heading)


def test_scheduler_states_are_parsed():
    words = {
        "succeeded": ["COMPLETED", "CD", "DONE", "ok"],
        "failed": ["CANCELLED by 1001", "CANCELLED+", "OUT_OF_ME+", "NODE_FAIL", "TO", "EXIT"],
        "waiting": ["PENDING", "COMPLETING", "REQUEUED", "R", "PEND"],
    }
    for state, cells in words.items():
        for heading in ("status", "State"):
            statuses = read_table({heading: cells}, ["status"]).read_statuses()
            assert statuses == [(state, cell) for cell in cells]
    assert read_table({"state": ["solid"]}, ["status"]).read_statuses() == [(None, "")]
    for ambiguous in ("F", "COMPLET+"):
        with pytest.raises(CampaignError, match="has one meaning"):
            read_table({"status": [ambiguous]}, ["status"]).read_statuses()


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.data(), st.sampled_from(["%.3f", "%.6e", "%r"]), st.sampled_from(["", "\n"]))
def test_truncated_file_never_gives_wrong_number(tmp_path_factory, data, number_format, ending):
    values = [[1 + row / 7, 717.816 + row / 3] for row in range(4)]
    lines = [",".join([*(number_format % value for value in row), "", ""]) for row in values]
    text = "\n".join(["length,load,status,seconds", *lines])
    end = data.draw(st.integers(len(text) - len(lines[-1]), len(text)))
    path = tmp_path_factory.getbasetemp() / "cut.csv"
    path.write_text(text[:end] + ending)
    table = read_table(path, [*NAMES, "status", "seconds"])
    for parsed, row in zip(table.read_numbers(NAMES), values, strict=False):
        assert all(
            np.isnan(a) or a == float(number_format % b) for a, b in zip(parsed, row, strict=True)
        )
    assert len(table) >= 3
    assert all("Row 5 of" in warning for warning in table.warnings)


@pytest.mark.parametrize(
    ("rows", "row_count", "warning"),
    [
        ("1,1399.6\n2,71", 1, "Row 3 .* cut short: it ends in '71'. It is left out"),
        ("1,1.5e-05\n2,2.5e-05\n3,3.5e-0", 2, "Row 4 .* cut short"),
        ("1,1.5e-05\n2,2.5e-05\n3,3.5", 2, "Row 4 .* cut short"),
        ("1,1445.856\n2,0.25", 2, None),
        ("1,0.25\n2,0.31\n3,0.3", 3, None),
        ("1,0.0012345\n2,0.0", 1, "Row 3 .* cut short"),
        ("2,71", 1, None),
        ("1,1399.6\n2,717.816", 2, None),
        ("1,1399.6\n2,71\n", 2, None),
    ],
)
def test_unterminated_last_value_is_compared_with_its_column(write_file, rows, row_count, warning):
    table = read_table(write_file(f"length,load\n{rows}"), NAMES)
    assert len(table) == row_count
    assert pd.Series(table.warnings, dtype=str).str.contains(warning or "").sum() == bool(warning)


@pytest.mark.parametrize(
    "rows", ["1,1399.6\n2,717.", "1,2.5\n2,717.816\n3,1399.61\n4,71", "1,7.25\n" * 8 + "2,7"]
)
def test_possibly_truncated_last_value_is_rejected(write_file, rows):
    with pytest.raises(CampaignError, match=r"may be cut short.*end it with a line break"):
        read_table(write_file(f"length,load\n{rows}"), NAMES)
    assert len(read_table(write_file(f"length,load\n{rows}\n"), NAMES)) == rows.count("\n") + 1


def test_rows_without_trailing_empty_cells_are_kept(write_file):
    table = read_table(
        write_file("length,load,status\n1,2\n3,4\n5,,failed\n6,,\n"), [*NAMES, "status"]
    )
    assert (len(table), table.warnings) == (4, [])


@pytest.mark.parametrize(
    ("last", "row_count"), [("Total,4,6.5", 2), ("mean,2,", 2), ("total,5,7", 3)]
)
def test_totals_row_is_dropped_only_if_it_matches(write_file, last, row_count):
    table = read_table(write_file(f"name,length,load\na,1,2.5\nb,3,4\n{last}\n"), NAMES)
    assert len(table) == row_count
    assert ("is left out" if row_count == 2 else "It is kept") in table.warnings[0]


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_numbers_are_read_as_stored(tmp_path):
    rows = [
        ["Beam runs"],
        [],
        [None, "Length [m]", "load", "seconds"],
        [None, 1.234, "1.000,5", datetime.timedelta(hours=26)],
        [None, 1 / 3, "#DIV/0!", datetime.time(0, 12, 31)],
    ]
    path = write_workbook(tmp_path / "book.xlsx", notes=[["load"], ["is in N"]], runs=rows)
    table = read_table(path, [*NAMES, "seconds"])
    values = table.read_numbers([*NAMES, "seconds"], durations=["seconds"])
    np.testing.assert_allclose(values, [[1.234, 1000.5, 93600], [1 / 3, np.nan, 751]], rtol=1e-15)
    assert table.describe_row(1) == f"Row 5 of {path} (sheet 'runs')"
    assert "#DIV/0!" in table.warnings[0]


def test_ambiguous_sheet_must_be_named(tmp_path):
    path = write_workbook(tmp_path / "book.xlsx", old=[NAMES, [1, 2]], new=[NAMES, [3, 4]])
    with pytest.raises(CampaignError, match=r"'old', 'new'. Name the one .*book.xlsx#old"):
        read_table(path, NAMES)
    assert read_table(f"{path}#new", NAMES).read_numbers(NAMES).tolist() == [[3, 4]]
    with pytest.raises(CampaignError, match="no sheet 'newer'"):
        read_table(f"{path}#newer", NAMES)


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet"])
def test_concatenated_parts_equal_whole_table(write_file, monkeypatch, kind):
    for module in (parsing, parquet):
        monkeypatch.setattr(module, "PART_CELLS", 30)
    frame = pd.DataFrame(np.random.default_rng(0).random((95, 2)), columns=NAMES)
    frame = frame.assign(note="a").rename_axis("index")
    text = frame.to_csv().encode()
    content = {"csv": text, "csv.gz": gzip.compress(text), "parquet": frame.to_parquet()}[kind]
    path, names = write_file(content, f"table.{kind}"), ["index", *NAMES]
    tables, fractions = zip(*read_parts(path, names), strict=True)
    assert len(tables) > 5
    assert (list(fractions), fractions[-1]) == (sorted(fractions), 1)
    expected = frame.reset_index()[names].to_numpy()
    np.testing.assert_array_equal(
        np.vstack([table.read_numbers(names) for table in tables]), expected
    )
    np.testing.assert_array_equal(read_table(path, names).read_numbers(names), expected)


def test_decimal_mark_cannot_change_between_parts(write_file, monkeypatch):
    monkeypatch.setattr(parsing, "PART_CELLS", 2)
    path = write_file("length\tload\n1.234\t2\n1.000,5\t2\n")
    with pytest.raises(CampaignError, match=r"'1\.234' has two readings"):
        [table.read_numbers(NAMES) for table, _ in read_parts(path, NAMES)]


def test_fit_rejects_tables_with_conflicting_units():
    tables = [{"x": [1, 2], "y [m]": [1, 2]}, {"x": [3, 4], "y [mm]": [3000, 4000]}]
    with pytest.raises(CampaignError, match="'y' is in mm, but so far it has been in m"):
        Surrogate.fit(tables, outputs=["y"])


def test_tasks_and_labels_are_case_insensitive():
    metals = ["steel", "brass", "Steel", "BRASS"]
    runs = {"task": ["Fine", "fine"] * 2, "metal": metals, "y": [1, 2, 3, 4]}
    simulator, _ = infer_simulator(runs, None, ["y"], None)
    assert (simulator.tasks, set(simulator.inputs.labels["metal"])) == (("Fine",), set(metals[:2]))
