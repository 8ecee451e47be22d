"""A table's cells, from a text file, a workbook or a DataFrame, before any is interpreted."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bonejax.errors import InputError, unknown
from bonejax.io import files

MOST_ROWS, _MEGABYTES = 1_000_000, 200
_TITLE_ROWS = 100  # how far down the header may be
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
        cell = "" if pd.isna(cell) else f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return " ".join(cell.replace("\u200b", "").split())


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
        frame = source.reset_index() if any(source.index.names) else source
        rows = [list(frame.columns), *frame.itertuples(index=False)]
        found = [_table(name, enumerate(rows), is_header)]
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
    for number, cells in tables[0].rows:
        if any(map(tidy, cells[(width := len(tables[0].header)) :])):
            problem = "there are more cells than the header has. Is a comma also the decimal mark?"
            raise tables[0].error(number, width, problem)
    return tables[0]


def _check_length(source: str, rows: int) -> None:
    if rows > MOST_ROWS + _TITLE_ROWS:
        raise InputError(f"{source} is over the limit of {MOST_ROWS:,} rows. Thin or average it.")


def _table(source: str, rows: Iterable[Row], is_header: HeaderTest) -> Sheet | None:
    filled = ((number, cells) for number, cells in rows if any(map(tidy, cells)))
    top = list(itertools.islice(filled, _TITLE_ROWS))
    headers = [is_header(list(map(tidy, cells))) for _, cells in top]
    # A title may look like a header, but then the real one follows it.
    first = next(
        (i for i, flag in enumerate(headers) if flag and not any(headers[i + 1 : i + 2])), None
    )
    if first is None:
        return None
    header = list(map(tidy, top[first][1]))
    body = [*top[first + 1 :], *filled]
    return Sheet(source, header, [(n, [*row, *[""] * (len(header) - len(row))]) for n, row in body])


def _text(source: str, content: bytes, is_header: HeaderTest, encoding: str | None) -> Sheet | None:
    _check_length(source, max(content.count(b"\n"), content.count(b"\r")))
    try:
        text = files.decode(content.decode(encoding).encode() if encoding else content)
    except (LookupError, UnicodeDecodeError) as error:
        raise InputError(f"{source} cannot be read as {encoding}: {error}. Try another.") from None

    def rows(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
        text = re.sub(f'" +(?=[{delimiter}\n])', '"', text)
        reader = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
        )
        line = 0
        try:
            for cells in reader:
                yield line + 1, cells
                line = reader.line_num
        except csv.Error as error:
            raise InputError(
                f"{source}, row {line + 1}: {error}. Check its quotation marks."
            ) from None

    def width(delimiter: str) -> int:
        table = _table(source, rows(text[:100_000], delimiter, False), is_header)
        return len(table.header) if table else 0

    delimiter = max("\t;,|", key=width)
    table = _table(source, rows(text, delimiter, True), is_header) if width(delimiter) else None
    return table and table._replace(delimiter=delimiter)


def _workbook(source: str, content: bytes, is_header: HeaderTest, sheet: str | None) -> list[Any]:
    import openpyxl  # noqa: PLC0415 - slow to import

    def rows(name: str, data_only: bool) -> Iterator[Row]:
        page = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)[
            name
        ]
        page.reset_dimensions()  # some programs write a wrong size
        return enumerate(itertools.islice(page.iter_rows(values_only=True), 2**20), start=1)

    def with_formulas(name: str) -> Iterator[Row]:
        # A formula that was never calculated shows as its text, so that it is not taken as missing.
        for (number, values), (_, written) in zip(rows(name, True), rows(name, False), strict=True):
            yield number, [b if a is None else a for a, b in zip(values, written, strict=True)]

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and the like, which are not read
            if sum(item.file_size for item in archive.infolist()) > 2 * _MEGABYTES * 10**6:
                raise InputError(f"{source} unpacks to over the limit of {2 * _MEGABYTES} MB.")
            pages = [archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/")]
            _check_length(source, max((page.count(b"</row>") for page in pages), default=0))
            pattern = re.compile(rb"<c (?![^>]*t=.str)[^>]*><f[^<]*</f>(<v ?/>|<v></v>)?</c>")
            uncalculated = any(map(pattern.search, pages))
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            names = [page.title for page in book.worksheets]
            if sheet is not None and sheet not in names:
                raise unknown("sheet", sheet, names, f" in {source}")
            return [
                _table(
                    f"{source}, sheet {n!r}",
                    with_formulas(n) if uncalculated else rows(n, True),
                    is_header,
                )
                for n in names
                if sheet in (None, n)
            ]
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{source} is not a whole .xlsx file ({error}). Save it again.") from None
