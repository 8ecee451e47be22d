"""Sweeps: an output at many parameter values, as a labelled dataset."""

import contextlib
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bonejax.analysis import machine
from bonejax.analysis.arguments import whole
from bonejax.analysis.batches import Batches
from bonejax.analysis.design import Design, design
from bonejax.analysis.outputs import Output, Variable
from bonejax.analysis.sampling import as_points, parse_ranges, unit_sample
from bonejax.analysis.stores import MemoryStore, Plan, ZarrStore
from bonejax.analysis.workers import Workers
from bonejax.core.model import Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError
from bonejax.io import datasets, files
from bonejax.io.points import read_points
from bonejax.io.scenario_file import scenario_text
from bonejax.progress import progress_bar
from bonejax.solve.labels import STATUS_ATTRIBUTES
from bonejax.status import Status

_MOST_POINTS = 10**10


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
            `(low, high, "log")`, or a factor around the current value.
        n: The number of points to draw.
        sampler: `"sobol"`, or `"lhs"` for a Latin hypercube.
        seed: The seed of the draws.
        out: A `.nc`, `.csv` or `.zarr` file. A Zarr sweep streams to disk, and resumes if it is
            run again.
        executor: Any `concurrent.futures` executor, or a Dask client, to do the work.
        chunk_size: How many points are stepped together. By default it suits the device.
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
    if ranges is not None:
        spans = parse_ranges(scenario, ranges)
        points = as_points(spans, unit_sample(sampler, n, len(spans), seed))
    elif isinstance(points, str | os.PathLike):
        points = read_points(points, scenario)
    result, counts = run_sweep(
        output, scenario, design(scenario, grid, points), out, executor, chunk_size, progress
    )
    if counts[1:].any():
        warnings.warn(
            f"{describe_failures(counts)}. They are NaN; see status.", RuntimeWarning, stacklevel=2
        )
    return result


def describe_failures(counts: np.ndarray) -> str:
    """How many points have each status but success."""
    causes = [
        f"{n:,} {Status(code).name.lower().replace('_', ' ')}"
        for code, n in enumerate(counts)
        if code and n
    ]
    return f"{counts[1:].sum():,} of {counts.sum():,} points failed ({', '.join(causes)})"


def run_sweep(
    output: Output,
    scenario: Scenario,
    points: Design,
    out: files.PathLike | None,
    executor: Any,
    chunk_size: int | None,
    progress: bool | None,
    remedy: str = 'Stream it to disk with out="sweep.zarr", or keep less of each point.',
) -> tuple[xr.Dataset, np.ndarray]:
    """The dataset, and how many points have each status."""
    path = None if out is None else files.require_file(out, datasets.SUFFIXES)
    chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size, 1, 2**22)
    workers, batches = Workers(executor), Batches(output, scenario, points.names, chunk_size)
    plan, suffix = _plan(scenario, points, batches), path.suffix.lower() if path else ""
    # Blocks are many enough to share out and to show progress, and large enough to be efficient.
    least = min(4096, -(-points.size // workers.count))
    shape = points.block_shape(
        min(batches.capacity, max(points.size // (32 * workers.count), least, batches.chunk_size))
    )
    if path is not None and suffix == ".zarr":
        if points.size > _MOST_POINTS:
            raise InputError(
                f"{points.size:,} points are over the limit of {_MOST_POINTS:,}. Use fewer."
            )
        store: MemoryStore = ZarrStore(plan, shape, path, batches.digest())
    else:
        machine.require_memory(
            points.size * batches.point_bytes, f"A sweep of {points.size:,} points", remedy
        )
        if suffix == ".csv":
            sizes = {
                d: n for v in plan.variables.values() for d, n in zip(v.dims, v.shape, strict=True)
            }
            datasets.check_rows([points.size, *sizes.values()])
        store = MemoryStore(plan, shape)

    counts, missing = np.zeros(len(Status), int), []
    for block in points.blocks(store.block_shape):
        if (stored := store.statuses(block)) is None:
            missing.append(block)
        else:
            counts += np.bincount(stored.ravel(), minlength=len(Status))
    with (
        progress_bar("Sweeping", points.size, "points", progress, int(counts.sum())) as advance,
        contextlib.closing(workers.results(batches, points, iter(missing))) as results,
    ):
        for block, values in results:
            store.write(block, values)
            counts += np.bincount(values[-1], minlength=len(Status))
            advance(len(values[-1]))
    result = store.dataset()
    if path is not None and suffix != ".zarr":
        datasets.save_dataset(result, path)
    return result, counts


def _plan(scenario: Scenario, points: Design, batches: Batches) -> Plan:
    labels = batches.labels
    taken = {
        *labels.variables,
        *labels.coords,
        *(d for v in labels.variables.values() for d in v.dims),
    }
    if clash := taken & {*points.names, *points.axes}:
        raise InputError(
            f"{min(clash)} names both what is swept and an output. Rename the output's entry."
        )
    attrs = {**datasets.stamp(), **labels.attrs, "scenario": scenario_text(scenario)}
    frame = xr.Dataset(coords=points.coords(scenario) | labels.coords, attrs=attrs)
    return Plan(points, labels.variables | {"status": Variable((), (), STATUS_ATTRIBUTES)}, frame)
