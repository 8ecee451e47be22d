"""The tables in an xlsx workbook."""

import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from bonejax.errors import InputError, unknown
from bonejax.io.tables.sheets import (
    MEGABYTES,
    HeaderTest,
    Row,
    Sheet,
    check_length,
    find_table,
)

_UNCALCULATED = re.compile(rb"<c (?![^>]*t=.str)[^>]*><f[^<]*</f>(<v ?/>|<v></v>)?</c>")


def read_workbook(
    source: str, content: bytes, is_header: HeaderTest, sheet: str | None
) -> list[Sheet | None]:
    """The table on each sheet, or on the one named."""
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
                tables.append(find_table(f"{source}, sheet {name!r}", rows, is_header))
            return tables
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{source} is not a whole .xlsx file ({error}). Save it again.") from None


def _inspect_workbook(source: str, content: bytes) -> bool:
    """Refuse a workbook past the limits, unparsed. Say whether it has uncalculated formulas."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(item.file_size for item in archive.infolist()) > 2 * MEGABYTES * 10**6:
            raise InputError(f"{source} unpacks to over the limit of {2 * MEGABYTES} MB.")
        pages = [archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/")]
    for page in pages:
        check_length(source, page.count(b"</row>"))
    return any(map(_UNCALCULATED.search, pages))


def _page_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs write a wrong size
    # No sheet has more rows than this, whatever number a damaged one gives its last.
    return enumerate(itertools.islice(page.iter_rows(values_only=True), 2**20), start=1)


def _with_formulas(rows: Iterable[Row], written: Iterable[Row]) -> Iterator[Row]:
    """Show a formula that was never calculated as its text, so that it is not taken as missing."""
    for (number, values), (_, formulas) in zip(rows, written, strict=True):
        yield number, [f if v is None else v for v, f in zip(values, formulas, strict=True)]
