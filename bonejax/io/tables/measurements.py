"""Tables of measurements, in any layout, as one tidy DataFrame with a row for each measurement.

`read_measurements` runs the steps that `measured/` lists, and accounts for every row and
column that is not in its result.
"""

import contextlib
import math
import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables.cells import NumberReader, Remedies
from bonejax.io.tables.measured import nonmem
from bonejax.io.tables.measured.collected import Collected, Limits
from bonejax.io.tables.measured.headers import Rank, classify
from bonejax.io.tables.measured.levels import is_row_of_units
from bonejax.io.tables.measured.naming import Naming, classify_row
from bonejax.io.tables.measured.pooling import check_pooling
from bonejax.io.tables.measured.quantities import Table
from bonejax.io.tables.measured.report import Report
from bonejax.io.tables.measured.roles import settle_roles
from bonejax.io.tables.measured.stacks import read_header
from bonejax.io.tables.measured.timing import Timing, read_times
from bonejax.io.tables.measured.titles import only_states_time_unit
from bonejax.io.tables.measured.values import Series, read_conditions, read_series
from bonejax.io.tables.sheets import Sheet, key
from bonejax.io.tables.sources import read_sheet
from bonejax.io.tables.times import Origin, is_heading

_HEADER_NEEDS = (
    "a time column and one more. Name that column time, or map it with the columns option. If "
    "each visit has a column, as in 'Baseline, Month 1', give each a row instead."
)
_REMEDIES = Remedies(
    ambiguous="Set the decimal option to '.' or ','.",
    censored="Only a value can be beyond a detection limit, written as in <0.05.",
    text="Write a plain number, or NA if there is none.",
)


def read_measurements(
    source: files.PathLike | pd.DataFrame,
    *,
    columns: Mapping[str, str | None] | None = None,
    ignore: str | Sequence[str] = (),
    observables: Mapping[str, str | None] | None = None,
    time_unit: str | None = None,
    time_origin: Origin = 0,
    drop_earlier: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    percent_change: bool | str | Sequence[str] = False,
    lloq: float | Mapping[str, float] | None = None,
    petab_observables: files.PathLike | pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV or xlsx file of up to a million rows, or a DataFrame.

    A long table has the columns `time`, `observable` and `value`, or PEtab's or NONMEM's, and
    perhaps `sigma` and `condition`. A wide one has `time` and a column for each observable. The
    header may have several rows, for arms, observables and statistics such as `Mean`, `SD` and `N`.
    What is left out unasked is reported in `attrs["left_out"]`, what is assumed in
    `attrs["notes"]`, and both through the `bonejax` logger.

    Args:
        source: The file or the DataFrame.
        columns: From a header to what it holds: a name above, an observable, `"CTX sigma"` for
            an observable's noise, `"sample size"` to divide an SD by its root, or `None` to leave
            it out.
        ignore: Headers to leave out. `*` stands for any text.
        observables: From a name in the file to the scenario's name, or `None` to leave it out.
        time_unit: From `"minutes"` to `"years"`. By default the header's, or else days.
        time_origin: The time of day 0, in the file's unit; or its date, which may be ISO text.
        drop_earlier: Leave out the rows before the origin. They are otherwise an error, unless
            `time_origin` picks one of the table's own times.
        sheet: The sheet, if a workbook has a table on several.
        decimal: `"."` or `","`, if the file's numbers do not show which.
        encoding: The text's encoding, if its legacy code page is guessed wrongly.
        percent_change: `True` if the values are percent changes from baseline, or the observables
            that are. They become ratios to baseline.
        lloq: The lower limit of quantification, for rows such as `BLQ` that give none: a number in
            the file's unit, or one for each observable.
        petab_observables: PEtab's table of observables, which says what its noise is.

    Returns:
        The columns `time` (in days; `inf` is a steady state), `observable`, `value`, `sigma` (NaN
        where none is given) and `condition` (empty where none is). If any row needs them, there
        are also `censored` (1 if the true value is below `value`, -1 if above, and else 0) and
        `unit`. The index is the file's row, or the DataFrame's: its label if the index counts
        rows, and else its position.

    >>> from pathlib import Path
    >>> _ = Path("trial.csv").write_text("Time (weeks);OBp\\n0;0,001\\n2;0,0021\\n")
    >>> bj.read_measurements("trial.csv")[["time", "value"]].values.tolist()
    [[0.0, 0.001], [14.0, 0.0021]]
    """
    _check_lloq(lloq)
    renames = {key(name): new_name for name, new_name in (observables or {}).items()}
    naming = Naming(columns or {}, _as_list(ignore), renames)
    cells = _open(source, naming, sheet, encoding)
    header = read_header(cells, naming)
    layout = settle_roles(cells, header, naming)
    report = Report(cells, header.left_out, layout.notes)

    reader = NumberReader(cells, layout.numeric_columns(), decimal, _REMEDIES)
    positions = layout.body
    for kind, others in nonmem.other_rows(cells, layout, reader).items():
        positions = np.setdiff1d(positions, others, assume_unique=True)
        report.leave_out_rows(kind, others)
    in_percent = (
        [] if isinstance(percent_change, bool | np.bool_ | None) else _as_list(percent_change)
    )
    percent_changes = set(map(key, in_percent)) or bool(percent_change)
    table = Table(cells, layout, reader, header.titles, positions, renames, percent_changes)

    all_series = [read_series(table, column) for column in layout.values]
    _require_observables(table, all_series, [*(observables or {}), *in_percent, *_names_in(lloq)])
    collected = Collected(table, all_series, report)
    unused = _unused_rows(table, all_series)
    collected.fill_limits(lloq)
    noise_scales = collected.apply_petab(petab_observables)
    collected.convert_percentages()
    collected.note_unconverted_percentages()

    timing = Timing(time_unit, time_origin, drop_earlier)
    collected.rows["time"] = read_times(table, header, collected.positions, timing, report)
    collected.rows["condition"] = read_conditions(table, collected.positions, collected.columns)
    check_pooling(table.layout, collected, report)
    collected.drop_early()
    collected.drop_baselines()

    report.leave_out_rows("rows without a value", unused)
    columns_read = set().union(*(series.columns_read for series in all_series))
    report.leave_out_columns(layout, columns_read)
    report.log()
    frame = collected.to_frame()
    # With the source, the headers and the index, a fit's errors can point at a cell of the file.
    frame.attrs |= {
        "source": cells.source,
        "headers": _headers_by_role(table),
        "left_out": report.left_out,
        "notes": report.notes,
    }
    if noise_scales:
        frame.attrs["noise"] = noise_scales
    if _may_pool(table):
        frame.attrs["may_pool"] = True
    return frame


# Options


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _names_in(lloq: Limits) -> list[str]:
    return list(lloq) if isinstance(lloq, Mapping) else []


def _check_lloq(lloq: Limits) -> None:
    if lloq is None:
        return
    for limit in lloq.values() if isinstance(lloq, Mapping) else [lloq]:
        if (
            isinstance(limit, bool)
            or not isinstance(limit, numbers.Real)
            or not math.isfinite(limit)
        ):
            raise InputError(
                f"lloq = {lloq!r} is not allowed. Give a finite number, or a dict of them by "
                "observable."
            )


def _require_observables(table: Table, all_series: list[Series], names: list[str]) -> None:
    """Refuse an option that names an observable which the table does not have."""
    known = {each for series in all_series for kind in series.quantities for each in kind.spellings}
    # Any column may be left out by its header, as if it were an observable.
    known |= {name for name in map(key, table.sheet.header) if table.renames.get(name, "") is None}
    for name in names:
        if key(name) not in known:
            source = table.sheet.source
            raise InputError(f"{source} has no observable {name!r}. Check its spelling.")


# The sheet


def _open(
    source: files.PathLike | pd.DataFrame, naming: Naming, sheet: str | None, encoding: str | None
) -> Sheet:
    """The table whose header has a time, and at least one more column."""

    ranks_found = set()

    def sureness(row: list[str]) -> int:
        ranks = [column.rank for column in classify_row(row, naming) if column.role == "time"]
        if not ranks or sum(map(bool, row)) < 2:
            return 0
        ranks_found.add(max(ranks))
        # "weeks, pM" and "Date, 2024-02-01" are headers only if no other row is one.
        is_about_units = is_row_of_units(row) or only_states_time_unit(row)
        is_dated = max(ranks) < Rank.PROPER and any(text[:1].isdigit() for text in row)
        return Rank.FALLBACK if is_about_units or is_dated else max(ranks)

    def is_sure(row: list[str]) -> bool:
        return sureness(row) == Rank.PROPER

    try:
        return read_sheet(source, sureness, _HEADER_NEEDS, sheet, encoding)
    except InputError:
        if len(ranks_found) > 1:
            # A synonym yields to a proper name here too: a worksheet of notes may have a "Date".
            with contextlib.suppress(InputError):
                return read_sheet(source, is_sure, _HEADER_NEEDS, sheet, encoding)
        raise


def _unused_rows(table: Table, all_series: list[Series]) -> np.ndarray:
    """The rows that gave no value, and that the user did not leave out.

    Text between the data, such as "Placebo", is refused, since it may say what the next rows mean.
    Text below the last of the data is only a footnote.
    """
    is_used = np.ones(len(table.sheet.rows), bool)
    is_used[table.positions] = False
    last_used = 0
    for series in all_series:
        # In a wide table the user leaves out a column, which says nothing about its rows.
        unwanted = series.unwanted if table.layout.having("observable") else series.unwanted[:0]
        used = np.concatenate([series.rows.index.to_numpy(), unwanted])
        is_used[used] = True
        last_used = used.max(initial=last_used)

    gaps = np.flatnonzero(~is_used[:last_used])
    column = table.layout.time
    rows = table.sheet.rows
    headings = [is_heading(rows[gap][column], rows[gap + 1][column]) for gap in gaps.tolist()]
    problem = (
        "{} is not a time. If it heads the rows under it, move it to a condition column; "
        "if not, delete the row."
    )
    table.sheet.refuse(column, gaps, headings, problem)
    return np.flatnonzero(~is_used)


def _may_pool(table: Table) -> bool:
    """Whether one scenario may stand for all the conditions, since they need not be arms.

    NONMEM's are subjects. And beside `observable` and `value`, which programs fit to one scenario,
    a `Group` may be a cage or a batch. PEtab's experiments always differ.
    """
    layout = table.layout
    index = layout.find("condition")
    if index is None:
        return False
    column = layout.columns[index]
    is_guess = column.rank < Rank.PROPER and key(column.title) != "experimentid"
    is_subject = layout.is_nonmem and classify(column.title).role == "subject"
    return is_subject or (layout.is_plain and is_guess)


def _headers_by_role(table: Table) -> dict[str, str]:
    """The headers of the columns that hold one fact about every row."""
    layout = table.layout
    roles = ["time", "observable", "condition", "sigma", "unit", "censored"]
    headers: dict[str, str] = {}
    for role in roles + ["value"] * layout.is_long:
        for index, column in enumerate(layout.columns):
            if column.role == role:
                headers[role] = table.sheet.header[index]
    return headers
