"""Reading measurements from a sheet, column by column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io import headers
from bonejax.io.cells import Numbers, is_missing
from bonejax.io.headers import Column, key
from bonejax.io.sheets import Sheet, tidy


class Reader:
    """Reads a sheet column by column, and keeps account of what it passes over."""

    def __init__(self, sheet: Sheet, columns: list[Column], decimal: str | None) -> None:
        self.sheet, self.columns = sheet, columns
        self.long = self.find("observable") is not None or self.find("value") is not None
        numeric = ("time", "value", "sigma", *(() if self.long else ("other",)))
        self.numbers = Numbers(
            sheet, (i for i, c in enumerate(columns) if c.role in numeric), decimal
        )
        self.names: set[str] = set()
        self.read: set[int] = set()
        self.used = np.zeros(len(sheet.rows), bool)
        self.notes: list[str] = []
        self.headers = {c.role: sheet.header[i] for i, c in enumerate(columns) if c.role != "other"}

    def find(self, role: str, detail: str | None = None) -> int | None:
        """The one column that has a role, if any."""
        found = [
            i
            for i, column in enumerate(self.columns)
            if column.role == role and (detail is None or key(column.detail) == key(detail))
        ]
        if len(found) > 1:
            both = " and ".join(repr(self.sheet.header[i]) for i in found[:2])
            raise InputError(f"{self.sheet.source}: {both} both hold the {role}. Ignore one.")
        return found[0] if found else None

    def refuse(self, rows: np.ndarray, column: int, bad: Any, problem: str) -> None:
        """Raise for the first bad row. `{}` in the problem stands for its cell."""
        if np.any(bad):
            number, cells = self.sheet.rows[rows[np.argmax(bad)]]
            raise self.sheet.error(number, column, problem.format(repr(tidy(cells[column]))))

    def text(self, column: int, rows: np.ndarray) -> list[str]:
        """A column's cells as text."""
        return [tidy(self.sheet.rows[i][1][column]) for i in rows]

    def value_columns(self) -> list[tuple[int, str]]:
        """Each column of values, with its observable if the table is wide."""
        if not self.long:
            wide = [
                (i, c.detail) for i, c in enumerate(self.columns) if c.role == "other" and c.detail
            ]
            if wide:
                return wide
        value = self.find("value")
        if value is None or self.find("observable") is None:
            raise InputError(
                f"{self.sheet.source} has no {'value' if value is None else 'observable'} column "
                f"among {', '.join(filter(None, self.sheet.header))}. Map one with the columns option."
            )
        return [(value, "")]

    def series(self, column: int, name: str, renamed: Mapping[str, str | None]) -> pd.DataFrame:
        """The measurements in one column of values, indexed by their position in the sheet."""
        rows, named = np.arange(len(self.sheet.rows)), self.find("observable")
        names = [name] * len(rows) if named is None else self.text(named, rows)
        keys = {each: key(each) for each in set(names)}
        self.names.update(keys.values())
        labels = np.array([renamed.get(keys[each], each) for each in names], object)
        wanted = np.array([label is not None for label in labels], bool)
        self.used[~wanted] |= self.long
        values = self.numbers.column(column, rows := rows[wanted])
        rows, values = rows[~np.isnan(values)], values[~np.isnan(values)]
        self.used[rows] = True
        self.refuse(rows, column, np.isinf(values), "{} is not finite. Give a number, or NA.")
        if named is not None:
            self.refuse(
                rows, named, labels[rows] == "", "a value needs its observable. Fill it in."
            )
        frame = pd.DataFrame({"observable": labels[rows].tolist(), "value": values}, rows)
        frame["sigma"], frame["condition"] = self.sigmas(rows, name), ""
        if (condition := self.find("condition")) is not None:
            frame["condition"] = self.text(condition, rows)
        for i in (i for i, each in enumerate(self.columns) if each.role == "unsupported"):
            given = [not is_missing(cell) for cell in self.text(i, rows)]
            self.refuse(
                rows,
                i,
                given,
                "{} is not supported. Put it in the scenario, and ignore this column.",
            )
        self.read.add(column)
        return frame

    def sigmas(self, rows: np.ndarray, name: str) -> np.ndarray:
        """The noise of some rows, from the observable's own column or else the shared one."""
        column = self.find("sigma", name)
        column = self.find("sigma", "") if column is None else column
        sigmas = np.full(len(rows), np.nan)
        if column is not None:
            # In PEtab, a name in this column is a noise parameter to estimate.
            petab = key(self.sheet.header[column]) == "noiseparameters"
            given = np.array(
                [not (petab and x.isidentifier()) for x in self.text(column, rows)], bool
            )
            sigmas[given] = self.numbers.column(column, rows[given])
            problem = (
                "a sigma of {} is not allowed. Give a finite one above 0, or NA to estimate it."
            )
            self.refuse(rows, column, (sigmas <= 0) | np.isinf(sigmas), problem)
            self.read.add(column)
        return sigmas

    def days(self, rows: np.ndarray, unit: str | None, origin: float, drop: bool) -> np.ndarray:
        """The times of some rows, in days from the origin."""
        column, units = self.find("time"), self.find("time_unit")
        assert column is not None
        if not np.isfinite(origin):
            raise InputError(f"The time origin {origin} is not allowed. Give a finite one.")
        times = self.numbers.column(column, rows) - origin
        self.refuse(rows, column, np.isnan(times), "a value needs its time. Fill it in.")
        problem = (
            "the time {} is negative, or before the origin. Move the origin, or drop earlier rows."
        )
        self.refuse(rows, column, (times < 0) & (not drop), problem)
        if unit is None and units is not None:
            lengths = np.array(
                [headers.DAYS.get(x.lower(), np.nan) for x in self.text(units, rows)]
            )
            self.refuse(rows, units, np.isnan(lengths), "{} is not a unit of time, such as days.")
            return times * lengths
        where = f"{self.sheet.source}, column {self.sheet.header[column]!r}"
        return times * headers.days_in(unit or self.columns[column].detail or "days", where)

    def leave_out(self, what: str, rows: Any) -> None:
        """Note some rows that give no measurement."""
        if numbers := [str(self.sheet.rows[i][0]) for i in sorted(set(rows))]:
            listed = ", ".join(numbers[:10]) + ", ..." * (len(numbers) > 10)
            self.notes.append(f"left out {what} ({len(numbers)}): {listed}")

    def report(self) -> list[str]:
        """All that was passed over, a line for each kind."""
        self.leave_out("rows without a value", np.flatnonzero(~self.used))
        for i, column in enumerate(self.columns):
            unread = column.role in ("other", "sigma") and i not in self.read
            if unread and any(tidy(cells[i]) for _, cells in self.sheet.rows):
                label = repr(self.sheet.header[i]) if self.sheet.header[i] else i + 1
                self.notes.append(f"left out the column {label}; map it or ignore it")
        return self.notes
