"""Files as spreadsheets and scripts save them."""

import numpy as np
import pandas as pd
import pytest

from redouble import CampaignError
from redouble.orchestrator.data.tables import reading
from redouble.orchestrator.data.tables.reading import read_table

NAMES = ["länge", "load"]
PLAIN_CSV = "länge,load\n1.5,-12345.5\n0.25,2e-05\n"
VALUES = [[1.5, -12345.5], [0.25, 2e-5]]


def parse_file(tmp_path, content, names=NAMES):
    path = tmp_path / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, names).read_numbers(names)


EQUIVALENT_FILES = {
    "clean": PLAIN_CSV,
    "bom": PLAIN_CSV.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN_CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows code page": PLAIN_CSV.encode("cp1252"),
    "utf-16 without a byte-order mark": PLAIN_CSV.encode("utf-16-le"),
    "no units": PLAIN_CSV.replace("load\n", "load\n-,-\n"),
    "pasted with a fence": f"```csv\n{PLAIN_CSV}```\n",
    "old mac": PLAIN_CSV.replace("\n", "\r"),
    "decimal commas": PLAIN_CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'länge,load\n"1,5","-12345,5"\n"0,25","2,000E-05"',
    "thousands points": "länge;load\n1,500;-12.345,5\n0,25;2E-05",
    "thousands commas": 'länge,load\n1.500,"-12,345.5"\n.25,2E-05',
    "thousands spaces": "länge;load\n1,5;\u221212\u00a0345,5\n0,25;0,00002",
    "marks differ by column": "länge;load\n1.5;-12345,5\n0.25;0,00002",
    "fortran": "länge,load\n1.5D+00,-1.23455d4\n2.5D-01,2.0D-05",
    "title": "Results by load and länge\nExported,2024\n\n" + PLAIN_CSV,
    "sep line": "sep=;\n" + PLAIN_CSV.replace(",", ";"),
    "empty rows": PLAIN_CSV.replace("5\n0", "5\n\n,\n  \n0") + ",,\n",
    "case and spaces": " LA\u0308NGE , Load \n 1.5, -12345.5\n0.25 ,2e-5",
    "reordered, with extras": 'note,load,,länge\n"a,\nb",-12345.5,,1.5\n,2e-5,,0.25,',
    "joined files": "länge,load\n1.5,-12345.5\nlänge,load\n0.25,2e-5\n",
    "numpy": "# länge load\n1.5  -12345.5\n 0.25 2e-5\n",
}


@pytest.mark.parametrize("content", EQUIVALENT_FILES.values(), ids=EQUIVALENT_FILES)
def test_file_variants_give_the_same_values(tmp_path, content):
    assert parse_file(tmp_path, content).tolist() == VALUES


EXPECTED_ERRORS = {
    "": "is empty",
    "1,2\n3,4": "no header row.*länge, load",
    "länge,lod\n1,2": "no column 'load'.*'lod'",
    "länge,load,LÄNGE ,Load,load\n1,2,3,4,5": "columns 2 and 5 are both 'load'",
    "Title\n\nlänge,load\n1,2\n\nm,kN": r"Row 6 of .*'länge', 'm' is not a number",
    "länge,load\n1,#DIV/0!": "Row 2 .*'load', '#DIV/0!' is not a number",
    "länge,load\n1,10²": "'10²' is not a number",
    "länge,load\n1,1_0": "'1_0' is not a number",
    "länge,load\n1,5%": "'5%' is not a number",
    "länge,load\n1,5,2,5": "Row 2 .* has 4 cells, and the header has 2",
    'länge,load\n1,2\n"3,4\n5,6': "Row 3 .*stray quote",
    'länge,load\n1.5,"1,234"': "Row 2 .*could be 1.234 or 1234",
    "länge;load\n1,5;1.234": "Row 2 .*could be 1.234 or 1234",
    "länge;load\n1.5;1,234": "Row 2 .*could be 1.234 or 1234",
    "PK\3\4\0\0 and more of an archive": "not a text file",
}


@pytest.mark.parametrize("content", EXPECTED_ERRORS)
def test_invalid_file_error_gives_row_and_cause(tmp_path, content):
    with pytest.raises(CampaignError, match=EXPECTED_ERRORS[content]):
        parse_file(tmp_path, content)


def test_other_cells_resolve_ambiguous_number(tmp_path):
    assert parse_file(tmp_path, "länge;load\n1,234;12,5").tolist() == [[1.234, 12.5]]
    assert parse_file(tmp_path, "länge;load\n1,234;12").tolist() == [[1.234, 12]]
    assert parse_file(tmp_path, "länge;load\n1.234;12.5").tolist() == [[1.234, 12.5]]
    assert parse_file(tmp_path, "länge;load\n1.234;1.000,5").tolist() == [[1234, 1000.5]]


def test_single_column_may_have_either_decimal_mark(tmp_path):
    assert parse_file(tmp_path, "x\n1,5\n2,25", ["x"]).tolist() == [[1.5], [2.25]]
    assert parse_file(tmp_path, "Values of x\nx\n1.500", ["x"]).tolist() == [[1.5]]


def test_names_differing_only_in_case_are_distinct(tmp_path):
    assert parse_file(tmp_path, "t,T\n1,2", ["T", "t"]).tolist() == [[2, 1]]
    with pytest.raises(CampaignError, match="both 'T'"):
        parse_file(tmp_path, "T,T\n1,2", ["T", "t"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_only_guessed_encoding_gives_warning(tmp_path, encoding):
    (tmp_path / "points.csv").write_text(PLAIN_CSV, encoding)
    assert bool(read_table(tmp_path / "points.csv", NAMES).warnings) == (encoding == "cp1252")


def test_encoding_is_detected_from_whole_file(tmp_path):
    text = "load,metal\n" + "1,steel\n" * 50_000 + "2,bronzé\n"
    for encoding in ("utf-8", "cp1252"):
        (tmp_path / "runs.csv").write_text(text, encoding)
        table = read_table(tmp_path / "runs.csv", ["load", "metal"])
        assert table.match_labels("metal", ["steel", "bronzé"])[-1] == 1


def test_mixed_encodings_are_read_as_windows_1252(tmp_path):
    mixed = PLAIN_CSV.encode() + b"# 20 \xb0C\n"
    assert parse_file(tmp_path, mixed, ["load"]).tolist() == [row[1:] for row in VALUES]
    with pytest.raises(CampaignError, match=r"no column 'länge'.*'lÃ¤nge'"):
        parse_file(tmp_path, mixed)


def test_blanks_are_nan(tmp_path):
    assert np.isnan(parse_file(tmp_path, "länge,load\nNA,#N/A\nn/a")).all()


def test_label_reformatted_as_number_is_matched():
    table = read_table({"task": ["1", "0,5", "FINE", None]}, ["task"])
    assert table.match_labels("task", ["0.50", "1.0", "fine"]) == [1, 0, 2, None]


def test_frames_records_and_parquet_give_the_same_values(tmp_path):
    frame = pd.DataFrame(VALUES, columns=NAMES)
    frame.to_parquet(tmp_path / "points.parquet")
    sources = [frame.set_index("load"), frame.to_dict("records"), tmp_path / "points.parquet"]
    for source in sources:
        assert read_table(source, NAMES).read_numbers(NAMES).tolist() == VALUES
    for one_row in (frame.iloc[0], dict(frame.iloc[0])):
        assert read_table(one_row, NAMES).read_numbers(NAMES).tolist() == VALUES[:1]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.csv", "No such file"),
        ("absent.parquet", "No such file"),
        ("absent.xlsx", "No such file"),
        ("text.xlsx", "as a workbook"),
        ("text.parquet", "as Parquet"),
        ("large.csv", "over 512 MiB"),
    ],
)
def test_unreadable_file_error_gives_cause(tmp_path, name, message):
    (tmp_path / "text.parquet").write_text(PLAIN_CSV)
    (tmp_path / "text.xlsx").write_text(PLAIN_CSV)
    with (tmp_path / "large.csv").open("wb") as sparse:
        sparse.truncate(reading.MAX_FILE_BYTES + 1)
    with pytest.raises(CampaignError, match=message):
        read_table(tmp_path / name, NAMES)
