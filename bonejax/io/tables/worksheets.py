"""One worksheet's XML, to the rows of cells that it shows.

openpyxl reads the rest of a workbook, but neither of its ways to read a worksheet will do. The
read-only one tells nothing of merged or hidden cells, and gives a formula or its value but not
both. The other makes an object for every cell that is formatted or merged, even if it is empty.
So this is one pass of our own, which keeps only the cells that hold values.

The format is SpreadsheetML, in ECMA-376. A <row> has cells <c>, each with a value <v> or its own
string <is>, and perhaps a formula <f>. Outside the rows are <col> and <mergeCell>.
"""

import datetime
import functools
import itertools
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple
from xml.etree import ElementTree

from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import from_excel, from_ISO8601

from bonejax.errors import InputError
from bonejax.io.tables.sheets import NumberedRow
from bonejax.io.tables.shown import Percentage, Uncalculated, merged_copy

# A longer run of empty columns is cut to this, so that one far cell does not widen every row.
_WIDEST_GAP = 10
# Every row is padded to the same width, at 8 bytes a cell. This allows a million rows of 50 cells.
_MAX_CELLS = 50_000_000
# Rows are parsed in batches of about this size, so that the XML's tree never takes much memory.
_BATCH_BYTES = 2**16

_ROOT = re.compile(rb"<(?P<prefix>(?:\w+:)?)worksheet\b[^>]*>")

NumberFormat = Literal["date", "duration", "percentage"]


class CellContext(NamedTuple):
    """What a workbook holds for the cells of all its sheets.

    Attributes:
        strings: The shared strings, to which a cell refers by an index.
        formats: The number formats that change a number's meaning, by the index of a style.
        epoch: The day from which dates are counted.
        zeros_are_placeholders: Whether a formula's value of 0 means that it was never calculated.
    """

    strings: list[str]
    formats: dict[int, NumberFormat]
    epoch: datetime.datetime
    zeros_are_placeholders: bool


class Grid(NamedTuple):
    """A worksheet's cells, as its CSV would have them, but that merged cells reach downwards.

    Attributes:
        rows: The rows that hold a value, all of one width. They can be gone through only once.
        column_numbers: Each column's number in the worksheet, from 1.
        hidden_rows: The numbers of the rows that are hidden or filtered out.
        hidden_columns: The indices of the columns that are hidden, and hold a value.
    """

    rows: Iterator[NumberedRow]
    column_numbers: tuple[int, ...]
    hidden_rows: set[int]
    hidden_columns: list[int]


class _FilledRow(NamedTuple):
    """The cells of a row that hold values, and the numbers of their columns."""

    number: int
    columns: tuple[int, ...]
    values: tuple[object, ...]
    is_hidden: bool


class _Merge(NamedTuple):
    """The first column of a merged cell, and its last row."""

    column: int
    last_row: int


class Worksheet:
    """A worksheet's XML, in which the rows have been found but not yet parsed.

    Args:
        source: What messages call it.
        xml: Its part of the workbook.
    """

    def __init__(self, source: str, xml: bytes) -> None:
        self.source = source
        self._xml = xml
        root = _ROOT.search(xml)
        if root is None:
            raise ValueError("a sheet is not a worksheet")
        self._prefix = root["prefix"]  # of the namespace, which a few programs put on every tag
        self._root_start = xml[: root.end()]
        self._row_end = self._end_tag(b"row")

        opening = re.compile(rb"<%bsheetData\s*>" % self._prefix).search(xml)
        # The span of the rows. A sheet that has none may have a single tag for both ends.
        self._start = opening.end() if opening else 0
        self._end = xml.rindex(self._end_tag(b"sheetData")) if opening else 0
        # A sheet that is formatted to its bottom has a million empty rows after its last value.
        value_ends = map(self._end_tag, (b"v", b"is", b"f"))
        last_value = max(xml.rfind(tag, self._start, self._end) for tag in value_ends)
        self._filled_end = self._start if last_value < 0 else self._end_of_row(last_value)

    def count_filled_rows(self) -> int:
        """How many rows hold a value, without the slow parse."""
        # The end of a value or a string that is not empty, and then the rest of its row.
        value_to_row_end = rb"(?s)<(?<!><)/%b[vt]>.*?%b" % (self._prefix, self._row_end)
        matches = re.compile(value_to_row_end).finditer(self._xml, self._start, self._filled_end)
        return sum(1 for _ in matches)

    def grid(self, context: CellContext, max_rows: int | None = None) -> Grid:
        """The cells of all the rows that hold a value, or of the first few."""
        rows = list(itertools.islice(self._filled_rows(context), max_rows))
        filled_columns = set().union(*{row.columns for row in rows})
        column_numbers = _with_short_gaps(filled_columns)
        if len(rows) * len(column_numbers) > _MAX_CELLS:
            raise InputError(
                f"{self.source} spreads over {len(rows):,} rows and {len(column_numbers):,} "
                f"columns, which is over the limit of {_MAX_CELLS:,} cells. Keep only the table."
            )

        layout = ElementTree.fromstring(self._xml[: self._start] + self._xml[self._end :])
        hidden_spans = _hidden_column_spans(layout)
        return Grid(
            rows=_padded_rows(rows, column_numbers, _downward_merges(layout)),
            column_numbers=column_numbers,
            hidden_rows={row.number for row in rows if row.is_hidden},
            hidden_columns=[
                index
                for index, number in enumerate(column_numbers)
                if number in filled_columns and any(number in span for span in hidden_spans)
            ],
        )

    def _filled_rows(self, context: CellContext) -> Iterator[_FilledRow]:
        reader = _RowReader(context)
        start = self._start
        while start < self._filled_end:
            end = self._end_of_row(min(start + _BATCH_BYTES, self._filled_end - len(self._row_end)))
            batch = self._root_start + self._xml[start:end] + self._end_tag(b"worksheet")
            rows = map(reader.read, ElementTree.fromstring(batch))
            yield from (row for row in rows if row.values)
            start = end

    def _end_of_row(self, offset: int) -> int:
        return self._xml.index(self._row_end, offset) + len(self._row_end)

    def _end_tag(self, name: bytes) -> bytes:
        return b"</%b%b>" % (self._prefix, name)


# Cells


class _RowReader:
    """Reads a worksheet's rows in their order, since a row need not give its own number."""

    def __init__(self, context: CellContext) -> None:
        self._context = context
        self._number = 0
        # Most rows fill the same columns, so they share one tuple of them.
        self._known_columns: dict[tuple[int, ...], tuple[int, ...]] = {}
        # By column: the last row that an array formula without a value fills, and that formula.
        self._uncalculated_arrays: dict[int, tuple[int, str]] = {}

    def read(self, row: ElementTree.Element) -> _FilledRow:
        self._number = int(float(row.get("r", self._number + 1)))
        values = {}
        column = 0
        for cell in row:
            address = cell.get("r")
            column = _column_number(address.rstrip("0123456789")) if address else column + 1
            value = self._read_cell(cell, column) if len(cell) else ""
            if not isinstance(value, str) or value.strip():
                values[column] = value
        columns = tuple(values)
        columns = self._known_columns.setdefault(columns, columns)
        return _FilledRow(self._number, columns, tuple(values.values()), _is_hidden(row, "ht"))

    def _read_cell(self, cell: ElementTree.Element, column: int) -> object:
        """A cell's value. A formula that has none gives its text, so as not to pass for missing."""
        kind = cell.get("t", "n")
        text = ""
        formula = None
        for part in cell:
            tag = _local_name(part.tag)
            if tag == "v":
                text = part.text or ""
            elif tag == "f":
                formula = part
            elif tag == "is":
                return _inline_string(part)

        # A formula of the kind "str" was calculated, even if it gave empty text.
        is_placeholder = text == "0" and self._context.zeros_are_placeholders
        if kind == "n" and (is_placeholder or not text):
            if formula is not None:
                return self._uncalculated(formula)
            last_row, array_formula = self._uncalculated_arrays.get(column, (0, ""))
            if self._number <= last_row:
                return array_formula
        return self._value(kind, text, int(cell.get("s") or 0)) if text else ""

    def _uncalculated(self, formula: ElementTree.Element) -> str:
        text = Uncalculated(f"={formula.text or ''}")
        # An array formula stands only in the first of the cells that it fills.
        if formula.get("t") == "array":
            first_column, _, last_column, last_row = range_boundaries(formula.attrib["ref"])
            for column in range(first_column, last_column + 1):
                self._uncalculated_arrays[column] = (last_row, text)
        return text

    def _value(self, kind: str, text: str, style: int) -> object:
        if kind == "s":
            return self._context.strings[int(text)]
        if kind == "b":
            return text in ("1", "true")
        if kind == "d":
            return from_ISO8601(text)
        if kind != "n":
            return text  # that a formula gave, or an error such as #DIV/0!

        number = int(text) if text.lstrip("-").isdigit() else float(text)
        number_format = self._context.formats.get(style)
        if number_format is None:
            return number
        if number_format == "percentage":
            return Percentage(number)
        try:
            return from_excel(number, self._context.epoch, timedelta=number_format == "duration")
        except (OverflowError, ValueError):
            return "#VALUE!"  # no date is that far off


_column_number = functools.cache(column_index_from_string)


@functools.cache
def _local_name(tag: str) -> str:
    return tag.rpartition("}")[2]


def _inline_string(element: ElementTree.Element) -> str:
    """A string's text <t>, or that of its runs <r> in several fonts, without phonetic hints."""
    pieces = (
        part.findtext("{*}t") if _local_name(part.tag) == "r" else part.text
        for part in element
        if _local_name(part.tag) in ("t", "r")
    )
    return "".join(filter(None, pieces))


# The layout


def _is_hidden(row_or_column: ElementTree.Element, size: str) -> bool:
    return row_or_column.get("hidden") in ("1", "true") or row_or_column.get(size) == "0"


def _hidden_column_spans(layout: ElementTree.Element) -> list[range]:
    return [
        range(int(span.attrib["min"]), int(span.attrib["max"]) + 1)
        for span in layout.iterfind("{*}cols/{*}col")
        if _is_hidden(span, "width")
    ]


def _downward_merges(layout: ElementTree.Element) -> dict[int, list[_Merge]]:
    """The merged cells that span several rows, by their first."""
    merges: dict[int, list[_Merge]] = {}
    for merged in layout.iterfind("{*}mergeCells/{*}mergeCell"):
        column, first_row, _, last_row = range_boundaries(merged.attrib["ref"])
        if first_row != last_row:
            merges.setdefault(first_row, []).append(_Merge(column, last_row))
    return merges


def _with_short_gaps(filled_columns: set[int]) -> tuple[int, ...]:
    """The numbers of the filled columns, and of the first few empty ones before each."""
    numbers: list[int] = []
    for previous, number in itertools.pairwise([0, *sorted(filled_columns)]):
        numbers += range(previous + 1, number)[:_WIDEST_GAP]
        numbers.append(number)
    return tuple(numbers)


def _padded_rows(
    rows: list[_FilledRow], column_numbers: tuple[int, ...], merges: dict[int, list[_Merge]]
) -> Iterator[NumberedRow]:
    """Rows of one width, in which each merged cell is copied down its first column.

    Only a row that holds a value of its own gets a copy, so a merged title makes no new rows.
    """
    index_of = {number: index for index, number in enumerate(column_numbers)}
    copies: dict[_Merge, object] = {}
    for row in rows:
        cells: list[object] = [""] * len(column_numbers)
        if copies:
            copies = {merge: copy for merge, copy in copies.items() if row.number <= merge.last_row}
            for merge, copy in copies.items():
                cells[index_of[merge.column]] = copy
        for column, value in zip(row.columns, row.values, strict=True):
            cells[index_of[column]] = value
        for merge in merges.get(row.number, ()):
            if merge.column in row.columns:
                copies[merge] = merged_copy(cells[index_of[merge.column]])
        yield row.number, cells
