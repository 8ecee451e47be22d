"""The cells of a table of measurements, read by their columns' roles.

The values are read first, and decide which rows count. Times, sigmas and conditions are then read
in those rows alone, so that a footnote, or a row without a value, need not have a valid time.
Rows are given by their positions in the sheet.
"""

import shlex
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io.tables.cells import NumberReader, Remedies, is_missing, is_number, is_text
from bonejax.io.tables.headers import ColumnRoles, key
from bonejax.io.tables.sheets import Sheet, tidy
from bonejax.io.tables.shown import is_merged_copy
from bonejax.io.tables.times import DAYS_PER_UNIT, TimeColumn, bare_unit

_REMEDIES = Remedies(
    ambiguous="Set the decimal option to '.' or ','.",
    censored="A value beyond a detection limit cannot be fitted: give a number, or NA.",
    text="Write a plain number, or NA if there is none.",
)


class Table(NamedTuple):
    """A sheet, with all that it takes to read its cells.

    Attributes:
        sheet: The cells.
        roles: The columns' roles.
        numbers: The reader of its numbers, which knows the decimal mark.
        unit_under_header: The time's unit if the first row is one of units, and else empty.
    """

    sheet: Sheet
    roles: ColumnRoles
    numbers: NumberReader
    unit_under_header: str


def prepare_table(sheet: Sheet, roles: ColumnRoles, decimal: str | None) -> Table:
    """Find out how a sheet writes its numbers, and whether it has a row of units."""
    reader = NumberReader(sheet, roles.numeric_columns(), decimal, _REMEDIES)
    return Table(sheet, roles, reader, _unit_under_header(sheet, roles))


def _unit_under_header(sheet: Sheet, roles: ColumnRoles) -> str:
    if not sheet.rows:
        return ""
    first_row = sheet.rows[0]
    unit = bare_unit(tidy(first_row[roles.time]))
    is_row_of_units = unit in DAYS_PER_UNIT and not any(map(is_number, first_row))
    return unit if is_row_of_units else ""


# Values, with their observables and sigmas


class Series(NamedTuple):
    """What one column of values gave.

    Attributes:
        measurements: The columns `observable`, `value` and `sigma`, indexed by position.
        names_in_file: The observables that it has, as `key` gives them and before any renaming.
        unwanted: The rows whose observable the user asked to leave out.
        columns_read: Its own column, and that of its sigmas if there is one.
    """

    measurements: pd.DataFrame
    names_in_file: set[str]
    unwanted: np.ndarray
    columns_read: set[int]


def read_series(table: Table, column: int, renames: Mapping[str, str | None]) -> Series:
    """The measurements in a column. `renames` has new names by `key`, or None to leave one out."""
    sheet = table.sheet
    first_position = 1 if table.unit_under_header else 0
    positions = np.arange(first_position, len(sheet.rows))

    names = _observable_names(table, column, positions)
    new_names = {name: renames.get(key(name), name) for name in set(names)}
    observables = np.array([new_names[name] for name in names], object)
    is_wanted = pd.notna(observables)
    unwanted = positions[~is_wanted]

    values = np.full(len(positions), np.nan)
    # A value that is merged down over several rows was measured only once.
    is_copy = [is_merged_copy(sheet.rows[position][column]) for position in positions.tolist()]
    is_read = is_wanted & ~np.array(is_copy, bool)
    values[is_read] = _read_values(table, column, positions[is_read])
    has_value = ~np.isnan(values)
    positions = positions[has_value]
    observables = observables[has_value]
    values = values[has_value]

    sheet.refuse(column, positions, np.isinf(values), "{} is not finite. Give a number, or NA.")
    _check_observables(table, positions, observables)

    sigma_column = table.roles.sigma_column(column)
    sigmas = _read_sigmas(table, sigma_column, positions)
    measurements = {"observable": observables, "value": values, "sigma": sigmas}
    return Series(
        measurements=pd.DataFrame(measurements, index=positions),
        names_in_file=set(map(key, new_names)),
        unwanted=unwanted,
        columns_read={column} if sigma_column is None else {column, sigma_column},
    )


def _observable_names(table: Table, value_column: int, positions: np.ndarray) -> list[str]:
    """Each row's observable: from a column of them in a long table, or from a wide one's header."""
    name_column = table.roles.find("observable")
    if name_column is None:
        return [table.roles.columns[value_column].observable] * len(positions)
    return table.sheet.texts(name_column, positions).tolist()


def _read_values(table: Table, column: int, positions: np.ndarray) -> np.ndarray:
    try:
        return table.numbers.column(column, positions)
    except InputError as error:
        if table.roles.is_long or any(map(is_number, table.sheet.texts(column, positions))):
            raise
        # A wide table takes any unknown header for an observable, but this column has only words.
        name = table.sheet.header[column]
        raise InputError(
            f"{error} If the column is no observable, ignore it, or map it to condition: "
            f"columns={{{name!r}: 'condition'}}, or --column {shlex.quote(name)}=condition."
        ) from None


def _check_observables(table: Table, positions: np.ndarray, observables: np.ndarray) -> None:
    """Refuse a value whose observable is not named, or whose row needs what a fit cannot do."""
    sheet = table.sheet
    name_column = table.roles.find("observable")
    if name_column is not None:
        problem = "a value needs its observable. Fill it in."
        sheet.refuse(name_column, positions, observables == "", problem)
    for column in table.roles.having("unsupported"):
        is_filled = [not is_missing(text) for text in sheet.texts(column, positions)]
        problem = "{} is not supported. Put it in the scenario, and ignore this column."
        sheet.refuse(column, positions, is_filled, problem)


def _read_sigmas(table: Table, column: int | None, positions: np.ndarray) -> np.ndarray:
    """The noise of some rows, with NaN where the fit is to estimate it."""
    sigmas = np.full(len(positions), np.nan)
    if column is None:
        return sigmas
    sheet = table.sheet
    is_named = np.zeros(len(positions), bool)
    if key(sheet.header[column]) == "noiseparameters":
        # In PEtab, a name in this column is a noise parameter to estimate.
        texts = sheet.texts(column, positions)
        is_named[:] = [text.isidentifier() and is_text(text) for text in texts]
    sigmas[~is_named] = table.numbers.column(column, positions[~is_named])
    problem = "a sigma of {} is not allowed. Give a finite one above 0, or NA to estimate it."
    sheet.refuse(column, positions, (sigmas <= 0) | np.isinf(sigmas), problem)
    return sigmas


# Times


def time_column(table: Table) -> TimeColumn:
    """Where a table's times are, and all that it says of their unit."""
    roles = table.roles
    stated_units = (roles.columns[roles.time].unit, table.unit_under_header)
    return TimeColumn(roles.time, stated_units, roles.find("time_unit"))


# Conditions


def read_conditions(table: Table, positions: np.ndarray) -> np.ndarray:
    """The conditions of some rows, which all have one or all have none."""
    column = table.roles.find("condition")
    if column is None:
        return np.full(len(positions), "", object)
    names = table.sheet.texts(column, positions)
    # A merged cell, or a name typed once for a block, leaves the rows under it blank.
    is_blank = names == ""
    if not is_blank.all():
        problem = "other rows have a condition. Give this one its own."
        table.sheet.refuse(column, positions, is_blank, problem)
    return names
