"""Where the rates are not smooth: their kinks and jumps, found in the traced equations.

A `max` or an `abs` makes a kink, where the rates bend. A comparison, a rounding or a remainder can
make a jump. Each such operation is on one *side* at any moment. It also has a switching function,
here called its *gap*, which is zero where the side changes (Gear and Østerby, ACM TOMS 10:23,
1984). An operation can be *held* on a side, which continues its branch smoothly past the change
(Park and Barton, ACM TOMACS 6:137, 1996).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from bonejax.numerics.kernel.program import Operation, Program
from bonejax.numerics.kernel.unrolling import sources, unrolled

_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
_KINKS = ("max", "min", "abs", "clamp")
_JUMPS = (*_COMPARISONS, "sign", "floor", "ceil", "round", "rem", "argmax", "argmin")
# These can jump too, at a place that has no gap. A sign bit is read by casting the bits.
_OPAQUE_JUMPS = ("bitcast_convert_type", "sort", "top_k", "atan2")
_UNWATCHED = "bonejax_unwatched"
# A crossing is located to 2^-48 of the span that it lies in, which is close to rounding.
_BISECTIONS = 48
_LEAST_CROSSINGS_FOLLOWED = 1000


def unwatched(x: jax.Array) -> jax.Array:
    """`x`, for a comparison that only mends rounding, and so is no switch."""
    return checkpoint_name(x, _UNWATCHED)


def is_mark(operation: Operation, name: str = _UNWATCHED) -> bool:
    """Whether an operation only marks a value with this name."""
    return operation.name == "name" and operation.params["name"] == name


class Reading(NamedTuple):
    """The rates at one moment, and an entry for each switch."""

    rates: Sequence[jax.Array]
    sides: jax.Array  # whole numbers
    gaps: jax.Array


class Switching:
    """The switches in some rates, whose last arguments are the time and `states` states.

    Attributes:
        program: The rates, with whatever holds a switch written out.
        switches: The operations that the time or the states can move from one side to another.
        has_jumps: Whether the rates may jump, and not only bend.
        hidden_sources: The positions of the arguments that can move a jump that is no switch, such
            as one inside a loop that is too long to write out.
        counts_jump: For each side, whether its jump counts in a derivative. It does not behind a
            `stop_gradient` or a custom derivative rule, where the user has said what counts.
        table_size: The size of the largest array that they read, such as a measured series.
    """

    def __init__(self, rates: Program, states: int) -> None:
        self.program = program = unrolled(rates, _may_switch, _may_jump)
        self.variables = program.inputs[-1 - states :]
        moving = set(self.variables)
        self.switches: list[Operation] = []
        for operation in program.operations:
            if is_mark(operation) or moving.isdisjoint(operation.inputs):
                continue
            if _is_switch(program, operation):
                self.switches.append(operation)
            moving.update(i for i in operation.outputs if _is_float(program.avals[i]))
        hidden = _hidden_jumps(program, moving)
        self.hidden_sources = frozenset().union(*program.with_outputs(hidden).dependencies())
        self.has_jumps = bool(hidden) or any(each.name not in _KINKS for each in self.switches)
        self.counts_jump = _reach_rates(program, self.switches)
        self.table_size = max(
            math.prod(getattr(program.avals[i], "shape", ()))
            for i in (*program.used(), *self.variables)
        )

    @property
    def most_crossings(self) -> int:
        """How many crossings to follow within one step. It is more than any table has rows."""
        return _LEAST_CROSSINGS_FOLLOWED + 2 * self.table_size

    @functools.cached_property
    def places_jump(self) -> np.ndarray:
        """For each state, whether it decides where the rates jump."""
        operands = [i for each in self.switches if each.name not in _KINKS for i in each.inputs]
        read = self.hidden_sources.union(*self.program.with_outputs(operands).dependencies())
        return np.array([self.program.inputs.index(i) in read for i in self.variables[1:]])

    @functools.cached_property
    def position(self) -> Program:
        """From the rates' arguments, each switch's side and gap."""
        return Program(lambda x: self.read(x)[1:], self.program.input_types()).without_effects()

    @functools.cached_property
    def held(self) -> Program:
        """`read`, traced, for some sides and a count of the switches that are held on them."""
        types = self.program.input_types()
        sides = jax.eval_shape(self.position, types)[0]
        return Program(self.read, types, sides, np.int32(0)).without_effects()

    def read(self, arguments: Any, held: Any = None, count: Any = 0) -> Reading:
        """The rates, with the first `count` switches held on the sides given."""
        values, switches = self.program.values(arguments), set(map(id, self.switches))
        sides, gaps, first = [jnp.zeros(0)], [jnp.zeros(0)], 0
        for operation in self.program.operations:
            operands = [values[i] for i in operation.inputs]
            results = operation.apply(*operands)
            if id(operation) in switches:
                side = _side(operation, operands, results[0]).astype(float)
                if operation.name not in (*_COMPARISONS, *_KINKS):
                    # In a branch that is not taken it may be NaN, which would differ from itself.
                    side = jnp.where(jnp.isnan(side), jnp.inf, side)
                if held is not None:
                    places = first + np.arange(side.size).reshape(side.shape)
                    given = held[first : first + side.size].reshape(side.shape)
                    side = jnp.where(places < count, given, side)
                    results = [_on_side(operation, operands, side).astype(results[0].dtype)]
                sides.append(side.ravel())
                gaps.append(_gap(operation, operands, side).astype(float).ravel())
                first += side.size
            values.update(zip(operation.outputs, results, strict=True))
        return Reading(self.program.result(values), jnp.concatenate(sides), jnp.concatenate(gaps))


def _is_float(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.floating)


def _may_jump(name: str, operand: Any) -> bool:
    return name in _JUMPS and _is_float(operand)


def _may_switch(name: str, operand: Any) -> bool:
    return name in (*_JUMPS, *_KINKS) and _is_float(operand)


def _hidden_jumps(program: Program, moving: set[int]) -> list[int]:
    """The values that decide where the rates jump, other than at a comparison or a rounding."""
    bends = {
        i
        for x in program.operations
        if x.name in (*_KINKS, "reduce_max", "reduce_min")
        for i in x.outputs
    }
    sizes = {i for x in program.operations if x.name == "abs" for i in x.outputs}
    found: list[int] = []
    for operation in program.operations:
        name, operands = operation.name, set(operation.inputs)
        # A kink becomes a jump in `maximum(a, b) == a`, and in `x / abs(x)`.
        is_equality = name in ("eq", "ne") and len(operands) > 1 and not operands.isdisjoint(bends)
        is_sharpened = is_equality or (
            name in ("reciprocal", "div") and operation.inputs[-1] in sizes
        )
        deciding = (
            operands if is_sharpened or name in _OPAQUE_JUMPS else sources(operation, _may_jump)
        )
        if not moving.isdisjoint(deciding):
            found += sorted(deciding)
    return found


def _reach_rates(program: Program, switches: list[Operation]) -> np.ndarray:
    """For each side, whether it reaches the rates other than through a `stop_gradient`."""
    reaching = set(program.outputs)
    for operation in reversed(program.operations):
        if operation.name != "stop_gradient" and not reaching.isdisjoint(operation.outputs):
            reaching.update(operation.inputs)
    results = [each.outputs[0] for each in switches]
    sizes = [math.prod(program.avals[i].shape) for i in results]
    return np.repeat(np.array([i in reaching for i in results], bool), sizes)


def _is_switch(program: Program, operation: Operation) -> bool:
    operand = program.avals[operation.inputs[0]]
    if operation.name == "convert_element_type":  # to a whole number, which rounds
        return _is_float(operand) and jnp.issubdtype(operation.params["new_dtype"], jnp.integer)
    return _may_switch(operation.name, operand)


def _side(operation: Operation, operands: list[Any], result: jax.Array) -> jax.Array:
    match operation.name, operands:
        case "max" | "min", [a, b]:
            return jnp.greater(a, b)
        case "abs", [x]:
            return jnp.greater_equal(x, 0)
        case "clamp", [low, x, high]:
            return jnp.where(x > high, 1, jnp.where(x < low, -1, 0))
        case "rem", [a, b]:
            return jnp.round((a - result) / b)
    return result


def _on_side(operation: Operation, operands: list[Any], side: jax.Array) -> jax.Array:
    """The operation's result if it is on that side."""
    match operation.name, operands:
        case "max", [a, b]:
            return jnp.where(side > 0, a, b)
        case "min", [a, b]:
            return jnp.where(side > 0, b, a)
        case "abs", [x]:
            return jnp.where(side > 0, x, -x)
        case "clamp", [low, x, high]:
            return jnp.where(side > 0, high, jnp.where(side < 0, low, x))
        case "rem", [a, b]:
            return a - b * lax.stop_gradient(side)
    return lax.stop_gradient(side)


def _gap(operation: Operation, operands: list[Any], side: jax.Array) -> jax.Array:
    match operation.name, operands:
        case "abs" | "sign", [x]:
            return jnp.asarray(x)
        case "clamp", [low, x, high]:
            return x - jnp.where(2 * x > low + high, high, low)
        case "floor" | "ceil" | "convert_element_type", [x]:
            return x - jnp.round(x)
        case "round", [x]:
            return x - jnp.floor(x) - 0.5
        case "rem", [a, b]:
            return a / b - jnp.round(a / b)
        case "argmax" | "argmin", [x]:
            # How far the chosen entry leads the best of the others.
            (axis,) = operation.params["axes"]
            scores = jnp.moveaxis(x if operation.name == "argmax" else -x, axis, -1)
            is_chosen = np.arange(scores.shape[-1]) == side[..., None]
            runner_up = jnp.max(jnp.where(is_chosen, -jnp.inf, scores), axis=-1)
            return jnp.sum(jnp.where(is_chosen, scores, 0), axis=-1) - runner_up
    a, b = operands
    return jnp.subtract(a, b)


def just_before(t: jax.Array) -> jax.Array:
    """The time itself, except that day 0 becomes a moment before it."""
    return t - 1e-200


def differ(sides: jax.Array, others: jax.Array) -> jax.Array:
    """Whether any switch is on another side."""
    return jnp.any(sides != others)


class Bracket(NamedTuple):
    """Two places along a path, and the sides at the second."""

    near: jax.Array
    far: jax.Array
    far_sides: jax.Array


def narrowed(
    sides_at: Callable[[jax.Array], jax.Array],
    near_sides: jax.Array,
    bracket: Bracket,
    wanted: Any = True,
) -> Bracket:
    """The bracket, closed by bisection on a place where the sides stop being `near_sides`."""

    def halve(_: jax.Array, bracket: Bracket) -> Bracket:
        middle = 0.5 * (bracket.near + bracket.far)
        sides = sides_at(middle)
        is_past = differ(sides, near_sides)
        return Bracket(
            jnp.where(is_past, bracket.near, middle),
            jnp.where(is_past, middle, bracket.far),
            jnp.where(is_past, sides, bracket.far_sides),
        )

    halvings = jnp.where(wanted & differ(near_sides, bracket.far_sides), _BISECTIONS, 0)
    return lax.fori_loop(0, halvings, halve, bracket)
