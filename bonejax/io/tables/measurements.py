"""Tables of measurements, long or wide, as one tidy DataFrame."""

import logging
from collections.abc import Mapping, Sequence

import pandas as pd

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables import headers
from bonejax.io.tables.headers import key
from bonejax.io.tables.reader import Reader
from bonejax.io.tables.sources import read_sheet
from bonejax.io.tables.times import days

_LOG = logging.getLogger("bonejax")
_NEED = "a time column and one more. Name that column time, or map it with the columns option."


def read_measurements(
    source: files.PathLike | pd.DataFrame,
    *,
    columns: Mapping[str, str | None] | None = None,
    ignore: str | Sequence[str] = (),
    observables: Mapping[str, str | None] | None = None,
    time_unit: str | None = None,
    time_origin: float = 0,
    drop_earlier: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV or xlsx file of up to a million rows, or a DataFrame.

    A long table has the columns `time`, `observable` and `value`, or PEtab's, and perhaps `sigma`
    and `condition`. A wide one has `time` and a column for each observable. Any row or column
    that is left out unasked is reported through the `bonejax` logger and in `attrs["left_out"]`.

    Args:
        source: The file or the DataFrame.
        columns: From a header to what it holds: a name above, an observable, `"CTX sigma"` for
            an observable's noise, or `None` to leave it out.
        ignore: Headers to leave out. `*` stands for any text.
        observables: From a name in the file to the scenario's name, or `None` to leave it out.
        time_unit: From `"minutes"` to `"years"`. By default the header's, or else days.
        time_origin: The time of day 0, in the file's unit.
        drop_earlier: Leave out the rows before the origin, which are otherwise an error.
        sheet: The sheet, if a workbook has a table on several.
        decimal: `"."` or `","`, if the file's numbers do not show which.
        encoding: The text's encoding, if its legacy code page is guessed wrongly.

    Returns:
        The columns `time` (in days; `inf` is a steady state), `observable`, `value`, `sigma` (NaN
        where none is given) and `condition` (empty where none is). The index is the file's row,
        or the DataFrame's: its label if the index counts rows, and else its position.

    >>> from pathlib import Path
    >>> _ = Path("trial.csv").write_text("Time (weeks);OBp\\n0;0,001\\n2;0,0021\\n")
    >>> bj.read_measurements("trial.csv")[["time", "value"]].values.tolist()
    [[0.0, 0.001], [14.0, 0.0021]]
    """
    mapping = columns or {}
    ignore = [ignore] if isinstance(ignore, str) else list(ignore)

    def is_header(cells: list[str]) -> bool:
        found = [column.role for column in headers.roles(cells, mapping, ignore)]
        return "time" in found and sum(map(bool, cells)) > 1

    table = read_sheet(source, is_header, _NEED, sheet, encoding)
    headers.check_mapping(table.source, table.header, mapping)
    reader = Reader(table, headers.roles(table.header, mapping, ignore), decimal)
    renamed = {key(name): new for name, new in (observables or {}).items()}
    parts = [reader.series(column, name, renamed) for column, name in reader.value_columns()]
    if unused := [name for name in observables or {} if key(name) not in reader.names]:
        raise InputError(f"{table.source} has no observable {unused[0]!r}. Check its spelling.")
    if all(part.empty for part in parts):
        raise InputError(f"{table.source} has no data: no row under its header holds a value.")
    reader.check_headings()

    frame = pd.concat([part for part in parts if not part.empty])
    rows = frame.index.to_numpy()
    frame.insert(0, "time", days(reader, rows, time_unit, time_origin, drop_earlier))
    frame["condition"] = reader.conditions(rows)
    earlier = frame["time"].to_numpy() < 0
    if earlier.all():
        raise InputError(f"{table.source} has no data from the origin on. Move the origin.")
    reader.leave_out("rows before the origin", rows[earlier])
    frame.index = pd.Index([table.rows[i][0] for i in rows.tolist()], name="row")
    frame = frame[~earlier].copy()
    frame.attrs = {"source": table.source, "headers": reader.headers, "left_out": reader.report()}
    for line in frame.attrs["left_out"]:
        _LOG.warning("%s: %s", table.source, line)
    return frame
