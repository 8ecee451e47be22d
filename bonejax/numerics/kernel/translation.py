"""A jaxpr as a graph of scalar operations. Calls are inlined, and short loops are unrolled."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from bonejax.numerics.kernel import arrays, scalars
from bonejax.numerics.kernel.arrays import Array, Arrays, Stored, is_small, of_values
from bonejax.numerics.kernel.graph import BOOL, INDEX, Buffer, Graph, Unsupported, Value

# A scan is unrolled if that takes no more scalar operations than this. Much more outgrows the
# processor's cache of decoded instructions, and gains nothing.
UNROLLED = 4000

_TYPES = {np.dtype(name) for name in ("?", "f4", "f8", *(k + n for k in "iu" for n in "1248"))}
# These only call the jaxpr that they hold.
CALLS = {"jit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2"}
CALLS |= {"custom_jvp_call", "custom_vjp_call"}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "name", "device_put", "stage"}
_IDENTITIES |= {"reshard", "sharding_constraint"}
_REDUCTIONS: dict[str, tuple[Callable[[Value, Value], Value], Callable[[np.dtype], Any]]] = {
    "sum": (Value.__add__, lambda dtype: 0),
    "prod": (Value.__mul__, lambda dtype: 1),
    "max": (scalars.maximum, lambda dtype: _range(dtype)[0]),
    "min": (scalars.minimum, lambda dtype: _range(dtype)[1]),
    "and": (Value.__and__, lambda dtype: ~dtype.type(0)),
    "or": (Value.__or__, lambda dtype: 0),
}
_SCATTERS: dict[str, Callable[[Value, Value], Value]] = {
    "scatter": lambda old, new: new,
    "scatter-add": Value.__add__,
    "scatter-sub": Value.__sub__,
    "scatter-mul": Value.__mul__,
    "scatter-min": scalars.minimum,
    "scatter-max": scalars.maximum,
}


class Kernel(NamedTuple):
    """A finished graph, and its buffers in the order that they are passed.

    Attributes:
        arguments: First the sizes, which are the sides of the batch and then the tables' lengths.
            Then one for each of the function's arguments.
        points: The number of points in the batch.
        shapes: The shape of each buffer that is not an argument.
    """

    graph: Graph
    arguments: list[Buffer]
    results: list[Buffer]
    points: Value
    shapes: dict[Buffer, tuple[Any, ...]]


def translate(closed: Any, symbols: Sequence[str], batched: Sequence[Sequence[bool]]) -> Kernel:
    """The kernel that runs a closed jaxpr at every point of a batch.

    Args:
        closed: The function for one point.
        symbols: The names of the tables' lengths, in the order of their sizes.
        batched: For each axis of the batch, whether each argument has that axis.
    """
    graph = Graph()
    translator = _Translator(graph)
    zero = graph.constant(0)
    sizes = Buffer(INDEX, graph.constant(len(batched) + len(symbols)), graph.root, item=zero)
    given = graph.load(sizes, zero, range(len(batched) + len(symbols)))
    sides = given[: len(batched)]
    translator.lengths.update(zip(symbols, given[len(batched) :], strict=True))

    coordinates, remaining = [], graph.point
    for side in sides[:0:-1]:
        # The divisor is zero only in an empty batch, which has no points to compute.
        coordinates.append(remaining.apply("rem", side))
        remaining = remaining.apply("div", side)
    coordinates = [remaining, *reversed(coordinates)][: len(sides)]

    arguments = []
    for position, aval in enumerate(closed.in_avals):
        item = zero
        for has_axis, side, coordinate in zip(batched, sides, coordinates, strict=True):
            if has_axis[position]:
                item = coordinate if item is zero else item * side + coordinate
        arguments.append(Buffer(_checked(aval), translator.size(aval.shape), graph.root, item))
    inputs = [Stored(b, aval.shape, 0) for b, aval in zip(arguments, closed.in_avals, strict=True)]
    outputs = translator.run(closed, [x if x.shape else translator.values(x) for x in inputs])

    results = []
    for output, aval in zip(_unshared(outputs), closed.out_avals, strict=True):
        # A result is built in XLA's buffer from the start, so a table is never copied.
        results.append(translator.writable(output, aval.dtype).buffer)
        results[-1].item = graph.point
    return Kernel(
        graph, [sizes, *arguments], results, math.prod(sides, start=zero + 1), translator.shapes
    )


class _Translator(Arrays):
    """Evaluates jaxprs on arrays of values, and so adds their operations to the graph."""

    def run(self, closed: Any, arguments: Sequence[Array]) -> list[Array]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known: dict[Any, Array] = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, number in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self.constant(np.asarray(number, _checked(variable.aval)))

        def read(atom: Any, position: int) -> Array:
            if isinstance(atom, Literal):
                return self.constant(np.asarray(atom.val, _checked(atom.aval)))
            array = known[atom]
            if isinstance(array, Stored) and _last_uses(jaxpr)[atom] > position:
                return array._replace(needed_later=True)
            return array

        for position, equation in enumerate(jaxpr.eqns):
            results = self._equation(equation, [read(atom, position) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom, len(jaxpr.eqns)) for atom in jaxpr.outvars]

    def _equation(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name, params = equation.primitive.name, equation.params
        avals: list[Any] = [variable.aval for variable in equation.outvars]
        for aval in avals:
            _checked(aval)
        if avals and (rule := scalars.rule(name, params, avals[0].dtype)):
            return [self.map(rule, operands, avals[0], scalars.cost(name))]
        if name in CALLS:
            return self.run(params.get("call_jaxpr") or params["jaxpr"], _unshared(operands))
        match name:
            case "while":
                return self._while(params, _unshared(operands), avals)
            case "scan":
                return self._scan(params, _unshared(operands), avals)
            case "cond":
                return self._cond(params, operands, avals)
            case "call_hi_primitive":
                return self.run(_expanded(equation), _unshared(operands))
            case "unstack" | "split":
                return self._parts(name, params, operands[0], avals)
        if name in _IDENTITIES:
            return operands
        if (
            len(avals) == 1
            and (result := self._array(name, params, operands, avals[0])) is not None
        ):
            return [result]
        raise Unsupported(f"the operation {name!r}")

    def _array(
        self, name: str, params: dict[str, Any], operands: list[Array], aval: Any
    ) -> Array | None:
        """The result of a primitive that makes, moves or combines elements, if it is known."""
        match name:
            case "empty" | "empty2":
                return self.empty(aval.shape, aval.dtype)
            case "dim_as_value":
                return of_values(scalars.convert(self.length(params["dim"]), aval.dtype))
            case "iota":
                return self.constant(np.indices(aval.shape, aval.dtype)[params["dimension"]])
            case "broadcast_in_dim":
                return self.broadcast(operands[0], aval, params["broadcast_dimensions"])
            case "reshape" | "squeeze" if params.get("dimensions") is None or name == "squeeze":
                return self.reshape(operands[0], aval.shape)
            case "transpose":
                return self.move(lambda x: x.transpose(params["permutation"]), operands[0], aval)
            case "rev":
                return self.move(lambda x: np.flip(x, params["dimensions"]), operands[0], aval)
            case "tile":
                return self.move(lambda x: np.tile(x, params["reps"]), operands[0], aval)
            case "slice":
                strides = params["strides"] or [1] * len(aval.shape)
                cuts = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
                return self.move(lambda x: np.asarray(x[cuts]), operands[0], aval)
            case "dynamic_slice":
                starts = self._scalars(operands[1:])
                return self.dynamic_slice(operands[0], starts, params["slice_sizes"])
            case "dynamic_update_slice":
                update, starts = self.values(operands[1]), self._scalars(operands[2:])
                return self.dynamic_update_slice(operands[0], update, starts)
            case "gather":
                return self.gather(operands[0], self.values(operands[1]), params)
            case "dot_general":
                return self.dot_general(*operands, params["dimension_numbers"], aval)  # type: ignore[call-arg]
        if name in _SCATTERS and (name != "scatter" or params["update_jaxpr"] is None):
            indices, updates = map(self.values, operands[1:])
            return self.scatter(_SCATTERS[name], operands[0], indices, updates, params)
        return self._straight_line(name, params, operands, aval)

    def _straight_line(
        self, name: str, params: dict[str, Any], operands: list[Array], aval: Any
    ) -> np.ndarray | None:
        """The same, for those that always work on separate values."""
        if name.removeprefix("reduce_") in _REDUCTIONS:
            combine, neutral = _REDUCTIONS[name.removeprefix("reduce_")]
            nothing = self.graph.constant(neutral(aval.dtype), aval.dtype)
            return arrays.reduce(combine, self.values(operands[0]), params["axes"], nothing)
        if name.removeprefix("cum") in _REDUCTIONS:
            axis, combine = params["axis"], _REDUCTIONS[name.removeprefix("cum")][0]
            flipped = (axis,) if params["reverse"] else ()
            lines = np.flip(self.values(operands[0]), flipped)
            return np.flip(np.frompyfunc(combine, 2, 1).accumulate(lines, axis), flipped)
        match name:
            case "concatenate":
                return np.concatenate(list(map(self.values, operands)), params["dimension"])
            case "stack":
                return np.stack(list(map(self.values, operands)), params["axis"])
            case "pad":
                (filler,) = self._scalars(operands[1:])
                return arrays.pad(self.values(operands[0]), filler, params["padding_config"])
            case "argmax" | "argmin":
                lines, (axis,) = self.values(operands[0]), params["axes"]
                return arrays.position_of_extreme(name == "argmax", lines, axis, aval.dtype)
        return None

    def _parts(
        self, name: str, params: dict[str, Any], whole: Array, avals: list[Any]
    ) -> list[Array]:
        axis = params["axis"]
        lengths = params["sizes"] if name == "split" else [1] * len(avals)
        parts = np.split(self.values(whole), np.cumsum(lengths[:-1], dtype=int), axis)
        return [part.reshape(aval.shape) for part, aval in zip(parts, avals, strict=False)]

    def _scalars(self, operands: Sequence[Array]) -> list[Value]:
        return [self.values(operand).item() for operand in operands]

    # Control flow

    def _loop(
        self,
        initial: Sequence[Array],
        avals: Sequence[Any],
        in_memory: Sequence[bool],
        condition: Callable[[list[Array]], Value],
        body: Callable[[list[Array]], Sequence[Array]],
    ) -> list[Array]:
        """A loop whose state is some arrays, each either in one buffer or as separate values."""
        state = [
            self.writable(array, aval.dtype) if stored else self.values(array)
            for array, aval, stored in zip(initial, avals, in_memory, strict=True)
        ]
        buffers = [array.buffer for array in state if isinstance(array, Stored)]

        def flat(arrays: Sequence[Array]) -> list[Value]:
            separate = (x for x, stored in zip(arrays, in_memory, strict=True) if not stored)
            return [value for array in separate for value in self.values(array).flat]

        def rebuilt(values: Sequence[Value]) -> list[Array]:
            """The state in the current block, which now owns its buffers."""
            supply = iter(values)
            for buffer in buffers:
                buffer.owner = self.graph.current
                buffer.version += 1
            return [
                array._replace(version=array.buffer.version)
                if isinstance(array, Stored)
                else of_values([next(supply) for _ in range(array.size)], array.shape)
                for array in state
            ]

        with self.graph.loop(flat(state)) as loop:
            current = rebuilt(loop.carries)
            loop.continue_while(condition(_kept(current)))
            updated = body(current)
            loop.updates = flat(updated)
            self._carry_over(state, updated, buffers)
        return rebuilt(loop.finals)

    def _carry_over(
        self, state: Sequence[Array], updated: Sequence[Array], buffers: list[Buffer]
    ) -> None:
        """Put each stored array of a loop's state back in its own buffer, if it has left it."""
        moves = []
        for old, new in zip(state, updated, strict=True):
            if not isinstance(old, Stored):
                continue
            if isinstance(new, Stored) and new.current is old.buffer:
                continue
            # Arrays may trade places, so one that sits in another's buffer is taken out first.
            at_risk = isinstance(new, Stored) and new.buffer in buffers
            moves.append((old.buffer, self.copy(new, old.buffer.dtype) if at_risk else new))
        for buffer, array in moves:
            self.copy_into(buffer, array)

    def _while(
        self, params: dict[str, Any], operands: list[Array], avals: list[Any]
    ) -> list[Array]:
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]
        condition, body = params["cond_jaxpr"], params["body_jaxpr"]
        if condition.out_avals[0].shape:
            raise Unsupported("a while loop under vmap")
        return self._loop(
            operands[second:],
            avals,
            _kept_in_memory(body, len(avals)),
            lambda state: self._scalars(self.run(condition, operands[:first] + state))[0],
            lambda state: self.run(body, operands[first:second] + state),
        )

    def _scan(self, params: dict[str, Any], operands: list[Array], avals: list[Any]) -> list[Array]:
        body, length = params["jaxpr"], params["length"]
        constants, initial, inputs = scan_operands(params, operands)
        carried, stacked = avals[: len(initial)], avals[len(initial) :]
        zero = self.graph.constant(0)

        def step(row: Value, carry: list[Array]) -> tuple[list[Array], list[Array]]:
            rows = [
                self.dynamic_slice(x, [row, *[zero] * len(x.shape[1:])], (1, *x.shape[1:]))[0, ...]
                for x in inputs
            ]
            results = self.run(body, _kept(constants) + carry + rows)
            return results[: len(carry)], results[len(carry) :]

        if not isinstance(length, int):
            raise Unsupported("a scan over a table")
        if length * _cost(body) <= UNROLLED:
            outputs = [np.empty(aval.shape, object) for aval in stacked]
            for row in reversed(range(length)) if params["reverse"] else range(length):
                initial, parts = step(self.graph.constant(row), initial)
                for output, part in zip(outputs, parts, strict=True):
                    output[row, ...] = self.values(part)
            return [*initial, *outputs]

        tables = [self.empty(aval.shape, aval.dtype) for aval in stacked]

        def iterate(state: list[Array]) -> list[Array]:
            (count,) = self._scalars(state[:1])
            row = length - 1 - count if params["reverse"] else count
            carry, parts = step(row, state[1:])
            for table, part in zip(tables, parts, strict=True):
                values = list(self.values(part).flat)
                self.graph.store(table.buffer, row * len(values), range(len(values)), values)
            return [of_values(count + 1), *carry]

        _, *carry = self._loop(
            [of_values(zero), *initial],
            [jax.ShapeDtypeStruct((), INDEX), *carried],
            [False, *_kept_in_memory(body, len(carried))],
            lambda state: self._scalars(state[:1])[0] < length,
            iterate,
        )
        return [*carry, *tables]

    def _cond(self, params: dict[str, Any], operands: list[Array], avals: list[Any]) -> list[Array]:
        """Each branch is a loop that runs once or not at all, so that lanes can part ways."""
        (which,), branches = self._scalars(operands[:1]), params["branches"]
        if params.get("branches_platforms"):
            raise Unsupported("the operation 'platform_dependent'")
        which = scalars.minimum(
            scalars.maximum(which, which.like(0)), which.like(len(branches) - 1)
        )
        arguments = _kept(operands[1:])
        results = [
            self.broadcast(of_values(self.graph.constant(0, aval.dtype)), aval, ())
            for aval in avals
        ]
        finished = of_values(self.graph.constant(False, BOOL))
        for position, branch in enumerate(branches):
            _, *results = self._loop(
                [of_values(which.apply("eq", position)), *results],
                [jax.ShapeDtypeStruct((), BOOL), *avals],
                [False, *(not is_small(aval.shape) for aval in avals)],
                lambda state: self._scalars(state[:1])[0],
                lambda _, branch=branch: [finished, *self.run(branch, arguments)],  # type: ignore[misc]
            )
        return results


def _kept(operands: Sequence[Array]) -> list[Array]:
    """The operands, marked so that none is overwritten."""
    return [x._replace(needed_later=True) if isinstance(x, Stored) else x for x in operands]


def _unshared(operands: Sequence[Array]) -> list[Array]:
    """The operands, marked so that none is overwritten if another is in the same buffer."""
    uses = collections.Counter(x.buffer for x in operands if isinstance(x, Stored))
    return [_kept([x])[0] if isinstance(x, Stored) and uses[x.buffer] > 1 else x for x in operands]


def _checked(aval: Any) -> np.dtype:
    """An array's type, if a kernel can hold it."""
    dtype = getattr(aval, "dtype", None)
    if dtype not in _TYPES:
        raise Unsupported(f"values of the type {dtype or aval}")
    return dtype


def _range(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (-np.inf, np.inf) if dtype.kind == "f" else (False, True)


def scan_operands(params: dict[str, Any], operands: list[Any]) -> list[list[Any]]:
    """A scan's constants, its initial carry, and the arrays whose rows it takes."""
    if "ft_in" in params:
        counts = [len(group) for group in params["ft_in"].unpack()]
    else:  # before JAX 0.11
        counts = [params["num_consts"], params["num_carry"]]
    first, second = counts[0], counts[0] + counts[1]
    return [operands[:first], operands[first:second], operands[second:]]


def _expanded(equation: JaxprEqn) -> Any:
    """The jaxpr of a high-level primitive, such as `searchsorted`, in ordinary ones."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars))


@functools.lru_cache(maxsize=1024)
def _last_uses(jaxpr: Any) -> dict[Any, int]:
    """For each variable, the position of the last equation that reads it."""
    readers = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    return {
        atom: position
        for position, atoms in enumerate(readers)
        for atom in atoms
        if not isinstance(atom, Literal)
    }


def _kept_in_memory(body: Any, count: int) -> list[bool]:
    """Whether each of a loop's first results is best kept in a buffer. Either way is correct."""
    return [
        not is_small(aval.shape) or _is_updated_by_index(body, position)
        for position, aval in enumerate(body.out_avals[:count])
    ]


def _is_updated_by_index(closed: Any, position: int) -> bool:
    jaxpr = getattr(closed, "jaxpr", closed)
    result = jaxpr.outvars[position]
    for equation in reversed(jaxpr.eqns):
        for place, variable in enumerate(equation.outvars):
            if variable is result:
                inner = equation.params.get("body_jaxpr") or equation.params.get("jaxpr")
                if inner is not None:
                    return _is_updated_by_index(inner, place)
                return equation.primitive.name == "dynamic_update_slice"
    return False


@functools.lru_cache(maxsize=1024)
def _cost(closed: Any) -> int:
    """Roughly how many scalar operations a jaxpr takes to write out."""
    total = 1
    for equation in getattr(closed, "jaxpr", closed).eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if inner:
            once = sum(map(_cost, inner))
            unrolled = once * equation.params["length"] if name == "scan" else once
            total += unrolled if unrolled <= UNROLLED else once
        elif name == "dot_general" or scalars.rule(name, equation.params, INDEX):
            shapes = [atom.aval.shape for atom in equation.invars]
            size = max(math.prod(shape) if is_small(shape) else arrays.SMALL for shape in shapes)
            total += min(size * scalars.cost(name), arrays.SMALL)
    return total
