"""A sweep's design: the points at which the output is evaluated, and their division into blocks.

A design is a Cartesian product of axes. Each parameter of a grid has an axis to itself, and a list
of points is one more axis, along which several parameters vary together. Only the axes are held.
The points of a block are made when it is computed, so a grid may be far larger than memory.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import NamedTuple, SupportsInt

import numpy as np

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.scenario import Scenario, declaration
from bonejax.errors import InputError
from bonejax.outputs import Coordinate
from bonejax.ranges import require_distinct
from bonejax.solve.results import attributes

# The dimension along which a list of points lies.
POINT = "point"
# A box of neighbouring points, as a slice along each axis.
Block = tuple[slice, ...]

# A longer list is not converted until the sweep is known to fit in memory. A shorter one costs
# little, and converting it at once reports a bad value before the output is traced.
_LONGEST_CONVERTED_AT_ONCE = 100_000


class Design(NamedTuple):
    """The points of a sweep.

    Attributes:
        axes: For each dimension, the values that each of its parameters takes along it.
    """

    axes: dict[str, dict[str, np.ndarray]]

    @property
    def names(self) -> list[str]:
        """The parameters that vary, in the order of the columns of `rows`."""
        return list(self.columns)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The values of each parameter, whatever axis it is on."""
        return {name: values for axis in self.axes.values() for name, values in axis.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return tuple(map(_axis_length, self.axes.values()))

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def coords(self, scenario: Scenario) -> dict[str, Coordinate]:
        """Each parameter's values with its unit and meaning, as a dataset's coordinates."""
        coords: dict[str, Coordinate] = {}
        for dim, axis in self.axes.items():
            for name, values in axis.items():
                declared = declaration(scenario, name)
                coords[name] = (dim, values, attributes(declared.unit, declared.meaning))
        return coords

    def block_shape(self, most_points: int) -> tuple[int, ...]:
        """The shape of a block that has at most this many points.

        The last axes are filled first, as in C order, so that a block is contiguous in the result.
        An axis that must be cut is cut evenly, so that its last block is not nearly empty.
        """
        sides: list[int] = []
        for length in reversed(self.shape):
            longest_side = max(most_points // math.prod(sides), 1)
            pieces = ceil_divide(length, longest_side)
            sides.insert(0, ceil_divide(length, pieces))
        return tuple(sides)

    def blocks(self, block_shape: tuple[int, ...]) -> Iterator[Block]:
        """Every block, in order. There may be too many to list."""
        counts = list(map(ceil_divide, self.shape, block_shape))
        for number in range(math.prod(counts)):
            yield self.block(np.unravel_index(number, counts), block_shape)

    def block(self, index: Iterable[SupportsInt], block_shape: tuple[int, ...]) -> Block:
        """The block at an index in the grid of blocks. The last along an axis may be shorter."""
        slices = []
        for position, side, length in zip(index, block_shape, self.shape, strict=True):
            start = int(position) * side
            slices.append(slice(start, min(start + side, length)))
        return tuple(slices)

    def rows(self, block: Block) -> np.ndarray:
        """A block's points in C order, with a row for each point and a column for each name."""
        along_own_axis = []
        for position, axis in enumerate(self.axes.values()):
            later_axes = (1,) * (len(block) - 1 - position)
            for values in axis.values():
                along_own_axis.append(values[block[position]].reshape(-1, *later_axes))

        columns = np.empty((len(along_own_axis), *shape_of(block)))
        for column, values in zip(columns, along_own_axis, strict=True):
            column[...] = values  # broadcasting repeats them along the other axes
        return columns.reshape(len(columns), -1).T


def shape_of(block: Block) -> tuple[int, ...]:
    """A block's length along each axis."""
    return tuple(side.stop - side.start for side in block)


def size_of(block: Block) -> int:
    """The number of points in a block."""
    return math.prod(shape_of(block))


def ceil_divide(numerator: int, denominator: int) -> int:
    """The quotient, rounded up. It is exact, where a division of floats would round."""
    return -(-numerator // denominator)


def _axis_length(axis: Mapping[str, Sized]) -> int:
    first_column = next(iter(axis.values()))
    return len(first_column)


# From the user's arguments to a design


@dataclasses.dataclass(frozen=True)
class Deferred:
    """Values whose number is known before they are made, so that too many can be refused first."""

    length: int
    make: Callable[[], object]

    def __len__(self) -> int:
        return self.length


Column = np.ndarray | Deferred


class LazyDesign(NamedTuple):
    """A design whose size is known, but whose longer columns are still to be made."""

    axes: Mapping[str, Mapping[str, Column]]

    @property
    def names(self) -> list[str]:
        """The parameters that vary."""
        return [name for axis in self.axes.values() for name in axis]

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(map(_axis_length, self.axes.values()))

    @property
    def value_count(self) -> int:
        """The number of values along all the axes, which is what the design itself will hold."""
        return sum(len(axis) * _axis_length(axis) for axis in self.axes.values())

    def materialise(self) -> Design:
        """Make every column."""
        axes = {}
        for dim, axis in self.axes.items():
            axes[dim] = {name: _materialise(name, column) for name, column in axis.items()}
        return Design(axes)


def parse_design(scenario: Scenario, grid: object, points: object) -> LazyDesign:
    """Check the `grid` and `points` of `sweep`, either of which may be None.

    A value outside its parameter's range is no error here: it makes an invalid point.
    """
    axes = {name: {name: column} for name, column in _parse_table("grid", grid).items()}
    listed = _parse_table("points", points)
    if len({len(column) for column in listed.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in listed.items())
        raise InputError(f"points needs as many values of each parameter, but {lengths}.")
    if listed:
        axes[POINT] = listed
    if not axes:
        raise InputError('There is nothing to sweep. Give grid={"nu": [...]} or points={...}.')
    design = LazyDesign(axes)
    require_distinct(scenario, design.names)
    return design


def _parse_table(argument: str, table: object) -> dict[str, Column]:
    """The columns of a dict or a DataFrame. `argument` is its name, for the message."""
    if table is None:
        return {}
    if isinstance(table, Mapping) or (hasattr(table, "columns") and hasattr(table, "items")):
        return {name: _parse_column(name, values) for name, values in table.items()}
    raise InputError(f'{argument} takes a dict such as {{"nu": [0.2, 0.5]}}, not {table!r:.80}.')


def _parse_column(name: str, values: object) -> Column:
    if isinstance(values, Deferred):
        return values
    length = _given_length(name, values)
    if length <= _LONGEST_CONVERTED_AT_ONCE:
        return _as_array(name, values)
    if isinstance(values, range):  # NumPy would make a Python integer of each value
        return Deferred(length, lambda: values.start + values.step * np.arange(float(length)))
    return Deferred(length, lambda: values)


def _given_length(name: str, values: object) -> int:
    """How many values there are. It is 1 for a number, and for what `_as_array` will refuse."""
    try:
        return len(values) if isinstance(values, Sized) else 1
    except TypeError:  # an array with no axes
        return 1
    except OverflowError:  # a range too long for Python to count
        raise InputError(f"{name} has over 1e18 values. Use fewer points.") from None


def _materialise(name: str, column: Column) -> np.ndarray:
    return _as_array(name, column.make()) if isinstance(column, Deferred) else column


def _as_array(name: str, given: object) -> np.ndarray:
    values = numbers(name, given)
    if is_traced(values):
        raise InputError("sweep cannot run inside a JAX transformation. Use jax.vmap there.")
    if values.ndim > 1 or not values.size:
        raise InputError(
            f"{name} has shape {values.shape}. Give a flat list of at least one value."
        )
    return np.atleast_1d(values)
