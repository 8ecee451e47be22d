"""A dose table's cells, by their columns' roles, and the report of what is not read."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bonejax.errors import InputError
from bonejax.io.tables.cells import NumberReader, Remedies, is_missing, is_number
from bonejax.io.tables.doses.headers import HeaderOptions, Role, find_roles, is_nonmem, own_role
from bonejax.io.tables.doses.units import (
    Quantity,
    is_mass,
    parse_dose_unit,
    split_interval,
    split_quantity,
)
from bonejax.io.tables.sheets import Sheet, tidy
from bonejax.io.tables.times import DAYS_PER_UNIT, bare_unit

_REMEDIES = Remedies(
    ambiguous="Set the decimal option to '.' or ','.",
    censored="Write the number itself.",
    text="Write a plain number. An amount may also be as in 60 mg, and an interval as in 6 months.",
)
# The columns whose cells may carry a unit, and how each is parted from its number.
_SPLITTERS: dict[Role, Callable[[str], Quantity | None]] = {
    "amount": split_quantity,
    "every": split_interval,
}
_MEASURED_ROLES: tuple[Role, ...] = ("start", "stop", "amount", "every")
_ZERO = re.compile(r"[-+]?[0.,]+([eE][-+]?\d+)?")


class DoseTable:
    """A sheet of doses. A column is known by its role, and a row by its position in the sheet.

    A role that no column has reads as a column of empty cells.

    Attributes:
        sheet: The cells, as they were written.
        bare_sheet: The same, with each amount and interval reduced to its number.
        reader: The reader of those numbers.
        columns: The index of each role's column.
        is_nonmem: Whether the table is in NONMEM's form.
        needs_words: Whether an interval must be in words, as under the header "frequency".
        unread: The columns that hold something, and have no role.
        positions: The rows under the header and any row of units.
        report: What the user should know of how the table was read, a line for each thing.
    """

    def __init__(self, sheet: Sheet, options: HeaderOptions, decimal: str | None) -> None:
        self.sheet = sheet
        self.report = list(sheet.notes)
        self.is_nonmem = is_nonmem(sheet.header)

        self._roles = find_roles(sheet, options)
        self.columns = {column.role: index for index, column in enumerate(self._roles)}
        self.needs_words = "frequency" in self.columns
        if self.needs_words:
            self.columns["every"] = self.columns.pop("frequency")
        self.unread = [
            index
            for index, column in enumerate(self._roles)
            if column.role == "other" and sheet.is_filled(index)
        ]

        self._has_row_of_units = self._starts_with_units()
        self.positions = np.arange(1 if self._has_row_of_units else 0, len(sheet.rows))

        self._units_in_cells = {role: np.full(len(sheet.rows), "", object) for role in _SPLITTERS}
        self.bare_sheet = self._split_off_units()
        numeric = [self.columns[role] for role in _MEASURED_ROLES if role in self.columns]
        self.reader = NumberReader(self.bare_sheet, numeric, decimal, _REMEDIES)

    def _starts_with_units(self) -> bool:
        if not self.sheet.rows or any(map(is_number, self.sheet.rows[0])):
            return False
        first_row = self.sheet.rows[0]
        time_unit = bare_unit(tidy(first_row[self.columns["start"]]))
        dose_unit = parse_dose_unit(tidy(first_row[self.columns["amount"]]))
        has_only_marks = not re.search(r"\w", "".join(map(tidy, first_row)))  # such as dashes
        return time_unit in DAYS_PER_UNIT or is_mass(dose_unit.mass) or has_only_marks

    def _split_off_units(self) -> Sheet:
        """The sheet with `60` for `60 mg`, so that one reader knows every number's decimal mark."""
        rows = list(self.sheet.rows)
        for role, split in _SPLITTERS.items():
            if role not in self.columns:
                continue
            column = self.columns[role]
            quantities = map_distinct(split, self.names(role, self.positions))
            for position, quantity in zip(self.positions.tolist(), quantities, strict=True):
                if quantity is not None:
                    cells = rows[position]
                    rows[position] = (*cells[:column], quantity.number, *cells[column + 1 :])
                    self._units_in_cells[role][position] = quantity.unit
        return self.sheet._replace(rows=rows)

    def role_of_header(self, role: Role) -> Role:
        """What the header of a role's column names by itself: `other`, if it is no known word."""
        return own_role(self.sheet.header[self.columns[role]])

    def names(self, role: Role, positions: np.ndarray) -> np.ndarray:
        """Some cells as names. Only an empty cell has none, since "None" may well be one."""
        if role not in self.columns:
            return np.full(len(positions), "", object)
        return self.sheet.texts(self.columns[role], positions)

    def texts(self, role: Role, positions: np.ndarray) -> np.ndarray:
        """Some cells as text, which is empty for a mark of a missing value, such as `.` or `NA`."""
        written = self.names(role, positions)
        return map_distinct(lambda text: "" if is_missing(text) else text, written)

    def numbers(self, role: Role, positions: np.ndarray) -> np.ndarray:
        """Some cells as numbers, with NaN where one is missing."""
        if role not in self.columns:
            return np.full(len(positions), np.nan)
        return self.reader.column(self.columns[role], positions)

    def is_set(self, role: Role, positions: np.ndarray) -> np.ndarray:
        """Whether each of some cells holds anything but a missing value or zero."""
        texts = self.texts(role, positions)
        return map_distinct(lambda text: bool(text) and not _ZERO.fullmatch(text), texts, bool)

    def units_in_cells(self, role: Role, positions: np.ndarray) -> np.ndarray:
        """The unit that each of some amounts or intervals has after its number, if any."""
        return self._units_in_cells[role][positions]

    def stated_units(self, role: Role) -> tuple[str, ...]:
        """The units that a column's header, and a row of units, state for the whole of it."""
        if role not in self.columns:
            return ()
        units = [self._roles[self.columns[role]].unit]
        if self._has_row_of_units:
            units += self.texts(role, np.array([0])).tolist()
        return tuple(filter(None, units))

    def error(self, role: Role, position: int, problem: str) -> InputError:
        """An error that says where a cell is. Without that column, it names the row's amount."""
        column = self.columns.get(role, self.columns["amount"])
        return self.sheet.error(position, column, problem)

    def refuse(self, role: Role, positions: np.ndarray, is_bad: ArrayLike, problem: str) -> None:
        """Raise for the first of some rows that is bad. `{}` in `problem` stands for its cell."""
        column = self.columns.get(role, self.columns["amount"])
        self.sheet.refuse(column, positions, is_bad, problem)

    def report_rows(self, what: str, positions: np.ndarray) -> None:
        """Add a line about some rows to the report, if there are any."""
        if len(positions):
            self.report.append(self.sheet.describe_rows(what, positions))


def map_distinct(
    function: Callable[[str], object], texts: np.ndarray, dtype: type = object
) -> np.ndarray:
    """A function of each text. It runs once for each distinct one, of which a column has few."""
    codes, distinct = pd.factorize(texts)
    return np.fromiter(map(function, distinct), dtype, len(distinct))[codes]
