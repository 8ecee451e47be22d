"""Tables and datasets as CSV files that are safe to open in a spreadsheet.

A dataset is written as a long table, with a row for each combination of its dimensions. The table
stays plain, so that any program reads it. What it cannot hold (dimensions, types, units and other
attributes) goes in a JSON file beside it, the sidecar.
"""

import errno
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bonejax.errors import InputError, file_error
from bonejax.io import files

Cell = TypeVar("Cell")

# The whole table is built in memory, with each coordinate repeated on every row.
_MAX_ROWS = 50_000_000
# A spreadsheet runs a cell that starts with one of these as a formula ("CSV injection").
_FORMULA_SIGNS = ("=", "+", "-", "@")
# What pandas writes in a column of numbers that `float` does not read.
_WORDS_AS_NUMBERS = {"": "nan", "True": "1", "False": "0"}


def escape_formula(cell: Cell) -> Cell | str:
    """A cell, with a leading quote if a spreadsheet would otherwise take it for a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_SIGNS):
        return f"'{cell}"
    return cell


def _unescape_formula(cell: str) -> str:
    unquoted = cell[1:]
    return unquoted if escape_formula(unquoted) == cell else cell


def write_table(table: pd.DataFrame, path: files.PathLike) -> None:
    """Replace a CSV file, atomically, with a table's columns."""
    with files.replacing(path) as draft:
        _write_escaped(table, draft)


def _write_escaped(table: pd.DataFrame, path: Path) -> None:
    escaped = table.copy(deep=False)
    for name, column in table.items():
        if column.dtype.kind == "O":
            escaped[name] = column.map(escape_formula)
    escaped.rename(columns=escape_formula).to_csv(path, index=False)


def check_rows(sizes: Iterable[int]) -> None:
    """Refuse dimensions of these sizes if they give more rows than a CSV file is good for."""
    rows = math.prod(sizes)
    if rows > _MAX_ROWS:
        raise InputError(
            f"As CSV this would have {rows:,} rows, and the limit is {_MAX_ROWS:,}. "
            "Write a .zarr or .nc file instead."
        )


def as_table(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each combination of the dimensions, with the coordinates first."""
    columns = {}
    for name in [*dataset.coords, *dataset.data_vars]:
        broadcast = dataset[name].variable.set_dims(dict(dataset.sizes))
        columns[name] = broadcast.values.ravel()
    return pd.DataFrame(columns)


def save_csv(dataset: xr.Dataset, path: Path) -> None:
    """Write a dataset's table and its sidecar."""
    check_rows(dataset.sizes.values())
    description = dataset.to_dict(data=False)
    text = json.dumps(description, indent=1, default=lambda array: np.asarray(array).tolist())
    # Both are written before either is replaced, or a full disk could leave a pair that disagrees.
    with files.replacing(path) as draft:
        _write_escaped(as_table(dataset), draft)
        files.write_text(_sidecar_of(path), text + "\n")


def load_csv(path: Path) -> xr.Dataset:
    """The dataset that `save_csv` wrote."""
    sidecar = _sidecar_of(path)
    if not sidecar.exists():
        message = (
            f"{path} has no {sidecar.name} beside it, which holds its units and shape. "
            "For measurements use read_measurements; for any other table, pandas.read_csv."
        )
        raise file_error(message, errno.ENOENT, sidecar)
    description = json.loads(sidecar.read_text(encoding="utf-8"))
    sizes = description["dims"]
    variables = description["coords"] | description["data_vars"]
    # Every cell is read as text, or pandas would take a label such as "NA" for a missing value.
    table = pd.read_csv(path, dtype=str, keep_default_na=False, skip_blank_lines=False)
    for name, variable in variables.items():
        column = _parse_column(table[escape_formula(name)].tolist(), variable["dtype"])
        variable["data"] = _undo_broadcast(column, sizes, variable["dims"])
    return xr.Dataset.from_dict(description)


def _sidecar_of(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _parse_column(cells: list[str], dtype: str) -> np.ndarray:
    if np.dtype(dtype).kind in "UO":
        return np.array([_unescape_formula(cell) for cell in cells], dtype)
    return np.array([float(_WORDS_AS_NUMBERS.get(cell, cell)) for cell in cells], dtype)


def _undo_broadcast(column: np.ndarray, sizes: dict[str, int], dims: list[str]) -> np.ndarray:
    """A variable's array over its own `dims`, from its column over all the dimensions."""
    broadcast = xr.Variable(list(sizes), column.reshape(tuple(sizes.values())))
    variable = broadcast.isel({dim: 0 for dim in sizes if dim not in dims})
    # A column repeats along the dimensions that its variable lacks, unless someone has sorted the
    # table. Values would then be put under the wrong coordinates.
    if not variable.set_dims(sizes).equals(broadcast):
        raise ValueError("its rows are no longer in the order in which they were written")
    return variable.transpose(*dims).values
