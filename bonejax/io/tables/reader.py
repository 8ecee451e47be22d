"""Reading measurements from a sheet, column by column."""

import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io.tables import headers
from bonejax.io.tables.cells import Numbers, Remedies, is_missing, is_text
from bonejax.io.tables.headers import Column, key
from bonejax.io.tables.sheets import Sheet, tidy

_REMEDIES = Remedies(
    ambiguous="Set the decimal option to '.' or ','.",
    text="Write a plain number, or NA if there is none.",
    limit="A value beyond a detection limit cannot be fitted: give a number, or NA.",
)


class Reader:
    """Reads a sheet column by column, and keeps account of what it passes over."""

    def __init__(self, sheet: Sheet, columns: list[Column], decimal: str | None) -> None:
        self.sheet, self.columns = sheet, columns
        self.long = self.find("observable") is not None or self.find("value") is not None
        numeric = {"time", "value", "sigma"} if self.long else {"time", "other", "sigma"}
        self.numbers = Numbers(sheet, self.having(*numeric), decimal, _REMEDIES)
        self.names: set[str] = set()
        self.read: set[int] = set()
        self.used = np.zeros(len(sheet.rows), bool)
        self.notes: list[str] = []
        self.headers = {c.role: sheet.header[i] for i, c in enumerate(columns) if c.role != "other"}
        time = self.find("time")
        assert time is not None  # or the row would not have been taken for a header
        self.time = time
        self.unit_below = self.take_units_row()

    def having(self, *roles: str) -> list[int]:
        """The columns that have any of some roles."""
        return [i for i, column in enumerate(self.columns) if column.role in roles]

    def find(self, role: str, detail: str | None = None) -> int | None:
        """The one column that has a role, if any."""
        found = self.having(role)
        if detail is not None:
            found = [i for i in found if key(self.columns[i].detail) == key(detail)]
        if len(found) > 1:
            both = " and ".join(repr(self.sheet.header[i]) for i in found[:2])
            raise InputError(f"{self.sheet.source}: {both} both hold the {role}. Ignore one.")
        return found[0] if found else None

    def refuse(self, rows: np.ndarray, column: int, bad: Any, problem: str) -> None:
        """Raise for the first bad row. `{}` in the problem stands for its cell."""
        if np.any(bad):
            number, cells = self.sheet.rows[rows[np.argmax(bad)]]
            raise self.sheet.error(number, column, problem.format(repr(tidy(cells[column]))))

    def text(self, column: int, rows: np.ndarray) -> np.ndarray:
        """A column's cells as text."""
        return np.array([tidy(self.sheet.rows[i][1][column]) for i in rows.tolist()], object)

    def take_units_row(self) -> str:
        """Pass over a row of units under the header, if there is one, and give the time's."""
        if not self.sheet.rows:
            return ""
        cells = self.sheet.rows[0][1]
        unit = headers.bare_unit(tidy(cells[self.time]))
        if unit not in headers.DAYS or not all(is_text(x) or is_missing(x) for x in cells):
            return ""
        self.leave_out("the row of units", [0])
        self.used[0] = True
        return unit

    def value_columns(self) -> list[tuple[int, str]]:
        """Each column of values, with its observable if the table is wide."""
        wide = [i for i in self.having("other") if self.columns[i].detail]
        if wide and not self.long:
            self.check_wide(wide)
            return [(i, self.columns[i].detail) for i in wide]
        value = self.find("value")
        if value is None or self.find("observable") is None:
            lacking = "value" if value is None else "observable"
            present = ", ".join(filter(None, self.sheet.header))
            raise InputError(
                f"{self.sheet.source} has no {lacking} column among {present}. "
                "Map one with the columns option."
            )
        return [(value, "")]

    def check_wide(self, wide: list[int]) -> None:
        """Refuse a sigma that may belong to one neighbour only."""
        shared = self.find("sigma", "")
        if shared is not None and wide[0] < shared < wide[-1]:
            name, before = self.sheet.header[shared], self.sheet.header[shared - 1]
            raise InputError(
                f"{self.sheet.source}, column {name!r}: it is not clear whose sigma this is. "
                f"Name it '{before} sigma', or put it last if it holds for every observable."
            )

    def values(self, column: int, rows: np.ndarray) -> np.ndarray:
        """The numbers in a column of values."""
        try:
            return self.numbers.column(column, rows.tolist())
        except InputError as error:
            if self.long or not all(is_text(x) or is_missing(x) for x in self.text(column, rows)):
                raise
            name = self.sheet.header[column]
            raise InputError(
                f"{error} If the column is no observable, ignore it, or map it to condition: "
                f"columns={{{name!r}: 'condition'}}, or --column {shlex.quote(name)}=condition."
            ) from None

    def series(self, column: int, name: str, renamed: Mapping[str, str | None]) -> pd.DataFrame:
        """The measurements in one column of values, indexed by their position in the sheet."""
        rows = np.arange(1 if self.unit_below else 0, len(self.sheet.rows))
        named = self.find("observable")
        names = [name] * len(rows) if named is None else self.text(named, rows).tolist()
        new_names = {each: renamed.get(key(each), each) for each in set(names)}
        self.names.update(map(key, new_names))
        labels = np.array([new_names[each] for each in names], object)

        wanted = pd.notna(labels)
        if self.long:
            self.used[rows[~wanted]] = True
        rows, labels = rows[wanted], labels[wanted]
        values = self.values(column, rows)
        given = ~np.isnan(values)
        rows, labels, values = rows[given], labels[given], values[given]
        self.used[rows] = True
        self.read.add(column)

        self.refuse(rows, column, np.isinf(values), "{} is not finite. Give a number, or NA.")
        if named is not None:
            self.refuse(rows, named, labels == "", "a value needs its observable. Fill it in.")
        for i in self.having("unsupported"):
            problem = "{} is not supported. Put it in the scenario, and ignore this column."
            self.refuse(rows, i, [not is_missing(x) for x in self.text(i, rows)], problem)
        sigmas = self.sigmas(rows, name)
        return pd.DataFrame({"observable": labels, "value": values, "sigma": sigmas}, rows)

    def sigmas(self, rows: np.ndarray, name: str) -> np.ndarray:
        """The noise of some rows, from the observable's own column or else the shared one."""
        own = self.find("sigma", name)
        column = self.find("sigma", "") if own is None else own
        sigmas = np.full(len(rows), np.nan)
        if column is None:
            return sigmas
        given = np.ones(len(rows), bool)
        if key(self.sheet.header[column]) == "noiseparameters":
            # In PEtab, a name in this column is a noise parameter to estimate.
            given[:] = [not (x.isidentifier() and is_text(x)) for x in self.text(column, rows)]
        sigmas[given] = self.numbers.column(column, rows[given].tolist())
        problem = "a sigma of {} is not allowed. Give a finite one above 0, or NA to estimate it."
        self.refuse(rows, column, (sigmas <= 0) | np.isinf(sigmas), problem)
        self.read.add(column)
        return sigmas

    def conditions(self, rows: np.ndarray) -> np.ndarray:
        """The conditions of some rows, which all have one or all have none."""
        if (column := self.find("condition")) is None:
            return np.full(len(rows), "", object)
        names = self.text(column, rows)
        # A merged cell, or a name typed once for a block, leaves the rows under it blank.
        if not np.all(blank := names == ""):
            self.refuse(rows, column, blank, "other rows have a condition. Give this one its own.")
        return names

    def check_headings(self) -> None:
        """Refuse text between the data, which may say what the rows under it mean."""
        rows = np.flatnonzero(~self.used[: np.flatnonzero(self.used)[-1]])
        problem = (
            "{} is not a time. If it heads the rows under it, move it to a condition column; "
            "if not, delete the row."
        )
        self.refuse(rows, self.time, list(map(is_text, self.text(self.time, rows))), problem)

    def leave_out(self, what: str, rows: Any) -> None:
        """Note some rows that give no measurement."""
        places = [str(self.sheet.rows[i][0]) for i in sorted(set(rows))]
        if places:
            listed = ", ".join(places if len(places) <= 10 else [*places[:10], "..."])
            self.notes.append(f"left out {what} ({len(places)}): {listed}")

    def report(self) -> list[str]:
        """All that was passed over, a line for each kind."""
        self.leave_out("rows without a value", np.flatnonzero(~self.used))
        for i in self.having("other", "sigma"):
            if i not in self.read and any(tidy(cells[i]) for _, cells in self.sheet.rows):
                label = repr(self.sheet.header[i]) if self.sheet.header[i] else i + 1
                self.notes.append(f"left out the column {label}; map it or ignore it")
        return self.notes
