"""What each dosing row of a table says: which drug, how much, from when, how often and how long.

A row is one dose unless it has an end, which is a stop or a number of doses. It then needs an
interval, from `every` or from a rate such as µg/day. An interval without an end, or an end without
an interval, could be meant in several ways and is refused.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.interventions.schedules import count_doses
from bonejax.io.tables.cells import is_number
from bonejax.io.tables.doses.formulary import Entry, Formulary
from bonejax.io.tables.doses.headers import Role
from bonejax.io.tables.doses.records import check_compartments
from bonejax.io.tables.doses.table import DoseTable, map_distinct
from bonejax.io.tables.doses.units import convert, parse_dose_unit
from bonejax.io.tables.measured.titles import time_unit_in
from bonejax.io.tables.sheets import tidy
from bonejax.io.tables.times import (
    DAYS_PER_UNIT,
    Origin,
    TimeColumn,
    days_in,
    days_per_unit,
    read_days,
)

_TIMED_ROLES: tuple[Role, ...] = ("start", "stop", "every")


class Options(NamedTuple):
    """What the user says of a table, where it does not say so itself."""

    drug: Entry | None
    unit: str | None
    time_unit: str | None
    time_origin: Origin


class Regimens(NamedTuple):
    """Runs of equal doses at equal intervals, with an entry in each array for each run.

    Attributes:
        drug: The drug's name in a scenario.
        amount: Of each dose, in the drug's own unit.
        start: The day of the first dose.
        every: The days between doses, or 0 for a single one.
        doses: The number of doses. It is a float, since it is yet to be held to any limit.
    """

    drug: np.ndarray
    amount: np.ndarray
    start: np.ndarray
    every: np.ndarray
    doses: np.ndarray


def read_regimens(
    table: DoseTable,
    positions: np.ndarray,
    written_amounts: np.ndarray,
    formulary: Formulary,
    options: Options,
) -> Regimens:
    """The regimens of some rows, each of which gives a dose."""
    drugs = _read_drugs(table, positions, formulary, options.drug)
    check_compartments(table, positions, drugs)

    amounts = np.empty(len(positions))
    periods = np.empty(len(positions))
    for name in pd.unique(drugs):
        rows = drugs == name
        drug = formulary.require(name, "drug")
        units = _read_units(table, positions[rows], drug, options.unit)
        amounts[rows] = _in_own_unit(table, positions[rows], written_amounts[rows], units, drug)
        periods[rows] = map_distinct(lambda unit: parse_dose_unit(unit).period, units, float)

    start = _read_times(table, "start", positions, options)
    table.refuse("start", positions, np.isinf(start), "a dose needs a finite time, not {}.")
    every = _read_intervals(table, positions, periods, options)
    count = _read_counts(table, positions, start, every, options)
    if not _states_time_unit(table, options):
        _check_bare_times(table, positions, count)
    return Regimens(drugs, amounts, start, np.where(count > 1, every, 0), count)


# Drugs and amounts


def _read_drugs(
    table: DoseTable, positions: np.ndarray, formulary: Formulary, default: Entry | None
) -> np.ndarray:
    """Each row's drug, by its name in a scenario."""
    written = table.texts("drug", positions)
    if default is None:
        problem = "this dose names no drug. Give it in a drug column, or with the drug option."
        table.refuse("drug", positions, written == "", problem)
    elif np.all(written != ""):
        table.report.append("did not use the drug option, since every dose names its own drug")

    def name_in_scenario(text: str) -> str:
        drug = formulary.find(text) if text else default
        return drug.name if drug else ""

    names = map_distinct(name_in_scenario, written)
    if np.any(names == ""):
        first = np.argmax(names == "")
        problem = formulary.describe_unknown(written[first])
        remedy = (
            "To read only the arms without it, list them in the conditions option. If this column "
            "names no drugs, ignore it."
        )
        raise table.error("drug", positions[first], f"{problem} {remedy}")
    return names


def _read_units(
    table: DoseTable, positions: np.ndarray, drug: Entry, default: str | None
) -> np.ndarray:
    """The unit of each of one drug's amounts. Wherever it is stated, it must be the same."""
    statements = [table.units_in_cells("amount", positions), table.texts("unit", positions)]
    statements += [np.full(len(positions), unit, object) for unit in table.stated_units("amount")]
    units = np.full(len(positions), "", object)
    for stated in statements:
        is_restated = (stated != "") & (units != "")
        distinct_pairs = dict.fromkeys(zip(units[is_restated], stated[is_restated], strict=True))
        for one, other in distinct_pairs:
            if not _is_same_unit(one, other):
                first = positions[np.argmax((units == one) & (stated == other))]
                problem = (
                    f"its unit is given both as {one!r} and as {other!r}. Correct one of them."
                )
                raise table.error("amount", first, problem)
        units = np.where(units == "", stated, units)

    is_unstated = units == ""
    if default is not None:
        if not is_unstated.any():
            table.report.append(
                f"did not use the unit option for {drug.name}, whose unit is stated"
            )
        return np.where(is_unstated, tidy(default), units)
    if is_unstated.all():
        table.report.append(
            f"took the amounts of {drug.name} to be in {drug.unit}, since no unit is stated; "
            "the unit option gives another"
        )
        return np.full(len(positions), drug.unit, object)
    problem = "other doses of this drug have a unit. Give this one its own, or set the unit option."
    table.refuse("unit", positions, is_unstated, problem)
    return units


def _is_same_unit(one: str, other: str) -> bool:
    first = parse_dose_unit(one)
    second = parse_dose_unit(other)
    has_same_mass = convert(np.ones(()), first.mass, second.mass) == 1
    return bool(has_same_mass) and np.allclose(first.period, second.period, equal_nan=True)


def _in_own_unit(
    table: DoseTable, positions: np.ndarray, amounts: np.ndarray, units: np.ndarray, drug: Entry
) -> np.ndarray:
    """One drug's amounts, in the unit that it declares."""
    converted = np.empty(len(positions))
    for unit in pd.unique(units):
        rows = units == unit
        in_own_unit = convert(amounts[rows], parse_dose_unit(unit).mass, drug.unit)
        if in_own_unit is None:
            first = positions[rows][:1]
            role: Role = "unit" if table.texts("unit", first)[0] else "amount"
            problem = (
                f"{unit!r:.40} cannot be converted to {drug.unit}, the unit of {drug.name}. Give "
                f"each whole dose in {drug.unit}, and not by body size, volume or activity."
            )
            raise table.error(role, first[0], problem)
        converted[rows] = in_own_unit
    table.refuse("amount", positions, np.isinf(converted), "{} is too large. Check its unit.")
    return converted


# Times


def _time_column(table: DoseTable, role: Role, options: Options) -> TimeColumn:
    """The column of starts or of stops. If only one of the two states a unit, both have it."""
    units = table.stated_units(role) or table.stated_units("start") or table.stated_units("stop")
    if not (units or options.time_unit or "time_unit" in table.columns):
        titles = [" ".join(filter(None, cells)) for _, cells in table.sheet.above]
        in_title = time_unit_in(titles, [], table.sheet)
        units = (in_title,) if in_title else ()
    return TimeColumn(table.columns[role], units, table.columns.get("time_unit"))


def _states_time_unit(table: DoseTable, options: Options) -> bool:
    start = _time_column(table, "start", options)
    return bool(options.time_unit or start.stated_units or start.unit_column is not None)


def _read_times(
    table: DoseTable, role: Role, positions: np.ndarray, options: Options
) -> np.ndarray:
    return read_days(
        table.bare_sheet,
        table.reader,
        _time_column(table, role, options),
        positions,
        unit=options.time_unit,
        origin=options.time_origin,
        allow_earlier=False,
    )


def _read_intervals(
    table: DoseTable, positions: np.ndarray, periods: np.ndarray, options: Options
) -> np.ndarray:
    """The days between each row's doses, from `every` or from its rate. NaN where it has none."""
    numbers = table.numbers("every", positions)
    problem = "an interval of {} is not allowed. Give a finite one above 0, or none for one dose."
    table.refuse("every", positions, (numbers < 0) | np.isinf(numbers), problem)

    units = table.units_in_cells("every", positions)
    lengths = map_distinct(lambda unit: DAYS_PER_UNIT.get(unit, np.nan), units, float)
    is_bare = (numbers > 0) & (units == "")
    if is_bare.any():
        lengths[is_bare] = _days_per_bare_interval(table, positions[is_bare], options)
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
    table: DoseTable, positions: np.ndarray, options: Options
) -> np.ndarray | float:
    """The unit of intervals that are only numbers: that of their header, or else of the times."""
    if units := table.stated_units("every"):
        return days_per_unit(table.sheet, TimeColumn(table.columns["every"], units), positions)
    problem = (
        "{} may be the time between doses, or how many there are in some time. Write it as in "
        "'weekly' or '6 months', or map this column to every."
    )
    table.refuse("every", positions, np.full(len(positions), table.needs_words), problem)
    if options.time_unit is not None:
        return days_in(options.time_unit, table.sheet.source)
    return days_per_unit(table.sheet, _time_column(table, "start", options), positions)


def _read_counts(
    table: DoseTable, positions: np.ndarray, start: np.ndarray, every: np.ndarray, options: Options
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
        stop = _read_stops(table, positions[has_stop], options)
        counts[has_stop] = count_doses(start[has_stop], stop, every[has_stop])
    problem = "{} is not after the start, so no dose is given. For a single one, leave it empty."
    table.refuse("stop", positions, counts < 1, problem)
    problem = "{} does not give the number of doses that this row states. Keep one of the two."
    table.refuse("stop", positions, ~np.isnan(stated) & (counts != stated), problem)
    return counts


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


def _read_stops(table: DoseTable, positions: np.ndarray, options: Options) -> np.ndarray:
    if options.time_origin and options.time_unit is None:
        start_lengths = days_per_unit(table.sheet, _time_column(table, "start", options), positions)
        stop_lengths = days_per_unit(table.sheet, _time_column(table, "stop", options), positions)
        problem = "the start has another unit, so the origin is ambiguous. Give both in one unit."
        table.refuse("stop", positions, start_lengths != stop_lengths, problem)
    return _read_times(table, "stop", positions, options)


def _check_bare_times(table: DoseTable, positions: np.ndarray, counts: np.ndarray) -> None:
    """In a table that states no unit of time, refuse a number that is unlikely to be in days."""
    if table.is_nonmem:  # whose times are more often in hours
        table.report.append("took the times to be in days; the time unit option gives another")
    remedy = "Give its unit in the header, or set the time unit option."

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
