"""Sweeps: an output at many parameter values, as a labelled dataset."""

import contextlib
import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, as_scenario, declaration
from bonejax.errors import InputError, require_int
from bonejax.io import files
from bonejax.io.tables.points import read_points
from bonejax.outputs import Output
from bonejax.ranges import as_points, parse_ranges, scaled_names, unit_sample, warn_if_flattened
from bonejax.sweeps.design import Deferred, design
from bonejax.sweeps.running import Running, describe_failures, run_sweep


def sweep(
    output: Output,
    scenario: Scenario | Model,
    *,
    grid: Mapping[str, Any] | None = None,
    points: Any = None,
    ranges: Any = None,
    n: int | None = None,
    sampler: str = "sobol",
    seed: int = 0,
    out: files.PathLike | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Evaluate an output at many parameter values, on every core or device.

    Args:
        output: A JAX function from a scenario to an array, a dict of arrays, or a result.
        scenario: The values of whatever does not vary.
        grid: Values by name. Each name is a dimension, and every combination is a point.
        points: Values by name, a DataFrame, or a table file. Its rows lie along the dimension
            `point`, which is crossed with any grid.
        ranges: In place of `points`, what to draw `n` of them from. By name, `(low, high)`,
            `(low, high, "log")`, or a factor around the current value. A factor scales a list,
            and the value recorded is the list's mean.
        n: The number of points to draw.
        sampler: `"sobol"`, or `"lhs"` for a Latin hypercube.
        seed: The seed of the draws.
        out: A `.nc`, `.csv` or `.zarr` file. A Zarr sweep streams to disk, and resumes if it is
            run again, unless it calls back into Python.
        executor: Any `concurrent.futures` executor, or a Dask client, to do the work.
        chunk_size: How many points are solved in one batch. By default it suits the device.
        progress: Whether to show progress. By default, only on a terminal.

    Returns:
        The output's variables and `status`. An invalid or failed point is NaN, and one warning
        counts them.

    >>> angles = bj.sweep(bj.pth_angle, bj.Buenzli2012(), grid={"nu": [0, 0.5]})
    >>> angles["pth_angle"].values.round(3).tolist()
    [-4.663, -3.091]
    """
    scenario = as_scenario(scenario)
    if (ranges is None) != (n is None) or (ranges is not None and points is not None):
        raise InputError("To draw points, give both ranges and n, and leave out points.")
    spans = {} if ranges is None else parse_ranges(scenario, ranges)
    if spans:
        points = _samples(spans, n, sampler, seed)
    elif isinstance(points, str | os.PathLike):
        points = read_points(points, scenario)
    running = Running(executor, chunk_size, progress)
    remedy = "Stream it to a .zarr store with out=, use fewer points, or keep less of each."
    chosen = design(scenario, grid, points)
    scaled = scaled_names(spans)
    warn_if_flattened(scenario, [name for name in chosen.names if name not in scaled], stacklevel=2)
    result, counts = run_sweep(output, scenario, chosen, out, running, remedy, scaled)
    _warn_of_early_days(scenario, result, chosen.names)
    if counts[1:].any():
        warnings.warn(
            f"{describe_failures(counts)}. They are NaN; see status.", RuntimeWarning, stacklevel=2
        )
    return result


def _warn_of_early_days(scenario: Scenario, result: xr.Dataset, names: Sequence[str]) -> None:
    """A swept day is traced, so `replace` could not see that it is before day 0. Show it one."""
    for name in names:
        if (
            declaration(scenario, name).unit == "day"
            and (earliest := float(result[name].min())) < 0
        ):
            with contextlib.suppress(InputError):  # such points have failed, and are counted
                scenario.replace({name: earliest})


def _samples(spans: Any, n: Any, sampler: str, seed: int) -> dict[str, Deferred]:
    """Each parameter's draws. They are all made together, when the first is wanted."""
    count = require_int("n", n, 2, 2**30)
    drawn = functools.cache(lambda: as_points(spans, unit_sample(sampler, n, len(spans), seed)))

    def column(name: str) -> Any:
        return drawn()[name]

    return {name: Deferred(count, functools.partial(column, name)) for name in spans}
