"""The points of a sweep: a grid, a list of points, or the two crossed. A grid is never expanded."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.names import canonical, declaration
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.solve.labels import attributes

POINT = "point"
Block = tuple[slice, ...]


class Design(NamedTuple):
    """For each dimension, the values that each of its parameters takes along it."""

    axes: dict[str, dict[str, np.ndarray]]

    @property
    def names(self) -> list[str]:
        """The parameters that vary."""
        return [name for columns in self.axes.values() for name in columns]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return tuple(len(next(iter(columns.values()))) for columns in self.axes.values())

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def coords(self, scenario: Scenario) -> dict[str, Any]:
        """Each parameter's values, as xarray takes coordinates."""
        about = {name: declaration(scenario, name) for name in self.names}
        return {
            name: (dim, values, attributes(about[name].unit, about[name].meaning))
            for dim, columns in self.axes.items()
            for name, values in columns.items()
        }

    def block_shape(self, points: int) -> tuple[int, ...]:
        """The shape of a block of neighbouring points, with at most this many in it."""
        shape: list[int] = []
        for length in reversed(self.shape):
            pieces = -(-length // max(points // math.prod(shape), 1))
            shape.insert(0, -(-length // pieces))
        return tuple(shape)

    def blocks(self, shape: tuple[int, ...]) -> Iterator[Block]:
        """Every block of a shape, in order."""
        sides = list(zip(shape, self.shape, strict=True))
        for index in np.ndindex(*(-(-length // side) for side, length in sides)):
            yield tuple(
                slice(i * s, min((i + 1) * s, n)) for i, (s, n) in zip(index, sides, strict=True)
            )

    def rows(self, block: Block) -> np.ndarray:
        """A block's points, a row each."""
        columns = np.empty((len(self.names), *extent(block)))
        values = (
            x[cut].reshape(-1, *[1] * (len(block) - 1 - axis))
            for axis, (each, cut) in enumerate(zip(self.axes.values(), block, strict=True))
            for x in each.values()
        )
        for column, value in zip(columns, values, strict=True):
            column[...] = value
        return columns.reshape(len(columns), -1).T


def extent(block: Block) -> tuple[int, ...]:
    """A block's shape."""
    return tuple(cut.stop - cut.start for cut in block)


def design(scenario: Scenario, grid: Any, points: Any) -> Design:
    """Check a sweep's inputs. A value out of range is no error: it makes an invalid point."""
    axes = {name: {name: values} for name, values in _columns("grid", grid).items()}
    if listed := _columns("points", points):
        if len({len(values) for values in listed.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(values)}" for name, values in listed.items())
            raise InputError(f"points needs as many values of each parameter, but {lengths}.")
        axes[POINT] = listed
    result = Design(axes)
    if not axes:
        raise InputError('There is nothing to sweep. Give grid={"nu": [...]} or points={...}.')
    distinct(scenario, result.names)
    return result


def distinct(scenario: Scenario, names: Any) -> None:
    """Refuse a name that is unknown, or that addresses the same value as another."""
    seen: set[str] = set()
    for name in names:
        if (full := canonical(scenario, name)) in seen:
            raise InputError(f"{name} is given twice. Give each parameter once.")
        seen.add(full)


def _columns(argument: str, table: Any) -> dict[str, np.ndarray]:
    if table is None:
        return {}
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise InputError(
            f'{argument} takes a dict such as {{"nu": [0.2, 0.5]}}, not {table!r:.80}.'
        )
    columns = {name: numbers(name, values) for name, values in table.items()}
    for name, values in columns.items():
        if is_traced(values):
            raise InputError("sweep cannot run inside a JAX transformation. Use jax.vmap there.")
        if values.ndim > 1 or not values.size:
            raise InputError(
                f"{name} has shape {values.shape}. Give a flat list of at least one value."
            )
    return {name: np.atleast_1d(values) for name, values in columns.items()}
