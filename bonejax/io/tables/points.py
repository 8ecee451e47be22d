"""A table of parameter values, with a row for each point of a sweep."""

import numpy as np

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, unknown
from bonejax.io import files
from bonejax.io.tables.cells import Numbers, Remedies
from bonejax.io.tables.headers import REMARKS, key
from bonejax.io.tables.sheets import tidy
from bonejax.io.tables.sources import read_sheet

_REMEDIES = Remedies(
    ambiguous="Remove the thousands mark, or add a zero after the decimals.",
    text="Write a plain number, or remove the row.",
    limit="Write one number for each point.",
)


def read_points(path: files.PathLike, scenario: Scenario) -> dict[str, np.ndarray]:
    """The columns of a CSV, TSV or xlsx file whose header names parameters."""
    known = list(scenario.parameters)

    def named(header: str) -> str | None:
        alike = [name for name in known if key(name) == key(header)]
        return header if header in scenario else alike[0] if len(alike) == 1 else None

    need = f"a parameter's name, such as {known[0] if known else 'initial.X'}."
    sheet = read_sheet(path, lambda cells: any(map(named, cells)), need)
    if not sheet.rows:
        raise InputError(f"{sheet.source} has no points. Add a row of values under the header.")
    filled = [
        i
        for i, header in enumerate(sheet.header)
        if (header or any(tidy(row[i]) for _, row in sheet.rows))
        and (named(header) or not REMARKS.fullmatch(header))
    ]
    numbers, columns = Numbers(sheet, filled, None, _REMEDIES), {}
    for i in filled:
        header = sheet.header[i]
        if not header and np.all(np.diff(numbers.column(i)) == 1):
            continue  # row numbers, as pandas and R write them
        if (name := named(header)) is None:
            raise unknown("parameter", header, known, f" in column {i + 1} of {sheet.source}")
        if name in columns:
            raise InputError(f"{sheet.source} has two columns for {name}. Remove one.")
        if np.isnan(values := numbers.column(i)).any():
            row = sheet.rows[int(np.argmax(np.isnan(values)))][0]
            raise sheet.error(row, i, "the value is missing. Fill it in, or remove the row.")
        columns[name] = values
    return columns
