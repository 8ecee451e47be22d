"""A table's times, in days from day 0. Measurements and doses are timed in the same ways."""

import numbers
from typing import NamedTuple

import numpy as np

from bonejax.errors import InputError
from bonejax.io.tables.cells import NumberReader
from bonejax.io.tables.sheets import Sheet

_DAYS_PER_YEAR = 365.25  # the Julian year, of which a month is a twelfth
DAYS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1 / (24 * 60 * 60)),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 1 / (24 * 60)),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1 / 24),
    **dict.fromkeys(("d", "day", "days"), 1.0),
    **dict.fromkeys(("w", "wk", "wks", "week", "weeks"), 7.0),
    **dict.fromkeys(("mo", "month", "months"), _DAYS_PER_YEAR / 12),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), _DAYS_PER_YEAR),
}


class TimeColumn(NamedTuple):
    """A column of times, and what the table says of their unit.

    Attributes:
        column: Its index in the header.
        stated_units: The units that are stated for the whole column, such as in its header.
        unit_column: The column that gives each row's unit, if there is one.
    """

    column: int
    stated_units: tuple[str, ...] = ()
    unit_column: int | None = None


def bare_unit(text: str) -> str:
    """A unit as `DAYS_PER_UNIT` spells it, from a form such as `(in Weeks)`."""
    return text.lower().strip("()[]. ").removeprefix("in ")


def read_days(
    sheet: Sheet,
    reader: NumberReader,
    time: TimeColumn,
    positions: np.ndarray,
    *,
    unit: str | None,
    origin: float,
    allow_earlier: bool,
) -> np.ndarray:
    """The times of some rows, in days from the origin. A `unit` overrides any in the file."""
    if not isinstance(origin, numbers.Real) or not np.isfinite(origin):
        raise InputError(f"The time origin {origin!r} is not allowed. Give a finite number.")
    times = reader.column(time.column, positions) - origin
    sheet.refuse(time.column, positions, np.isnan(times), "a value needs its time. Fill it in.")
    if not allow_earlier:
        problem = (
            "the time {} is negative, or before the origin. Move the origin, or drop earlier rows."
        )
        sheet.refuse(time.column, positions, times < 0, problem)

    if unit is not None:
        return times * days_in(unit, sheet.source)
    lengths = days_per_unit(sheet, time, positions)
    if origin != 0 and np.ptp(lengths) > 0:
        raise InputError(
            f"{sheet.source} mixes units of time, so the origin {origin:g} is ambiguous. "
            "Give every time in one unit."
        )
    return times * lengths


def days_per_unit(sheet: Sheet, time: TimeColumn, positions: np.ndarray) -> np.ndarray:
    """The length of each row's unit of time. A column of units must agree with the header."""
    in_header = _days_per_stated_unit(sheet, time)
    if time.unit_column is None:
        return np.full(len(positions), 1.0 if in_header is None else in_header)

    units = map(bare_unit, sheet.texts(time.unit_column, positions))
    in_rows = np.array([DAYS_PER_UNIT.get(unit, np.nan) for unit in units])
    problem = "{} is not a unit of time, such as days."
    sheet.refuse(time.unit_column, positions, np.isnan(in_rows), problem)
    if in_header is not None:
        problem = "{} is not the unit in the time's header. Correct one of them."
        sheet.refuse(time.unit_column, positions, in_rows != in_header, problem)
    return in_rows


def _days_per_stated_unit(sheet: Sheet, time: TimeColumn) -> float | None:
    """The length of the unit that is stated for the whole column, if one is."""
    where = f"{sheet.source}, column {sheet.header[time.column]!r}"
    lengths = {days_in(unit, where) for unit in time.stated_units if unit}
    if len(lengths) > 1:
        raise InputError(f"{where}: the row under it has another unit. Correct one of them.")
    return lengths.pop() if lengths else None


def days_in(unit: str, where: str) -> float:
    """The length of a unit of time. `where` starts the message if it is none."""
    name = bare_unit(str(unit))
    if name not in DAYS_PER_UNIT:
        raise InputError(
            f"{where}: {unit!r} is not a unit of time. Set the time unit option to minutes, "
            "hours, days, weeks, months or years."
        )
    return DAYS_PER_UNIT[name]
