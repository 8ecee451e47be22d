"""Opening a table, whether it is a text file, a workbook or a DataFrame.

Each kind of source is turned into numbered rows of cells, among which `sheets` finds the table.
A file's kind is told by its first bytes, because its extension may be wrong.
"""

import csv
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import pandas as pd

from bonejax.errors import InputError, unknown
from bonejax.io import files
from bonejax.io.tables.sheets import (
    HEADER_SEARCH_ROWS,
    HeaderTest,
    NumberedRow,
    Sheet,
    check_length,
    find_sheet,
    header_width,
    tidy,
)

if TYPE_CHECKING:
    from openpyxl import Workbook

# These allow 200 bytes for each of a million rows, and twice that in a workbook's wordier XML.
_MAX_MEGABYTES = 200
_MAX_UNPACKED_MEGABYTES = 400

# An .xlsx file is a zip archive. An .xls file, or an .xlsx one with a password, is a Microsoft
# compound file.
_ZIP_SIGNATURE = b"PK\x03\x04"
_COMPOUND_FILE_SIGNATURE = b"\xd0\xcf\x11\xe0"

# In a tie the first wins, so a comma, which may also be a decimal mark, yields to a semicolon.
_DELIMITERS = "\t;,|"
# How much text each delimiter is tried on: a thousand characters for each row that is searched.
_SAMPLE_LENGTH = 1000 * HEADER_SEARCH_ROWS

# Excel's own limit. No worksheet has more rows, whatever number a damaged one gives its last.
_MAX_WORKSHEET_ROWS = 2**20
# In a worksheet's XML, a cell <c> with a formula <f> but no value <v>. One of the type "str" is
# passed over, since its formula was calculated and gave empty text.
_UNCALCULATED = re.compile(rb"<c (?![^>]*t=.str)[^>]*><f[^<]*</f>(<v ?/>|<v></v>)?</c>")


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
        sheet_name: The worksheet to read, of a workbook. By default, all are searched.
        encoding: The encoding of a text file. By default, it is detected.
    """
    if isinstance(source, pd.DataFrame):
        name = "The DataFrame"
        check_length(name, len(source))
        candidates = [find_sheet(name, _frame_rows(source), is_header)]
    else:
        name = str(source)
        content = files.read_bytes(source, _MAX_MEGABYTES)
        if content.startswith(_COMPOUND_FILE_SIGNATURE):
            raise InputError(
                f"{name} is an old or a locked workbook. Save it as plain .xlsx or CSV."
            )
        if content.startswith(_ZIP_SIGNATURE):
            candidates = _read_workbook(name, content, is_header, sheet_name)
        else:
            candidates = [_read_text(name, content, is_header, encoding)]

    found = [sheet for sheet in candidates if sheet is not None]
    if len(found) > 1:
        places = "; ".join(sheet.source for sheet in found)
        raise InputError(
            f"There is a table in each of: {places}. Choose one with the sheet option."
        )
    if not found:
        raise InputError(
            f"{name} has no data: none of its first {HEADER_SEARCH_ROWS} rows is a header with "
            f"{header_needs}"
        )
    _check_row_widths(found[0])
    return found[0]


def _check_row_widths(sheet: Sheet) -> None:
    """Refuse a row that is wider than the header, since its cells may be in the wrong columns."""
    width = len(sheet.header)
    for position, cells in enumerate(sheet.rows):
        if len(cells) > width and any(map(tidy, cells[width:])):
            problem = "there are more cells than the header has. Is a comma also the decimal mark?"
            raise sheet.error(position, width, problem)


# DataFrames


def _frame_rows(frame: pd.DataFrame) -> Iterator[NumberedRow]:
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
    yield -1, list(frame.columns)
    yield from zip(row_numbers, frame.itertuples(index=False, name=None), strict=True)


# Text files


def _read_text(
    source: str, content: bytes, is_header: HeaderTest, encoding: str | None
) -> Sheet | None:
    """The table in delimited text, under whichever delimiter gives the widest header."""
    check_length(source, max(content.count(b"\n"), content.count(b"\r")))
    try:
        if encoding:
            content = content.decode(encoding).encode("utf-8")
        text = files.decode(content)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{source} cannot be read as {encoding}: {error}. Try another.") from None

    widths = {}
    for delimiter in _DELIMITERS:
        # Not strict, since a wrong delimiter, or the sample's end, leaves quotation marks astray.
        sample = _text_rows(source, text[:_SAMPLE_LENGTH], delimiter, strict=False)
        widths[delimiter] = header_width(sample, is_header)
    delimiter = max(widths, key=lambda delimiter: widths[delimiter])
    if widths[delimiter] == 0:
        return None
    sheet = find_sheet(source, _text_rows(source, text, delimiter, strict=True), is_header)
    return None if sheet is None else sheet._replace(delimiter=delimiter)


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


# Workbooks


def _read_workbook(
    source: str, content: bytes, is_header: HeaderTest, sheet_name: str | None
) -> list[Sheet | None]:
    """The table on each worksheet, or on the one named."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and the like, which are not read
            return [
                find_sheet(f"{source}, sheet {name!r}", rows, is_header)
                for name, rows in _worksheets(source, content, sheet_name)
            ]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{source} is not a whole .xlsx file ({error}). Save it again.") from None


def _worksheets(
    source: str, content: bytes, sheet_name: str | None
) -> Iterator[tuple[str, Iterator[NumberedRow]]]:
    """The name and the rows of each worksheet, or of the one named."""
    import openpyxl  # noqa: PLC0415 - slow to import

    has_uncalculated = any(map(_UNCALCULATED.search, _unpack_within_limits(source, content)))
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    # openpyxl gives either values or formulas. Parsing twice is slow, so it is done only at need.
    formulas = None
    if has_uncalculated:
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)

    names = [worksheet.title for worksheet in values.worksheets]
    if sheet_name is not None and sheet_name not in names:
        raise unknown("sheet", sheet_name, names, f" in {source}")
    for name in names if sheet_name is None else [sheet_name]:
        rows = _worksheet_rows(values, name)
        if formulas is not None:
            rows = _with_formulas(rows, _worksheet_rows(formulas, name))
        yield name, rows


def _unpack_within_limits(source: str, content: bytes) -> list[bytes]:
    """Each worksheet's XML. A workbook past the limits is refused before the slow parse."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_MEGABYTES * 10**6:
            raise InputError(f"{source} unpacks to over the limit of {_MAX_UNPACKED_MEGABYTES} MB.")
        paths = [path for path in archive.namelist() if path.startswith("xl/worksheets/")]
        worksheets = [archive.read(path) for path in paths]
    for xml in worksheets:
        check_length(source, xml.count(b"</row>"))
    return worksheets


def _worksheet_rows(workbook: "Workbook", name: str) -> Iterator[NumberedRow]:
    worksheet = workbook[name]
    worksheet.reset_dimensions()  # some programs write a wrong size
    rows = itertools.islice(worksheet.iter_rows(values_only=True), _MAX_WORKSHEET_ROWS)
    return enumerate(rows, start=1)


def _with_formulas(
    value_rows: Iterable[NumberedRow], formula_rows: Iterable[NumberedRow]
) -> Iterator[NumberedRow]:
    """Show a formula that was never calculated as its text, so that it is not taken as missing."""
    for (number, values), (_, formulas) in zip(value_rows, formula_rows, strict=True):
        pairs = zip(values, formulas, strict=True)
        yield number, [formula if value is None else value for value, formula in pairs]
