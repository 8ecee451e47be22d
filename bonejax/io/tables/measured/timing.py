"""The days of a table's measurements: where their unit is stated, and which may precede day 0."""

from typing import NamedTuple

import numpy as np

from bonejax.io.tables.cells import is_number
from bonejax.io.tables.measured.quantities import Table
from bonejax.io.tables.measured.report import Report
from bonejax.io.tables.measured.stacks import Header
from bonejax.io.tables.measured.titles import time_unit_in
from bonejax.io.tables.sheets import key
from bonejax.io.tables.times import Origin, TimeColumn, read_days


class Timing(NamedTuple):
    """The user's options `time_unit`, `time_origin` and `drop_earlier`."""

    unit: str | None
    origin: Origin
    drop_earlier: bool


def read_times(
    table: Table, header: Header, positions: np.ndarray, timing: Timing, report: Report
) -> np.ndarray:
    """The days of some rows, of which the negative ones are to be left out."""
    time = TimeColumn(table.layout.time)
    if timing.unit is None:
        time = _time_column(table, header, report)
        if timing.origin == 0:
            _refuse_visit_numbers(table, time, positions)

    def read(allow_earlier: bool) -> np.ndarray:
        return read_days(
            table.sheet,
            table.numbers,
            time,
            positions,
            unit=timing.unit,
            origin=timing.origin,
            allow_earlier=allow_earlier,
        )

    days = read(allow_earlier=True)
    # An origin that falls on one of the table's visits, with more to follow, is no slip of the
    # unit. The user has chosen a baseline, and what lies before it is history.
    is_chosen_baseline = timing.origin != 0 and (days == 0).any() and (days > 0).any()
    if (days < 0).any() and not (timing.drop_earlier or is_chosen_baseline):
        read(allow_earlier=False)  # which refuses the first early row
    return days


def _time_column(table: Table, header: Header, report: Report) -> TimeColumn:
    """Where a table's times are, and all that it says of their unit."""
    layout = table.layout
    unit_column = layout.find("time_unit")
    stated = [unit for unit in (layout.columns[layout.time].unit, *header.time_units) if unit]
    in_title = "" if unit_column is not None else time_unit_in(header.titles, stated, table.sheet)
    if in_title:
        stated.append(in_title)
        report.note(f"took the unit of time from the title: {in_title}")
    return TimeColumn(layout.time, tuple(stated), unit_column)


def _refuse_visit_numbers(table: Table, time: TimeColumn, positions: np.ndarray) -> None:
    """Refuse plain numbers under `Visit` or `Date`, which are seldom days from the start."""
    is_suspect = key(table.layout.columns[time.column].title) in ("visit", "avisit", "date")
    if is_suspect and not time.stated_units and time.unit_column is None:
        texts = table.sheet.texts(time.column, positions)
        is_plain = [is_number(text) and text != "0" for text in texts]
        problem = (
            "{} could be the number of a visit or a date, and not a time. If it is a time, set the "
            "time unit option."
        )
        table.sheet.refuse(time.column, positions, is_plain, problem)
