"""A table's cells, from a text file, a workbook or a DataFrame, before any is interpreted."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bonejax.errors import InputError, unknown
from bonejax.io import files

MOST_ROWS, _MEGABYTES = 1_000_000, 200
_TITLE_ROWS = 100  # how far down the header may be
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.I)
_UNCALCULATED = re.compile(rb"<c (?![^>]*t=.str)[^>]*><f[^<]*</f>(<v ?/>|<v></v>)?</c>")
# Invisible characters go, and full-width ones narrow. NFKC would also turn 10² into 102.
_PLAINER = dict.fromkeys([0, 0x200B, 0xFEFF]) | {c + 0xFEE0: c for c in range(0x21, 0x7F)}
Row = tuple[int, Sequence[Any]]
HeaderTest = Callable[[list[str]], bool]


class Sheet(NamedTuple):
    """A header, and the rows under it that are not empty, with their numbers in the file."""

    source: str
    header: list[str]
    rows: list[Row]
    delimiter: str = ""

    def error(self, row: int, column: int, problem: str) -> InputError:
        """An error that says where a cell is."""
        name = self.header[column] if column < len(self.header) else ""
        label = repr(name) if name else column + 1
        return InputError(f"{self.source}, row {row}, column {label}: {problem}")


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces."""
    if not isinstance(cell, str):
        if pd.isna(cell) is True:  # a list in a cell gives an array
            return ""
        cell = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    if not cell.isascii() or "\0" in cell:
        cell = unicodedata.normalize("NFC", cell.translate(_PLAINER))
    return " ".join(cell.split())


def read_sheet(
    source: Any,
    is_header: HeaderTest,
    need: str,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Sheet:
    """Find the table whose header passes a test. `need` says what that header must have."""
    if isinstance(source, pd.DataFrame):
        name = "The DataFrame"
        _check_length(name, len(source))
        found = [_table(name, _frame_rows(source), is_header)]
    else:
        name, content = str(source), files.read_bytes(source, _MEGABYTES)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                f"{name} is an old or a locked workbook. Save it as plain .xlsx or CSV."
            )
        if content.startswith(b"PK\x03\x04"):
            found = _workbook(name, content, is_header, sheet)
        else:
            found = [_text(name, content, is_header, encoding)]
    tables = [table for table in found if table is not None]
    if len(tables) > 1:
        places = "; ".join(table.source for table in tables)
        raise InputError(
            f"There is a table in each of: {places}. Choose one with the sheet option."
        )
    if not tables:
        raise InputError(
            f"{name} has no data: none of its first {_TITLE_ROWS} rows is a header with {need}"
        )
    table, width = tables[0], len(tables[0].header)
    for number, cells in table.rows:
        if len(cells) > width and any(map(tidy, cells[width:])):
            problem = "there are more cells than the header has. Is a comma also the decimal mark?"
            raise table.error(number, width, problem)
    return table


def _check_length(source: str, rows: int) -> None:
    if rows > MOST_ROWS + _TITLE_ROWS:
        raise InputError(f"{source} is over the limit of {MOST_ROWS:,} rows. Thin or average it.")


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """A DataFrame's header and rows, numbered by its index if that counts rows, or else from 0."""
    counts_rows = frame.index.name in (None, "row") and frame.index.dtype.kind in "iu"
    numbers = frame.index.tolist() if counts_rows else range(len(frame))
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels and not counts_rows:
        frame = frame.reset_index(levels)
    yield -1, list(frame.columns)
    yield from zip(numbers, frame.itertuples(index=False, name=None), strict=True)


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(map(tidy, row[1])))


def _count_numbers(cells: Sequence[Any]) -> int:
    return sum(bool(_NUMBER.fullmatch(tidy(cell))) for cell in cells)


def _find_header(top: list[Row], is_header: HeaderTest) -> int | None:
    """The header's position among a table's first rows.

    A title, a row of units or a row of data that says "day" can pass the test too. The header
    is the fullest such row without numbers before the data begin.
    """
    ranks: dict[int, tuple[bool, int]] = {}
    for position, (_, cells) in enumerate(top):
        texts, numbers = list(map(tidy, cells)), _count_numbers(cells)
        if numbers > 1 and ranks:
            break
        if is_header(texts):
            ranks[position] = numbers == 0, sum(map(bool, texts))
    return max(ranks, key=ranks.__getitem__, default=None)


def _table(source: str, rows: Iterable[Row], is_header: HeaderTest) -> Sheet | None:
    filled = _filled(rows)
    top = list(itertools.islice(filled, _TITLE_ROWS))
    if (position := _find_header(top, is_header)) is None:
        return None
    header_number, header = top[position]
    for number, cells in top[:position]:
        if _count_numbers(cells) > 1:
            raise InputError(
                f"{source}, row {number}: there are data above the header, which is in row "
                f"{header_number}. Move them under it, or delete them."
            )
    width = len(header)
    body: list[Row] = [
        (number, (*cells, *[""] * (width - len(cells))))
        for number, cells in itertools.chain(top[position + 1 :], filled)
    ]
    return Sheet(source, list(map(tidy, header)), body)


def _text(source: str, content: bytes, is_header: HeaderTest, encoding: str | None) -> Sheet | None:
    _check_length(source, max(content.count(b"\n"), content.count(b"\r")))
    try:
        text = files.decode(content.decode(encoding).encode() if encoding else content)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{source} cannot be read as {encoding}: {error}. Try another.") from None

    def header_width(delimiter: str) -> int:
        rows = _text_rows(source, text[:100_000], delimiter, strict=False)
        top = list(itertools.islice(_filled(rows), _TITLE_ROWS))
        position = _find_header(top, is_header)
        return 0 if position is None else len(top[position][1])

    delimiter = max("\t;,|", key=header_width)
    if not header_width(delimiter):
        return None
    table = _table(source, _text_rows(source, text, delimiter, strict=True), is_header)
    return None if table is None else table._replace(delimiter=delimiter)


def _text_rows(source: str, text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    # A strict reader refuses spaces after a closing quote.
    lines = io.StringIO(re.sub(f'" +(?=[{delimiter}\n]|$)', '"', text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}. Check its quotation marks.") from None


def _workbook(
    source: str, content: bytes, is_header: HeaderTest, sheet: str | None
) -> list[Sheet | None]:
    import openpyxl  # noqa: PLC0415 - slow to import

    try:
        uncalculated = _inspect_workbook(source, content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and the like, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            formulas = uncalculated and openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            names = [page.title for page in book.worksheets]
            if sheet is not None and sheet not in names:
                raise unknown("sheet", sheet, names, f" in {source}")
            tables = []
            for name in names if sheet is None else [sheet]:
                rows = _page_rows(book[name])
                if formulas:
                    rows = _with_formulas(rows, _page_rows(formulas[name]))
                tables.append(_table(f"{source}, sheet {name!r}", rows, is_header))
            return tables
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{source} is not a whole .xlsx file ({error}). Save it again.") from None


def _inspect_workbook(source: str, content: bytes) -> bool:
    """Refuse a workbook past the limits, unparsed. Say whether it has uncalculated formulas."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(item.file_size for item in archive.infolist()) > 2 * _MEGABYTES * 10**6:
            raise InputError(f"{source} unpacks to over the limit of {2 * _MEGABYTES} MB.")
        pages = [archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/")]
    for page in pages:
        _check_length(source, page.count(b"</row>"))
    return any(map(_UNCALCULATED.search, pages))


def _page_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs write a wrong size
    # No sheet has more rows than this, whatever number a damaged one gives its last.
    return enumerate(itertools.islice(page.iter_rows(values_only=True), 2**20), start=1)


def _with_formulas(rows: Iterable[Row], written: Iterable[Row]) -> Iterator[Row]:
    """Show a formula that was never calculated as its text, so that it is not taken as missing."""
    for (number, values), (_, formulas) in zip(rows, written, strict=True):
        yield number, [f if v is None else v for v, f in zip(values, formulas, strict=True)]
