"""Running a design: its blocks go to the workers, and their results to a store."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bonejax.analysis import machine
from bonejax.analysis.arguments import whole
from bonejax.analysis.batches import Batches
from bonejax.analysis.design import Design
from bonejax.analysis.outputs import Output, Variable
from bonejax.analysis.stores import MemoryStore, Plan, ZarrStore
from bonejax.analysis.workers import Workers
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.io import datasets, files
from bonejax.io.csv_files import check_rows
from bonejax.progress import progress_bar
from bonejax.solve.labels import STATUS_ATTRIBUTES
from bonejax.status import Status

_MOST_POINTS = 10**10


class Running(NamedTuple):
    """How a sweep is to be run. None of this changes its results."""

    executor: Any
    chunk_size: int | None
    progress: bool | None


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
    running: Running,
    remedy: str,
) -> tuple[xr.Dataset, np.ndarray]:
    """The dataset, and how many points have each status. `remedy` is for one too large to hold."""
    path = None if out is None else files.require_file(out, datasets.SUFFIXES)
    executor, chunk_size, progress = running
    chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size, 1, 2**22)
    workers, batches = Workers(executor), Batches(output, scenario, points.names, chunk_size)
    # Blocks are many enough to share out and to show progress, and large enough to be efficient.
    least = max(min(4096, -(-points.size // workers.count)), batches.chunk_size)
    block_size = min(batches.capacity, max(points.size // (32 * workers.count), least))
    store = _store(_plan(scenario, points, batches), batches, block_size, path, remedy)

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
    if path is not None and not isinstance(store, ZarrStore):
        datasets.save_dataset(result, path)
    return result, counts


def _plan(scenario: Scenario, points: Design, batches: Batches) -> Plan:
    labels = batches.labels
    taken = {*labels.variables, *labels.coords, *labels.sizes}
    if clash := taken & {*points.names, *points.axes}:
        raise InputError(
            f"{min(clash)} names both what is swept and an output. Rename the output's entry."
        )
    attrs = datasets.provenance(scenario) | labels.attrs
    frame = xr.Dataset(coords=points.coords(scenario) | labels.coords, attrs=attrs)
    return Plan(points, labels.variables | {"status": Variable((), (), STATUS_ATTRIBUTES)}, frame)


def _store(
    plan: Plan, batches: Batches, block_size: int, path: Path | None, remedy: str
) -> MemoryStore:
    """Where the results will gather, once it is known that they fit there."""
    size, shape = plan.design.size, plan.design.block_shape(block_size)
    if path is not None and path.suffix.lower() == ".zarr":
        if size > _MOST_POINTS:
            raise InputError(f"{size:,} points are over the limit of {_MOST_POINTS:,}. Use fewer.")
        return ZarrStore(plan, shape, path, batches.digest())
    machine.require_memory(size * batches.point_bytes, f"A sweep of {size:,} points", remedy)
    if path is not None and path.suffix.lower() == ".csv":
        check_rows([size, *batches.labels.sizes.values()])
    return MemoryStore(plan, shape)
