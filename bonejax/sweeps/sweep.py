"""The public function `sweep`: an output at many parameter values, as a labelled dataset."""

import contextlib
import functools
import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bonejax.core.assembly import MODEL
from bonejax.core.equations import is_read_during_run
from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, address, as_scenario, declaration, with_formulas_frozen
from bonejax.errors import InputError, require_int
from bonejax.io import files
from bonejax.io.tables.points import read_points
from bonejax.outputs import Output
from bonejax.ranges import (
    Range,
    as_points,
    parse_ranges,
    sample_unit_box,
    scaled_names,
    warn_if_flattened,
)
from bonejax.sweeps.design import Deferred, Design, parse_design
from bonejax.sweeps.running import Execution, prepare_sweep, run_sweep
from bonejax.sweeps.workers import DaskClient, Executor

# SciPy's Sobol sequence has 30 bits, and so this many distinct points.
_MOST_DRAWS = 2**30


def sweep(
    output: Output,
    scenario: Scenario | Model,
    *,
    grid: Mapping[str, object] | None = None,
    points: Mapping[str, object] | pd.DataFrame | files.PathLike | None = None,
    ranges: Mapping[str, object] | float | None = None,
    n: int | None = None,
    sampler: str = "sobol",
    seed: int = 0,
    out: files.PathLike | None = None,
    executor: Executor | DaskClient | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    rebalance: bool = True,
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
        rebalance: Whether the derived rates and the starting state follow a change, so that
            health stays steady. `False` asks what the change does to a patient.

    Returns:
        The output's variables and `status`. An invalid or failed point is NaN, and one warning
        counts them.

    >>> angles = bj.sweep(bj.pth_angle, bj.Buenzli2012(), grid={"nu": [0, 0.5]})
    >>> angles["pth_angle"].values.round(3).tolist()
    [-4.663, -3.091]
    """
    scenario = as_scenario(scenario)
    is_sampled = ranges is not None
    if is_sampled != (n is not None) or (is_sampled and points is not None):
        raise InputError("To draw points, give both ranges and n, and leave out points.")

    if not rebalance:
        scenario = with_formulas_frozen(scenario)

    scaled: tuple[str, ...] = ()
    if is_sampled:
        parsed_ranges = parse_ranges(scenario, ranges)
        scaled = scaled_names(parsed_ranges)
        points = _draw_points(parsed_ranges, n, sampler, seed)
    elif isinstance(points, str | os.PathLike):
        points = read_points(points, scenario)
    design = parse_design(scenario, grid, points)
    unscaled = [name for name in design.names if name not in scaled]
    warn_if_flattened(scenario, {address(scenario, name): name for name in unscaled}, stacklevel=2)

    prepared = prepare_sweep(
        output,
        scenario,
        design,
        Execution(executor, chunk_size, progress),
        scaled=scaled,
        remedy="Stream it to a .zarr store with out=, use fewer points, or keep less of each.",
        out=out,
        # The default is not recorded, so that stores from before the option can be resumed.
        attrs={} if rebalance else {"rebalance": 0},
    )
    if not rebalance:
        _warn_of_idle_parameters(scenario, design.names)
    _warn_of_early_days(scenario, prepared.schema.design)
    swept = run_sweep(prepared)
    if swept.failures:
        message = f"{swept.describe_failures()}. They are NaN; see status."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return swept.dataset


def _draw_points(
    ranges: Mapping[str, Range], n: object, sampler: str, seed: int
) -> dict[str, Deferred]:
    """Each parameter's draws. They are all made together, once the sweep is known to fit."""
    count = require_int("n", n, 2, _MOST_DRAWS)

    @functools.cache
    def draw_all() -> dict[str, np.ndarray]:
        coordinates = sample_unit_box(sampler, count, len(ranges), seed)
        return as_points(ranges, coordinates)

    def column(name: str) -> np.ndarray:
        return draw_all()[name]

    return {name: Deferred(count, functools.partial(column, name)) for name in ranges}


def _warn_of_idle_parameters(frozen: Scenario, names: Sequence[str]) -> None:
    """Warn of a model's swept parameters that acted only through the formulas now frozen."""
    idle = []
    for name in names:
        where = address(frozen, name)
        if where.owner == MODEL and not is_read_during_run(frozen, where.field):
            idle.append(name)
    if idle:
        warnings.warn(
            f"Sweeping {', '.join(idle)} has no effect on the bone with rebalance=False "
            "(--no-rebalance), which fixes the derived rates and the starting state: no other "
            "equation reads what is swept. Sweep a derived rate instead, or allow rebalancing.",
            UserWarning,
            stacklevel=3,
        )


def _warn_of_early_days(scenario: Scenario, design: Design) -> None:
    """Warn if a sweep moves a switch or a dose to before day 0.

    `Scenario.replace` gives that warning, but it cannot see a swept value, which is traced. So it
    is shown the earliest value of each parameter that is in days.
    """
    for name, values in design.columns.items():
        if declaration(scenario, name).unit != "day":
            continue
        earliest = float(values.min(initial=0, where=np.isfinite(values)))
        if earliest < 0:
            with contextlib.suppress(InputError):  # such points will fail, and be counted
                scenario.replace({name: earliest})
