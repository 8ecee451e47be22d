"""Where a command's results go: to files, or as a table to standard output."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bonejax import Scenario
from bonejax.io import datasets, files
from bonejax.io.csv_files import as_table
from bonejax.machine import require_memory
from bonejax.plot import style
from bonejax.sensitivity.results import importance
from bonejax_cli.common import say

# `print_table` holds each cell as a Python string, and a sweep's table has at least three columns.
_MIN_BYTES_PER_ROW = 200


# Checks, before the work starts


def check_files(out: Path | None, plot: Path | None) -> None:
    """Refuse an `--out` or a `--plot` that cannot be written."""
    if out is not None:
        datasets.destination(out)
    if plot is not None:
        files.require_file(plot, style.SUFFIXES)


def check_printable(rows: int) -> None:
    """Refuse a table that is too long to be laid out in memory."""
    remedy = "Use fewer points, or write them to a file with --out."
    require_memory(rows * _MIN_BYTES_PER_ROW, f"Printing {rows:,} points", remedy)


# Files


def save_result(dataset: xr.Dataset, scenario: Scenario, out: Path) -> None:
    """Write a result with the scenario that gave it."""
    _save_dataset(dataset.assign_attrs(datasets.provenance(scenario)), out)


def save_course(dataset: xr.Dataset, scenarios: Mapping[str, Scenario], out: Path) -> None:
    """Write a time course with its one scenario, or with that of each of its conditions."""
    if "condition" not in dataset.dims:
        (scenario,) = scenarios.values()
        save_result(dataset, scenario, out)
        return
    texts = {label: datasets.provenance(each)["scenario"] for label, each in scenarios.items()}
    _save_dataset(dataset.assign_attrs(scenarios=json.dumps(texts)), out)


def _save_dataset(dataset: xr.Dataset, out: Path) -> None:
    datasets.save_dataset(dataset, out)
    say(f"Wrote {out}")


def save_plot(ax: Axes, path: Path) -> None:
    """Write the figure that a plotting function made."""
    assert isinstance(ax.figure, Figure)  # and not a part of one, since the function was given none
    style.save_figure(ax.figure, path)
    say(f"Wrote {path}")


def report_study(
    result: xr.Dataset, out: Path | None, print_result: Callable[[xr.Dataset], None]
) -> None:
    """Print a sweep or a sensitivity, unless it has already written itself to `out`."""
    if "comment" in result.attrs:
        say(result.attrs["comment"])
    if out:
        say(f"Wrote {out}")
    else:
        print_result(result)


# Tables


def print_table(table: pd.DataFrame) -> None:
    """Print a table in plain columns: text to the left, and numbers to the right."""
    columns = []
    for name, values in table.items():
        cells = [str(name), *map(_format_cell, values)]
        width = max(map(len, cells))
        align = str.rjust if values.dtype.kind in "fiu" else str.ljust
        columns.append([align(cell, width) for cell in cells])
    lines = ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
    print("\n".join(lines))


def _format_cell(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def print_rows(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print some rows as a table."""
    print_table(pd.DataFrame(rows, columns=headings))


def print_dataset(dataset: xr.Dataset) -> None:
    """Print a row for each combination of a dataset's dimensions."""
    print_table(as_table(dataset))


def print_ranking(result: xr.Dataset) -> None:
    """Print a sensitivity result, the parameter that matters most first.

    Second-order indices have a row for each pair of parameters, so they get a table of their own.
    """
    pair_indices = [name for name in result.data_vars if "partner" in result[name].dims]
    singles = result.drop_dims("partner") if pair_indices else result
    ranked = singles.sortby(-importance(singles))
    ranked = ranked.drop_vars(["log", "defined"], errors="ignore")
    if "output" not in ranked.dims:  # its one name would be repeated on every row
        ranked = ranked.drop_vars("output")
    print_dataset(ranked)
    if "defined" in result and not result["defined"].all():
        say("An elasticity of nan is undefined: the output or the parameter is zero.")
    if pair_indices:
        pairs = as_table(result[pair_indices].drop_vars(["low", "high", "log"]))
        print()
        print_table(pairs.dropna())
