"""Lowering of the JAX primitives that make, move, index or combine the elements of arrays.

Each follows the definition of its namesake in `jax.lax`. Most of the work is done by NumPy while
compiling, on arrays of values or of positions, and leaves nothing to do at run time.

To support another such primitive, add a case to `lower`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.core import ShapedArray

from bonejax.numerics.kernel import scalars
from bonejax.numerics.kernel.arrays import (
    MOST_WRITTEN_OUT,
    Array,
    ArrayBuilder,
    Shape,
    is_small,
    map_values,
    of_values,
    strides,
)
from bonejax.numerics.kernel.graph import INDEX, Number, Value, select
from bonejax.numerics.kernel.jaxprs import Params

Combine = Callable[[Value, Value], Value]

# A matrix product with a small result is written out if each entry sums no more terms than this,
# however many that makes in all. More would spare longer sums their loop, but compile for longer.
_FEW_TERMS = 8

_REDUCTIONS: dict[str, Combine] = {
    "reduce_sum": Value.__add__,
    "reduce_prod": Value.__mul__,
    "reduce_max": scalars.maximum,
    "reduce_min": scalars.minimum,
    "reduce_and": Value.__and__,
    "reduce_or": Value.__or__,
}
_CUMULATIVE_REDUCTIONS: dict[str, Combine] = {
    "cumsum": Value.__add__,
    "cumprod": Value.__mul__,
    "cummax": scalars.maximum,
    "cummin": scalars.minimum,
}
# How each kind of scatter combines an old element with its update.
_SCATTERS: dict[str, Combine] = {
    "scatter": lambda old, update: update,
    "scatter-add": Value.__add__,
    "scatter-sub": Value.__sub__,
    "scatter-mul": Value.__mul__,
    "scatter-min": scalars.minimum,
    "scatter-max": scalars.maximum,
}


def lower(
    builder: ArrayBuilder, name: str, params: Params, operands: list[Array], aval: ShapedArray
) -> Array | None:
    """The one result of a primitive, which has the type `aval`. None if there is no rule for it."""
    match name:
        # Making an array
        case "empty" | "empty2":
            return builder.empty(aval.shape, aval.dtype)
        case "dim_as_value":  # a table's length
            return of_values(scalars.convert(builder.length(params["dim"]), aval.dtype))
        case "iota":
            return builder.constant(np.indices(aval.shape, aval.dtype)[params["dimension"]])

        # Moving its elements
        case "broadcast_in_dim":
            return builder.broadcast(operands[0], aval, params["broadcast_dimensions"])
        case "squeeze":
            return builder.reshape(operands[0], aval.shape)
        case "reshape" if params.get("dimensions") is None:  # or it would transpose as well
            return builder.reshape(operands[0], aval.shape)
        case "transpose" | "rev" | "tile" | "slice":
            return builder.rearrange(functools.partial(_move, name, params), operands[0], aval)
        case "concatenate":
            return np.concatenate(list(map(builder.values, operands)), params["dimension"])
        case "stack":
            return np.stack(list(map(builder.values, operands)), params["axis"])
        case "pad":
            filler = builder.scalar(operands[1])
            return _pad(builder.values(operands[0]), filler, params["padding_config"])

        # Indexing it
        case "dynamic_slice":
            starts = list(map(builder.scalar, operands[1:]))
            return builder.dynamic_slice(operands[0], starts, params["slice_sizes"])
        case "dynamic_update_slice":
            update = builder.values(operands[1])
            starts = list(map(builder.scalar, operands[2:]))
            return builder.dynamic_update_slice(operands[0], update, starts)
        case "gather":
            return _gather(builder, operands[0], builder.values(operands[1]), params)
        case "scatter" if params["update_jaxpr"] is not None:  # it applies a function of the user's
            return None
        case _ if name in _SCATTERS:
            indices, updates = map(builder.values, operands[1:])
            return _scatter(builder, _SCATTERS[name], operands[0], indices, updates, params)

        # Combining its elements
        case "dot_general":
            left, right = operands
            return _dot_general(builder, left, right, params["dimension_numbers"], aval)
        case "argmax" | "argmin":
            beats = Value.__gt__ if name == "argmax" else Value.__lt__
            (axis,) = params["axes"]
            return _position_of_extremum(beats, builder.values(operands[0]), axis, aval.dtype)
        case _ if name in _REDUCTIONS:
            identity = builder.graph.constant(_identity_element(name, aval.dtype), aval.dtype)
            return _reduce(_REDUCTIONS[name], builder.values(operands[0]), params["axes"], identity)
        case _ if name in _CUMULATIVE_REDUCTIONS:
            return _accumulate(_CUMULATIVE_REDUCTIONS[name], builder.values(operands[0]), params)
    return None


# Moving elements


def split(name: str, params: Params, whole: np.ndarray, avals: list[ShapedArray]) -> list[Array]:
    """The results of "split" or of "unstack", the two such primitives that have several."""
    lengths = params["sizes"] if name == "split" else [1] * len(avals)
    parts = np.split(whole, np.cumsum(lengths[:-1], dtype=int), params["axis"])
    # NumPy gives one part even for an axis of length zero, where "unstack" has no results.
    return [part.reshape(aval.shape) for part, aval in zip(parts, avals, strict=False)]


def _move(name: str, params: Params, elements: np.ndarray) -> np.ndarray:
    """What a primitive that only rearranges one array does, in NumPy."""
    match name:
        case "transpose":
            return elements.transpose(params["permutation"])
        case "rev":
            return np.flip(elements, params["dimensions"])
        case "tile":
            return np.tile(elements, params["reps"])
    slice_strides = params["strides"] or [1] * elements.ndim
    slices = tuple(map(slice, params["start_indices"], params["limit_indices"], slice_strides))
    return np.asarray(elements[slices])


def _pad(array: np.ndarray, filler: Value, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Pad before, after and between the elements on each axis. Negative padding cuts some off."""
    for axis, (before, after, between) in enumerate(config):
        rows = np.moveaxis(array, axis, 0)
        length = before + len(rows) + between * max(len(rows) - 1, 0) + after
        padded = np.full((length, *rows.shape[1:]), filler, object)
        destinations = before + (between + 1) * np.arange(len(rows))
        is_kept = (destinations >= 0) & (destinations < length)
        padded[destinations[is_kept]] = rows[is_kept]
        array = np.moveaxis(padded, 0, axis)
    return array


# Gathers and scatters. The last axis of `indices` holds the start of one window, and its other axes
# count the windows. Each window is written out as a dynamic slice, or as an update of one.


class _IndexLayout(NamedTuple):
    """How the indices of a gather or a scatter say where each window starts.

    Attributes:
        rank: The array's number of axes.
        indexed_axes: The axis of the array that each entry of a start is for.
        array_batch_axes: Axes of the array that a `vmap` added. On these a window starts at its own
            position along the matching one of `index_batch_axes`, which are axes of the indices.
    """

    rank: int
    indexed_axes: Sequence[int]
    array_batch_axes: Sequence[int]
    index_batch_axes: Sequence[int]

    def starts(
        self, builder: ArrayBuilder, indices: np.ndarray, window: tuple[int, ...]
    ) -> list[Value]:
        """Where one window starts, on each axis of the array."""
        starts = [builder.graph.constant(0)] * self.rank
        for axis, start in zip(self.indexed_axes, indices[window], strict=True):
            starts[axis] = start
        for axis, index_axis in zip(self.array_batch_axes, self.index_batch_axes, strict=True):
            starts[axis] = builder.graph.constant(window[index_axis])
        return starts


def _gather(builder: ArrayBuilder, array: Array, indices: np.ndarray, params: Params) -> np.ndarray:
    axes: lax.GatherDimensionNumbers = params["dimension_numbers"]
    window_shape = params["slice_sizes"]
    layout = _IndexLayout(
        rank=len(window_shape),
        indexed_axes=axes.start_index_map,
        array_batch_axes=axes.operand_batching_dims,
        index_batch_axes=axes.start_indices_batching_dims,
    )
    dropped_axes = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    kept_shape = tuple(n for axis, n in enumerate(window_shape) if axis not in dropped_axes)

    result = np.empty(indices.shape[:-1] + kept_shape, object)
    for window in np.ndindex(indices.shape[:-1]):
        starts = layout.starts(builder, indices, window)
        elements = builder.dynamic_slice(array, starts, window_shape).reshape(kept_shape)
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            in_bounds = of_values(builder.is_in_bounds(array.shape, starts, window_shape))
            filler = np.array(params["fill_value"], object)
            elements = map_values(select, in_bounds, elements, filler)
        result[(*window, ...)] = elements
    window_axes = range(indices.ndim - 1, result.ndim)
    return np.moveaxis(result, window_axes, axes.offset_dims)


def _scatter(
    builder: ArrayBuilder,
    combine: Combine,
    array: Array,
    indices: np.ndarray,
    updates: np.ndarray,
    params: Params,
) -> Array:
    axes: lax.ScatterDimensionNumbers = params["dimension_numbers"]
    layout = _IndexLayout(
        rank=len(array.shape),
        indexed_axes=axes.scatter_dims_to_operand_dims,
        array_batch_axes=axes.operand_batching_dims,
        index_batch_axes=axes.scatter_indices_batching_dims,
    )
    window_axes = range(indices.ndim - 1, updates.ndim)
    updates = np.moveaxis(updates, axes.update_window_dims, window_axes)
    inserted_axes = (*axes.inserted_window_dims, *axes.operand_batching_dims)

    for window in np.ndindex(indices.shape[:-1]):
        update = np.expand_dims(updates[(*window, ...)], inserted_axes)
        starts = layout.starts(builder, indices, window)
        old = builder.dynamic_slice(array, starts, update.shape)
        new = map_values(combine, old, update)
        if params["mode"] != lax.GatherScatterMode.CLIP:
            # An update that is out of bounds is dropped, by writing back what was there.
            in_bounds = of_values(builder.is_in_bounds(array.shape, starts, update.shape))
            new = map_values(select, in_bounds, new, old)
        array = builder.dynamic_update_slice(array, new, starts)
    return array


# Matrix products


class _Factor(NamedTuple):
    """One operand of a matrix product, and where the product reads it.

    Term `k` of the product's entry `i` reads the flat position `starts[i] + term_offsets[k]`.
    """

    array: Array
    starts: np.ndarray
    term_offsets: np.ndarray


def _dot_general(
    builder: ArrayBuilder,
    left_array: Array,
    right_array: Array,
    dimension_numbers: lax.DotDimensionNumbers,
    aval: ShapedArray,
) -> Array:
    """A product as straight-line code if it is small, or else by a loop over entries or terms."""
    left, right = _factors(left_array, right_array, dimension_numbers)
    zero = builder.graph.constant(0, aval.dtype)

    def entry(left_start: Value, right_start: Value) -> Value:
        left_terms = builder.read(left.array, left_start, left.term_offsets)
        right_terms = builder.read(right.array, right_start, right.term_offsets)
        return sum(_products(left_terms, right_terms, aval.dtype), zero)

    term_count = left.term_offsets.size
    is_long_sum = term_count > _FEW_TERMS and left.starts.size * term_count > MOST_WRITTEN_OUT
    if is_small(aval.shape) and is_long_sum:
        return _loop_over_terms(builder, left, right, aval)

    left_starts = builder.constant(left.starts)
    right_starts = builder.constant(right.starts)
    if is_small(aval.shape):
        return map_values(entry, builder.values(left_starts), builder.values(right_starts))

    def entry_at(position: Value) -> Value:
        return entry(
            builder.element(left_starts, position), builder.element(right_starts, position)
        )

    return builder.tabulate(aval, entry_at)


def _loop_over_terms(
    builder: ArrayBuilder, left: _Factor, right: _Factor, aval: ShapedArray
) -> np.ndarray:
    """A product by one loop over the terms of its sums, with a running total for each entry."""
    graph = builder.graph

    def term_of_each_entry(factor: _Factor, term: Value) -> np.ndarray:
        offset = builder.element(builder.constant(factor.term_offsets), term)
        return builder.read(factor.array, offset, factor.starts)

    zeros = [graph.constant(0, aval.dtype)] * left.starts.size
    with graph.loop([graph.constant(0), *zeros]) as loop:
        term, *totals = loop.phis
        loop.is_short = True
        loop.continue_while(term < left.term_offsets.size)
        left_terms = term_of_each_entry(left, term)
        right_terms = term_of_each_entry(right, term)
        next_term = term + 1
        products = _products(left_terms, right_terms, aval.dtype)
        loop.updates = [next_term, *map(Value.__add__, totals, products.flat)]
    return of_values(loop.finals[1:], aval.shape)


def _products(left: np.ndarray, right: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Elementwise products, taken in the type of the result."""
    return map_values(
        lambda a, b: scalars.convert(a, dtype) * scalars.convert(b, dtype), left, right
    )


def _factors(
    left: Array, right: Array, dimension_numbers: lax.DotDimensionNumbers
) -> tuple[_Factor, _Factor]:
    """Where a product reads its two operands."""
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left_free = _other_axes(left.shape, [*left_summed, *left_batch])
    right_free = _other_axes(right.shape, [*right_summed, *right_batch])
    left_starts = _offsets_along(left.shape, [*left_batch, *left_free])
    right_starts = _offsets_along(right.shape, [*right_batch, *right_free])

    # The product's axes are the batch axes, then the left's free axes, then the right's. Each
    # operand's starts are the same all along the free axes of the other.
    left_end = left_starts.ndim
    left_starts = np.expand_dims(left_starts, tuple(range(left_end, left_end + len(right_free))))
    right_starts = np.expand_dims(right_starts, tuple(range(len(left_batch), left_end)))
    left_starts, right_starts = np.broadcast_arrays(left_starts, right_starts)
    return (
        _Factor(left, left_starts, _offsets_along(left.shape, left_summed).ravel()),
        _Factor(right, right_starts, _offsets_along(right.shape, right_summed).ravel()),
    )


def _other_axes(shape: Shape, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(len(shape)) if axis not in axes]


def _offsets_along(shape: Shape, axes: Sequence[int]) -> np.ndarray:
    """The flat position of each element that is reached from the first by moving on these axes."""
    axis_strides = strides(shape)
    offsets = np.zeros((), INDEX)
    for axis in axes:
        offsets = np.add.outer(offsets, axis_strides[axis] * np.arange(shape[axis]))
    return offsets


# Reductions


def _reduce(
    combine: Combine, array: np.ndarray, axes: Sequence[int], identity: Value
) -> np.ndarray:
    """Combine the elements along some axes, pairwise, so that the dependent chain is short."""
    reduced_first = np.moveaxis(array, axes, range(len(axes)))
    reduced_shape = reduced_first.shape[: len(axes)]
    terms = [reduced_first[(*position, ...)] for position in np.ndindex(reduced_shape)]
    if not terms:
        return np.full(reduced_first.shape[len(axes) :], identity, object)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        combined = [map_values(combine, first, second) for first, second in pairs]
        unpaired = terms[2 * len(combined) :]
        terms = combined + unpaired
    return terms[0]


def _identity_element(reduction: str, dtype: np.dtype) -> Number:
    """The result of a reduction over no elements."""
    match reduction:
        case "reduce_prod":
            return 1
        case "reduce_and":
            return ~dtype.type(0)
        case "reduce_max":
            return _limits(dtype)[0]
        case "reduce_min":
            return _limits(dtype)[1]
    return 0


def _limits(dtype: np.dtype) -> tuple[Number, Number]:
    """The lowest and the highest value of a type."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (-np.inf, np.inf) if dtype.kind == "f" else (False, True)


def _accumulate(combine: Combine, array: np.ndarray, params: Params) -> np.ndarray:
    """The running results of a reduction along one axis, from either end."""
    axis = params["axis"]
    flipped_axes = (axis,) if params["reverse"] else ()
    running = np.frompyfunc(combine, 2, 1).accumulate(np.flip(array, flipped_axes), axis)
    return np.flip(running, flipped_axes)


def _position_of_extremum(
    beats: Combine, array: np.ndarray, axis: int, dtype: np.dtype
) -> np.ndarray:
    """`argmax` or `argmin`. The first of equals wins, and NaN beats every number."""
    lines = np.moveaxis(array, axis, -1)
    result = np.empty(lines.shape[:-1], object)
    for line in np.ndindex(result.shape):
        best, *others = lines[line]
        best_position = best.graph.constant(0, dtype)
        for position, value in enumerate(others, start=1):
            is_better = beats(value, best)
            is_better |= scalars.is_nan(value) & best.apply("eq", best)  # the first NaN
            best = select(is_better, value, best)
            best_position = select(is_better, position, best_position)
        result[line] = best_position
    return result
