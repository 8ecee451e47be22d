"""Arrays in a kernel, and the primitives that move, index and reduce their elements.

A small array is a NumPy array of `Value`s. Moving its elements costs nothing, and arithmetic on it
is straight-line code. A large array, or one that is updated at a computed index, is `Stored` in a
buffer, and work on it is a loop.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from bonejax.numerics.kernel import scalars
from bonejax.numerics.kernel.graph import INDEX, Buffer, Graph, Unsupported, Value, select

# The most elements of an array to hold as separate values, and operations to write out for it.
SMALL = 256
# A matrix product is written out if it is that small, or if it sums no more terms than this.
_FEW_TERMS = 8
_ELSEWHERE = "an operation on a whole table"

Shape = tuple[Any, ...]  # the first entry is a symbol for a table, whose length is not yet known


class Stored(NamedTuple):
    """An array in a buffer, in row-major order."""

    buffer: Buffer
    shape: Shape
    version: int
    needed_later: bool = False  # if so, an update must make a copy

    @property
    def current(self) -> Buffer:
        """The buffer, if it still holds this array."""
        if self.version != self.buffer.version:
            raise Unsupported("an array that is read again after it is updated")
        return self.buffer


Array = np.ndarray | Stored


def is_small(shape: Shape) -> bool:
    """Whether an array of this shape is held as separate values."""
    return all(isinstance(side, int) for side in shape) and math.prod(shape) <= SMALL


def of_values(values: Sequence[Value] | Value | np.ndarray, shape: Shape = ()) -> np.ndarray:
    """One value or a flat list of them, as a small array."""
    return np.array(values, object).reshape(shape)


def each(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function to the matching elements of small arrays."""
    if not any(array.ndim for array in arrays):  # the usual case, for which NumPy is slow
        result = np.empty((), object)
        result[()] = function(*[array.item() for array in arrays])
        return result
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _positions(shape: Shape) -> np.ndarray:
    """Each element's position in a buffer."""
    if not all(isinstance(side, int) for side in shape):
        raise Unsupported(_ELSEWHERE)
    return np.arange(math.prod(shape)).reshape(shape)


def _strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Arrays:
    """The operations on arrays that need memory. `lengths` has a value for each table's symbol."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.lengths: dict[str, Value] = {}
        self.shapes: dict[Buffer, Shape] = {}

    # Between values and memory

    def length(self, side: Any) -> Value:
        """The length of one side of a shape."""
        if isinstance(side, int):
            return self.graph.constant(side)
        if str(side) not in self.lengths:
            raise Unsupported(_ELSEWHERE)
        return self.lengths[str(side)]

    def size(self, shape: Shape) -> Value:
        """The number of elements in a shape."""
        return functools.reduce(Value.__mul__, map(self.length, shape), self.graph.constant(1))

    def constant(self, numbers: np.ndarray) -> Array:
        """An array whose numbers are known."""
        if not is_small(numbers.shape):
            return Stored(self.graph.table(numbers), numbers.shape, 0)
        values = [self.graph.constant(number, numbers.dtype) for number in numbers.flat]
        return of_values(values, numbers.shape)

    def empty(self, shape: Shape, dtype: np.dtype) -> Stored:
        """An array in memory, with no contents yet."""
        buffer = self.graph.allocate(dtype, self.size(shape))
        self.shapes[buffer] = shape
        return Stored(buffer, shape, buffer.version)

    def tabulate(self, shape: Shape, dtype: np.dtype, element: Callable[[Value], Value]) -> Stored:
        """An array in memory, filled by a loop over the position of each element."""
        result = self.empty(shape, dtype)
        with self.graph.counting(result.buffer.size) as position:
            self.graph.store(result.buffer, position, [0], [element(position)])
        return result

    def read(self, array: Array, index: Value, offsets: np.ndarray) -> np.ndarray:
        """The elements at the flat positions `index + offsets`, in the shape of `offsets`."""
        if not offsets.size:
            return of_values([], offsets.shape)
        if isinstance(array, Stored):
            source: Buffer | Value = array.current
        elif index.is_constant:
            return of_values(array.ravel()[index.detail + offsets], offsets.shape)
        else:
            source = self.graph.pack(list(array.flat))
        return of_values(self.graph.load(source, index, offsets.ravel().tolist()), offsets.shape)

    def element(self, array: Array, position: Value) -> Value:
        """The element at a flat position. A scalar is the same at every position."""
        if array.shape == ():
            position = self.graph.constant(0)
        return self.read(array, position, np.array(0)).item()

    def values(self, array: Array) -> np.ndarray:
        """Every element as a value of its own."""
        if isinstance(array, Stored):
            return self.read(array, self.graph.constant(0), _positions(array.shape))
        return array

    def copy_into(self, buffer: Buffer, array: Array) -> None:
        """Overwrite a buffer with an array of its size."""
        if isinstance(array, Stored) and not is_small(array.shape):
            with self.graph.counting(buffer.size) as position:
                self.graph.store(buffer, position, [0], [self.element(array, position)])
        else:
            values = list(self.values(array).flat)
            self.graph.store(buffer, self.graph.constant(0), range(len(values)), values)

    def copy(self, array: Array, dtype: np.dtype) -> Stored:
        """The array in a new buffer."""
        result = self.empty(array.shape, dtype)
        self.copy_into(result.buffer, array)
        return result

    def writable(self, array: Array, dtype: np.dtype) -> Stored:
        """The array in a buffer that may be overwritten: its own, if nothing else needs that."""
        if isinstance(array, Stored) and not array.needed_later:
            buffer = array.current
            if buffer.owner is self.graph.current:
                buffer.version += 1
                return array._replace(version=buffer.version)
        return self.copy(array, dtype)

    # Elementwise work, and moves

    def map(
        self, function: Callable[..., Value], operands: Sequence[Array], aval: Any, cost: int = 1
    ) -> Array:
        """An elementwise operation of `cost` scalar ones. Operands may have sides of length one."""
        if is_small(aval.shape) and (aval.size * cost <= SMALL or aval.size == 1):
            return each(function, *map(self.values, operands))
        operands = [x if x.shape in ((), aval.shape) else self.broadcast(x, aval) for x in operands]
        return self.tabulate(
            aval.shape, aval.dtype, lambda at: function(*(self.element(x, at) for x in operands))
        )

    def move(self, rearrange: Callable[[np.ndarray], np.ndarray], array: Array, aval: Any) -> Array:
        """An array's elements in other places, as a function of NumPy arrays would put them."""
        if is_small(aval.shape):
            if isinstance(array, Stored):
                places = np.asarray(rearrange(_positions(array.shape)))
                return self.read(array, self.graph.constant(0), places)
            return of_values(rearrange(array), aval.shape)
        if array.shape == ():
            return self.map(lambda value: value, [array], aval)
        _positions(aval.shape)  # refuses a table
        sources = self.constant(rearrange(_positions(array.shape)).astype(INDEX))
        return self.tabulate(
            aval.shape, aval.dtype, lambda at: self.element(array, self.element(sources, at))
        )

    def broadcast(self, array: Array, aval: Any, axes: Sequence[int] | None = None) -> Array:
        """An array repeated to fill a shape. `axes` says where its own axes go."""
        sides = [1] * len(aval.shape)
        for axis, side in zip(
            range(len(sides)) if axes is None else axes, array.shape, strict=True
        ):
            sides[axis] = side
        return self.move(lambda x: np.broadcast_to(x.reshape(sides), aval.shape), array, aval)

    def reshape(self, array: Array, shape: Shape) -> Array:
        """The same elements in the same order."""
        return array._replace(shape=shape) if isinstance(array, Stored) else array.reshape(shape)

    # Indexing. As in XLA, a window that would reach outside its array is moved back inside.

    def _window(
        self, shape: Shape, starts: Sequence[Value], sides: Sequence[int]
    ) -> tuple[Value, np.ndarray]:
        """The flat position of a window's first element, and each element's offset from that."""
        if not all(isinstance(side, int) for side in sides):
            raise Unsupported(_ELSEWHERE)
        index, offsets = self.graph.constant(0), np.zeros((), int)
        for start, side, whole, stride in zip(starts, sides, shape, _strides(shape), strict=True):
            if side != whole:
                start = scalars.maximum(_as_index(start), self.graph.constant(0))
                index += scalars.minimum(start, self.length(whole) - side) * stride
            offsets = np.add.outer(offsets, stride * np.arange(side))
        return index, offsets

    def _is_inside(self, shape: Shape, starts: Sequence[Value], sides: Sequence[int]) -> Value:
        inside = self.graph.constant(True, np.dtype(bool))
        for start, side, whole in zip(map(_as_index, starts), sides, shape, strict=True):
            inside &= (start >= 0) & (start <= self.length(whole) - side)
        return inside

    def dynamic_slice(
        self, array: Array, starts: Sequence[Value], sides: Sequence[int]
    ) -> np.ndarray:
        """A window of an array."""
        return self.read(array, *self._window(array.shape, starts, sides))

    def dynamic_update_slice(
        self, array: Array, update: np.ndarray, starts: Sequence[Value]
    ) -> Array:
        """An array with a window of it replaced."""
        if not update.size:
            return array
        index, offsets = self._window(array.shape, starts, update.shape)
        if index.is_constant and not isinstance(array, Stored):
            flat = array.flatten()
            flat[index.detail + offsets.ravel()] = update.ravel()
            return flat.reshape(array.shape)
        result = self.writable(array, update.flat[0].dtype)
        self.graph.store(result.buffer, index, offsets.ravel().tolist(), list(update.flat))
        return result

    def _starts(
        self,
        rank: int,
        indices: np.ndarray,
        position: tuple[int, ...],
        indexed_axes: Sequence[int],
        batch_axes: tuple[Sequence[int], Sequence[int]],
    ) -> list[Value]:
        """Where one window of a gather or a scatter starts, on each axis of the array."""
        starts = [self.graph.constant(0)] * rank
        for axis, start in zip(indexed_axes, indices[position], strict=True):
            starts[axis] = start
        for axis, axis_of_indices in zip(*batch_axes, strict=True):
            starts[axis] = self.graph.constant(position[axis_of_indices])
        return starts

    def gather(self, array: Array, indices: np.ndarray, params: dict[str, Any]) -> np.ndarray:
        """A window for each row of `indices`, as `jax.lax.gather` defines it."""
        axes, sides = params["dimension_numbers"], params["slice_sizes"]
        batch_axes = axes.operand_batching_dims, axes.start_indices_batching_dims
        dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
        kept = tuple(side for axis, side in enumerate(sides) if axis not in dropped)
        result = np.empty(indices.shape[:-1] + kept, object)
        for position in np.ndindex(indices.shape[:-1]):
            starts = self._starts(len(sides), indices, position, axes.start_index_map, batch_axes)
            window = self.dynamic_slice(array, starts, sides).reshape(kept)
            if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
                inside = of_values(self._is_inside(array.shape, starts, sides))
                window = each(select, inside, window, np.array(params["fill_value"], object))
            result[(*position, ...)] = window
        return np.moveaxis(result, range(indices.ndim - 1, result.ndim), axes.offset_dims)

    def scatter(
        self,
        combine: Callable[[Value, Value], Value],
        array: Array,
        indices: np.ndarray,
        updates: np.ndarray,
        params: dict[str, Any],
    ) -> Array:
        """Combine a window for each row of `indices`, as `jax.lax.scatter` defines it."""
        axes, rank = params["dimension_numbers"], len(array.shape)
        batch_axes = axes.operand_batching_dims, axes.scatter_indices_batching_dims
        last = range(indices.ndim - 1, updates.ndim)
        updates = np.moveaxis(updates, axes.update_window_dims, last)
        inserted = (*axes.inserted_window_dims, *axes.operand_batching_dims)
        for position in np.ndindex(indices.shape[:-1]):
            update = np.expand_dims(updates[(*position, ...)], inserted)
            indexed_axes = axes.scatter_dims_to_operand_dims
            starts = self._starts(rank, indices, position, indexed_axes, batch_axes)
            old = self.dynamic_slice(array, starts, update.shape)
            new = each(combine, old, update)
            if params["mode"] != lax.GatherScatterMode.CLIP:
                inside = of_values(self._is_inside(array.shape, starts, update.shape))
                new = each(select, inside, new, old)
            array = self.dynamic_update_slice(array, new, starts)
        return array

    # Sums

    def dot_general(self, left: Array, right: Array, dimension_numbers: Any, aval: Any) -> Array:
        """A matrix product, as `jax.lax.dot_general` defines it."""
        left_starts, left_steps, right_starts, right_steps = _product_positions(
            left.shape, right.shape, dimension_numbers
        )
        zero = self.graph.constant(0, aval.dtype)

        def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            typed = functools.partial(scalars.convert, dtype=aval.dtype)
            return each(lambda x, y: typed(x) * typed(y), a, b)

        def entry(left_start: Value, right_start: Value) -> Value:
            a, b = (
                self.read(left, left_start, left_steps),
                self.read(right, right_start, right_steps),
            )
            return sum(products(a, b), zero)

        if not is_small(aval.shape):
            starts = self.constant(left_starts), self.constant(right_starts)
            return self.tabulate(
                aval.shape, aval.dtype, lambda at: entry(*(self.element(x, at) for x in starts))
            )
        if left_steps.size <= _FEW_TERMS or left_starts.size * left_steps.size <= SMALL:
            starts = self.constant(left_starts), self.constant(right_starts)
            return each(entry, *map(self.values, starts))
        # One loop over the summed axes, which keeps a running total for each entry.
        with self.graph.loop([self.graph.constant(0), *[zero] * left_starts.size]) as loop:
            k, *totals = loop.carries
            loop.bounded = True
            loop.continue_while(k < left_steps.size)
            a = self.read(left, self.element(self.constant(left_steps), k), left_starts)
            b = self.read(right, self.element(self.constant(right_steps), k), right_starts)
            loop.updates = [k + 1, *map(Value.__add__, totals, products(a, b).flat)]
        return of_values(loop.finals[1:], aval.shape)


def _as_index(start: Value) -> Value:
    if start.dtype == np.uint64:  # or the largest would turn negative
        start = scalars.minimum(start, start.like(np.iinfo(INDEX).max))
    return scalars.convert(start, INDEX)


def _product_positions(left: Shape, right: Shape, dimension_numbers: Any) -> list[np.ndarray]:
    """For each factor: where each entry of the product starts in it, and the steps of the sum."""
    summed, batch = dimension_numbers
    starts, steps = [], []
    for shape, summed_axes, batch_axes in zip((left, right), summed, batch, strict=True):
        free = [axis for axis in range(len(shape)) if axis not in (*summed_axes, *batch_axes)]
        offsets = [s * np.arange(n) for s, n in zip(_strides(shape), shape, strict=True)]

        def grid(axes: Sequence[int], offsets: list[np.ndarray] = offsets) -> np.ndarray:
            return functools.reduce(np.add.outer, [offsets[i] for i in axes], np.zeros((), INDEX))

        starts.append(grid([*batch_axes, *free]))
        steps.append(grid(summed_axes).ravel())
    # The product's axes are the batch's, then the left factor's own, then the right factor's.
    batch_rank = len(batch[0])
    shape = starts[0].shape + starts[1].shape[batch_rank:]
    left_starts = np.expand_dims(starts[0], tuple(range(starts[0].ndim, len(shape))))
    right_starts = np.expand_dims(starts[1], tuple(range(batch_rank, starts[0].ndim)))
    left_starts, right_starts = np.broadcast_arrays(left_starts, right_starts)
    return [left_starts, steps[0], right_starts, steps[1]]


def reduce(
    combine: Callable[[Value, Value], Value], array: np.ndarray, axes: Sequence[int], neutral: Value
) -> np.ndarray:
    """Combine the elements along some axes. Pairing them keeps the dependent chain short."""
    moved = np.moveaxis(array, axes, range(len(axes)))
    shape = moved.shape[len(axes) :]
    rows = [moved[(*position, ...)] for position in np.ndindex(moved.shape[: len(axes)])]
    if not rows:
        return np.full(shape, neutral, object)
    while len(rows) > 1:
        pairs = [each(combine, a, b) for a, b in zip(rows[::2], rows[1::2], strict=False)]
        rows = pairs + rows[2 * len(pairs) :]
    return rows[0]


def position_of_extreme(largest: bool, array: np.ndarray, axis: int, dtype: np.dtype) -> np.ndarray:
    """`argmax` or `argmin`. The first of equals wins, and NaN beats every number."""
    lines = np.moveaxis(array, axis, -1)
    result = np.empty(lines.shape[:-1], object)
    for position in np.ndindex(result.shape):
        best, *others = lines[position]
        place = best.graph.constant(0, dtype)
        for i, value in enumerate(others, start=1):
            better = value > best if largest else value < best
            better |= value.apply("ne", value) & best.apply("eq", best)
            best, place = select(better, value, best), select(better, i, place)
        result[position] = place
    return result


def pad(array: np.ndarray, filler: Value, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """`jax.lax.pad`, where negative padding cuts elements off."""
    for axis, (before, after, between) in enumerate(config):
        lines = np.moveaxis(array, axis, 0)
        places = before + (between + 1) * np.arange(len(lines))
        length = before + len(lines) + between * max(len(lines) - 1, 0) + after
        padded = np.full((length, *lines.shape[1:]), filler, object)
        kept = (places >= 0) & (places < length)
        padded[places[kept]] = lines[kept]
        array = np.moveaxis(padded, 0, axis)
    return array
