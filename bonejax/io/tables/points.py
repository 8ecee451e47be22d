"""A table of parameter values, with a row for each point of a sweep."""

import numpy as np

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, unknown
from bonejax.io import files
from bonejax.io.tables.cells import Numbers
from bonejax.io.tables.headers import key
from bonejax.io.tables.sheets import tidy
from bonejax.io.tables.sources import read_sheet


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
        i for i, h in enumerate(sheet.header) if h or any(tidy(row[i]) for _, row in sheet.rows)
    ]
    numbers, columns = Numbers(sheet, filled, None), {}
    for i in filled:
        values, header = numbers.column(i), sheet.header[i]
        if not header and np.all(np.diff(values) == 1):
            continue  # row numbers, as pandas and R write them
        if (name := named(header)) is None:
            raise unknown("parameter", header, known, f" in column {i + 1} of {sheet.source}")
        if name in columns:
            raise InputError(f"{sheet.source} has two columns for {name}. Remove one.")
        if np.isnan(values).any():
            row = sheet.rows[int(np.argmax(np.isnan(values)))][0]
            raise sheet.error(row, i, "the value is missing. Fill it in, or remove the row.")
        columns[name] = values
    return columns
