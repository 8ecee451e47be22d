"""The times of measurements, in days from the origin."""

import numbers

import numpy as np

from bonejax.errors import InputError
from bonejax.io.tables import headers
from bonejax.io.tables.reader import Reader


def days(
    reader: Reader, rows: np.ndarray, unit: str | None, origin: float, drop: bool
) -> np.ndarray:
    """The times of some rows, in days from the origin."""
    if not isinstance(origin, numbers.Real) or not np.isfinite(origin):
        raise InputError(f"The time origin {origin!r} is not allowed. Give a finite number.")
    times = reader.numbers.column(reader.time, rows.tolist()) - origin
    reader.refuse(rows, reader.time, np.isnan(times), "a value needs its time. Fill it in.")
    if not drop:
        remedy = "Move the origin, or drop earlier rows."
        problem = f"the time {{}} is negative, or before the origin. {remedy}"
        reader.refuse(rows, reader.time, times < 0, problem)
    if unit is not None:
        return times * headers.days_in(unit, reader.sheet.source)
    lengths = _unit_lengths(reader, rows)
    if origin and np.ptp(lengths):
        raise InputError(
            f"{reader.sheet.source} mixes units of time, so the origin {origin:g} is ambiguous. "
            "Give every time in one unit."
        )
    return times * lengths


def _unit_lengths(reader: Reader, rows: np.ndarray) -> np.ndarray:
    """The days in each row's unit of time, on which all that states one must agree."""
    where = f"{reader.sheet.source}, column {reader.sheet.header[reader.time]!r}"
    units = filter(None, (reader.columns[reader.time].detail, reader.unit_below))
    stated = [headers.days_in(unit, where) for unit in units]
    if len(set(stated)) > 1:
        raise InputError(f"{where}: the row under it has another unit. Correct one of them.")
    if (column := reader.find("time_unit")) is None:
        return np.full(len(rows), stated[0] if stated else 1.0)
    names = map(headers.bare_unit, reader.text(column, rows))
    lengths = np.array([headers.DAYS.get(name, np.nan) for name in names])
    reader.refuse(rows, column, np.isnan(lengths), "{} is not a unit of time, such as days.")
    if stated:
        problem = "{} is not the unit in the time's header. Correct one of them."
        reader.refuse(rows, column, lengths != stated[0], problem)
    return lengths
