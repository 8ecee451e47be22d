"""Opening a table, whether it is a text file, a workbook or a DataFrame.

Each kind of source is turned into numbered rows of cells, among which `sheets` finds the table.
A file's kind is told by its first bytes, because its extension may be wrong. A workbook is handed
on to `workbooks`.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import pandas as pd

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables.sheets import (
    HEADER_SEARCH_ROWS,
    MAX_ROWS,
    HeaderTest,
    NumberedRow,
    Sheet,
    check_length,
    find_sheet,
    header_width,
    tidy,
)

# This allows 200 bytes for each of a million rows.
_MAX_MEGABYTES = 200

# An .xlsx file is a zip archive. An .xls file, or an .xlsx one with a password, is a Microsoft
# compound file.
_ZIP_SIGNATURE = b"PK\x03\x04"
_COMPOUND_FILE_SIGNATURE = b"\xd0\xcf\x11\xe0"

# In a tie the first wins, so a comma, which may also be a decimal mark, yields to a semicolon.
_DELIMITERS = "\t;,|"
# How much text each delimiter is tried on: a thousand characters for each row that is searched.
_SAMPLE_LENGTH = 1000 * HEADER_SEARCH_ROWS
# A line of nothing but these is blank. A spreadsheet saves an empty row that has a format as ",,,".
_BLANK = _DELIMITERS + " \n"
_FILLED_LINE = re.compile(f'[^{_BLANK}"].*')

# What pandas calls the blank cells of a header of several rows, when it reads one.
_UNNAMED_LEVEL = re.compile(r"Unnamed: \d+_level_\d+")


def read_sheet(
    source: files.PathLike | pd.DataFrame,
    is_header: HeaderTest,
    header_needs: str,
    sheet_name: str | None = None,
    encoding: str | None = None,
) -> Sheet:
    """The one table in a source whose header passes a test.

    Args:
        source: A file or a DataFrame.
        is_header: The test.
        header_needs: What the test asks for, to end the message if no row passes it.
        sheet_name: The worksheet to read, of a workbook. By default, the visible ones are searched.
        encoding: The encoding of a text file. By default, it is detected.
    """
    if isinstance(source, pd.DataFrame):
        name = "The DataFrame"
        sheet = _read_frame(name, source, is_header)
    else:
        name = str(source)
        content = files.read_bytes(source, _MAX_MEGABYTES)
        if content.startswith(_COMPOUND_FILE_SIGNATURE):
            raise InputError(
                f"{name} is an old or a locked workbook. Save it as plain .xlsx or CSV."
            )
        if content.startswith(_ZIP_SIGNATURE):
            from bonejax.io.tables.workbooks import read_workbook  # noqa: PLC0415 - slow to import

            sheet = read_workbook(name, content, is_header, header_needs, sheet_name)
        else:
            sheet = _read_text(name, content, is_header, encoding)

    if sheet is None:
        raise InputError(
            f"{name} has no data: none of its first {HEADER_SEARCH_ROWS} rows is a header with "
            f"{header_needs}"
        )
    _check_row_widths(sheet)
    return sheet


def _check_row_widths(sheet: Sheet) -> None:
    """Refuse a row that is wider than the header, since its cells may be in the wrong columns."""
    width = len(sheet.header)
    for position, cells in enumerate(sheet.rows):
        if len(cells) > width and any(map(tidy, cells[width:])):
            problem = "there are more cells than the header has. Is a comma also the decimal mark?"
            raise sheet.error(position, width, problem)


# DataFrames


def _read_frame(source: str, frame: pd.DataFrame, is_header: HeaderTest) -> Sheet | None:
    if len(frame) > MAX_ROWS:
        check_length(source, int(frame.notna().any(axis="columns").sum()))
    sheet = find_sheet(source, _frame_rows(frame, is_header), is_header)
    if sheet is None and frame.index.dtype.kind == "O" and not any(frame.index.names):
        # Under a title that is narrower than the table, `pd.read_csv` makes the first columns an
        # index, and leaves the header among the rows.
        rows = frame.reset_index(allow_duplicates=True).itertuples(index=False, name=None)
        return find_sheet(source, enumerate([list(frame.columns), *rows], start=-1), is_header)
    return sheet


def _frame_rows(frame: pd.DataFrame, is_header: HeaderTest) -> Iterator[NumberedRow]:
    """A DataFrame's header and rows, numbered by its index if that counts rows, or else from 0."""
    index = frame.index
    # "row" is the index of a table that `read_measurements` returned.
    if index.name in (None, "row") and index.dtype.kind in "iu":
        row_numbers = index.tolist()
    else:
        row_numbers = list(range(len(frame)))
        # Any other index that has a name, such as "time", holds data.
        levels = [name for name in index.names if name is not None and name not in frame.columns]
        if levels:
            frame = frame.reset_index(levels)
    header_rows = [list(frame.columns)]
    # The user's options may name the columns of a MultiIndex by their whole tuples.
    if isinstance(frame.columns, pd.MultiIndex) and not is_header(list(map(tidy, frame.columns))):
        header_rows = _header_rows(frame.columns)
    yield from enumerate(header_rows, start=-len(header_rows))
    yield from zip(row_numbers, frame.itertuples(index=False, name=None), strict=True)


def _header_rows(columns: pd.MultiIndex) -> list[list[object]]:
    """A row for each level. As in a sheet, a title stands only over the first of its columns."""
    rows: list[list[object]] = [[] for _ in range(columns.nlevels)]
    previous: tuple[str, ...] = ()
    for column in columns:
        labels = tuple("" if _UNNAMED_LEVEL.fullmatch(text) else text for text in map(tidy, column))
        for depth, row in enumerate(rows, start=1):
            # A column's own name is its last label, which stays even if its neighbour shares it.
            is_title = any(labels[depth:])
            is_continued = is_title and labels[:depth] == previous[:depth]
            row.append("" if is_continued else labels[depth - 1])
        previous = labels
    return rows


# Text files


def _read_text(
    source: str, content: bytes, is_header: HeaderTest, encoding: str | None
) -> Sheet | None:
    """The table in delimited text, under whichever delimiter gives the widest header."""
    try:
        if encoding:
            content = content.decode(encoding).encode("utf-8")
        text = files.decode(content)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{source} cannot be read as {encoding}: {error}. Try another.") from None
    text = _without_blank_end(text)
    # Counting stops well past the limit, so that a huge file is refused at once.
    filled_lines = itertools.islice(_FILLED_LINE.finditer(text), 2 * MAX_ROWS)
    check_length(source, sum(1 for _ in filled_lines))

    widths = {}
    for delimiter in _DELIMITERS:
        # Not strict, since a wrong delimiter, or the sample's end, leaves quotation marks astray.
        sample = _text_rows(source, text[:_SAMPLE_LENGTH], delimiter, strict=False)
        widths[delimiter] = header_width(sample, is_header)
    delimiter = max(widths, key=lambda delimiter: widths[delimiter])
    if widths[delimiter] == 0:
        return _read_spaced(source, text, is_header)
    sheet = find_sheet(source, _text_rows(source, text, delimiter, strict=True), is_header)
    return None if sheet is None else sheet._replace(delimiter=delimiter)


def _read_spaced(source: str, text: str, is_header: HeaderTest) -> Sheet | None:
    """The table in text with spaces between its cells, as NONMEM reads and writes it.

    Such text cannot show an empty cell or one of two words, so every row must fill the header.
    """
    rows = enumerate(map(str.split, io.StringIO(text)), start=1)
    sheet = find_sheet(source, rows, is_header)
    if sheet is None or not sheet.rows:
        return None
    for position, cells in enumerate(sheet.rows):
        count = sum(map(bool, cells))
        if count == len(sheet.header):
            continue
        if position == 0:  # the header was a title with one of its words
            return None
        raise InputError(
            f"{source}, row {sheet.row_numbers[position]}: spaces part it into {count} cells, but "
            f"the header into {len(sheet.header)}. Write . for a missing value, or save it as CSV."
        )
    return sheet._replace(delimiter=" ")


def _without_blank_end(text: str) -> str:
    last_line_end = text.find("\n", len(text.rstrip(_BLANK)))
    return text if last_line_end < 0 else text[: last_line_end + 1]


def _text_rows(source: str, text: str, delimiter: str, strict: bool) -> Iterator[NumberedRow]:
    """Each row, numbered by the line that it starts on. A quoted cell may span several lines."""
    # A strict reader would refuse spaces after a closing quote.
    lines = io.StringIO(re.sub(f'" +(?=[{delimiter}\n]|$)', '"', text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}. Check its quotation marks.") from None
