"""What each value is of: its observable under its final name, and its unit.

Either comes from the value's header or from a column, and either may say that the value is a
percentage of baseline, as may a title or the user.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io.tables.cells import NumberReader, is_missing
from bonejax.io.tables.measured.changes import (
    RATIO,
    PercentKind,
    is_own_change,
    is_percent,
    split_percentage,
)
from bonejax.io.tables.measured.headers import molar_unit, split_unit
from bonejax.io.tables.measured.layouts import Layout
from bonejax.io.tables.measured.nonmem import as_code
from bonejax.io.tables.measured.titles import is_of_two_scales, percentage_in, values_unit_in
from bonejax.io.tables.sheets import Sheet, key


class Table(NamedTuple):
    """A sheet, with all that it takes to read its cells.

    Attributes:
        sheet: The cells.
        layout: The columns' roles.
        numbers: The reader of its numbers, which knows the decimal mark.
        titles: The text above its header, and its footnotes.
        positions: The rows that may hold measurements.
        renames: From an observable's `key` to its new name, or None to leave it out.
        percent_changes: True if all values are percent changes, or the keys of those that are.
    """

    sheet: Sheet
    layout: Layout
    numbers: NumberReader
    titles: list[str]
    positions: np.ndarray
    renames: Mapping[str, str | None]
    percent_changes: bool | Collection[str]


class Quantity(NamedTuple):
    """What some values in one column are of. Many rows share one.

    Attributes:
        observable: Its name after any renaming, or None if the user leaves it out.
        name_in_file: Its name before that.
        spellings: The names by which an option may refer to it, as `key` gives them.
        unit: The unit that the table states, or that of a ratio if it is to become one.
        percentage: The kind of percentage of baseline that is to become a ratio, if any.
        column: The column of its values.
    """

    observable: str | None
    name_in_file: str
    spellings: frozenset[str]
    unit: str
    percentage: PercentKind
    column: int

    @property
    def is_in_percent(self) -> bool:
        """Whether its cells may have a percent sign."""
        name, unit = split_unit(self.observable or "")
        return bool(self.percentage) or is_percent(self.unit or unit) or is_own_change(name)


def read_quantities(table: Table, column: int) -> tuple[np.ndarray, list[Quantity]]:
    """Each row's index among the distinct quantities in a column, and those quantities."""
    layout = table.layout
    own = layout.columns[column]
    name_column = layout.find("observable")
    name_indices, names = _distinct_texts(table, name_column, own.observable or own.title)
    unit_indices, units = _distinct_texts(table, layout.companion(column, "unit"), own.unit)
    indices, pairs = pd.factorize(name_indices * len(units) + unit_indices)
    if layout.is_nonmem:
        names = list(map(as_code, names))

    # `observables={"DV": "CTX"}` names the only observable, even beside a column such as CMT.
    distinct = sorted({name for name in names if not is_missing(name)})
    is_renamed = key(own.title) in table.renames and key(own.title) not in map(key, distinct)
    if is_renamed and len(distinct) > 1:
        raise InputError(
            f"{table.sheet.source}: {own.title!r} holds several observables, such as "
            f"{distinct[0]!r} and {distinct[1]!r}. Rename each with the observables option."
        )

    all_names = layout.observables | set(names)
    quantities = []
    for pair in pairs.tolist() or [0]:
        name_index, unit_index = divmod(pair, len(units))
        name = names[name_index]
        unit = units[unit_index]
        if is_missing(unit) or (own.percentage and is_percent(unit)):
            unit = own.unit
        elif own.unit and key(unit) != key(own.unit):
            position = table.positions[np.argmax(unit_indices == unit_index)]
            problem = f"its row gives another unit, {unit!r}. Correct one of them."
            raise table.sheet.error(position, column, problem)
        quantity = _name_quantity(table, column, name, all_names, is_renamed)
        quantities.append(
            _with_unit(table, quantity, unit, percentage_in(table.titles, name, all_names))
        )
    return indices, quantities


def _distinct_texts(table: Table, column: int | None, default: str) -> tuple[np.ndarray, list[str]]:
    """Each row's index among a column's distinct texts, and those texts."""
    if column is None or not len(table.positions):
        return np.zeros(len(table.positions), int), [default]
    indices, texts = pd.factorize(table.sheet.names(column, table.positions))
    return indices, list(texts)


def _name_quantity(
    table: Table, column: int, name: str, all_names: set[str], is_renamed_by_title: bool
) -> Quantity:
    """A quantity under its final name, with the percentage that its name or header states."""
    own = table.layout.columns[column]
    bare_name, percentage = split_percentage(name)
    # Beside CTX itself, `CTX (% change)` is not more of the same.
    if percentage and (not bare_name or bare_name in all_names):
        bare_name = name
        percentage = ""
    in_file = [own.title] * is_renamed_by_title + [name, bare_name]
    spellings = list(map(key, in_file))
    new_names = [table.renames[each] for each in spellings if each in table.renames]
    observable = new_names[0] if new_names else bare_name
    if observable:
        spellings += [key(observable), key(split_unit(observable)[0])]
    return Quantity(
        observable, name, frozenset(spellings), "", percentage or own.percentage, column
    )


def _with_unit(table: Table, quantity: Quantity, unit: str, in_titles: PercentKind) -> Quantity:
    """A quantity with its unit, which is that of a ratio if it is in percent of baseline."""
    name, unit_in_name = split_unit(quantity.observable or "")
    if not (unit or unit_in_name):
        unit = molar_unit(quantity.name_in_file) or values_unit_in(table.titles)
    in_unit = split_percentage(unit)[1]
    percentage = quantity.percentage or in_unit
    stated_unit = unit or unit_in_name
    asked = table.percent_changes
    is_named = not isinstance(asked, bool) and not quantity.spellings.isdisjoint(asked)
    if not percentage and (not stated_unit or is_percent(stated_unit)):
        unclear = next(filter(is_of_two_scales, table.titles), "")
        if unclear and not asked:
            raise InputError(
                f"{table.sheet.source}: {unclear!r} does not show whether {name} is in percent. "
                "Name the percent changes in the percent change option, or delete that line."
            )
        percentage = in_titles or ("change" if is_named or asked is True else "")
    elif not percentage and is_named and stated_unit != RATIO:
        raise InputError(
            f"{table.sheet.source} gives {name} in {stated_unit}, so it is no percent change. "
            "Correct the unit, or leave it out of the percent change option."
        )

    if not percentage:
        return quantity._replace(unit=unit)
    if is_own_change(name):
        return quantity._replace(unit="%" if in_unit else unit, percentage="")
    observable = name if is_percent(unit_in_name) else quantity.observable
    return quantity._replace(observable=observable, unit=RATIO, percentage=percentage)
