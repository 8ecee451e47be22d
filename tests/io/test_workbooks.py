"""A workbook reads as its CSV would, and what its CSV could not show is never a surprise."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import bonejax as bj
from bonejax.io.tables import sheets, worksheets
from bonejax.io.tables.points import read_points
from bonejax.io.tables.shown import Percentage, is_merged_copy
from bonejax.io.tables.sources import read_sheet

TABLE = [["time", "CTX"], [0, 1], [7, 0.5]]
SHEET_XML = "xl/worksheets/sheet1.xml"
# The <calcPr> of each program's workbooks.
XLSXWRITER = '<calcPr calcId="124519" fullCalcOnLoad="1"/>'
XLSXWRITER_MANUAL = '<calcPr calcId="124519" calcMode="manual" calcOnSave="0"/>'
EXCEL = '<calcPr calcId="191029"/>'
LIBREOFFICE = '<calcPr iterateCount="100" refMode="A1" iterate="false" iterateDelta="0.0001"/>'


def book_of(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merged_cells.add(cells)  # merge_cells would make an object for every cell
    return book


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("workbooks") / "data.xlsx"

    def save(book, *edits, extra_part=None):
        """Each edit is a part of the file, a pattern in its XML and what to put there."""
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        for part, pattern, replacement in edits:
            parts[part], count = re.subn(pattern, replacement, parts[part])
            assert count
        with zipfile.ZipFile(path, "w") as archive:
            for name, xml in (parts | (extra_part or {})).items():
                archive.writestr(name, xml)
        return path

    return save


def cells_of(source):
    return read_sheet(source, lambda row: "time" in row, "a time.")


def values(path, **options):
    return bj.read_measurements(path, **options)["value"].tolist()


# Formulas


def with_formula(save, cell, settings, **options):
    return save(
        book_of(TABLE),
        (SHEET_XML, r'<c r="B3".*?</c>', cell),
        ("xl/workbook.xml", r"<calcPr[^>]*>", settings),
        **options,
    )


@pytest.mark.parametrize(
    ("stored", "settings"),
    [
        ("<f>B2/2</f><v>0</v>", XLSXWRITER),
        ("<f>B2/2</f><v>0</v>", XLSXWRITER_MANUAL),
        ("<f>B2/2</f><v></v>", XLSXWRITER),
        ("<f>B2/2</f>", EXCEL),
        ('<f t="shared" si="0"/>', EXCEL),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(save, stored, settings):
    path = with_formula(save, f'<c r="B3">{stored}</c>', settings)
    with pytest.raises(bj.InputError, match=r"row 3, column 'CTX': '=.*recalculate it"):
        bj.read_measurements(path)


@pytest.mark.parametrize(
    ("stored", "settings", "value"),
    [
        ("<f>B2-1</f><v>0</v>", EXCEL, 0),
        ("<f>B2-1</f><v>0</v>", LIBREOFFICE, 0),
        ("<f>B2-1</f><v>0</v>", "", 0),
        ("<f>B2/2</f><v>0.5</v>", XLSXWRITER, 0.5),
        ("<v>0</v>", XLSXWRITER, 0),
    ],
)
def test_a_true_value_is_read(save, stored, settings, value):
    assert values(with_formula(save, f'<c r="B3">{stored}</c>', settings)) == [1, value]


def test_a_zero_that_excel_calculated_is_read_even_if_it_will_be_calculated_again(save):
    chain = {"xl/calcChain.xml": '<calcChain><c r="B3" i="1"/></calcChain>'}
    path = with_formula(save, '<c r="B3"><f>B2-1</f><v>0</v></c>', XLSXWRITER, extra_part=chain)
    assert values(path) == [1, 0]


def test_a_formula_that_gave_empty_text_is_missing(save):
    assert values(with_formula(save, '<c r="B3" t="str"><f>""</f><v></v></c>', EXCEL)) == [1]


def test_the_zeros_that_pad_an_array_formula_are_refused(save):
    book = book_of([["time", "a", "b"], [0, 5, 0], [7, 0, 0]])
    formula = '<c r="B2"><f t="array" ref="B2:C3">A2:A3*2</f><v>0</v></c>'
    path = save(book, (SHEET_XML, r'<c r="B2".*?</c>', formula))
    with pytest.raises(bj.InputError, match=r"row 2, column 'b': '=A2:A3\*2'"):
        bj.read_measurements(path, ignore="a")


# Hidden cells and sheets


def test_hidden_rows_and_columns_are_read_and_reported(save):
    book = book_of([["Trial"], ["time", "CTX", "BMD"], [0, 1, 4], [7, 2, 5], [14, 3, 6]])
    for row in (1, 4, 5, 9):
        book.active.row_dimensions[row].hidden = True
    book.active.column_dimensions.group("C", "Z", hidden=True)
    frame = bj.read_measurements(save(book))
    assert frame["value"].tolist() == [1, 2, 3, 4, 5, 6]
    assert frame.attrs["left_out"] == [
        "read rows that are hidden or filtered out, like any others (2): 4, 5",
        "read columns that are hidden, like any others (1): 'BMD'",
    ]


def test_a_hidden_point_of_a_sweep_is_reported(save, caplog):
    book = book_of([["nu"], [0.3], [0.4]])
    book.active.row_dimensions[3].hidden = True
    assert read_points(save(book), bj.Scenario(bj.Buenzli2012()))["nu"].tolist() == [0.3, 0.4]
    assert "hidden or filtered out, like any others (1): 3" in caplog.text


def with_hidden_sheet(visible, hidden, state="hidden"):
    book = book_of(visible)
    old = book.create_sheet("old")
    for row in hidden:
        old.append(row)
    old.sheet_state = state
    return book


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(save, state):
    path = save(with_hidden_sheet(TABLE, [["time", "CTX"], [0, 9]], state))
    frame = bj.read_measurements(path)
    assert frame["value"].tolist() == [1, 0.5]
    assert frame.attrs["left_out"] == ["left out hidden sheets (1): 'old'"]
    assert values(path, sheet="old") == [9]


def test_a_hidden_sheet_without_a_table_is_not_reported(save):
    path = save(with_hidden_sheet(TABLE, [["Placebo"], ["Treated"]]))
    assert bj.read_measurements(path).attrs["left_out"] == []


def test_a_hidden_sheet_does_not_stand_in_for_a_visible_one_with_other_headers(save):
    path = save(with_hidden_sheet([["Zeit", "CTX"], [0, 3]], TABLE))
    with pytest.raises(bj.InputError, match=r"hidden sheet: 'old'.*sheet option.*columns option"):
        bj.read_measurements(path)
    assert values(path, columns={"Zeit": "time"}) == [3]


# Merged cells


def test_a_merged_cell_reaches_every_row(save):
    rows = [
        ["condition", "observable", "time", "value", "sigma"],
        ["placebo", "CTX", 0, 1, 0.1],
        [None, None, None, 2, None],
        [None, None, 7, 3, None],
        ["treated", None, None, 4, None],
    ]
    path = save(book_of(rows, ["A2:A4", "B2:B5", "C2:C3", "C4:C5", "E2:E4"]))
    frame = bj.read_measurements(path)
    assert frame.fillna(-1).values.tolist() == [
        [0, "CTX", 1, 0.1, "placebo"],
        [0, "CTX", 2, 0.1, "placebo"],
        [7, "CTX", 3, 0.1, "placebo"],
        [7, "CTX", 4, -1, "treated"],
    ]


@pytest.mark.parametrize("measured", [3, 3.0, "3"])
def test_a_merged_value_counts_once(save, measured):
    rows = [["time", "CTX", "BMD"], [0, 1, measured], [None, 2, None]]
    assert values(save(book_of(rows, ["A2:A3", "C2:C3"]))) == [1, 2, 3]


def test_a_merged_title_makes_no_data(save):
    rows = [[2024, None, "Trial"], [], [], *TABLE]
    frame = bj.read_measurements(save(book_of(rows, ["A1:B3", "C1:F2"])))
    assert (frame.index.tolist(), frame.attrs["left_out"]) == ([5, 6], [])


def test_a_cell_merged_sideways_stays_in_its_first_column(save):
    sheet = cells_of(save(book_of([["time", "CTX"], [0, 1, 2, 3]], ["B1:D1"])))
    assert sheet.header == ["time", "CTX", "", ""]


def test_a_huge_merge_makes_no_rows(save):
    book = book_of([["time", "CTX", "sigma"], [0, 1, 0.1], [7, 2]], ["C2:C3"])
    frame = bj.read_measurements(save(book, (SHEET_XML, 'ref="C2:C3"', 'ref="C2:XFD1048576"')))
    assert (frame["sigma"].tolist(), frame.attrs["left_out"]) == ([0.1, 0.1], [])


# Percentages, dates and text


@pytest.mark.parametrize(
    ("number_format", "is_percentage"),
    [("0%", True), ("+0.0%;-0.0%", True), ('0.0"%"', False), (r"0\%", False), ("0.00", False)],
)
def test_a_percentage_keeps_its_value_and_is_marked(save, number_format, is_percentage):
    book = book_of([["time", "CTX", "other"], [0, 0.95, 1], [7, None, 1]], ["B2:B3"])
    book.active["B2"].number_format = number_format
    path = save(book)
    first, copy = (row[1] for row in cells_of(path).rows)
    assert isinstance(first, Percentage) is isinstance(copy, Percentage) is is_percentage
    assert (is_merged_copy(first), is_merged_copy(copy), copy) == (False, True, 0.95)
    assert values(path, ignore="other") == [0.95]


@pytest.mark.parametrize("form", ["serial", "1904", "ISO"])
def test_dates(save, form):
    dates = [datetime.date(2024, 2, 1), datetime.datetime(2024, 3, 1, 12)]
    book = book_of([["time", "CTX"], *([date, 1] for date in dates)])
    book.iso_dates = form == "ISO"
    if form == "1904":
        book.epoch = CALENDAR_MAC_1904
    frame = bj.read_measurements(save(book), time_origin="2024-01-31")
    assert frame["time"].tolist() == [1, 30.5]


def test_durations(save):
    path = save(book_of([["time", "CTX"], [datetime.timedelta(hours=36), 1]]))
    assert bj.read_measurements(path)["time"].tolist() == [1.5]


def test_text_in_several_fonts(save):
    name = CellRichText("β-", TextBlock(InlineFont(b=True), "CTX"))
    assert cells_of(save(book_of([["time", name], [0, 1]]))).header == ["time", "β-CTX"]


@pytest.mark.parametrize(
    "edits",
    [
        [(r' r="\w+"', "")],
        [(r"<(/?)(?=\w)", r"<\1x:"), ("xmlns=", "xmlns:x=")],
        [(r"(</c>|</row>|<sheetData>)", "\\1\n  ")],
        [(r'<dimension ref="[^"]*"', '<dimension ref="A1"')],
    ],
    ids=["no addresses", "prefixed tags", "indented", "wrong size"],
)
def test_the_xml_of_other_programs(save, edits):
    path = save(book_of(TABLE), *[(SHEET_XML, *edit) for edit in edits])
    frame = bj.read_measurements(path)
    assert (frame["value"].tolist(), frame.index.tolist()) == ([1, 0.5], [2, 3])


@pytest.mark.parametrize("edit", [("</sheetData>.*", ""), ("</row>", ""), ("<v>7", "<v>x")])
def test_a_damaged_sheet(save, edit):
    with pytest.raises(bj.InputError, match=r"not a whole \.xlsx"):
        bj.read_measurements(save(book_of(TABLE), (SHEET_XML, *edit)))


# As its CSV would


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 99), st.lists(st.sampled_from([None, None, 2, 0.25, "NA"]), max_size=5)
        ),
        min_size=1,
        max_size=4,
    )
)
def test_a_workbook_reads_as_its_csv(save, body):
    rows = [["Trial"], [], ["time", "CTX", None, "BMD"], [0, 1]]
    rows += [[time, *cells] for time, cells in body]
    path = save(book_of(rows))
    csv_path = path.with_suffix(".csv")
    pd.DataFrame(rows).to_csv(csv_path, header=False, index=False)
    frame = bj.read_measurements(path)
    expected = bj.read_measurements(csv_path)
    pd.testing.assert_frame_equal(frame, expected)
    assert frame.attrs["left_out"] == expected.attrs["left_out"]


def test_a_remark_in_the_margin_is_passed_over(save):
    book = book_of(TABLE)
    book.active["E3"] = "haemolysed"
    frame = bj.read_measurements(save(book))
    assert frame["value"].tolist() == [1, 0.5]
    assert frame.attrs["left_out"] == ["left out the column 5; map it or ignore it"]


# Only cells with values count


def test_a_cell_in_the_last_column_widens_no_row(save, monkeypatch):
    monkeypatch.setattr(worksheets, "_BATCH_BYTES", 1000)  # so that there are many batches
    book = book_of([["time", "CTX"], *([day, day / 2] for day in range(500))])
    book.active["XFD1"].number_format = "0.0"
    book.active["XFD2"] = "stray"
    path = save(book)
    frame = bj.read_measurements(path)
    np.testing.assert_array_equal(frame["value"], np.arange(500) / 2)
    assert frame.attrs["left_out"] == ["left out the column 16384; map it or ignore it"]
    assert max(map(len, cells_of(path).rows)) < 20


def test_too_many_cells_are_refused(save, monkeypatch):
    monkeypatch.setattr(worksheets, "_MAX_CELLS", 5)
    with pytest.raises(bj.InputError, match="3 rows and 2 columns, which is over the limit"):
        bj.read_measurements(save(book_of(TABLE)))


@pytest.fixture
def limit_of_ten_rows(monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 10)


@pytest.mark.usefixtures("limit_of_ten_rows")
@pytest.mark.parametrize("footnote", [None, "* fasting"])
def test_formatted_rows_do_not_count(save, footnote):
    book = book_of(TABLE)
    for row in range(4, 300):
        book.active.cell(row, 2).number_format = "0.0"
    book.active["A300"] = footnote
    assert values(save(book)) == [1, 0.5]


@pytest.mark.usefixtures("limit_of_ten_rows")
def test_too_many_rows_are_refused_unparsed(save, monkeypatch):
    monkeypatch.delattr(worksheets.Worksheet, "grid")
    with pytest.raises(bj.InputError, match="limit of 10 rows"):
        bj.read_measurements(save(book_of([*TABLE, *[[1, 1]] * 200])))


@pytest.mark.parametrize("blank", ["\n", ",\r\n"])
def test_blank_lines_do_not_count(tmp_path, blank):
    (tmp_path / "data.csv").write_bytes(f"time,CTX\n0,1\n{blank * 1_100_000}".encode())
    assert values(tmp_path / "data.csv") == [1]


def test_the_empty_rows_of_a_dataframe_do_not_count():
    frame = pd.DataFrame({"time": [0], "CTX": [1]}).reindex(range(1_100_000))
    assert values(frame) == [1]


# A DataFrame's header of several rows


def all_rows(frame):
    """The rows from the first level on, which is taken for the header."""
    sheet = read_sheet(frame, lambda row: "Placebo" in row, "an arm.")
    return [sheet.header, *map(list, sheet.rows)]


def test_each_level_of_the_columns_is_a_row():
    columns = pd.MultiIndex.from_product([["Placebo", "Treated"], ["CTX", "CTX"]])
    frame = pd.DataFrame([[1, 2, 3, 4]], pd.Index([7], name="time"), columns)
    assert all_rows(frame) == [
        ["time", "Placebo", "", "Treated", ""],
        ["", "CTX", "CTX", "CTX", "CTX"],
        [7, 1, 2, 3, 4],
    ]


def test_the_levels_that_pandas_read_are_as_in_their_file(tmp_path):
    (tmp_path / "data.csv").write_text("Days,Placebo,\n,Mean,SD\n7,1,2\n")
    frame = pd.read_csv(tmp_path / "data.csv", header=[0, 1])
    assert all_rows(frame) == [["Days", "Placebo", ""], ["", "Mean", "SD"], [7, 1, 2]]


def test_columns_may_be_named_by_their_tuples():
    frame = pd.DataFrame({("day", ""): [7], ("CTX", "mean"): [2]})
    assert values(frame, columns={("day", ""): "time (days)", ("CTX", "mean"): "CTX"}) == [2]
