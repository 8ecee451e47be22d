"""Finding the table in an .xlsx workbook, which reads as the CSV of its sheet would.

A workbook is a zip archive of XML parts. openpyxl reads those that all sheets share: the list of
sheets, their strings and their styles. `worksheets` reads the cells. This file chooses the sheet,
and reports what the user cannot see in it.
"""

import contextlib
import functools
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import builtin_format_code, is_date_format, is_timedelta_format
from openpyxl.xml.constants import ARC_STYLE

from bonejax.errors import InputError, unknown
from bonejax.io.tables.sheets import (
    HEADER_SEARCH_ROWS,
    HeaderTest,
    Sheet,
    check_length,
    counted,
    find_sheet,
    header_width,
)
from bonejax.io.tables.worksheets import CellContext, Grid, NumberFormat, Worksheet

# This allows 400 bytes of XML for each of a million rows.
_MAX_UNPACKED_MEGABYTES = 400

# What a number format only prints: "quoted" text, or the character after \, _ or *.
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].')
# What the zip and XML parsers and openpyxl raise for a damaged file.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(SyntaxError, LookupError, TypeError, ValueError),
)


def read_workbook(
    source: str, content: bytes, is_header: HeaderTest, header_needs: str, sheet_name: str | None
) -> Sheet | None:
    """The one table on the visible sheets or on the sheet named, or None if there is none.

    A hidden sheet often holds an old copy of the data, so it is read only if it is named.
    """
    with _reading(source):
        book = _Workbook(source, content)
    if sheet_name is not None:
        if sheet_name not in book.paths:
            raise unknown("sheet", sheet_name, book.paths, f" in {source}")
        return book.table(sheet_name, is_header)

    tables = [book.table(name, is_header) for name in book.paths if name not in book.hidden]
    found = [table for table in tables if table is not None]
    if len(found) > 1:
        places = "; ".join(table.source for table in found)
        raise InputError(
            f"There is a table in each of: {places}. Choose one with the sheet option."
        )

    hidden = [repr(name) for name in book.hidden if book.has_header(name, is_header)]
    if not hidden:
        return found[0] if found else None
    if not found:
        raise InputError(
            f"{source} has a table only on a hidden sheet: {', '.join(hidden)}. To read that, name "
            f"it with the sheet option. A visible sheet needs a header with {header_needs}"
        )
    return found[0]._replace(notes=(*found[0].notes, counted("left out hidden sheets", hidden)))


@contextlib.contextmanager
def _reading(source: str) -> Iterator[None]:
    """Turn the failure to parse a part into advice."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's, about what it could not write again
            yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source} is not a whole .xlsx file ({error}). Save it again.") from None


class _Workbook:
    """An open workbook, whose large parts are parsed only at need.

    Attributes:
        paths: Where each worksheet is in the archive, by its name.
        hidden: The names of the hidden ones.
    """

    def __init__(self, source: str, content: bytes) -> None:
        self._source = source
        # These are the first steps of `load_workbook`. Its last may parse every sheet for its size.
        self._reader = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
        self._archive: zipfile.ZipFile = self._reader.archive
        unpacked_bytes = sum(member.file_size for member in self._archive.infolist())
        if unpacked_bytes > _MAX_UNPACKED_MEGABYTES * 10**6:
            raise InputError(f"{source} unpacks to over the limit of {_MAX_UNPACKED_MEGABYTES} MB.")
        self._reader.read_manifest()
        self._reader.read_workbook()

        self.paths: dict[str, str] = {}
        self.hidden: list[str] = []
        for sheet, link in self._reader.parser.find_sheets():
            if link.Type.endswith("/worksheet") and link.target in self._reader.valid_files:
                self.paths[sheet.name] = link.target
                if sheet.state in ("hidden", "veryHidden"):
                    self.hidden.append(sheet.name)

    def has_header(self, name: str, is_header: HeaderTest) -> bool:
        """Whether a sheet has a table, judged by its first rows."""
        with _reading(self._source):
            worksheet = self._worksheet(name)
        return self._starts_a_table(worksheet, is_header)

    def table(self, name: str, is_header: HeaderTest) -> Sheet | None:
        """The table on a sheet, if it has one."""
        with _reading(self._source):
            worksheet = self._worksheet(name)
        check_length(worksheet.source, worksheet.count_filled_rows())
        if not self._starts_a_table(worksheet, is_header):
            return None
        with _reading(self._source):
            grid = worksheet.grid(self._context)
        sheet = find_sheet(worksheet.source, grid.rows, is_header)
        if sheet is None:
            return None
        sheet = sheet._replace(column_numbers=grid.column_numbers)
        return sheet._replace(notes=(*sheet.notes, *_notes_on_hidden_cells(sheet, grid)))

    def _worksheet(self, name: str) -> Worksheet:
        return Worksheet(f"{self._source}, sheet {name!r}", self._archive.read(self.paths[name]))

    def _starts_a_table(self, worksheet: Worksheet, is_header: HeaderTest) -> bool:
        with _reading(self._source):
            top = worksheet.grid(self._context, max_rows=HEADER_SEARCH_ROWS)
        return header_width(top.rows, is_header) > 0

    @functools.cached_property
    def _context(self) -> CellContext:
        self._reader.read_strings()
        return CellContext(
            strings=self._reader.shared_strings,
            formats=self._number_formats(),
            epoch=self._reader.wb.epoch,
            zeros_are_placeholders=self._was_never_calculated(),
        )

    def _number_formats(self) -> dict[int, NumberFormat]:
        if ARC_STYLE not in self._reader.valid_files:
            return {}
        styles = ElementTree.fromstring(self._archive.read(ARC_STYLE))
        custom_codes = {
            int(custom.attrib["numFmtId"]): custom.attrib["formatCode"]
            for custom in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        formats = {}
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            format_id = int(style.get("numFmtId", 0))
            code = custom_codes.get(format_id) or builtin_format_code(format_id) or ""
            if number_format := _meaning_of(code):
                formats[index] = number_format
        return formats

    def _was_never_calculated(self) -> bool:
        """Whether the workbook was written by a program that cannot calculate its formulas.

        XlsxWriter stores 0 for each, and asks for a calculation on loading, or in its manual mode
        says that there was none on saving. LibreOffice does neither. Excel may, but then it has
        also stored the order in which it calculated, the "calculation chain".
        """
        # Not openpyxl's own reading of these settings, which takes fullCalcOnLoad if none is given.
        workbook = ElementTree.fromstring(
            self._archive.read(self._reader.parser.workbook_part_name)
        )
        settings = workbook.find("{*}calcPr")
        if settings is None or "xl/calcChain.xml" in self._reader.valid_files:
            return False
        asks_on_load = settings.get("fullCalcOnLoad") in ("1", "true")
        return asks_on_load or settings.get("calcOnSave") in ("0", "false")


def _meaning_of(format_code: str) -> NumberFormat | None:
    """What a number format, such as `0.0%` or `[h]:mm`, makes of a number."""
    if is_date_format(format_code):
        return "duration" if is_timedelta_format(format_code) else "date"
    return "percentage" if "%" in _LITERAL_IN_FORMAT.sub("", format_code) else None


def _notes_on_hidden_cells(sheet: Sheet, grid: Grid) -> list[str]:
    """Hiding may mean that data are wrong or only that they are in the way, so the user is told."""
    rows = [str(number) for number in sheet.row_numbers if number in grid.hidden_rows]
    columns = [sheet.label(column) for column in grid.hidden_columns]
    kinds = {"rows that are hidden or filtered out": rows, "columns that are hidden": columns}
    return [
        counted(f"read {kind}, like any others", names) for kind, names in kinds.items() if names
    ]
