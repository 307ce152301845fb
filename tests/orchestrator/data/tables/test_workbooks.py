"""Formulas and merged cells, in workbooks that the real libraries wrote."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from redouble import CampaignError, ExternalSimulator
from redouble.orchestrator.data.tables.reading import read_table
from redouble.orchestrator.data.tables.workbook import UNCALCULATED
from support.campaigns import create_local_campaign

NAMES = ["a", "y"]
FORMULA_ERROR = (
    "Row 4 .*'y' is a formula whose stored result is missing or may be stale. Open the workbook"
)


def write_formulas(path, results=(0, 0, 0), *, mode="auto", as_array=False):
    """Write a workbook whose table starts at C3, on the second sheet."""
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        book.add_worksheet("empty")
        sheet = book.add_worksheet("runs")
        sheet.write_row("C3", NAMES)
        sheet.write_column("C4", [1, 2, 3])
        if as_array:
            sheet.write_array_formula("D4:D6", "{=2*C4:C6}", None, results[0])
        for row, result in enumerate(() if as_array else results, start=4):
            sheet.write_formula(f"D{row}", f"=2*C{row}", None, result)
    return path


def clear_stale_flag(path, sheet_settings=b""):
    """Remove the workbook's stale flag, as a spreadsheet program does on saving."""
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            cleared = content.replace(b' fullCalcOnLoad="1"', b"")
            new.writestr(name, cleared.replace(b"</sheetData>", b"</sheetData>" + sheet_settings))
    return path


@pytest.mark.parametrize("options", [{}, {"mode": "manual"}, {"as_array": True}])
def test_placeholder_zeros_of_formulas_are_rejected(tmp_path, options):
    table = read_table(write_formulas(tmp_path / "book.xlsx", **options), NAMES)
    assert table.read_numbers(["a"]).ravel().tolist() == [1, 2, 3]
    with pytest.raises(CampaignError, match=FORMULA_ERROR):
        table.read_numbers(NAMES)


def test_every_cell_of_array_formula_is_uncalculated(tmp_path):
    table = read_table(write_formulas(tmp_path / "book.xlsx", [2], as_array=True), NAMES)
    assert table.frame["y"].tolist() == [UNCALCULATED] * 3


def test_formula_without_value_is_rejected(tmp_path):
    book = openpyxl.Workbook()
    for row in ([], [], NAMES, [1, "=2*A4"]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(CampaignError, match=FORMULA_ERROR):
        read_table(clear_stale_flag(tmp_path / "book.xlsx"), NAMES).read_numbers(NAMES)


def test_stored_results_are_read(tmp_path):
    table = read_table(clear_stale_flag(write_formulas(tmp_path / "book.xlsx", (2, 0, 6))), NAMES)
    assert (table.read_numbers(["y"]).ravel().tolist(), table.warnings) == ([2, 0, 6], [])


@pytest.mark.parametrize(
    ("results", "stale_flag"), [((7, 8, 9), "workbook"), ((7, 8, 9), "sheet"), ((0, 0, 0), None)]
)
def test_stale_results_are_rejected_only_in_columns_that_are_read(tmp_path, results, stale_flag):
    path = write_formulas(tmp_path / "book.xlsx", results)
    if stale_flag != "workbook":
        clear_stale_flag(path, b'<sheetCalcPr fullCalcOnLoad="1"/>' if stale_flag else b"")
    table = read_table(path, NAMES)
    assert (table.read_numbers(["a"]).ravel().tolist(), table.warnings) == ([1, 2, 3], [])
    with pytest.raises(CampaignError, match=FORMULA_ERROR):
        table.read_numbers(NAMES)


def test_tell_rejects_formulas_and_expands_merged_failure(tmp_path):
    simulator = ExternalSimulator(inputs={"a": (0, 1)}, outputs=["y"])
    campaign = create_local_campaign(simulator, tmp_path / "c", initial_samples=8)
    batch = campaign.ask()[:5]
    path = tmp_path / "batch.xlsx"
    batch.assign(y=[f"=1+C{row}" for row in range(2, 7)]).to_excel(
        path, index=False, engine="xlsxwriter"
    )
    with pytest.raises(CampaignError, match=r"(?s)Row 2 .* is a formula.*Nothing was recorded"):
        campaign.tell(path)
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        batch.assign(y=1 + batch["a"]).to_excel(writer, index=False)
        writer.sheets["Sheet1"].merge_range("E3:E5", "failed")
    receipt = campaign.tell(path)
    assert (receipt.recorded, receipt.failed) == (5, 3)


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_merged_pandas_index_fills_all_its_rows(tmp_path, engine):
    index = pd.MultiIndex.from_product([["ribs", "foam"], [1, 2], [3, 4]], names=["core", "a", "b"])
    frame = pd.DataFrame({"y": np.arange(8.0)}, index)
    frame.to_excel(tmp_path / "book.xlsx", engine=engine, startrow=1, startcol=2)
    table = read_table(tmp_path / "book.xlsx")
    assert table.frame.to_numpy().tolist() == frame.reset_index().to_numpy().tolist()


def test_merged_titles_headings_and_text_are_expanded(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:C1", "y")
        sheet.merge_range("A2:A3", "a")
        for row, cells in enumerate([["y", "z"], ["mm", "N"], [2, 3]], start=2):
            sheet.write_row(f"B{row}", cells)
        sheet.write_column("A4", [1, 4])
        sheet.merge_range("B5:C5", "failed")
    table = read_table(tmp_path / "book.xlsx", ["a", "y", "z"])
    assert table.frame.to_numpy().tolist() == [[1, 2, 3], [4, "failed", "failed"]]
    assert table.units == {"y": "mm", "z": "N"}


def test_ods_merged_cells_and_formulas_are_read(tmp_path):
    def format_cell(text, attributes=""):
        kind = "string" if isinstance(text, str) else f'float" office:value="{text}'
        start = f'<table:table-cell office:value-type="{kind}" {attributes}>'
        return f"{start}<text:p>{text}</text:p></table:table-cell>"

    rows = [
        format_cell("a") + format_cell("y"),
        format_cell(7, 'table:number-rows-spanned="3"')
        + format_cell(1),  # too long, as pandas writes it
        '<table:covered-table-cell/><table:table-cell table:formula="of:=2*[.A2]"/>',
        format_cell(8) + format_cell(2),
    ]
    namespaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f"<office:document-content {namespaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="runs">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    table = read_table(tmp_path / "book.ods", NAMES)
    assert table.read_numbers(["a"]).ravel().tolist() == [7, 7, 8]
    with pytest.raises(CampaignError, match=r"Row 3 .* is a formula"):
        table.read_numbers(["y"])
