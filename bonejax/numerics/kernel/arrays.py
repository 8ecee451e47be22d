"""How a kernel holds an array: as separate values, or in a buffer.

A small array is a NumPy array of `Value`s (scalar replacement). Moving its elements costs nothing
at run time, and arithmetic on it is straight-line code. A large array, or one that is updated at a
computed index, is `Stored` in a buffer, and work on it is a loop.

JAX's arrays never change, but copying a table to replace one row would make a solve quadratic in
its length. So an update overwrites the buffer when nothing else needs the old array, and copies it
otherwise. `ArrayBuilder.writable` decides which.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.core import ShapedArray

from bonejax.numerics.kernel import scalars
from bonejax.numerics.kernel.graph import BOOL, INDEX, Buffer, Graph, Unsupported, Value

# The most elements of an array to hold as separate values, and the most operations to write out for
# one primitive. Straight-line code needs no loads or stores, but is slow to compile: written out, a
# neural layer of 32 units took LLVM over ten seconds.
MOST_WRITTEN_OUT = 256

_WHOLE_TABLE = "an operation on a whole table"

# A table's length is not known until run time. In its shape, one of JAX's symbolic dimensions
# stands in for the first `int`.
Shape = tuple[int, ...]


class Stored(NamedTuple):
    """An array in a buffer, in row-major order.

    Attributes:
        version: The buffer's version when it held this array.
        is_live: Whether the array is read again after the present use, so that an update must copy.
    """

    buffer: Buffer
    shape: Shape
    version: int
    is_live: bool = False

    def checked_buffer(self) -> Buffer:
        """The buffer, if it still holds this array.

        Liveness is tracked by variable, and so can miss that two variables share a buffer. This
        check makes that a fall back to XLA, and not a wrong answer.
        """
        if self.version != self.buffer.version:
            raise Unsupported("an array that is read again after it is updated")
        return self.buffer


# An `np.ndarray` here has the dtype `object`, and holds values.
Array = np.ndarray | Stored


def is_static(shape: Sequence[int]) -> bool:
    """Whether a shape is known while compiling, which a table's is not."""
    return all(isinstance(length, int) for length in shape)


def is_small(shape: Shape) -> bool:
    """Whether an array of this shape is held as separate values."""
    return is_static(shape) and math.prod(shape) <= MOST_WRITTEN_OUT


def of_values(values: Sequence[Value] | Value | np.ndarray, shape: Shape = ()) -> np.ndarray:
    """One value or a flat list of them, as a small array."""
    return np.array(values, object).reshape(shape)


def map_values(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function to the matching elements of small arrays, which are broadcast together."""
    if not any(array.ndim for array in arrays):  # the usual case, for which NumPy is slow
        result = np.empty((), object)
        result[()] = function(*[array.item() for array in arrays])
        return result
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def strides(shape: Shape) -> list[int]:
    """For each axis of a row-major array, how many elements lie between its neighbours."""
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _require_static(shape: Sequence[int]) -> None:
    if not is_static(shape):
        raise Unsupported(_WHOLE_TABLE)


def _flat_positions(shape: Shape) -> np.ndarray:
    """Each element's position in a buffer."""
    _require_static(shape)
    return np.arange(math.prod(shape)).reshape(shape)


def _as_index(start: Value) -> Value:
    if start.dtype == np.uint64:  # or the largest would turn negative
        start = scalars.minimum(start, start.like(np.iinfo(INDEX).max))
    return scalars.convert(start, INDEX)


class ArrayBuilder:
    """Adds work on arrays to a graph, whichever way they are held.

    Attributes:
        table_lengths: The value of each symbolic dimension, by its name.
        shapes: The shape of each buffer that has been allocated.
    """

    def __init__(self, graph: Graph, table_lengths: dict[str, Value]) -> None:
        self.graph = graph
        self.table_lengths = table_lengths
        self.shapes: dict[Buffer, Shape] = {}

    # Sizes

    def length(self, dimension: int) -> Value:
        """One entry of a shape, as a value."""
        if isinstance(dimension, int):
            return self.graph.constant(dimension)
        if str(dimension) not in self.table_lengths:  # an expression, such as `times - 1`
            raise Unsupported(_WHOLE_TABLE)
        return self.table_lengths[str(dimension)]

    def size(self, shape: Shape) -> Value:
        """The number of elements in a shape."""
        return functools.reduce(Value.__mul__, map(self.length, shape), self.graph.constant(1))

    # Making arrays

    def constant(self, numbers: np.ndarray) -> Array:
        """An array whose numbers are known."""
        if not is_small(numbers.shape):
            return Stored(self.graph.constant_buffer(numbers), numbers.shape, version=0)
        values = [self.graph.constant(number, numbers.dtype) for number in numbers.flat]
        return of_values(values, numbers.shape)

    def empty(self, shape: Shape, dtype: np.dtype) -> Stored:
        """An array in memory, with no contents yet."""
        buffer = self.graph.allocate(dtype, self.size(shape))
        self.shapes[buffer] = shape
        return Stored(buffer, shape, buffer.version)

    def tabulate(self, aval: ShapedArray, element_at: Callable[[Value], Value]) -> Stored:
        """An array in memory, filled by a loop over the flat position of each element."""
        result = self.empty(aval.shape, aval.dtype)
        with self.graph.counted_loop(result.buffer.size) as position:
            self.graph.store(result.buffer, position, [0], [element_at(position)])
        return result

    # Reading them

    def read(self, array: Array, index: Value, offsets: np.ndarray) -> np.ndarray:
        """The elements at the flat positions `index + offsets`, in the shape of `offsets`."""
        if not offsets.size:
            return of_values([], offsets.shape)
        if isinstance(array, Stored):
            source: Buffer | Value = array.checked_buffer()
        elif index.is_constant:
            return of_values(array.ravel()[index.detail + offsets], offsets.shape)
        else:  # registers cannot be indexed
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
            return self.read(array, self.graph.constant(0), _flat_positions(array.shape))
        return array

    def scalar(self, array: Array) -> Value:
        """The value of an array that has one element."""
        return self.values(array).item()

    # Copying them

    def copy_into(self, buffer: Buffer, array: Array) -> None:
        """Overwrite a buffer with an array of its size."""
        if isinstance(array, Stored) and not is_small(array.shape):
            with self.graph.counted_loop(buffer.size) as position:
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
        """The array in a buffer that may be overwritten: its own, if nothing else needs that.

        The current block must also own the buffer. One from outside a loop is needed again by the
        loop's next iteration, even after its last use in the body.
        """
        if isinstance(array, Stored) and not array.is_live:
            buffer = array.checked_buffer()
            if buffer.owner is self.graph.current:
                buffer.version += 1
                return array._replace(version=buffer.version)
        return self.copy(array, dtype)

    # Elementwise work, and rearranging. In each, `aval` is the type of the result.

    def elementwise(
        self, rule: scalars.Rule, operands: Sequence[Array], aval: ShapedArray, cost: int = 1
    ) -> Array:
        """Apply a rule of `cost` operations to each element. Axes of length one are broadcast."""
        if is_small(aval.shape) and (aval.size * cost <= MOST_WRITTEN_OUT or aval.size == 1):
            return map_values(rule, *map(self.values, operands))
        matching = [
            operand if operand.shape in ((), aval.shape) else self.broadcast(operand, aval)
            for operand in operands
        ]

        def element_at(position: Value) -> Value:
            return rule(*(self.element(operand, position) for operand in matching))

        return self.tabulate(aval, element_at)

    def rearrange(
        self, move: Callable[[np.ndarray], np.ndarray], array: Array, aval: ShapedArray
    ) -> Array:
        """An array's elements in the places where `move`, a function of NumPy arrays, puts them.

        For an array in memory, `move` is applied to the elements' positions. That tells where each
        element of the result comes from.
        """
        if is_small(aval.shape):
            if isinstance(array, Stored):
                offsets = np.asarray(move(_flat_positions(array.shape)))
                return self.read(array, self.graph.constant(0), offsets)
            return of_values(move(array), aval.shape)
        if array.shape == ():  # a fill, which needs no positions and so also serves a table
            return self.elementwise(lambda value: value, [array], aval)
        _require_static(aval.shape)
        origins = self.constant(move(_flat_positions(array.shape)).astype(INDEX))

        def element_at(position: Value) -> Value:
            return self.element(array, self.element(origins, position))

        return self.tabulate(aval, element_at)

    def broadcast(
        self, array: Array, aval: ShapedArray, axes: Sequence[int] | None = None
    ) -> Array:
        """An array repeated to fill a shape. `axes` says where its own axes go, if it has fewer."""
        if axes is None:
            axes = range(aval.ndim)
        aligned = [1] * aval.ndim
        for axis, length in zip(axes, array.shape, strict=True):
            aligned[axis] = length
        return self.rearrange(
            lambda elements: np.broadcast_to(elements.reshape(aligned), aval.shape), array, aval
        )

    def reshape(self, array: Array, shape: Shape) -> Array:
        """The same elements in the same order."""
        return array._replace(shape=shape) if isinstance(array, Stored) else array.reshape(shape)

    # Windows: boxes of a fixed shape at computed `starts`. As in XLA, a window that would reach
    # outside its array is moved back inside.

    def dynamic_slice(
        self, array: Array, starts: Sequence[Value], window_shape: Sequence[int]
    ) -> np.ndarray:
        """A window of an array."""
        index, offsets = self._locate_window(array.shape, starts, window_shape)
        return self.read(array, index, offsets)

    def dynamic_update_slice(
        self, array: Array, update: np.ndarray, starts: Sequence[Value]
    ) -> Array:
        """An array with a window of it replaced."""
        if not update.size:
            return array
        index, offsets = self._locate_window(array.shape, starts, update.shape)
        if index.is_constant and not isinstance(array, Stored):
            flat = array.flatten()
            flat[index.detail + offsets.ravel()] = update.ravel()
            return flat.reshape(array.shape)
        result = self.writable(array, update.flat[0].dtype)
        self.graph.store(result.buffer, index, offsets.ravel().tolist(), list(update.flat))
        return result

    def is_in_bounds(
        self, shape: Shape, starts: Sequence[Value], window_shape: Sequence[int]
    ) -> Value:
        """Whether a window lies inside its array without being moved."""
        in_bounds = self.graph.constant(True, BOOL)
        for start, extent, length in zip(map(_as_index, starts), window_shape, shape, strict=True):
            in_bounds &= (start >= 0) & (start <= self.length(length) - extent)
        return in_bounds

    def _locate_window(
        self, shape: Shape, starts: Sequence[Value], window_shape: Sequence[int]
    ) -> tuple[Value, np.ndarray]:
        """The flat position of a window's first element, and each element's offset from that."""
        _require_static(window_shape)
        zero = self.graph.constant(0)
        index = zero
        offsets = np.zeros((), int)
        axes = zip(starts, window_shape, shape, strides(shape), strict=True)
        for start, extent, length, stride in axes:
            if extent != length:  # or the window can start only at zero
                start = scalars.maximum(_as_index(start), zero)
                start = scalars.minimum(start, self.length(length) - extent)
                index += start * stride
            offsets = np.add.outer(offsets, stride * np.arange(extent))
        return index, offsets
