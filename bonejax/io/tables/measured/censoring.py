"""Values beyond a limit of quantification: which they are, and what their limits are.

A value is censored if its cell says so, as `<0.05` and `BLQ` do, or if a column such as `CENS`
flags it. Its limit is the first of these that there is:

1. the number in a cell such as `<0.05`;
2. a column such as `LLOQ`;
3. beside `CENS`, the value itself, which is where Monolix keeps the limit;
4. the `lloq` option;
5. the only limit that the same observable has elsewhere in the table.
"""

import numpy as np
import pandas as pd

from bonejax.io.tables.cells import NumberReader, is_missing
from bonejax.io.tables.measured.headers import Role
from bonejax.io.tables.measured.layouts import Layout
from bonejax.io.tables.measured.nonmem import as_code
from bonejax.io.tables.measured.readings import ABOVE, BELOW, Readings, as_shown
from bonejax.io.tables.sheets import Sheet, key

_LIMIT_ROLES: dict[int, Role] = {BELOW: "lloq", ABOVE: "uloq"}
_FLAGS = {
    **dict.fromkeys(("0", "no", "n", "false"), 0),
    **dict.fromkeys(("1", "yes", "y", "true", "blq", "bql", "<", "left"), BELOW),
    **dict.fromkeys(("-1", "−1", "alq", ">", "right"), ABOVE),
}


def read_censoring(
    sheet: Sheet,
    layout: Layout,
    reader: NumberReader,
    column: int,
    positions: np.ndarray,
    readings: Readings,
    is_in_percent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[int | None]]:
    """Some values with their limits in place, their censoring, and the columns that were read.

    A limit that its row does not give is NaN.
    """

    def read_limits(limit_column: int, is_needed: np.ndarray) -> np.ndarray:
        limits = reader.column(limit_column, positions[is_needed])
        return as_shown(sheet, limit_column, positions[is_needed], limits, is_in_percent[is_needed])

    values = as_shown(sheet, column, positions, readings.values, is_in_percent)
    censored = readings.censored.copy()
    stand_ins = np.full(len(positions), np.nan)  # a flagged row's value, if that is its limit
    flag_column = layout.companion(column, "censored")
    columns_read = [flag_column]
    if flag_column is not None:
        flags = _read_flags(sheet, flag_column, positions)
        is_shared = len(layout.observables) > 1 and len(layout.having("censored")) == 1
        if flags.any() and is_shared and not layout.columns[flag_column].observable:
            raise layout.whose("censored", flag_column)
        problem = "{} says the opposite of the value beside it. Correct one of them."
        sheet.refuse(flag_column, positions, flags * censored < 0, problem)
        is_flagged = (flags != 0) & (censored == 0)
        censored[is_flagged] = flags[is_flagged]
        header = key(layout.columns[flag_column].title)
        if "cens" in header:
            # Beside CENS a 0 only fills the cell. `censored` is our own header, and is exact.
            is_limit = is_flagged & ((values != 0) | (header == "censored"))
            stand_ins[is_limit] = values[is_limit]
        values[is_flagged] = np.nan

    for side, role in _LIMIT_ROLES.items():
        needs_limit = (censored == side) & np.isnan(values)
        limit_column = layout.companion(column, role) if needs_limit.any() else None
        if limit_column is not None:
            values[needs_limit] = read_limits(limit_column, needs_limit)
            columns_read.append(limit_column)

    limit_column = layout.companion(column, "limit") if censored.any() else None
    if limit_column is not None:
        limits = np.full(len(positions), np.nan)
        limits[censored != 0] = read_limits(limit_column, censored != 0)
        limits[(limits == 0) | np.isinf(limits)] = np.nan  # an open end, for what is positive
        # Monolix's LIMIT lies beyond the limit, and closes the interval. Others' is the limit.
        is_far_end = (np.where(np.isnan(values), stand_ins, values) - limits) * censored > 0
        problem = (
            "{} closes an interval that the value lies in, but only one limit can be fitted. "
            "Ignore this column to leave the interval open."
        )
        sheet.refuse(limit_column, positions, is_far_end, problem)
        values = np.where(np.isnan(values), limits, values)
        columns_read.append(limit_column if not np.isnan(limits).all() else None)
    return np.where(np.isnan(values), stand_ins, values), censored, columns_read


def _read_flags(sheet: Sheet, column: int, positions: np.ndarray) -> np.ndarray:
    indices, texts = pd.factorize(sheet.texts(column, positions))
    codes = [0 if is_missing(text) else _FLAGS.get(as_code(text).lower(), np.nan) for text in texts]
    flags = np.array(codes, float)[indices]
    problem = "{} is no flag. Give 1 below the limit, -1 above it, or 0; or ignore this column."
    sheet.refuse(column, positions, np.isnan(flags), problem)
    return flags.astype(np.int8)
