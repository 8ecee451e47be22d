"""A table of parameter values, with a row for each point of a sweep."""

import logging

import numpy as np

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, unknown
from bonejax.io import files
from bonejax.io.tables.cells import NumberReader, Remedies
from bonejax.io.tables.measured.headers import REMARKS
from bonejax.io.tables.sheets import Sheet, key
from bonejax.io.tables.sources import read_sheet

_LOG = logging.getLogger("bonejax")
_REMEDIES = Remedies(
    ambiguous="Remove the thousands mark, or add a zero after the decimals.",
    censored="Write one number for each point.",
    text="Write a plain number, or remove the row.",
)


def read_points(path: files.PathLike, scenario: Scenario) -> dict[str, np.ndarray]:
    """The columns of a CSV, TSV or xlsx file whose header names parameters."""
    known = list(scenario.parameters)

    def parameter_in(header: str) -> str | None:
        """The name that a header is, or the only one that it differs from just in its spelling."""
        if header in scenario:
            return header
        alike = [name for name in known if key(name) == key(header)]
        return alike[0] if len(alike) == 1 else None

    def is_header(cells: list[str]) -> bool:
        return any(map(parameter_in, cells))

    example = known[0] if known else "initial.X"
    sheet = read_sheet(path, is_header, header_needs=f"a parameter's name, such as {example}.")
    if not sheet.rows:
        raise InputError(f"{sheet.source} has no points. Add a row of values under the header.")

    names = [parameter_in(header) for header in sheet.header]
    columns = [
        column
        for column, name in enumerate(names)
        if name or not _is_blank_or_remark(sheet, column)
    ]
    numbers = NumberReader(sheet, columns, decimal=None, remedies=_REMEDIES)
    points = {}
    for column in columns:
        header = sheet.header[column]
        if not header and np.all(np.diff(numbers.column(column)) == 1):
            continue  # row numbers, as pandas and R write them
        name = names[column]
        if name is None:
            raise unknown("parameter", header, known, f" in column {column + 1} of {sheet.source}")
        if name in points:
            raise InputError(f"{sheet.source} has two columns for {name}. Remove one.")
        values = numbers.column(column)
        problem = "the value is missing. Fill it in, or remove the row."
        sheet.refuse(column, np.arange(len(values)), np.isnan(values), problem)
        points[name] = values
    for note in sheet.notes:
        _LOG.warning("%s: %s", sheet.source, note)
    return points


def _is_blank_or_remark(sheet: Sheet, column: int) -> bool:
    header = sheet.header[column]
    return bool(REMARKS.fullmatch(header)) if header else not sheet.is_filled(column)
