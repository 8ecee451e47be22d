"""Opening a table, whether it is a text file, a workbook or a DataFrame."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables.delimited import read_delimited
from bonejax.io.tables.sheets import (
    MEGABYTES,
    TITLE_ROWS,
    HeaderTest,
    Row,
    Sheet,
    check_length,
    find_table,
    tidy,
)
from bonejax.io.tables.workbooks import read_workbook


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
        check_length(name, len(source))
        found = [find_table(name, _frame_rows(source), is_header)]
    else:
        name, content = str(source), files.read_bytes(source, MEGABYTES)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                f"{name} is an old or a locked workbook. Save it as plain .xlsx or CSV."
            )
        if content.startswith(b"PK\x03\x04"):
            found = read_workbook(name, content, is_header, sheet)
        else:
            found = [read_delimited(name, content, is_header, encoding)]
    tables = [table for table in found if table is not None]
    if len(tables) > 1:
        places = "; ".join(table.source for table in tables)
        raise InputError(
            f"There is a table in each of: {places}. Choose one with the sheet option."
        )
    if not tables:
        raise InputError(
            f"{name} has no data: none of its first {TITLE_ROWS} rows is a header with {need}"
        )
    table, width = tables[0], len(tables[0].header)
    for number, cells in table.rows:
        if len(cells) > width and any(map(tidy, cells[width:])):
            problem = "there are more cells than the header has. Is a comma also the decimal mark?"
            raise table.error(number, width, problem)
    return table


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """A DataFrame's header and rows, numbered by its index if that counts rows, or else from 0."""
    counts_rows = frame.index.name in (None, "row") and frame.index.dtype.kind in "iu"
    numbers = frame.index.tolist() if counts_rows else range(len(frame))
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels and not counts_rows:
        frame = frame.reset_index(levels)
    yield -1, list(frame.columns)
    yield from zip(numbers, frame.itertuples(index=False, name=None), strict=True)
