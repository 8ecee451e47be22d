"""Running a design: its blocks go to the workers, and their results to a store."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bonejax import machine
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, require_int
from bonejax.io import datasets, files
from bonejax.io.csv_files import check_rows
from bonejax.outputs import Output, Variable
from bonejax.progress import progress_bar
from bonejax.ranges import describe_scaled
from bonejax.solve.results import STATUS_ATTRIBUTES
from bonejax.status import Status
from bonejax.sweeps.batches import Batches
from bonejax.sweeps.design import Block, Design, extent
from bonejax.sweeps.fingerprint import fingerprint
from bonejax.sweeps.nudging import NUDGE_FACTORS
from bonejax.sweeps.stores import MemoryStore, Plan, ZarrStore
from bonejax.sweeps.workers import Workers

_MOST_POINTS = 10**10
# Each value along an axis is held as a float, and once more while it is made or written.
_AXIS_VALUE_BYTES = 16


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
    scaled: tuple[str, ...] = (),
) -> tuple[xr.Dataset, np.ndarray]:
    """The dataset, and how many points have each status. `remedy` is for one too large to hold."""
    path = None if out is None else files.require_file(out, datasets.SUFFIXES)
    executor, chunk_size, progress = running
    chunk_size = None if chunk_size is None else require_int("chunk_size", chunk_size, 1, 2**22)
    workers = Workers(executor)
    batches = Batches(output, scenario, points.names, chunk_size, scaled)
    _require_room(points, batches, path, remedy)
    points = points.materialised()
    # Blocks are many enough to share out and to show progress, and large enough to be efficient.
    least = max(min(4096, -(-points.size // workers.count)), batches.chunk_size)
    block_size = min(batches.capacity, max(points.size // (32 * workers.count), least))
    plan, block_shape = _plan(scenario, points, batches), points.block_shape(block_size)

    store: MemoryStore | ZarrStore
    if path is not None and _streams(path):
        store = ZarrStore(plan, block_shape, path, fingerprint(scenario, batches))
        if store.is_unconfirmed:
            _confirm(store, workers, batches, progress)
        counts, finished = _read_finished(store, progress)
    else:
        store = MemoryStore(plan, block_shape)
        counts, finished = np.zeros(len(Status), int), set()
    missing = (x for x in points.blocks(store.block_shape) if _corner(x) not in finished)
    with (
        progress_bar("Sweeping", points.size, "points", progress, int(counts.sum())) as advance,
        contextlib.closing(workers.results(batches, points, missing)) as results,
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
    for name in batches.scaled:
        frame[name].attrs["comment"] = describe_scaled([name])
        frame.attrs["comment"] = describe_scaled(batches.scaled)
    return Plan(points, labels.variables | {"status": Variable((), (), STATUS_ATTRIBUTES)}, frame)


def _streams(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _require_room(points: Design, batches: Batches, path: Path | None, remedy: str) -> None:
    """Refuse a sweep that is too large, from its lengths alone."""
    size = points.size
    if path is None or not _streams(path):
        machine.require_memory(size * batches.point_bytes, f"A sweep of {size:,} points", remedy)
    elif size > _MOST_POINTS:
        raise InputError(f"{size:,} points are over the limit of {_MOST_POINTS:,}. Use fewer.")
    if path is not None and path.suffix.lower() == ".csv":
        check_rows([size, *batches.labels.sizes.values()])
    machine.require_memory(
        points.value_count * _AXIS_VALUE_BYTES,
        f"The {points.value_count:,} values to sweep",
        "Use fewer points, or a grid of shorter axes.",
    )
    machine.require_memory(
        batches.capacity * batches.point_bytes,
        f"A batch of {batches.capacity:,} points",
        "Use a smaller chunk_size, or keep less of each point.",
    )


def _corner(block: Block) -> tuple[int, ...]:
    """A block's first point. It stands for the block in a set, as slices cannot in Python 3.11."""
    return tuple(cut.start for cut in block)


def _point_count(blocks: list[Block]) -> int:
    return sum(math.prod(extent(block)) for block in blocks)


def _read_finished(
    store: ZarrStore, progress: bool | None
) -> tuple[np.ndarray, set[tuple[int, ...]]]:
    """How many points have each status in the blocks that are finished, and their corners."""
    counts, finished = np.zeros(len(Status), int), set()
    written = store.written_blocks()
    with progress_bar("Reading", _point_count(written), "points", progress) as advance:
        for block in written:
            if (statuses := store.statuses(block)) is not None:
                counts += np.bincount(statuses.ravel(), minlength=len(Status))
                finished.add(_corner(block))
            advance(_point_count([block]))
    return counts, finished


def _confirm(store: ZarrStore, workers: Workers, batches: Batches, progress: bool | None) -> None:
    """Show that a store with no fingerprint holds this sweep, by computing what it holds again.

    A sample would not do, since two outputs may differ at only a few points.
    """
    written = store.written_blocks()
    finished = (block for block in written if store.statuses(block) is not None)
    with (
        progress_bar("Comparing", _point_count(written), "points", progress) as advance,
        contextlib.closing(workers.results(batches, store.plan.design, finished)) as results,
    ):
        for block, values in results:
            store.require_same(block, values, _nudged(batches, store.plan.design, block))
            advance(len(values[-1]))
    store.confirm()


def _nudged(batches: Batches, points: Design, block: Block) -> Iterator[list[np.ndarray]]:
    """For each direction in turn, a block's variables, with a first axis for the nudges."""
    rows = points.rows(block)
    for factors in NUDGE_FACTORS:
        repeats = [batches.at_nudged_values(rows, factor) for factor in factors]
        yield [np.stack(each) for each in zip(*repeats, strict=True)]
