"""A table's times, in days from day 0. Measurements and doses are timed in the same ways.

A time is a plain number in the column's unit, a visit or a duration with a unit of its own, such as
`Week 12` or `24 h`, or a date, which `dates` reads. A column may mix the first two kinds, but dates
stand alone, since they count from another kind of origin.
"""

import contextlib
import datetime
import math
import numbers
import re
from typing import NamedTuple

import numpy as np

from bonejax.errors import InputError
from bonejax.io.tables.cells import NumberReader, is_number, is_text
from bonejax.io.tables.dates import days_since, is_date, read_date
from bonejax.io.tables.sheets import Sheet, tidy
from bonejax.io.tables.shown import is_merged_copy

# Day 0: a number in the table's unit, or for a table of dates a date, which may be ISO text.
Origin = float | datetime.date | np.datetime64 | str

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

# The units of a cell whose length is not certain, besides those of `DAYS_PER_UNIT`.
_COLUMNS_UNIT = ""  # a plain number
_ANY_UNIT = "any"  # the baseline, which is 0 in them all
_MINUTES_OR_MONTHS = "m"
_CLOCK = "h:mm"  # hours elapsed, or a time of day

_BASELINE = re.compile(r"base[- ]?line( visit)?|bl|bsl|pre[- ]?(dose|treatment)")
# Not 1,250, whose mark could be a decimal mark or a thousands separator.
_AMOUNT = r"(?P<amount>[+-]?(?![1-9]\d{0,2}[.,]\d{3}(?!\d))(?:\d+(?:[.,]\d+)?|\.\d+))"
# "Week 12" or "D14". Not "Day-7", whose dash could be a hyphen or a minus sign.
_UNIT_FIRST = re.compile(r"(?P<unit>[a-z]+)(?!-)\.?[ _]?" + _AMOUNT + r"(?: visit|,? pre-?dose)?")
# "6 months" or "24h".
_UNIT_LAST = re.compile(_AMOUNT + r"[-_ ]?(?P<unit>[a-z]+)\.?(?: visit| post-?dose)?")
_OTHER_SPELLINGS = {"mos": "month", "mth": "month", "mths": "month", "secs": "second"}
# "12:30", or a duration as pandas and Python print it: "1 days 12:00:00".
_WITH_COLONS = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<h>\d+):(?P<min>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?"
)
# "Visit 3 (Week 12)". Not "Visit 3 (pre-dose)", which counts from that visit's own dose.
_NUMBERED_VISIT = re.compile(r"(?:visit|v) ?\d+ ?[(:] ?(?!.*dose)(?P<time>[^()]+)\)?")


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


class _Elapsed(NamedTuple):
    """A time that is no date, as its cell gives it."""

    amount: float
    unit: str


# One cell


def is_time(cell: object) -> bool:
    """Whether a cell has the form of a time: a number, a visit by name, a duration or a date."""
    return is_number(cell) or _read_named(_comparable(cell)) is not None or is_date(cell)


def is_heading(cell: object, cell_below: object) -> bool:
    """Whether the time of a row without a value is text that may head the rows under it.

    A visit that was missed is no heading. But `Day 2` above the numbers 0, 1 and 2 may well be.
    """
    if not is_text(cell) or is_merged_copy(cell):
        return False
    is_baseline = _read_named(_comparable(cell)) == _Elapsed(0, _ANY_UNIT)
    return not is_time(cell) or (is_number(cell_below) and not is_baseline)


def _comparable(cell: object) -> str | datetime.timedelta:
    """A cell as text, unless it is a duration, which may print like a time of day."""
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("timedelta64[us]").item()
    return cell if isinstance(cell, datetime.timedelta) else tidy(cell)


def _read_named(cell: str | datetime.timedelta) -> _Elapsed | None:
    """The time of a visit or a duration, or None if the cell is neither."""
    if isinstance(cell, datetime.timedelta):
        return _Elapsed(cell / datetime.timedelta(days=1), "day")
    text = cell.lower().replace("−", "-").replace("–", "-")
    if numbered := _NUMBERED_VISIT.fullmatch(text):
        text = numbered["time"]
    if _BASELINE.fullmatch(text):
        return _Elapsed(0, _ANY_UNIT)

    if clock := _WITH_COLONS.fullmatch(text):
        hours = int(clock["h"]) + int(clock["min"]) / 60 + float(clock["s"] or 0) / 3600
        if clock["days"] is None:
            return _Elapsed(hours, _CLOCK)
        return _Elapsed(int(clock["days"]) + hours / 24, "day")

    if visit := _UNIT_FIRST.fullmatch(text):
        # Trials write M6 for month 6, and S1 for a sample or a screening.
        unit = {"m": "month", "s": "sample"}.get(visit["unit"], visit["unit"])
    elif visit := _UNIT_LAST.fullmatch(text):
        unit = visit["unit"]
    else:
        return None
    unit = _OTHER_SPELLINGS.get(unit, unit)
    if unit not in DAYS_PER_UNIT and unit != _MINUTES_OR_MONTHS:
        return None
    return _Elapsed(float(visit["amount"].replace(",", ".")), unit)


# A column


def read_days(
    sheet: Sheet,
    reader: NumberReader,
    time: TimeColumn,
    positions: np.ndarray,
    *,
    unit: str | None,
    origin: Origin,
    allow_earlier: bool,
) -> np.ndarray:
    """The times of some rows, in days from the origin.

    Args:
        sheet: The table.
        reader: The reader of its numbers.
        time: Its column of times.
        positions: The rows.
        unit: The unit of the plain numbers and of the origin, which overrides any that the table
            states for the column. A cell such as `Week 12` keeps its own.
        origin: The time or the date of day 0. `Baseline` is the time 0, before this is subtracted.
        allow_earlier: Whether a time may lie before the origin.
    """
    start = _read_origin(origin)
    given_length = None if unit is None else days_in(unit, sheet.source)
    if isinstance(start, datetime.datetime):
        days = _days_from_date(sheet, reader, time.column, positions, start)
    else:
        days = _days_from_number(sheet, reader, time, positions, given_length, start)
    if not allow_earlier:
        problem = (
            "the time {} is negative, or before the origin. Move the origin, or drop earlier rows."
        )
        sheet.refuse(time.column, positions, days < 0, problem)
    return days


def _read_origin(origin: Origin) -> float | datetime.datetime:
    is_duration = isinstance(origin, np.timedelta64)  # which NumPy counts among the integers
    if isinstance(origin, numbers.Real) and not is_duration and math.isfinite(origin):
        return float(origin)
    date = read_date(origin)
    if date is None:
        raise InputError(
            f"The time origin {origin!r} is not allowed. Give a finite number, or a date such as "
            "'2024-02-01'."
        )
    return date


def _days_from_date(
    sheet: Sheet,
    reader: NumberReader,
    column: int,
    positions: np.ndarray,
    origin: datetime.datetime,
) -> np.ndarray:
    days = days_since(origin, sheet, column, positions)
    is_undated = np.isnan(days)
    undated = positions[is_undated]
    problem = (
        "{} is not a date, but the time origin is one. Write a date such as 2024-02-01, or give "
        "the origin as a number."
    )
    sheet.refuse(column, undated, list(map(is_text, sheet.texts(column, undated))), problem)
    # The one number that may stand among dates is the infinite time of a steady state.
    amounts = reader.column(column, undated)
    _refuse_missing(sheet, column, undated, amounts)
    sheet.refuse(column, undated, np.isfinite(amounts), problem)
    days[is_undated] = amounts
    return days


def _days_from_number(
    sheet: Sheet,
    reader: NumberReader,
    time: TimeColumn,
    positions: np.ndarray,
    given_length: float | None,
    origin: float,
) -> np.ndarray:
    """The days of plain numbers, visits and durations. A *length* is that of a unit, in days."""
    amounts, units = _read_elapsed(sheet, reader, time.column, positions)
    _refuse_missing(sheet, time.column, positions, amounts)
    if given_length != DAYS_PER_UNIT["hour"]:
        problem = (
            "{} could be a time of day or the time elapsed. Add its date, or if it is hours and "
            "minutes elapsed, set the time unit option to hours."
        )
        sheet.refuse(time.column, positions, units == _CLOCK, problem)

    stated_length = given_length or _days_per_stated_unit(sheet, time)
    lengths = _own_lengths(sheet, time.column, positions, units, stated_length)
    named_lengths = set(lengths[~np.isnan(lengths)].tolist())
    is_plain = units == _COLUMNS_UNIT
    lengths[is_plain] = given_length or days_per_unit(sheet, time, positions[is_plain])

    if stated_length is None and time.unit_column is None and named_lengths - {1.0}:
        # After "Week 4", an 8 may well be week 8. Only 0 and infinity are alike in every unit.
        needs_unit = is_plain & np.isfinite(amounts) & (amounts != 0)
        problem = "{} has no unit, though other times do. Add it, or set the time unit option."
        sheet.refuse(time.column, positions, needs_unit, problem)
        origin_lengths = named_lengths
    elif stated_length is None:
        origin_lengths = set(lengths[~np.isnan(lengths)].tolist())
    else:
        origin_lengths = {stated_length}
    if origin != 0 and len(origin_lengths) > 1:
        raise InputError(
            f"{sheet.source} mixes units of time, so the origin {origin:g} is ambiguous. "
            "Give every time in one unit."
        )

    origin_length = min(origin_lengths, default=1.0)
    lengths[units == _ANY_UNIT] = origin_length
    # Subtracting first is exact for whole numbers, so that day 0 is not off by a rounding error.
    in_one_unit = (amounts - origin) * lengths
    in_two_units = amounts * lengths - origin * origin_length
    return np.where(lengths == origin_length, in_one_unit, in_two_units)


def _read_elapsed(
    sheet: Sheet, reader: NumberReader, column: int, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The amount and the unit in each of some cells."""
    # Most columns hold only numbers, so those take the quick way.
    with contextlib.suppress(InputError):
        return reader.column(column, positions), np.full(len(positions), _COLUMNS_UNIT)

    cells = [_comparable(sheet.rows[position][column]) for position in positions.tolist()]
    distinct: dict[str | datetime.timedelta, _Elapsed] = {}
    for position, cell in zip(positions.tolist(), cells, strict=True):
        if cell not in distinct:
            distinct[cell] = _read_cell(sheet, position, column, cell)
    amounts = np.array([distinct[cell].amount for cell in cells], float)
    units = np.array([distinct[cell].unit for cell in cells], str)
    is_plain = units == _COLUMNS_UNIT
    amounts[is_plain] = reader.column(column, positions[is_plain])
    return amounts, units


def _read_cell(
    sheet: Sheet, position: int, column: int, cell: str | datetime.timedelta
) -> _Elapsed:
    """A cell's time. The amount of a plain number is left for the reader of numbers."""
    if named := _read_named(cell):
        return named
    # That reader also knows what to advise about a formula that was never calculated.
    if not is_text(cell) or str(cell).startswith("="):
        return _Elapsed(math.nan, _COLUMNS_UNIT)
    if is_date(cell):
        problem = "is a date. Set the time origin option to the date of day 0, as in '2024-02-01'."
    else:
        problem = (
            "is not a number, a date or a visit that names its time. Write its time instead, as in "
            "'Week 12', 'Day -7' or '2024-02-01'."
        )
    raise sheet.error(position, column, f"{cell!r:.60} {problem}")


def _refuse_missing(sheet: Sheet, column: int, positions: np.ndarray, amounts: np.ndarray) -> None:
    sheet.refuse(column, positions, np.isnan(amounts), "a value needs its time. Fill it in.")


# Units


def _own_lengths(
    sheet: Sheet, column: int, positions: np.ndarray, units: np.ndarray, stated_length: float | None
) -> np.ndarray:
    """The length of the unit that each cell names, or NaN if it names none."""
    known = DAYS_PER_UNIT | {_CLOCK: DAYS_PER_UNIT["hour"]}
    names, codes = np.unique(units, return_inverse=True)
    lengths = np.array([known.get(name, np.nan) for name in names.tolist()])[codes]

    minute = DAYS_PER_UNIT["minute"]
    month = DAYS_PER_UNIT["month"]
    others = [known[name] for name in names.tolist() if name in known]
    others += [stated_length] if stated_length else []
    is_m = units == _MINUTES_OR_MONTHS
    if stated_length in (minute, month):
        lengths[is_m] = stated_length
    elif others and max(others) > 1 and min(others) >= 1:  # weeks or more, and nothing in hours
        lengths[is_m] = month
    elif minute in others and max(others) < 1:
        lengths[is_m] = minute
    else:
        problem = "{} could be minutes or months. Write min or mo, or set the time unit option."
        sheet.refuse(column, positions, is_m, problem)
    return lengths


def bare_unit(text: str) -> str:
    """A unit as `DAYS_PER_UNIT` spells it, from a form such as `(in Weeks)`."""
    return text.lower().strip("()[]. ").removeprefix("in ")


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
