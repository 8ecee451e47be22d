"""Where a sweep's results gather: arrays in memory, or a Zarr store that can be resumed.

A block is one Zarr chunk of each variable. Its status is written last, and until then it reads
as NaN with the status "not computed".
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bonejax.analysis.design import Block, Design, extent
from bonejax.analysis.outputs import Variable
from bonejax.errors import InputError
from bonejax.io import datasets, files
from bonejax.io.versions import stamp
from bonejax.status import Status


class Plan(NamedTuple):
    """All of a sweep's dataset but its values. The last variable is the status."""

    design: Design
    variables: dict[str, Variable]
    frame: xr.Dataset  # the coordinates and the attributes

    def layouts(self) -> dict[str, dict[str, Any]]:
        """Each variable's whole shape, its type, and what it holds before it is computed."""
        blank = {"status": np.int32(Status.NOT_COMPUTED)}
        return {
            name: {
                "shape": (*self.design.shape, *each.shape),
                "fill_value": (fill := blank.get(name, np.float64(np.nan))),
                "dtype": fill.dtype,
            }
            for name, each in self.variables.items()
        }

    def dims(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions."""
        return (*self.design.axes, *self.variables[name].dims)


class MemoryStore:
    """Results in NumPy arrays."""

    def __init__(self, plan: Plan, block_shape: tuple[int, ...]) -> None:
        self.plan, self.block_shape = plan, block_shape
        self.arrays = self._arrays()

    def _arrays(self) -> dict[str, Any]:
        return {name: np.empty(x["shape"], x["dtype"]) for name, x in self.plan.layouts().items()}

    def statuses(self, block: Block) -> np.ndarray | None:
        """A block's statuses, if it is already there."""
        return None

    def write(self, block: Block, values: list[np.ndarray]) -> None:
        """Keep a block's values, which have a row for each point."""
        for array, value in zip(self.arrays.values(), values, strict=True):
            array[block] = value.reshape(extent(block) + value.shape[1:])

    def dataset(self) -> xr.Dataset:
        """The finished sweep."""
        plan = self.plan
        variables = {n: (plan.dims(n), x, plan.variables[n].attrs) for n, x in self.arrays.items()}
        return plan.frame.assign(variables)


class ZarrStore(MemoryStore):
    """Results on disk. It opens the store of this same sweep, or makes a new one."""

    def __init__(self, plan: Plan, block_shape: tuple[int, ...], path: Path, digest: str) -> None:
        self.path, self.identity = path, _identity(plan, digest)
        super().__init__(plan, block_shape)
        self.block_shape = self.arrays["status"].chunks

    def _arrays(self) -> dict[str, Any]:
        import zarr  # noqa: PLC0415 - slow to import

        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            with files.replacing(self.path) as draft:
                self._create(draft)
        advice = "It is unchanged. Choose another name, or delete it to start again."
        try:
            found = datasets.load_dataset(self.path).attrs
        except InputError as error:
            raise InputError(f"{error} {advice}") from None
        if found.get("sweep_id") != self.identity:
            raise InputError(
                f"{self.path} holds a different sweep: its points, scenario, output or solver "
                f"differ, or another version of bonejax or JAX began it. {advice}"
            )
        return {name: zarr.open_array(self.path / name, mode="r+") for name in self.plan.variables}

    def _create(self, path: Path) -> None:
        import zarr  # noqa: PLC0415

        attributes = {**stamp(), "sweep_id": self.identity}
        self.plan.frame.assign_attrs(attributes).to_zarr(path, consolidated=False, zarr_format=3)
        for name, layout in self.plan.layouts().items():
            zarr.create_array(
                path / name,
                chunks=(*self.block_shape, *self.plan.variables[name].shape),
                compressors=None,  # full-precision floats hardly shrink, and it takes long
                dimension_names=self.plan.dims(name),
                attributes=self.plan.variables[name].attrs,
                **layout,
            )
        datasets.consolidate(path)

    def statuses(self, block: Block) -> np.ndarray | None:
        """A block's statuses, if an earlier run finished it."""
        stored = self.arrays["status"][block]
        return None if np.any(stored == Status.NOT_COMPUTED) else stored

    def write(self, block: Block, values: list[np.ndarray]) -> None:
        """Write a block's chunks, each of them atomically."""
        try:
            super().write(block, values)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror or error}. What is computed is "
                "kept: mend that, and run the sweep again to resume."
            ) from None

    def dataset(self) -> xr.Dataset:
        """The finished sweep, read lazily."""
        return datasets.load_dataset(self.path)


def _identity(plan: Plan, digest: str) -> str:
    labels = [digest, plan.variables, list(plan.design.axes), sorted(plan.frame.attrs.items())]
    total = hashlib.sha256(repr(labels).encode())
    for name, values in plan.frame.coords.items():
        total.update(f"{name}{values.shape}".encode())
        total.update(np.ascontiguousarray(values).data)
    return total.hexdigest()
