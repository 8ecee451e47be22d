"""Tables and datasets as CSV files that are safe to open in a spreadsheet."""

import errno
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bonejax.errors import InputError, file_error
from bonejax.io import files

_MOST_ROWS = 50_000_000


def as_text(value: Any) -> Any:
    """A cell that a spreadsheet will not take for a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def write_table(table: pd.DataFrame, path: files.PathLike) -> None:
    """Replace a CSV file, atomically, with a table's columns."""
    with files.replacing(path) as draft:
        _write_cells(table, draft)


def _write_cells(table: pd.DataFrame, path: Path) -> None:
    safe = table.copy(deep=False)
    for name, column in table.items():
        if column.dtype.kind == "O":
            safe[name] = column.map(as_text)
    safe.rename(columns=as_text).to_csv(path, index=False)


def check_rows(sizes: Any) -> None:
    """Refuse a table with more rows than a CSV file is good for."""
    if (rows := math.prod(sizes)) > _MOST_ROWS:
        raise InputError(
            f"As CSV this would have {rows:,} rows, and the limit is {_MOST_ROWS:,}. "
            "Write a .zarr or .nc file instead."
        )


def as_table(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each combination of the dimensions, with the coordinates first."""
    names = [*dataset.coords, *dataset.data_vars]
    full = {name: dataset[name].variable.set_dims(dict(dataset.sizes)) for name in names}
    return pd.DataFrame({name: variable.values.ravel() for name, variable in full.items()})


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def save_csv(dataset: xr.Dataset, path: Path) -> None:
    """The table stays plain, so that any program reads it. The rest goes in a file beside it."""
    check_rows(dataset.sizes.values())
    description = dataset.to_dict(data=False)
    text = json.dumps(description, indent=1, default=lambda array: np.asarray(array).tolist())
    # Both are written before either is replaced, or a full disk could leave a pair that disagrees.
    with files.replacing(path) as draft:
        _write_cells(as_table(dataset), draft)
        files.write_text(_sidecar(path), text + "\n")


def load_csv(path: Path) -> xr.Dataset:
    """The dataset that `save_csv` wrote."""
    if not _sidecar(path).exists():
        message = (
            f"{path} has no {_sidecar(path).name} beside it, which holds its units and shape. "
            "For measurements use read_measurements; for any other table, pandas.read_csv."
        )
        raise file_error(message, errno.ENOENT, _sidecar(path))
    description = json.loads(_sidecar(path).read_text(encoding="utf-8"))
    sizes, entries = description["dims"], description["coords"] | description["data_vars"]
    table = pd.read_csv(path, dtype=str, keep_default_na=False, skip_blank_lines=False)
    for name, entry in entries.items():
        cells = table[as_text(name)].tolist()
        if np.dtype(entry["dtype"]).kind in "UO":
            cells = [x[1:] if as_text(x[1:]) == x else x for x in cells]
        else:
            cells = [float({"": "nan", "True": "1", "False": "0"}.get(x, x)) for x in cells]
        full = xr.Variable(
            list(sizes), np.array(cells, entry["dtype"]).reshape(tuple(sizes.values()))
        )
        own = full.isel({dim: 0 for dim in sizes if dim not in entry["dims"]})
        if not own.set_dims(sizes).equals(full):
            raise ValueError("its rows are no longer in the order in which they were written")
        entry["data"] = own.transpose(*entry["dims"]).values
    return xr.Dataset.from_dict(description)
