"""Running a sweep: checking that it fits, and moving its blocks from the workers to a store.

`prepare_sweep` does all that is quick, and refuses what cannot be run. `run_sweep` does the work.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from bonejax import machine
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, require_int
from bonejax.io import datasets, files
from bonejax.io.csv_files import check_rows
from bonejax.outputs import Output
from bonejax.progress import progress_bar
from bonejax.status import Status
from bonejax.sweeps.batches import BatchedOutput, Recipe
from bonejax.sweeps.design import LazyDesign, ceil_divide
from bonejax.sweeps.resuming import Finished, open_store, read_finished
from bonejax.sweeps.stores import MemoryStore, Schema, ZarrStore, make_schema
from bonejax.sweeps.workers import DaskClient, Executor, Workers

# Memory does not limit a sweep into Zarr. These two limits stop a slip, such as an extra axis or a
# few extra zeros, from starting work that would never end.
_MOST_POINTS = 10**10
_LARGEST_CHUNK_SIZE = 2**22
# Each value along an axis is held as a float64, and once more while it is made or written.
_AXIS_VALUE_BYTES = 16
# With this many blocks each, the workers finish at about the same time and progress shows smoothly.
_BLOCKS_PER_WORKER = 32
# But each block costs a task, and in Zarr a file for each variable. So none is made smaller than
# this, unless a worker would otherwise have nothing to do.
_EFFICIENT_BLOCK_SIZE = 4096


class Execution(NamedTuple):
    """How a sweep is to be run, as `sweep` takes it. None of this changes its results."""

    executor: Executor | DaskClient | None
    chunk_size: int | None
    progress: bool | None


class PreparedSweep(NamedTuple):
    """A sweep that is known to fit, and whose output is traced. No point has been computed."""

    output: BatchedOutput
    schema: Schema
    workers: Workers
    path: Path | None
    progress: bool | None


class Swept(NamedTuple):
    """A finished sweep.

    Attributes:
        dataset: The results.
        status_counts: How many points have each `Status`. They are counted as the blocks arrive,
            since the statuses in a Zarr store may be too many to load.
    """

    dataset: xr.Dataset
    status_counts: np.ndarray

    @property
    def failures(self) -> dict[Status, int]:
        """The number of points for each cause of failure that occurred."""
        return {
            Status(code): int(count)
            for code, count in enumerate(self.status_counts)
            if code != Status.SUCCESS and count
        }

    def describe_failures(self) -> str:
        """Such as "2 of 100 points failed (1 invalid parameter, 1 max steps)"."""
        causes = ", ".join(
            f"{count:,} {status.name.lower().replace('_', ' ')}"
            for status, count in self.failures.items()
        )
        failed = sum(self.failures.values())
        return f"{failed:,} of {self.status_counts.sum():,} points failed ({causes})"


def prepare_sweep(
    output: Output,
    scenario: Scenario,
    design: LazyDesign,
    execution: Execution,
    *,
    scaled: tuple[str, ...],
    remedy: str,
    out: files.PathLike | None = None,
    attrs: Mapping[str, int] | None = None,
) -> PreparedSweep:
    """Check a sweep's arguments, trace its output, and make its axes if there is room for it.

    Args:
        scaled: The lists whose values in the design are their means.
        remedy: What to tell the user if the results would not fit in memory.
        out: The file to write, if any.
        attrs: More attributes for the result. A store with others is not resumed.
    """
    path = None if out is None else files.require_file(out, datasets.SUFFIXES)
    chunk_size = execution.chunk_size
    if chunk_size is not None:
        chunk_size = require_int("chunk_size", chunk_size, 1, _LARGEST_CHUNK_SIZE)
    workers = Workers(execution.executor)
    batched = BatchedOutput(Recipe(output, scenario, design.names, chunk_size, scaled))
    _require_room(design, batched, path, remedy)
    schema = make_schema(scenario, design.materialise(), batched.labels, scaled)
    schema.skeleton.attrs.update(attrs or {})
    return PreparedSweep(batched, schema, workers, path, execution.progress)


def run_sweep(sweep: PreparedSweep) -> Swept:
    """Compute every point that is not in the sweep's store yet, and write any file."""
    output, schema, workers, path, progress = sweep
    block_shape = schema.design.block_shape(_block_size(sweep))

    if path is not None and _is_zarr(path):
        store = open_store(path, schema, block_shape, output, workers, progress)
        return _fill(store, read_finished(store, progress), sweep)

    swept = _fill(MemoryStore(schema, block_shape), Finished.nothing(), sweep)
    if path is not None:
        datasets.save_dataset(swept.dataset, path)
    return swept


def _fill(store: MemoryStore | ZarrStore, finished: Finished, sweep: PreparedSweep) -> Swept:
    """Compute the blocks that a store lacks, and write each as it arrives."""
    design = sweep.schema.design
    missing = (block for block in design.blocks(store.block_shape) if not finished.includes(block))
    status_counts = finished.status_counts.copy()
    already_done = int(status_counts.sum())
    with (
        progress_bar("Sweeping", design.size, "points", sweep.progress, already_done) as advance,
        sweep.workers.compute(sweep.output, design, missing) as computed,
    ):
        for block, results in computed:
            store.write(block, results)
            statuses = results[-1]
            status_counts += np.bincount(statuses, minlength=len(Status))
            advance(len(statuses))
    return Swept(store.dataset(), status_counts)


def _block_size(sweep: PreparedSweep) -> int:
    """The most points in a block. It is at least one chunk, and at most one batch."""
    point_count = sweep.schema.design.size
    worker_count = sweep.workers.count
    for_even_load = point_count // (_BLOCKS_PER_WORKER * worker_count)
    for_efficiency = min(_EFFICIENT_BLOCK_SIZE, ceil_divide(point_count, worker_count))
    wanted = max(for_even_load, for_efficiency, sweep.output.chunk_size)
    return min(wanted, sweep.output.batch_size)


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _require_room(
    design: LazyDesign, output: BatchedOutput, path: Path | None, remedy: str
) -> None:
    """Refuse a sweep whose results, axes or batches are too large, from their lengths alone."""
    size = design.size
    if path is None or not _is_zarr(path):
        machine.require_memory(size * output.point_bytes, f"A sweep of {size:,} points", remedy)
    elif size > _MOST_POINTS:
        raise InputError(f"{size:,} points are over the limit of {_MOST_POINTS:,}. Use fewer.")
    if path is not None and path.suffix.lower() == ".csv":
        check_rows([size, *output.labels.sizes.values()])
    machine.require_memory(
        design.value_count * _AXIS_VALUE_BYTES,
        f"The {design.value_count:,} values to sweep",
        "Use fewer points, or a grid of shorter axes.",
    )
    machine.require_memory(
        output.batch_size * output.point_bytes,
        f"A batch of {output.batch_size:,} points",
        "Use a smaller chunk_size, or keep less of each point.",
    )
