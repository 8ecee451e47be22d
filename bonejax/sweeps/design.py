"""The points of a sweep: a grid, a list of points, or the two crossed. A grid is never expanded."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.scenario import Scenario, declaration
from bonejax.errors import InputError
from bonejax.ranges import distinct
from bonejax.solve.results import attributes

POINT = "point"
Block = tuple[slice, ...]
# A list that is longer is not converted until the sweep is known to fit.
_LONG = 100_000


@dataclasses.dataclass(frozen=True)
class Deferred:
    """Values whose number is known before they are made, so that too many can be refused first."""

    length: int
    make: Callable[[], Any]

    def __len__(self) -> int:
        return self.length


class Design(NamedTuple):
    """For each dimension, the values that each of its parameters takes along it.

    They are arrays, or `Deferred` until `materialised` is called.
    """

    axes: dict[str, dict[str, Any]]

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

    @property
    def value_count(self) -> int:
        """The number of values along all the axes."""
        return sum(len(values) for columns in self.axes.values() for values in columns.values())

    def materialised(self) -> "Design":
        """The design with all its values made."""

        def made(name: str, values: Any) -> np.ndarray:
            return _column(name, values.make()) if isinstance(values, Deferred) else values

        axes = self.axes.items()
        return Design({dim: {n: made(n, x) for n, x in columns.items()} for dim, columns in axes})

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
        """Every block of a shape, in order. There may be too many to list."""
        counts = [-(-length // side) for side, length in zip(shape, self.shape, strict=True)]
        for number in range(math.prod(counts)):
            yield self.block(np.unravel_index(number, counts), shape)

    def block(self, index: Any, shape: tuple[int, ...]) -> Block:
        """The block at an index among those of a shape. The last along an axis may be shorter."""
        sides = zip(map(int, index), shape, self.shape, strict=True)
        return tuple(slice(i * side, min((i + 1) * side, length)) for i, side, length in sides)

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


def _columns(argument: str, table: Any) -> dict[str, Any]:
    if table is None:
        return {}
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise InputError(
            f'{argument} takes a dict such as {{"nu": [0.2, 0.5]}}, not {table!r:.80}.'
        )
    return {name: _column_or_deferred(name, values) for name, values in table.items()}


def _column_or_deferred(name: str, values: Any) -> np.ndarray | Deferred:
    if isinstance(values, Deferred):
        return values
    try:
        length = len(values)
    except TypeError:  # one number, or something that `_column` refuses
        length = 1
    except OverflowError:  # a range too long for Python to count
        raise InputError(f"{name} has over 1e18 values. Use fewer points.") from None
    if length <= _LONG:
        return _column(name, values)
    if isinstance(values, range):  # NumPy would make a Python integer of each value
        return Deferred(length, lambda: values.start + values.step * np.arange(float(length)))
    return Deferred(length, lambda: values)


def _column(name: str, given: Any) -> np.ndarray:
    values = numbers(name, given)
    if is_traced(values):
        raise InputError("sweep cannot run inside a JAX transformation. Use jax.vmap there.")
    if values.ndim > 1 or not values.size:
        raise InputError(
            f"{name} has shape {values.shape}. Give a flat list of at least one value."
        )
    return np.atleast_1d(values)
