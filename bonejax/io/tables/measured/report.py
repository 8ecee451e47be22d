"""What the reader tells the user: all that it left out, and all that it assumed."""

import logging

import numpy as np

from bonejax.io.tables.measured.headers import Role
from bonejax.io.tables.measured.layouts import Layout
from bonejax.io.tables.sheets import Sheet

_LOG = logging.getLogger("bonejax")
# What a column of a wide table was taken for, if not for an observable.
_NO_OBSERVABLES: dict[Role, str] = {
    "count": "a sample size",
    "error_bar": "an error bar, which is no sigma",
    "dose": "a dose",
    "amount": "a dose",
    "subject": "the subjects' names",
    "sigma": "the sigma of no column here",
}


class Report:
    """The lines of a report on one sheet.

    Attributes:
        left_out: The rows and columns that gave no measurement, after the sheet's own notes.
        notes: What was assumed about the rest.
    """

    def __init__(self, sheet: Sheet, left_out: list[str], notes: list[str]) -> None:
        self._sheet = sheet
        self.left_out = [*sheet.notes, *left_out]
        self.notes = list(notes)

    def note(self, line: str) -> None:
        """Say what was assumed."""
        self.notes.append(line)

    def note_rows(self, what: str, positions: np.ndarray) -> None:
        """Say what was assumed of some rows."""
        self.notes.append(self._describe_rows(what, positions))

    def leave_out_rows(self, kind: str, positions: np.ndarray) -> None:
        """Say that some rows were left out, if there are any."""
        if len(positions):
            self.left_out.append(self._describe_rows(f"left out {kind}", positions))

    def leave_out_columns(self, layout: Layout, columns_read: set[int | None]) -> None:
        """Add a line for each column that holds something, and was not read."""
        always_read = ("time", "time_unit", "observable", "condition", "unsupported", "ignored")
        for index, column in enumerate(layout.columns):
            if column.role in always_read or index in columns_read:
                continue
            if layout.is_nonmem and column.role in ("event", "amount"):
                continue  # the rows that they mark have a line of their own
            if self._sheet.is_filled(index):
                label = self._sheet.label(index)
                self.left_out.append(f"left out the column {label}; {_advice(layout, index)}")

    def log(self) -> None:
        """Give every line as a warning."""
        for line in self.left_out + self.notes:
            _LOG.warning("%s: %s", self._sheet.source, line)

    def _describe_rows(self, what: str, positions: np.ndarray) -> str:
        # A row of a wide table gives several values, and is listed once.
        return self._sheet.describe_rows(what, np.unique(positions))


def _advice(layout: Layout, index: int) -> str:
    column = layout.columns[index]
    spreads = {each.spread for each in layout.columns} - {""}
    if column.role == "count" and spreads != {"se"}:
        target = f"{column.observable} sample size".strip()
        return (
            "any spread is used as it stands. To weigh means by SD/sqrt(N), map it: "
            f"columns={{{column.title!r}: {target!r}}}"
        )
    if layout.is_long or column.role in ("blank", "unread"):
        return "map it or ignore it"
    return (
        f"it was taken for {_NO_OBSERVABLES.get(column.role, 'no observable')}; map it or ignore it"
    )
