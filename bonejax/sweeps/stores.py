"""Where a sweep's results gather: arrays in memory, or a Zarr store that can be resumed.

A block is one Zarr chunk of each variable. Its status is written last, and until then it reads
as NaN with the status "not computed". The attribute `sweep_id` says which sweep a store holds.
"""

import contextlib
import hashlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bonejax.errors import InputError, file_error
from bonejax.io import datasets, files
from bonejax.io.files import stamp
from bonejax.io.stored_names import as_given, as_stored, recorded_names, stored_names
from bonejax.outputs import Variable
from bonejax.solve.settings import RTOL
from bonejax.status import Status
from bonejax.sweeps.design import Block, Design, extent
from bonejax.sweeps.nudging import scatter

_UNCHANGED = "It is unchanged. Choose another name, or delete it to start again."
_NO_IDENTITY = "none"
# The first release's `sweep_id`. It hashed that release's solver, so it cannot be computed again.
_FIRST_IDENTITY = re.compile("[0-9a-f]{64}")
# How far two sound solves of one problem may differ, in multiples of the error allowed in a step.
_SOLVER_ERROR = 40
# How far their rounding may differ, in multiples of what a few repeats of one of them show.
_ROUNDING_ERROR = 100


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
        self.arrays = {name: np.empty(x["shape"], x["dtype"]) for name, x in plan.layouts().items()}

    def write(self, block: Block, values: list[np.ndarray]) -> None:
        """Keep a block's values, which have a row for each point."""
        _fill(self.arrays, block, values)

    def dataset(self) -> xr.Dataset:
        """The finished sweep."""
        plan = self.plan
        variables = {n: (plan.dims(n), x, plan.variables[n].attrs) for n, x in self.arrays.items()}
        return plan.frame.assign(variables)


def _fill(arrays: dict[str, Any], block: Block, values: list[np.ndarray]) -> None:
    for array, value in zip(arrays.values(), values, strict=True):
        array[block] = value.reshape(extent(block) + value.shape[1:])


class ZarrStore:
    """Results on disk. It opens the store of this same sweep, or makes a new one.

    Args:
        fingerprint: Of the scenario and the output, or None if they cannot be told from others.

    Attributes:
        is_unconfirmed: Whether the store has this sweep's labels, but no fingerprint. Then each of
            its finished blocks must pass `require_same` before `confirm` is called.
    """

    def __init__(
        self, plan: Plan, block_shape: tuple[int, ...], path: Path, fingerprint: str | None
    ) -> None:
        import zarr  # noqa: PLC0415 - slow to import

        self.plan, self.path = plan, path
        self.identity = _NO_IDENTITY if fingerprint is None else _identity(plan, fingerprint)
        is_new = _is_vacant(path)
        if is_new:
            with files.replacing(path) as draft:
                self._create(draft, block_shape)
        try:
            found = datasets.open_stored(path)
        except InputError as error:
            error.args = (f"{error} {_UNCHANGED}",)
            raise
        self.is_unconfirmed = found.attrs.get("sweep_id") != self.identity
        if not is_new:
            self._require_resumable(as_given(found))
        folders = recorded_names(found)
        if lost := [name for name in plan.variables if folders.get(name, name) not in found]:
            raise InputError(f"{path} is damaged: it has lost {lost[0]}. {_UNCHANGED}")
        self.arrays: dict[str, Any] = {
            name: zarr.open_array(path / folders.get(name, name), mode="r+")
            for name in plan.variables
        }
        self.block_shape = self.arrays["status"].chunks
        self._status_chunks = path / folders.get("status", "status") / "c"

    def _create(self, path: Path, block_shape: tuple[int, ...]) -> None:
        import zarr  # noqa: PLC0415

        plan = self.plan
        dims = [dim for name in plan.variables for dim in plan.dims(name)]
        stored = stored_names([*plan.frame.variables, *plan.variables, *dims], ".zarr")
        frame = plan.frame.assign_attrs(stamp(), sweep_id=self.identity)
        as_stored(frame, stored, ".zarr").to_zarr(path, consolidated=False, zarr_format=3)
        for name, layout in plan.layouts().items():
            own_sides = [max(side, 1) for side in plan.variables[name].shape]
            zarr.create_array(
                path / stored[name],
                chunks=(*block_shape, *own_sides),
                compressors=None,  # full-precision floats hardly shrink, and it takes long
                dimension_names=[stored[dim] for dim in plan.dims(name)],
                attributes=plan.variables[name].attrs,
                **layout,
            )
        datasets.consolidate(path)

    def _require_resumable(self, found: xr.Dataset) -> None:
        if self.identity == _NO_IDENTITY:
            raise InputError(
                f"{self.path} exists, and this sweep cannot resume a store. Its output or model "
                "calls code outside JAX, such as a callback, so there is no telling whether the "
                f"store holds this sweep or a different sweep. {_UNCHANGED}"
            )
        if not self.is_unconfirmed:
            return
        is_first_release = _FIRST_IDENTITY.fullmatch(str(found.attrs.get("sweep_id")))
        if not (is_first_release and _has_labels_of(found, self.plan)):
            raise InputError(
                f"{self.path} holds a different sweep: its points, scenario, output or solver "
                f"differ, or another version of bonejax or JAX began it. {_UNCHANGED}"
            )
        if not _holds_values(found.attrs["scenario"]):
            raise InputError(
                f"{self.path} may hold a different sweep. An earlier version of bonejax began it, "
                f"and did not record this scenario's values. {_UNCHANGED}"
            )

    def written_blocks(self) -> list[Block]:
        """The blocks whose statuses have a file. Asking for every block could take minutes."""
        folder = self._status_chunks
        keys = (file.relative_to(folder).parts for file in folder.rglob("*"))
        # The other entries are folders, and drafts that a killed process left.
        indices = [k for k in keys if len(k) == len(self.block_shape) and "".join(k).isdecimal()]
        return [self.plan.design.block(index, self.block_shape) for index in indices]

    def statuses(self, block: Block) -> np.ndarray | None:
        """A block's statuses, if an earlier run finished it."""
        try:
            stored = self.arrays["status"][block]
        except OSError as error:
            raise files.unreadable(self.path, error) from None
        except ValueError:  # the file was cut short, as by a power cut
            return None
        return None if np.any(stored == Status.NOT_COMPUTED) else stored

    def require_same(
        self, block: Block, values: list[np.ndarray], nudged: Iterable[list[np.ndarray]]
    ) -> None:
        """Refuse the store unless a block holds these values, to the accuracy of a solve.

        A value that is only rounding, as healthy bone's change is, has no correct digit, and no
        fixed floor would suit every unit. So where values differ, their rounding is measured.

        Args:
            block: The points.
            values: Each variable there.
            nudged: Sets of the same at nudged inputs, with a first axis for the nudges. The next
                set is taken only while some value differs.
        """
        tolerance = _SOLVER_ERROR * max(self.plan.frame.attrs.get("rtol", RTOL), RTOL)
        allowed = [tolerance * _sizes(value) for value in values]
        repeats = iter(nudged)
        while (name := self._first_to_differ(block, values, allowed)) is not None:
            if (some := next(repeats, None)) is None:
                raise InputError(
                    f"{self.path} holds a different sweep: its values of {name} are not what this "
                    f"one computes. {_UNCHANGED}"
                )
            rounding = [_ROUNDING_ERROR * _sizes(scatter(each)) for each in some]
            allowed = list(map(np.maximum, allowed, rounding))

    def _first_to_differ(
        self, block: Block, values: list[np.ndarray], allowed: list[np.ndarray]
    ) -> str | None:
        for (name, array), value, error in zip(self.arrays.items(), values, allowed, strict=True):
            stored = array[block].reshape(value.shape)
            atol = 0 if name == "status" else error
            if not np.isclose(stored, value, rtol=0, atol=atol, equal_nan=True).all():
                return name
        return None

    def confirm(self) -> None:
        """Give the store this sweep's fingerprint, so that it is compared only once."""
        import zarr  # noqa: PLC0415

        with self._writing():
            group = zarr.open_group(self.path, mode="r+", use_consolidated=False)
            group.attrs["sweep_id"] = self.identity
            datasets.consolidate(self.path)
        self.is_unconfirmed = False

    def write(self, block: Block, values: list[np.ndarray]) -> None:
        """Write a block's chunks, each of them atomically."""
        with self._writing():
            _fill(self.arrays, block, values)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            message = (
                f"Cannot write to {self.path}: {error.strerror or error}. What is computed is kept."
            )
            if self.identity != _NO_IDENTITY:
                message += " Mend that, and run the sweep again to resume."
            raise file_error(message, error, self.path) from None

    def dataset(self) -> xr.Dataset:
        """The finished sweep, read lazily."""
        return datasets.load_dataset(self.path)


def _sizes(values: np.ndarray) -> np.ndarray:
    """The size of each point's values, or that of a typical point if it is larger."""
    # A solve's error goes with the size of the whole course, which may pass through zero.
    own_axes = tuple(range(1, values.ndim))
    sizes = np.abs(np.nan_to_num(values)).max(own_axes, keepdims=True, initial=0)
    return np.maximum(sizes, np.median(sizes) if sizes.size else 0)


def _is_vacant(path: Path) -> bool:
    try:
        return not path.exists() or (path.is_dir() and not any(path.iterdir()))
    except OSError as error:
        raise files.unreadable(path, error) from None


def _identity(plan: Plan, fingerprint: str) -> str:
    attrs = dict(plan.frame.attrs)
    # The fingerprint covers the scenario, whose description may hold an address in memory.
    del attrs["scenario"]
    labels = [fingerprint, plan.variables, list(plan.design.axes), sorted(attrs.items())]
    total = hashlib.sha256(ascii(labels).encode())
    for name, values in plan.frame.coords.items():
        total.update(ascii((name, values.shape)).encode())
        total.update(np.ascontiguousarray(values).data)
    return f"traced-{total.hexdigest()}"


def _has_labels_of(found: xr.Dataset, plan: Plan) -> bool:
    """Whether a store has a plan's points, variables, scenario and solver."""
    planned = {name: (plan.dims(name), x["shape"]) for name, x in plan.layouts().items()}
    stored = {name: (each.dims, each.shape) for name, each in found.data_vars.items()}
    attrs = {key: x for key, x in plan.frame.attrs.items() if key != "bonejax_version"}
    return (
        stored == planned
        and found.coords.to_dataset().equals(plan.frame)
        and all(found.attrs.get(key) == value for key, value in attrs.items())
    )


def _holds_values(scenario: str) -> bool:
    """Whether a scenario's text is a whole file, and not a description in comments."""
    return not scenario.startswith("#")
