"""When each dosing row of a table gives its doses: from when, how often, and how many times.

A row is one dose unless it has an end, which is a stop or a number of doses. It then needs an
interval, from `every` or from a rate such as µg/day. An interval without an end, or an end without
an interval, could be meant in several ways and is refused.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np

from bonejax.errors import InputError
from bonejax.interventions.schedules import count_doses
from bonejax.io.tables.cells import is_number
from bonejax.io.tables.dates import read_date
from bonejax.io.tables.doses.headers import Role
from bonejax.io.tables.doses.table import DoseTable, map_distinct
from bonejax.io.tables.measured.titles import time_unit_in
from bonejax.io.tables.times import (
    DAYS_PER_UNIT,
    Origin,
    TimeColumn,
    bare_unit,
    days_in,
    days_per_unit,
    read_days,
)

_TIMED_ROLES: tuple[Role, ...] = ("start", "stop", "every")
_LONGEST_MONTH = np.timedelta64(31, "D")


class Clock(NamedTuple):
    """The user's options `time_unit` and `time_origin`."""

    unit: str | None
    origin: Origin


def read_schedules(
    table: DoseTable, positions: np.ndarray, periods: np.ndarray, clock: Clock
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's first day, the days between its doses or 0 for one, and their number.

    `periods` are those of the rows whose amounts are rates, and NaN for the others.
    """
    start = _read_times(table, "start", positions, clock)
    table.refuse("start", positions, np.isinf(start), "a dose needs a finite time, not {}.")
    every = _read_intervals(table, positions, periods, clock)
    count = _read_counts(table, positions, start, every, clock)
    if not _states_time_unit(table, clock):
        _check_bare_times(table, positions, count)
    return start, np.where(count > 1, every, 0), count


def _time_column(table: DoseTable, role: Role, clock: Clock) -> TimeColumn:
    """The column of starts or of stops. If only one of the two states a unit, both have it."""
    units = table.stated_units(role) or table.stated_units("start") or table.stated_units("stop")
    if not (units or clock.unit or "time_unit" in table.columns):
        titles = [" ".join(filter(None, cells)) for _, cells in table.sheet.above]
        in_title = time_unit_in(titles, [], table.sheet)
        units = (in_title,) if in_title else ()
    return TimeColumn(table.columns[role], units, table.columns.get("time_unit"))


def _states_time_unit(table: DoseTable, clock: Clock) -> bool:
    start = _time_column(table, "start", clock)
    return bool(clock.unit or start.stated_units or start.unit_column is not None)


def _read_times(table: DoseTable, role: Role, positions: np.ndarray, clock: Clock) -> np.ndarray:
    return read_days(
        table.bare_sheet,
        table.reader,
        _time_column(table, role, clock),
        positions,
        unit=clock.unit,
        origin=clock.origin,
        allow_earlier=False,
    )


def _read_intervals(
    table: DoseTable, positions: np.ndarray, periods: np.ndarray, clock: Clock
) -> np.ndarray:
    """The days between each row's doses, from `every` or from its rate. NaN where it has none."""
    numbers = table.numbers("every", positions)
    problem = "an interval of {} is not allowed. Give a finite one above 0, or none for one dose."
    table.refuse("every", positions, (numbers < 0) | np.isinf(numbers), problem)

    units = table.units_in_cells("every", positions)
    lengths = map_distinct(lambda unit: DAYS_PER_UNIT.get(unit, np.nan), units, float)
    is_bare = (numbers > 0) & (units == "")
    if is_bare.any():
        lengths[is_bare] = _days_per_bare_interval(table, positions[is_bare], clock)
    every = np.where(numbers > 0, numbers * lengths, np.nan)

    is_rate = ~np.isnan(periods)
    differs = is_rate & ~np.isnan(every) & ~np.isclose(every, periods)
    problem = (
        "{} is not the period of this row's unit, so the amount may be that of one dose or of one "
        "period. Give the amount of each dose, in a plain unit such as mg."
    )
    table.refuse("every", positions, differs, problem)
    return np.where(is_rate, periods, every)


def _days_per_bare_interval(
    table: DoseTable, positions: np.ndarray, clock: Clock
) -> np.ndarray | float:
    """The unit of intervals that are only numbers: that of their header, or else of the times."""
    if units := table.stated_units("every"):
        return days_per_unit(table.sheet, TimeColumn(table.columns["every"], units), positions)
    problem = (
        "{} may be the time between doses, or how many there are in some time. Write it as in "
        "'weekly' or '6 months', or map this column to every."
    )
    table.refuse("every", positions, np.full(len(positions), table.needs_words), problem)
    if clock.unit is not None:
        return days_in(clock.unit, table.sheet.source)
    return days_per_unit(table.sheet, _time_column(table, "start", clock), positions)


def _read_counts(
    table: DoseTable, positions: np.ndarray, start: np.ndarray, every: np.ndarray, clock: Clock
) -> np.ndarray:
    """How many doses each row gives: as many as it says, or as come before its stop, or one."""
    stated = _stated_counts(table, positions)
    has_stop = table.texts("stop", positions) != ""
    has_interval = ~np.isnan(every)
    problem = (
        "it is not clear how often this dose is repeated. Give the interval under every, or II, "
        "or use a unit such as mg/day. For a single dose, leave this cell empty."
    )
    table.refuse("stop", positions, has_stop & ~has_interval, problem)
    table.refuse(_counting_role(table), positions, (stated > 1) & ~has_interval, problem)
    if "addl" not in table.columns:  # in which an empty cell means no more doses
        problem = (
            "this dose has an interval or a rate, but no end. Give it a stop, or ADDL. For a "
            "single dose, leave out the interval, and use a plain unit such as mg."
        )
        table.refuse("stop", positions, has_interval & ~has_stop & np.isnan(stated), problem)

    counts = np.nan_to_num(stated, nan=1)
    if has_stop.any():
        stop = _read_stops(table, positions[has_stop], clock)
        counts[has_stop] = _count_before(start[has_stop], stop, every[has_stop], clock)
    problem = "{} is not after the start, so no dose is given. For a single one, leave it empty."
    table.refuse("stop", positions, counts < 1, problem)
    problem = "{} does not give the number of doses that this row states. Keep one of the two."
    table.refuse("stop", positions, ~np.isnan(stated) & (counts != stated), problem)
    return counts


def _count_before(
    start: np.ndarray, stop: np.ndarray, every: np.ndarray, clock: Clock
) -> np.ndarray:
    """How many doses come before each stop. Between dates, whole months are the calendar's.

    Six mean months are shorter than July to December, and two such intervals than a leap year. By
    days, the dose that is due on the stop would come just before it, and be given.
    """
    counts = count_doses(start, stop, every)
    origin = read_date(clock.origin)
    if origin is not None:
        months = every / DAYS_PER_UNIT["month"]
        rows = (months % 1 == 0) & np.isfinite(stop)
        first = _in_calendar_months(start[rows], origin)
        end = _in_calendar_months(stop[rows], origin)
        counts[rows] = count_doses(first, end, months[rows])
    return counts


def _in_calendar_months(days: np.ndarray, origin: datetime.datetime) -> np.ndarray:
    """Days from an origin, on a scale on which a date is exactly 1 after that of a month before."""
    seconds = np.round(days / DAYS_PER_UNIT["second"]).astype("timedelta64[s]")
    moments = np.datetime64(origin.replace(tzinfo=None), "s") + seconds
    months = moments.astype("datetime64[M]")
    return months.astype(float) + (moments - months) / _LONGEST_MONTH


def _counting_role(table: DoseTable) -> Role:
    if "count" in table.columns and "addl" in table.columns:
        raise InputError(f"{table.sheet.source} counts its doses in two columns. Ignore one.")
    return "count" if "count" in table.columns else "addl"


def _stated_counts(table: DoseTable, positions: np.ndarray) -> np.ndarray:
    """The number of doses that each row states, or NaN."""
    role = _counting_role(table)
    uncounted = 1 if role == "addl" else 0  # ADDL leaves out the first dose
    counts = table.numbers(role, positions) + uncounted
    is_bad = (counts < 1) | np.isinf(counts) | (np.floor(counts) < counts)
    problem = f"{{}} is no number of doses. Give a whole number of at least {1 - uncounted}."
    table.refuse(role, positions, is_bad, problem)
    return counts


def _read_stops(table: DoseTable, positions: np.ndarray, clock: Clock) -> np.ndarray:
    if clock.unit is not None:
        # The option overrides a header, but of two that differ it cannot be meant for both.
        in_start, in_stop = (
            {DAYS_PER_UNIT.get(bare_unit(unit)) for unit in table.stated_units(role)}
            for role in ("start", "stop")
        )
        is_overridden = bool((in_start | in_stop) - {days_in(clock.unit, table.sheet.source)})
        problem = (
            "the start and the stop do not state the same unit. Give each its unit in its header, "
            "and leave out the time unit option."
        )
        table.refuse("stop", positions, is_overridden and in_start != in_stop, problem)
    elif clock.origin:
        start_lengths = days_per_unit(table.sheet, _time_column(table, "start", clock), positions)
        stop_lengths = days_per_unit(table.sheet, _time_column(table, "stop", clock), positions)
        problem = "the start has another unit, so the origin is ambiguous. Give both in one unit."
        table.refuse("stop", positions, start_lengths != stop_lengths, problem)
    return _read_times(table, "stop", positions, clock)


def _check_bare_times(table: DoseTable, positions: np.ndarray, counts: np.ndarray) -> None:
    """In a table that states no unit of time, refuse a number that is unlikely to be in days."""
    remedy = "Give its unit in the header, or set the time unit option."
    is_bare_start = _is_bare(table, "start", positions)
    header = table.role_of_header("start")
    if header in ("visit", "date"):
        problem = f"{{}} could be the number of a visit or a date, and not a time. {remedy}"
        table.refuse("start", positions, is_bare_start, problem)
    # NONMEM's times are more often in hours, and an unknown header, such as Vecka, may be a unit.
    if table.is_nonmem or (header == "other" and is_bare_start.any()):
        table.report.append("took the times to be in days; the time unit option gives another")

    # As in a stop of 36, beside an interval of 6 months.
    interval_has_unit = table.units_in_cells("every", positions) != ""
    interval_has_unit |= bool(table.stated_units("every"))
    is_short = interval_has_unit & (counts == 1) & _is_bare(table, "stop", positions)
    problem = f"if {{}} is in days, the dose is never repeated. {remedy}"
    table.refuse("stop", positions, is_short, problem)

    # As in an interval of 6, beside a stop at "Month 36".
    names_other_unit = np.zeros(len(positions), bool)
    for texts in (table.texts("start", positions), table.texts("stop", positions)):
        names_other_unit |= map_distinct(_names_other_unit, texts, bool)
    problem = f"{{}} has no unit, and another time in this row is not in days. {remedy}"
    rows = positions[names_other_unit]
    for role in _TIMED_ROLES:
        if not table.stated_units(role):
            table.refuse(role, rows, _is_bare(table, role, rows), problem)


def _is_bare(table: DoseTable, role: Role, positions: np.ndarray) -> np.ndarray:
    """Whether each cell is a number with no unit, other than zero, which needs none."""
    is_plain_number = map_distinct(is_number, table.texts(role, positions), bool)
    return is_plain_number & table.is_set(role, positions)


def _names_other_unit(text: str) -> bool:
    words = re.findall("[a-z]+", text.lower())
    return any(word == "m" or DAYS_PER_UNIT.get(word, 1) != 1 for word in words)
