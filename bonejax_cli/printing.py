"""Where a command's results go: files, or a table on standard output."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import bonejax as bj
from bonejax.io import datasets, files
from bonejax.io.csv_files import as_table
from bonejax.machine import require_memory
from bonejax.plot.style import SUFFIXES, save_figure
from bonejax.sensitivity.results import importance

# `show` holds each cell as a Python string, and a sweep's table has at least three columns.
_LEAST_ROW_BYTES = 200


def check_files(out: Path | None, plot: Path | None) -> None:
    """Refuse a file that cannot be written, before the work starts."""
    if out is not None:
        datasets.destination(out)
    if plot is not None:
        files.require_file(plot, SUFFIXES)


def check_printable(rows: int) -> None:
    """Refuse a table that is too long to be laid out, before the work starts."""
    remedy = "Use fewer points, or write them to a file with --out."
    require_memory(rows * _LEAST_ROW_BYTES, f"Printing {rows:,} points", remedy)


def say(message: str) -> None:
    """A message, which stays out of any table that is piped on."""
    print(message, file=sys.stderr)


def show(table: pd.DataFrame) -> None:
    """Print a table in plain columns: text to the left, and numbers to the right."""
    columns = []
    for name, values in table.items():
        cells = [str(name), *(f"{x:.7g}" if isinstance(x, float) else str(x) for x in values)]
        align, width = str.rjust if values.dtype.kind in "fiu" else str.ljust, max(map(len, cells))
        columns.append([align(cell, width) for cell in cells])
    print("\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)))


def show_ranking(result: xr.Dataset) -> None:
    """Print a sensitivity result, the parameter that matters most first."""
    pairs = [name for name in result.data_vars if "partner" in result[name].dims]
    singles = result.drop_dims("partner") if pairs else result
    ranked = singles.sortby(-importance(singles)).drop_vars(["log", "defined"], errors="ignore")
    if "output" not in ranked.dims:
        ranked = ranked.drop_vars("output")
    show(as_table(ranked))
    if "defined" in result and not result["defined"].all():
        say("An elasticity of nan is undefined: the output or the parameter is zero.")
    if pairs:
        print()
        show(as_table(result[pairs].drop_vars(["low", "high", "log"])).dropna())


def save(dataset: xr.Dataset, scenario: bj.Scenario, out: Path) -> None:
    """Write a result with the scenario that gave it."""
    datasets.save_dataset(dataset.assign_attrs(datasets.provenance(scenario)), out)
    say(f"Wrote {out}")


def draw(plot: Path | None, function: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    """Call a plotting function and save its figure, if one was asked for."""
    if plot is not None:
        save_figure(function(*arguments, **options).figure, plot)
        say(f"Wrote {plot}")
