"""Tables of measurements, long or wide, as one tidy DataFrame with a row for each measurement.

`read_measurements` runs the steps that the package's docstring lists. The last of them is here: it
joins the values into one table, and accounts for every row and column that is not in it.
"""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables.headers import ColumnRoles, assign_roles, key
from bonejax.io.tables.sheets import Sheet
from bonejax.io.tables.sources import read_sheet
from bonejax.io.tables.times import is_heading, read_days
from bonejax.io.tables.values import (
    Series,
    Table,
    prepare_table,
    read_conditions,
    read_series,
    time_column,
)

_LOG = logging.getLogger("bonejax")
_HEADER_NEEDS = (
    "a time column and one more. Name that column time, or map it with the columns option."
)
# A report lists this many rows of each kind, so that it stays on one line.
_MAX_ROWS_LISTED = 10


def read_measurements(
    source: files.PathLike | pd.DataFrame,
    *,
    columns: Mapping[str, str | None] | None = None,
    ignore: str | Sequence[str] = (),
    observables: Mapping[str, str | None] | None = None,
    time_unit: str | None = None,
    time_origin: float = 0,
    drop_earlier: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV or xlsx file of up to a million rows, or a DataFrame.

    A long table has the columns `time`, `observable` and `value`, or PEtab's, and perhaps `sigma`
    and `condition`. A wide one has `time` and a column for each observable. Any row or column
    that is left out unasked is reported through the `bonejax` logger and in `attrs["left_out"]`.

    Args:
        source: The file or the DataFrame.
        columns: From a header to what it holds: a name above, an observable, `"CTX sigma"` for
            an observable's noise, or `None` to leave it out.
        ignore: Headers to leave out. `*` stands for any text.
        observables: From a name in the file to the scenario's name, or `None` to leave it out.
        time_unit: From `"minutes"` to `"years"`. By default the header's, or else days.
        time_origin: The time of day 0, in the file's unit.
        drop_earlier: Leave out the rows before the origin, which are otherwise an error.
        sheet: The sheet, if a workbook has a table on several.
        decimal: `"."` or `","`, if the file's numbers do not show which.
        encoding: The text's encoding, if its legacy code page is guessed wrongly.

    Returns:
        The columns `time` (in days; `inf` is a steady state), `observable`, `value`, `sigma` (NaN
        where none is given) and `condition` (empty where none is). The index is the file's row,
        or the DataFrame's: its label if the index counts rows, and else its position.

    >>> from pathlib import Path
    >>> _ = Path("trial.csv").write_text("Time (weeks);OBp\\n0;0,001\\n2;0,0021\\n")
    >>> bj.read_measurements("trial.csv")[["time", "value"]].values.tolist()
    [[0.0, 0.001], [14.0, 0.0021]]
    """
    mapping = columns or {}
    ignore = [ignore] if isinstance(ignore, str) else list(ignore)

    def is_header(row: list[str]) -> bool:
        has_time = any(column.role == "time" for column in assign_roles(row, mapping, ignore))
        return has_time and sum(map(bool, row)) > 1

    cells = read_sheet(source, is_header, _HEADER_NEEDS, sheet, encoding)
    roles = ColumnRoles(cells, mapping, ignore)
    table = prepare_table(cells, roles, decimal)
    all_series = _read_all_series(table, observables or {})
    is_used = _used_rows(table, all_series)
    _refuse_headings(table, is_used)

    frame = pd.concat([each.measurements for each in all_series if not each.measurements.empty])
    positions = frame.index.to_numpy()
    days = read_days(
        cells,
        table.numbers,
        time_column(table),
        positions,
        unit=time_unit,
        origin=time_origin,
        allow_earlier=drop_earlier,
    )
    frame.insert(0, "time", days)
    frame["condition"] = read_conditions(table, positions)
    row_numbers = [cells.row_numbers[position] for position in positions.tolist()]
    frame.index = pd.Index(row_numbers, name="row")

    is_early = days < 0
    if is_early.all():
        raise InputError(f"{cells.source} has no data from the origin on. Move the origin.")
    frame = frame[~is_early].copy()

    left_out = list(cells.notes)
    left_out += _rows_left_out(table, is_used, early=positions[is_early])
    left_out += _columns_left_out(table, all_series)
    for line in left_out:
        _LOG.warning("%s: %s", cells.source, line)
    # With the source, the headers and the index, a fit's errors can point at a cell of the file.
    frame.attrs = {"source": cells.source, "headers": _headers_by_role(table), "left_out": left_out}
    return frame


def _read_all_series(table: Table, observables: Mapping[str, str | None]) -> list[Series]:
    """Every column of values, with the observables renamed. At least one holds a measurement."""
    source = table.sheet.source
    renames = {key(name): new_name for name, new_name in observables.items()}
    all_series = [read_series(table, column, renames) for column in table.roles.value_columns()]
    for name in observables:
        if not any(key(name) in series.names_in_file for series in all_series):
            raise InputError(f"{source} has no observable {name!r}. Check its spelling.")
    if all(series.measurements.empty for series in all_series):
        raise InputError(f"{source} has no data: no row under its header holds a value.")
    return all_series


def _used_rows(table: Table, all_series: list[Series]) -> np.ndarray:
    """Whether each row is accounted for: it gave a value or the units, or the user left it out."""
    is_used = np.zeros(len(table.sheet.rows), bool)
    is_used[0] = bool(table.unit_under_header)
    for series in all_series:
        is_used[series.measurements.index] = True
        # In a wide table the user leaves out a column, which says nothing about its rows.
        if table.roles.is_long:
            is_used[series.unwanted] = True
    return is_used


def _refuse_headings(table: Table, is_used: np.ndarray) -> None:
    """Refuse text between the data, such as "Placebo", which may say what the next rows mean.

    Text below the last of the data is only a footnote.
    """
    last_used = np.flatnonzero(is_used)[-1]
    gaps = np.flatnonzero(~is_used[:last_used])
    column = table.roles.time
    rows = table.sheet.rows
    headings = [is_heading(rows[gap][column], rows[gap + 1][column]) for gap in gaps.tolist()]
    problem = (
        "{} is not a time. If it heads the rows under it, move it to a condition column; "
        "if not, delete the row."
    )
    table.sheet.refuse(column, gaps, headings, problem)


def _rows_left_out(table: Table, is_used: np.ndarray, early: np.ndarray) -> list[str]:
    """A line of the report for each kind of row that gave no measurement."""
    kinds = {
        "the row of units": [0] if table.unit_under_header else [],
        "rows before the origin": np.unique(early).tolist(),
        "rows without a value": np.flatnonzero(~is_used).tolist(),
    }
    return [
        f"left out {kind} ({len(positions)}): {_list_rows(table.sheet, positions)}"
        for kind, positions in kinds.items()
        if positions
    ]


def _list_rows(sheet: Sheet, positions: list[int]) -> str:
    listed = [str(sheet.row_numbers[position]) for position in positions[:_MAX_ROWS_LISTED]]
    if len(positions) > _MAX_ROWS_LISTED:
        listed.append("...")
    return ", ".join(listed)


def _columns_left_out(table: Table, all_series: list[Series]) -> list[str]:
    """A line of the report for each column that holds something, and was not read."""
    columns_read = {column for series in all_series for column in series.columns_read}
    return [
        f"left out the column {table.sheet.label(column)}; map it or ignore it"
        for column in table.roles.having("other", "sigma")
        if column not in columns_read and table.sheet.is_filled(column)
    ]


def _headers_by_role(table: Table) -> dict[str, str]:
    columns = zip(table.roles.columns, table.sheet.header, strict=True)
    return {column.role: name for column, name in columns if column.role != "other"}
