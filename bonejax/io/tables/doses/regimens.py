"""What each dosing row of a table says: which drug and how much, beside its schedule."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.io.tables.doses.formulary import Entry, Formulary
from bonejax.io.tables.doses.headers import Role
from bonejax.io.tables.doses.records import check_compartments
from bonejax.io.tables.doses.table import DoseTable, map_distinct
from bonejax.io.tables.doses.timing import Clock, read_schedules
from bonejax.io.tables.doses.units import convert, parse_dose_unit
from bonejax.io.tables.sheets import tidy


class Options(NamedTuple):
    """What the user says of a table, where it does not say so itself."""

    drug: Entry | None
    unit: str | None
    clock: Clock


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

    start, every, count = read_schedules(table, positions, periods, options.clock)
    return Regimens(drugs, amounts, start, every, count)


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
