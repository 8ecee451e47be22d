"""Where a sweep's results gather: arrays in memory, or a Zarr store on disk.

A Zarr store is made at its full shape before any point is computed. A block is one Zarr chunk of
each variable, which is one file, and Zarr writes a file atomically. A block's statuses are written
last, and until then they read as "not computed". So a sweep may be killed at any moment: a block
that has its statuses is whole, and `resuming.py` has any other computed again.
"""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import xarray as xr

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, file_error
from bonejax.io import datasets, files
from bonejax.io.files import stamp
from bonejax.io.stored_names import as_stored, recorded_names, stored_names
from bonejax.outputs import Labels, Variable
from bonejax.ranges import describe_scaled
from bonejax.solve.results import STATUS_ATTRIBUTES
from bonejax.status import Status
from bonejax.sweeps.batches import Results
from bonejax.sweeps.design import Block, Design, shape_of

if TYPE_CHECKING:
    import zarr
    from zarr.core.common import JSON

# The `sweep_id` of a sweep that cannot be told from others, and so can never be resumed.
NO_SWEEP_ID = "none"
# The end of every message that refuses a store.
LEFT_UNCHANGED = "It is unchanged. Choose another name, or delete it to start again."


class Schema(NamedTuple):
    """All of a sweep's dataset but the values of its variables.

    Attributes:
        design: The points.
        variables: The output's variables and then the status, in the order of a block's `Results`.
        skeleton: A dataset that has only the coordinates and the attributes.
    """

    design: Design
    variables: dict[str, Variable]
    skeleton: xr.Dataset

    def dims(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions: the design's, and then its own."""
        return (*self.design.axes, *self.variables[name].dims)

    def shape(self, name: str) -> tuple[int, ...]:
        """A variable's length along each of those."""
        return (*self.design.shape, *self.variables[name].shape)


def make_schema(
    scenario: Scenario, design: Design, labels: Labels, scaled: tuple[str, ...]
) -> Schema:
    """The schema for an output with these labels. `scaled` are the lists that are swept by mean."""
    output_names = {*labels.variables, *labels.coords, *labels.sizes}
    clashes = output_names & {*design.names, *design.axes}
    if clashes:
        raise InputError(
            f"{min(clashes)} names both what is swept and an output. Rename the output's entry."
        )
    skeleton = xr.Dataset(
        coords=design.coords(scenario) | labels.coords,
        attrs=datasets.provenance(scenario) | labels.attrs,
    )
    if scaled:
        skeleton.attrs["comment"] = describe_scaled(scaled)
    for name in scaled:
        skeleton[name].attrs["comment"] = describe_scaled([name])
    status = Variable(dims=(), shape=(), attrs=STATUS_ATTRIBUTES)
    return Schema(design, labels.variables | {"status": status}, skeleton)


def _fill_value(name: str) -> np.int32 | np.float64:
    """What a variable holds where it has not been computed. Its type is the variable's."""
    return np.int32(Status.NOT_COMPUTED) if name == "status" else np.float64(np.nan)


def _write_block(
    arrays: Mapping[str, "np.ndarray | zarr.Array"], block: Block, results: Results
) -> None:
    """Put a block's results in their places, in order, so that the statuses go last."""
    for array, by_point in zip(arrays.values(), results, strict=True):
        array[block] = by_point.reshape(shape_of(block) + by_point.shape[1:])


class MemoryStore:
    """Results in NumPy arrays. Every block must be written before they are read."""

    def __init__(self, schema: Schema, block_shape: tuple[int, ...]) -> None:
        self.schema = schema
        self.block_shape = block_shape
        self._arrays = {
            name: np.empty(schema.shape(name), _fill_value(name).dtype) for name in schema.variables
        }

    def write(self, block: Block, results: Results) -> None:
        """Keep a block's results."""
        _write_block(self._arrays, block, results)

    def dataset(self) -> xr.Dataset:
        """The finished sweep."""
        variables = {
            name: (self.schema.dims(name), array, self.schema.variables[name].attrs)
            for name, array in self._arrays.items()
        }
        return self.schema.skeleton.assign(variables)


def is_vacant(path: Path) -> bool:
    """Whether a new store may go here: there is nothing, or only an empty folder."""
    try:
        return not path.exists() or (path.is_dir() and not any(path.iterdir()))
    except OSError as error:
        raise files.unreadable(path, error) from None


def create_zarr(path: Path, schema: Schema, block_shape: tuple[int, ...], sweep_id: str) -> None:
    """Make a store with all its labels and no results. It appears whole or not at all."""
    import zarr  # noqa: PLC0415 - slow to import

    # Each name becomes a folder, so one that a file system would refuse is stored under another.
    dims = [dim for name in schema.variables for dim in schema.dims(name)]
    folders = stored_names([*schema.skeleton.variables, *schema.variables, *dims], ".zarr")
    skeleton = schema.skeleton.assign_attrs(stamp(), sweep_id=sweep_id)

    with files.replacing(path) as draft:
        as_stored(skeleton, folders, ".zarr").to_zarr(draft, consolidated=False, zarr_format=3)
        # xarray would need the variables' values, so Zarr itself makes their empty arrays.
        for name, variable in schema.variables.items():
            own_sides = [max(length, 1) for length in variable.shape]  # no chunk may be empty
            fill_value = _fill_value(name)
            zarr.create_array(
                draft / folders[name],
                shape=schema.shape(name),
                dtype=fill_value.dtype,
                fill_value=fill_value,
                chunks=(*block_shape, *own_sides),
                compressors=None,  # full-precision floats hardly shrink, and it takes long
                dimension_names=[folders[dim] for dim in schema.dims(name)],
                attributes=cast("dict[str, JSON]", variable.attrs),
            )
        datasets.consolidate(draft)


class ZarrStore:
    """Results in a Zarr store that exists already, and is taken to hold this schema.

    Args:
        stored: The store, from `datasets.open_stored`.
        sweep_id: That of the sweep that is to write to it.

    Attributes:
        block_shape: That of the run that made the store, which may have had other workers.
    """

    def __init__(self, path: Path, stored: xr.Dataset, schema: Schema, sweep_id: str) -> None:
        import zarr  # noqa: PLC0415 - slow to import

        self.path = path
        self.schema = schema
        self.sweep_id = sweep_id

        renamed = recorded_names(stored)
        folders = {name: renamed.get(name, name) for name in schema.variables}
        for name, folder in folders.items():
            if folder not in stored:
                raise InputError(f"{path} is damaged: it has lost {name}. {LEFT_UNCHANGED}")
        self._arrays = {
            name: zarr.open_array(path / folder, mode="r+") for name, folder in folders.items()
        }
        self.block_shape = self._arrays["status"].chunks
        # Zarr's format 3 keeps the chunk at index (i, j) in the file c/i/j.
        self._status_chunks = path / folders["status"] / "c"

    def write(self, block: Block, results: Results) -> None:
        """Write a block's results."""
        with self._explaining_write_errors():
            _write_block(self._arrays, block, results)

    def write_sweep_id(self) -> None:
        """Record that the store holds this sweep, in place of the `sweep_id` that it had."""
        import zarr  # noqa: PLC0415 - slow to import

        with self._explaining_write_errors():
            group = zarr.open_group(self.path, mode="r+", use_consolidated=False)
            group.attrs["sweep_id"] = self.sweep_id
            datasets.consolidate(self.path)

    def written_blocks(self) -> list[Block]:
        """The blocks whose statuses have a file. Asking for every block could take minutes."""
        blocks = []
        for entry in self._status_chunks.rglob("*"):
            index = entry.relative_to(self._status_chunks).parts
            # The other entries are folders, and drafts that a killed process left.
            if len(index) == len(self.block_shape) and all(map(str.isdecimal, index)):
                blocks.append(self.schema.design.block(map(int, index), self.block_shape))
        return blocks

    def statuses(self, block: Block) -> np.ndarray | None:
        """A block's statuses, or None unless an earlier run finished it."""
        try:
            statuses = self.read("status", block)
        except OSError as error:
            raise files.unreadable(self.path, error) from None
        except ValueError:  # the file was cut short, as by a power cut
            return None
        return None if np.any(statuses == Status.NOT_COMPUTED) else statuses

    def read(self, name: str, block: Block) -> np.ndarray:
        """One variable in a block, with the block's axes and then its own."""
        return np.asarray(self._arrays[name][block])

    def dataset(self) -> xr.Dataset:
        """The finished sweep, read lazily."""
        return datasets.load_dataset(self.path)

    @contextlib.contextmanager
    def _explaining_write_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            message = (
                f"Cannot write to {self.path}: {error.strerror or error}. What is computed is kept."
            )
            if self.sweep_id != NO_SWEEP_ID:
                message += " Mend that, and run the sweep again to resume."
            raise file_error(message, error, self.path) from None
