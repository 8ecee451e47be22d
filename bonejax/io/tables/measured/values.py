"""The cells of a table of measurements, read by their columns' roles.

The values are read first, and decide which rows count. Sigmas, limits, times and conditions are
then read in those rows alone, so that a footnote, or a row without a value, need not have a valid
time. Rows are given by their positions in the sheet.
"""

import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io.tables.cells import is_missing, is_text
from bonejax.io.tables.measured import censoring
from bonejax.io.tables.measured.nonmem import as_code
from bonejax.io.tables.measured.quantities import Quantity, Table, read_quantities
from bonejax.io.tables.measured.readings import Readings, as_shown, is_annotated, read_values
from bonejax.io.tables.sheets import key
from bonejax.io.tables.shown import is_merged_copy

BAD_SIGMA = (
    "a sigma of {} is not allowed. Give a finite one above 0, such as a typical one of this "
    "observable, or delete the value."
)


class Series(NamedTuple):
    """What one column of values gave, in the file's own units.

    Attributes:
        rows: `quantity`, an index into `quantities`; `value`, which is NaN for a limit that is
            not known yet; `sigma` and `censored`. They are indexed by position.
        quantities: What the rows are of.
        unwanted: The rows whose observable the user asked to leave out.
        columns_read: Its own column, and those that say more about it.
    """

    rows: pd.DataFrame
    quantities: list[Quantity]
    unwanted: np.ndarray
    columns_read: set[int | None]


def read_series(table: Table, column: int) -> Series:
    """The measurements in one column of values."""
    sheet = table.sheet
    indices, quantities = read_quantities(table, column)
    is_wanted = np.array([each.observable is not None for each in quantities], bool)[indices]
    # A value that is merged down over several rows was measured only once.
    is_copy = [is_merged_copy(sheet.rows[each][column]) for each in table.positions.tolist()]
    is_read = is_wanted & ~np.array(is_copy, bool)
    positions = table.positions[is_read]
    indices = indices[is_read]
    is_in_percent = np.array([each.is_in_percent for each in quantities], bool)[indices]
    readings = _read_values(table, column, positions)
    values, censored, limit_columns = censoring.read_censoring(
        sheet, table.layout, table.numbers, column, positions, readings, is_in_percent
    )

    has_value = ~np.isnan(values) | (censored != 0)
    positions = positions[has_value]
    indices = indices[has_value]
    is_in_percent = is_in_percent[has_value]
    readings = Readings(values, readings.spreads, censored, readings.has_percent_sign)
    readings = Readings(*(each[has_value] for each in readings))

    problem = "{} is not finite. Give a number, or NA."
    sheet.refuse(column, positions, np.isinf(readings.values), problem)
    problem = (
        "{} could be a percent change, or a percentage of something else. Set the percent change "
        "option, or say which in the header: (% change), (% of baseline) or (%)."
    )
    sheet.refuse(column, positions, readings.has_percent_sign & ~is_in_percent, problem)
    is_unnamed = np.array([each.observable == "" for each in quantities], bool)[indices]
    _check_rows(table, positions, is_unnamed)

    sigmas, sigma_columns = _read_sigmas(table, column, positions, readings, is_in_percent)
    rows = {"quantity": indices, "value": readings.values, "sigma": sigmas}
    return Series(
        rows=pd.DataFrame(rows | {"censored": readings.censored}, index=positions),
        quantities=quantities,
        unwanted=table.positions[~is_wanted],
        columns_read={
            column,
            table.layout.companion(column, "unit"),
            *limit_columns,
            *sigma_columns,
        },
    )


def _read_values(table: Table, column: int, positions: np.ndarray) -> Readings:
    has_spreads = bool(table.layout.columns[column].spread)
    try:
        return read_values(table.sheet, table.numbers, column, positions, has_spreads=has_spreads)
    except InputError as error:
        if table.layout.is_long or any(map(is_annotated, table.sheet.texts(column, positions))):
            raise
        # A wide table takes any unknown header for an observable, but this column has only words.
        name = table.layout.columns[column].title
        raise InputError(
            f"{error} If the column is no observable, ignore it, or map it to condition: "
            f"columns={{{name!r}: 'condition'}}, or --column {shlex.quote(name)}=condition."
        ) from None


def _check_rows(table: Table, positions: np.ndarray, is_unnamed: np.ndarray) -> None:
    """Refuse a value whose observable is not named, or whose row needs what a fit cannot do."""
    sheet = table.sheet
    name_column = table.layout.find("observable")
    if name_column is not None:
        problem = "a value needs its observable. Fill it in."
        sheet.refuse(name_column, positions, is_unnamed, problem)
    for column in table.layout.having("unsupported"):
        is_filled = [not is_missing(text) for text in sheet.texts(column, positions)]
        problem = "{} is not supported. Put it in the scenario, and ignore this column."
        sheet.refuse(column, positions, is_filled, problem)


# Sigmas


def _read_sigmas(
    table: Table, column: int, positions: np.ndarray, readings: Readings, is_in_percent: np.ndarray
) -> tuple[np.ndarray, list[int | None]]:
    """The noise of some values, with NaN where the fit is to estimate it, and the columns read."""
    sheet = table.sheet
    layout = table.layout
    sigmas = readings.spreads
    has_own = ~np.isnan(sigmas)
    if layout.columns[column].spread == "other":
        problem = "the spread in {} is no SD or standard error. Give one of those, or delete it."
        sheet.refuse(column, positions, has_own, problem)

    sigma_column = layout.companion(column, "sigma")
    if sigma_column is not None:
        problem = f"{{}} has a spread, and so has the column {sheet.label(sigma_column)}. Keep one."
        sheet.refuse(column, positions, has_own, problem)
        sigmas = _read_sigma_column(table, sigma_column, positions, is_in_percent)
    # A sigma of 0 waits until the times are known, since a baseline may have one.
    is_bad = (sigmas < 0) | np.isinf(sigmas)
    sheet.refuse(column if sigma_column is None else sigma_column, positions, is_bad, BAD_SIGMA)

    has_sigma = ~np.isnan(sigmas)
    count_column = layout.sample_size(column) if has_sigma.any() else None
    counts = np.ones(len(positions))
    if count_column is not None:
        counts[has_sigma] = table.numbers.column(count_column, positions[has_sigma])
        is_count = (counts >= 1) & (counts == np.floor(counts)) & np.isfinite(counts)
        problem = "{} is no sample size, which the SD needs. Give a whole number above 0."
        sheet.refuse(count_column, positions, ~is_count, problem)
    elif layout.columns[column].sample_size and layout.has_sample_sd(column):
        counts[:] = layout.columns[column].sample_size
    return sigmas / np.sqrt(counts), [sigma_column, count_column]


def _read_sigma_column(
    table: Table, column: int, positions: np.ndarray, is_in_percent: np.ndarray
) -> np.ndarray:
    sheet = table.sheet
    is_number = np.ones(len(positions), bool)
    if key(sheet.header[column]) == "noiseparameters":
        # In PEtab, a name in this column is a noise parameter to estimate.
        texts = sheet.texts(column, positions)
        is_number[:] = [not (text.isidentifier() and is_text(text)) for text in texts]
    positions = positions[is_number]
    is_in_percent = is_in_percent[is_number]
    readings = read_values(sheet, table.numbers, column, positions, has_spreads=False)
    is_relative = readings.has_percent_sign & ~is_in_percent
    is_annotation = is_relative | (readings.censored != 0) | ~np.isnan(readings.spreads)
    problem = "{} is not a number. Give a sigma as a plain number, in the unit of its value."
    sheet.refuse(column, positions, is_annotation, problem)

    sigmas = np.full(len(is_number), np.nan)
    sigmas[is_number] = as_shown(sheet, column, positions, readings.values, is_in_percent)
    return sigmas


# Conditions


def read_conditions(table: Table, positions: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The conditions of values in some rows and columns. They all have one, or all have none."""
    sheet = table.sheet
    layout = table.layout
    in_headers = np.array([column.condition for column in layout.columns], object)
    column = layout.find("condition")
    arms = [index for index in np.unique(columns).tolist() if in_headers[index]]
    if column is None:
        for index in np.unique(columns).tolist():
            if arms and not in_headers[index]:
                problem = "other columns have an arm above them. Give this one its own."
                raise sheet.error(positions[np.argmax(columns == index)], index, problem)
        return in_headers[columns]
    if arms:
        raise InputError(
            f"{sheet.source}: the column {sheet.label(column)} and the header, with "
            f"{in_headers[arms[0]]!r}, both hold the condition. Ignore that column, or delete one."
        )

    names = sheet.names(column, positions)
    if layout.is_nonmem:
        indices, codes = pd.factorize(names)
        names = np.array(list(map(as_code, codes)), object)[indices]
    # A name typed once for a block leaves the rows under it blank.
    is_blank = names == ""
    if not is_blank.all():
        problem = "other rows have a condition. Give this one its own."
        sheet.refuse(column, positions, is_blank, problem)
    return names
