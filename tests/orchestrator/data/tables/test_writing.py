"""Written tables keep full precision and contain no formulas."""

import csv
import io
import re

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from redouble import CampaignError
from redouble.orchestrator.data.tables.reading import read_table
from redouble.orchestrator.data.tables.writing import (
    encode_csv,
    escape_formulas,
    unescape_formulas,
    write_table,
)

quick_settings = settings(derandomize=True, deadline=None, max_examples=60, database=None)
texts = st.text("=+-@'\" ;,\t\r\na1é(", max_size=8)


@quick_settings
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5))
def test_floats_keep_every_digit(values):
    lines = encode_csv(pd.DataFrame({"x": values})).decode().split()
    assert [float(line) for line in lines[1:]] == values


@settings(quick_settings, max_examples=500)
@given(texts)
def test_unescape_inverts_escape(text):
    assert unescape_formulas(escape_formulas(text)) == text


@quick_settings
@given(texts, st.sampled_from(",;\t"))
@example(';"=', ";")
def test_no_cell_is_a_formula_with_any_separator(text, separator):
    written = encode_csv(pd.DataFrame({"n": [1], text: [text]})).decode()
    for row in csv.reader(io.StringIO(written, newline=""), delimiter=separator):
        for cell in row:
            assert not re.match(r"\s*[=+\-@]", cell) or re.fullmatch(r"[+-][\d,]+", cell)


@pytest.mark.parametrize("suffix", [".csv", ".PARQUET"])
def test_text_survives_the_round_trip(tmp_path, suffix):
    cells = ["=1+1", "'=quoted", "-3.5", "@a;+b", 'say "x", twice', "two\n-lines", "é"]
    path = tmp_path / "new folder" / f"table{suffix}"
    write_table(pd.DataFrame({"=name": cells, "x": 0.1 + 0.2}), path)
    table = read_table(path, ["=name", "x"])
    assert table.read_strings("=name") == cells
    assert set(table.read_numbers(["x"]).flat) == {0.1 + 0.2}


def test_unknown_suffix_is_rejected(tmp_path):
    with pytest.raises(CampaignError, match=r"must end in \.csv or \.parquet"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "journal.log")
    assert not list(tmp_path.iterdir())
