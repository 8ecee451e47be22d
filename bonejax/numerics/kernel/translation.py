"""The compiler's front end: a jaxpr becomes a graph of scalar operations.

The translator is an interpreter of jaxprs whose arrays hold graph values in place of numbers, so
running a function builds its graph. It leaves elementwise primitives to `scalars` and other work on
arrays to `array_rules`, and deals with control flow itself:

    a call    is inlined
    `while`   is a loop of the graph
    `scan`    is unrolled if it is short, and is otherwise a loop with a counter
    `cond`    is a loop for each branch, which runs once or not at all
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from bonejax.numerics.kernel import array_rules, jaxprs, scalars
from bonejax.numerics.kernel.arrays import (
    MOST_WRITTEN_OUT,
    Array,
    ArrayBuilder,
    Shape,
    Stored,
    is_small,
    of_values,
)
from bonejax.numerics.kernel.graph import BOOL, INDEX, Buffer, Graph, Unsupported, Value
from bonejax.numerics.kernel.jaxprs import Atom, OpenOrClosedJaxpr, Params

# For each axis of a batch, from the outermost `vmap` inwards, whether each argument has it.
Batched = tuple[tuple[bool, ...], ...]

# A scan is unrolled if that takes no more scalar operations than this. Much more outgrows the
# processor's cache of decoded instructions, and gains nothing.
_MOST_UNROLLED_COST = 4000
# The caches here spare a loop's body from being analysed again in each unrolled iteration. They are
# bounded only so that they do not keep every jaxpr alive.
_CACHED_JAXPRS = 1024

# Booleans, floats, and signed and unsigned integers, by their sizes in bytes.
_SUPPORTED_DTYPES = set(
    map(np.dtype, ("bool", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"))
)
# Primitives that matter only to JAX's transformations or to XLA, and give back their operands.
_IDENTITIES = {
    *("copy", "stop_gradient", "optimization_barrier", "name", "stage"),
    *("device_put", "reshard", "sharding_constraint"),
}


class Kernel(NamedTuple):
    """A finished graph, and its buffers in the order that they are passed.

    Attributes:
        arguments: First a buffer of sizes, which holds the shape of the batch and then the tables'
            lengths. Then one for each of the function's arguments.
        point_count: The number of points in the batch.
        shapes: The shape of each buffer that was allocated for an array.
    """

    graph: Graph
    arguments: list[Buffer]
    results: list[Buffer]
    point_count: Value
    shapes: dict[Buffer, Shape]


def translate(closed: ClosedJaxpr, table_axes: Sequence[str], batched: Batched) -> Kernel:
    """The kernel that runs a function at every point of a batch.

    Args:
        closed: The function for one point.
        table_axes: The names of its symbolic dimensions, in the order that their sizes are passed.
        batched: Which arguments have which axes of the batch.
    """
    graph = Graph()
    zero = graph.constant(0)
    size_count = len(batched) + len(table_axes)
    size_buffer = Buffer(INDEX, graph.constant(size_count), graph.root, batch_index=zero)
    sizes = graph.load(size_buffer, zero, range(size_count))
    batch_shape = sizes[: len(batched)]
    table_lengths = dict(zip(table_axes, sizes[len(batched) :], strict=True))
    builder = ArrayBuilder(graph, table_lengths)

    point_indices = _unravel_index(graph.point, batch_shape)
    arguments = []
    for position, aval in enumerate(closed.in_avals):
        # An argument holds an array for each combination of the batch axes that it has.
        batch_index = zero
        for has_axis, length, index in zip(batched, batch_shape, point_indices, strict=True):
            if has_axis[position]:
                batch_index = index if batch_index is zero else batch_index * length + index
        buffer = Buffer(_checked_dtype(aval), builder.size(aval.shape), graph.root, batch_index)
        arguments.append(Stored(buffer, aval.shape, version=0))

    # Scalars are loaded at once, since most arithmetic is on them. Arrays wait until they are used.
    inputs = [argument if argument.shape else builder.values(argument) for argument in arguments]
    outputs = _Translator(builder).run(closed, inputs)

    results = []
    for output, aval in zip(_protect_aliases(outputs), closed.out_avals, strict=True):
        # The buffer that a result was built in becomes XLA's own, so a table is never copied out.
        buffer = builder.writable(output, aval.dtype).buffer
        buffer.batch_index = graph.point
        results.append(buffer)
    return Kernel(
        graph,
        arguments=[size_buffer, *(argument.buffer for argument in arguments)],
        results=results,
        point_count=math.prod(batch_shape, start=graph.constant(1)),
        shapes=builder.shapes,
    )


def _unravel_index(flat_index: Value, shape: Sequence[Value]) -> list[Value]:
    """A position in a flattened array, as an index on each axis."""
    if not shape:
        return []
    inner_indices = []
    for length in reversed(shape[1:]):
        # The divisor is zero only in an empty batch, which has no points to compute.
        inner_indices.append(flat_index.apply("rem", length))
        flat_index = flat_index.apply("div", length)
    return [flat_index, *reversed(inner_indices)]


class _Carried(NamedTuple):
    """One array of a loop's state.

    Attributes:
        in_memory: Whether it stays in one buffer, or each element is a variable of the loop.
    """

    initial: Array
    dtype: np.dtype
    in_memory: bool


class _Translator:
    """Evaluates jaxprs on arrays of values, and so adds their operations to the graph."""

    def __init__(self, builder: ArrayBuilder) -> None:
        self.builder = builder
        self.graph = builder.graph

    def run(self, function: OpenOrClosedJaxpr, arguments: Sequence[Array]) -> list[Array]:
        jaxpr = jaxprs.open_jaxpr(function)
        arrays: dict[Var, Array] = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, numbers in zip(jaxpr.constvars, jaxprs.constants_of(function), strict=True):
            dtype = _checked_dtype(variable.aval)
            arrays[variable] = self.builder.constant(np.asarray(numbers, dtype))

        def read(atom: Atom, position: int) -> Array:
            if isinstance(atom, Literal):
                return self.builder.constant(np.asarray(atom.val, _checked_dtype(atom.aval)))
            array = arrays[atom]
            if isinstance(array, Stored) and _last_uses(jaxpr)[atom] > position:
                return array._replace(is_live=True)
            return array

        for position, equation in enumerate(jaxpr.eqns):
            results = self._equation(equation, [read(atom, position) for atom in equation.invars])
            arrays.update(zip(equation.outvars, results, strict=True))
        return [read(atom, len(jaxpr.eqns)) for atom in jaxpr.outvars]

    def _equation(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name = equation.primitive.name
        params = equation.params
        avals = cast("list[ShapedArray]", [result.aval for result in equation.outvars])
        for aval in avals:
            _checked_dtype(aval)

        rule = scalars.rule(name, params, avals[0].dtype) if avals else None
        if rule is not None:
            return [self.builder.elementwise(rule, operands, avals[0], scalars.cost(name))]
        if name in jaxprs.CALLS:
            return self.run(jaxprs.callee(params), _protect_aliases(operands))
        if name in _IDENTITIES:
            return operands
        match name:
            case "while":
                return self._while(params, _protect_aliases(operands))
            case "scan":
                return self._scan(params, _protect_aliases(operands), avals)
            case "cond":
                return self._cond(params, operands, avals)
            case jaxprs.HIGH_LEVEL_CALL:
                operand_avals = [atom.aval for atom in equation.invars]
                expanded = jaxprs.expand_high_level(equation.primitive, params, operand_avals)
                return self.run(expanded, _protect_aliases(operands))
            case "split" | "unstack":
                return array_rules.split(name, params, self.builder.values(operands[0]), avals)
        if len(avals) == 1:
            result = array_rules.lower(self.builder, name, params, operands, avals[0])
            if result is not None:
                return [result]
        raise Unsupported(f"the operation {name!r}")

    # JAX's control flow

    def _while(self, params: Params, operands: list[Array]) -> list[Array]:
        condition_end = params["cond_nconsts"]
        body_end = condition_end + params["body_nconsts"]
        condition_constants = operands[:condition_end]
        body_constants = operands[condition_end:body_end]
        if params["cond_jaxpr"].out_avals[0].shape:  # a condition for each item of the user's batch
            raise Unsupported("a while loop under vmap")

        def condition(state: list[Array]) -> Value:
            (goes_on,) = self.run(params["cond_jaxpr"], condition_constants + state)
            return self.builder.scalar(goes_on)

        def body(state: list[Array]) -> list[Array]:
            return self.run(params["body_jaxpr"], body_constants + state)

        return self._loop(_carried_by(params["body_jaxpr"], operands[body_end:]), condition, body)

    def _scan(self, params: Params, operands: list[Array], avals: list[ShapedArray]) -> list[Array]:
        length = params["length"]
        if not isinstance(length, int):
            raise Unsupported("a scan over a table")
        groups = jaxprs.scan_operands(params, operands)
        stacked_avals = avals[len(groups.carry) :]
        if length * _cost(params["jaxpr"]) <= _MOST_UNROLLED_COST:
            return self._unrolled_scan(params, groups, stacked_avals)
        return self._looped_scan(params, groups, stacked_avals)

    def _unrolled_scan(
        self, params: Params, groups: jaxprs.ScanOperands[Array], stacked_avals: list[ShapedArray]
    ) -> list[Array]:
        indices = range(params["length"])
        carry = groups.carry
        stacked = [np.empty(aval.shape, object) for aval in stacked_avals]
        for index in reversed(indices) if params["reverse"] else indices:
            carry, rows = self._scan_iteration(params, groups, self.graph.constant(index), carry)
            for output, row in zip(stacked, rows, strict=True):
                output[index, ...] = self.builder.values(row)
        return [*carry, *stacked]

    def _looped_scan(
        self, params: Params, groups: jaxprs.ScanOperands[Array], stacked_avals: list[ShapedArray]
    ) -> list[Array]:
        length = params["length"]
        stacked = [self.builder.empty(aval.shape, aval.dtype) for aval in stacked_avals]

        def condition(state: list[Array]) -> Value:
            return self.builder.scalar(state[0]) < length

        def body(state: list[Array]) -> list[Array]:
            count = self.builder.scalar(state[0])
            index = length - 1 - count if params["reverse"] else count
            carry, rows = self._scan_iteration(params, groups, index, state[1:])
            for output, row in zip(stacked, rows, strict=True):
                values = list(self.builder.values(row).flat)
                self.graph.store(output.buffer, index * len(values), range(len(values)), values)
            return [of_values(count + 1), *carry]

        counter = _Carried(of_values(self.graph.constant(0)), INDEX, in_memory=False)
        carried = [counter, *_carried_by(params["jaxpr"], groups.carry)]
        _, *carry = self._loop(carried, condition, body)
        return [*carry, *stacked]

    def _scan_iteration(
        self, params: Params, groups: jaxprs.ScanOperands[Array], index: Value, carry: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """The next carry of a scan, and one row of each of its stacked results."""
        zero = self.graph.constant(0)
        rows: list[Array] = []
        for array in groups.scanned:
            row_shape = array.shape[1:]
            starts = [index] + [zero] * len(row_shape)
            rows.append(self.builder.dynamic_slice(array, starts, (1, *row_shape))[0, ...])
        results = self.run(params["jaxpr"], _protect(groups.constants) + carry + rows)
        return results[: len(carry)], results[len(carry) :]

    def _cond(self, params: Params, operands: list[Array], avals: list[ShapedArray]) -> list[Array]:
        """Each branch is a loop that runs once if it is chosen, and overwrites the results.

        Lanes can choose different branches. A loop's masks already let them part ways, and a branch
        that no lane takes is skipped, so the graph needs no other control flow.
        """
        if params.get("branches_platforms"):
            raise Unsupported("the operation 'platform_dependent'")
        branches = params["branches"]
        which = self.builder.scalar(operands[0])
        which = scalars.clamp(which.like(0), which, which.like(len(branches) - 1))
        arguments = _protect(operands[1:])  # for the branches that follow
        results = [
            self.builder.broadcast(of_values(self.graph.constant(0, aval.dtype)), aval, axes=())
            for aval in avals
        ]

        def is_due(state: list[Array]) -> Value:
            return self.builder.scalar(state[0])

        def run_once(branch: ClosedJaxpr, _: list[Array]) -> list[Array]:
            no_longer_due = of_values(self.graph.constant(False, BOOL))
            return [no_longer_due, *self.run(branch, arguments)]

        for position, branch in enumerate(branches):
            carried = [_Carried(of_values(which.apply("eq", position)), BOOL, in_memory=False)]
            for result, aval in zip(results, avals, strict=True):
                carried.append(_Carried(result, aval.dtype, in_memory=not is_small(aval.shape)))
            _, *results = self._loop(carried, is_due, functools.partial(run_once, branch))
        return results

    # The loop that all three become

    def _loop(
        self,
        carried: Sequence[_Carried],
        condition: Callable[[list[Array]], Value],
        body: Callable[[list[Array]], list[Array]],
    ) -> list[Array]:
        """The final state of `while condition(state): state = body(state)`."""
        initial = [
            self.builder.writable(array, dtype) if in_memory else self.builder.values(array)
            for array, dtype, in_memory in carried
        ]
        with self.graph.loop(self._loop_variables(initial, initial)) as loop:
            state = self._enter_state(initial, loop.phis)
            loop.continue_while(condition(_protect(state)))
            updated = body(state)
            loop.updates = self._loop_variables(initial, updated)
            self._copy_back(initial, updated)
        return self._enter_state(initial, loop.finals)

    def _loop_variables(self, initial: list[Array], state: list[Array]) -> list[Value]:
        """The elements of those arrays of a state that the loop does not keep in memory."""
        variables: list[Value] = []
        for first, array in zip(initial, state, strict=True):
            if not isinstance(first, Stored):
                variables.extend(self.builder.values(array).flat)
        return variables

    def _enter_state(self, initial: list[Array], variables: Sequence[Value]) -> list[Array]:
        """A loop's state from its variables and its buffers, which the current block takes over."""
        remaining = iter(variables)
        state: list[Array] = []
        for array in initial:
            if isinstance(array, Stored):
                array.buffer.owner = self.graph.current
                array.buffer.version += 1
                state.append(array._replace(version=array.buffer.version))
            else:
                state.append(of_values([next(remaining) for _ in range(array.size)], array.shape))
        return state

    def _copy_back(self, initial: list[Array], updated: list[Array]) -> None:
        """Put each stored array of a loop's state back in its own buffer, if it has left it.

        The copies must act as if they were all made at once, since arrays may have traded places.
        So an array that lies in another's buffer is first moved to a new one.
        """
        state_buffers = [array.buffer for array in initial if isinstance(array, Stored)]
        copies = []
        for first, array in zip(initial, updated, strict=True):
            if not isinstance(first, Stored):
                continue
            if isinstance(array, Stored):
                if array.checked_buffer() is first.buffer:
                    continue
                if array.buffer in state_buffers:
                    array = self.builder.copy(array, first.buffer.dtype)
            copies.append((first.buffer, array))
        for buffer, array in copies:
            self.builder.copy_into(buffer, array)


def _checked_dtype(aval: AbstractValue) -> np.dtype:
    """An array's dtype, if a kernel can hold it."""
    dtype = getattr(aval, "dtype", None)
    if dtype not in _SUPPORTED_DTYPES:
        raise Unsupported(f"values of the type {dtype or aval}")
    return dtype


# Liveness: which buffers may be overwritten


@functools.lru_cache(maxsize=_CACHED_JAXPRS)
def _last_uses(jaxpr: Jaxpr) -> dict[Var, int]:
    """For each variable, the position of the last equation that reads it. Results come last."""
    readers = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last_uses = {}
    for position, atoms in enumerate(readers):
        for atom in atoms:
            if not isinstance(atom, Literal):
                last_uses[atom] = position
    return last_uses


def _protect(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, marked as live so that none is overwritten."""
    return [
        array._replace(is_live=True) if isinstance(array, Stored) else array for array in arrays
    ]


def _protect_aliases(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, with any that share a buffer marked as live. A callee takes them as distinct."""
    sharers = collections.Counter(array.buffer for array in arrays if isinstance(array, Stored))
    return [
        array._replace(is_live=True)
        if isinstance(array, Stored) and sharers[array.buffer] > 1
        else array
        for array in arrays
    ]


# Heuristics. They choose between translations that are both correct.


def _carried_by(body: ClosedJaxpr, initial: Sequence[Array]) -> list[_Carried]:
    """The state of a loop, which is the first results of its body.

    Even a small array is kept in memory if it is updated by index. As separate values, it would be
    stored whole and loaded again in every iteration.
    """
    carried = []
    for position, (array, aval) in enumerate(zip(initial, body.out_avals, strict=False)):
        in_memory = not is_small(aval.shape) or _is_updated_by_index(body, position)
        carried.append(_Carried(array, aval.dtype, in_memory))
    return carried


def _is_updated_by_index(function: OpenOrClosedJaxpr, position: int) -> bool:
    """Whether a result comes from a `dynamic_update_slice`, perhaps inside a call or a loop."""
    jaxpr = jaxprs.open_jaxpr(function)
    result = jaxpr.outvars[position]
    for equation in reversed(jaxpr.eqns):
        for inner_position, variable in enumerate(equation.outvars):
            if variable is result:
                inner = equation.params.get("body_jaxpr") or equation.params.get("jaxpr")
                if inner is not None:
                    return _is_updated_by_index(inner, inner_position)
                return equation.primitive.name == "dynamic_update_slice"
    return False


@functools.lru_cache(maxsize=_CACHED_JAXPRS)
def _cost(function: OpenOrClosedJaxpr) -> int:
    """Roughly how many scalar operations a jaxpr takes to write out. Moving elements is free."""
    total = 1
    for equation in jaxprs.open_jaxpr(function).eqns:
        name = equation.primitive.name
        inner = list(jaxprs_in_params(equation.params))
        if inner:
            once = sum(map(_cost, inner))
            unrolled = once * equation.params["length"] if name == "scan" else once
            total += unrolled if unrolled <= _MOST_UNROLLED_COST else once
        elif name == "dot_general" or scalars.rule(name, equation.params, INDEX):
            # Work beyond `MOST_WRITTEN_OUT` becomes a loop, and takes no more code.
            shapes = [jaxprs.aval_of(atom).shape for atom in equation.invars]
            sizes = [math.prod(shape) if is_small(shape) else MOST_WRITTEN_OUT for shape in shapes]
            total += min(max(sizes) * scalars.cost(name), MOST_WRITTEN_OUT)
    return total
