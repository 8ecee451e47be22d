"""Where the rates are not smooth: their kinks and jumps, found in the traced equations.

A `max` or an `abs` makes a *kink*, where the slope of the rates changes at once. A comparison, a
rounding or a remainder can make a *jump* in the rates themselves. Either kind of operation is a
*threshold* if the time or the states can move its operands. A threshold has:

- a *side*, a whole number that says which branch it takes, such as 0 or 1 for `a > b`. A change of
  side is a *crossing*.
- a switching function, or *gap*, which is zero where the side changes, such as `a - b` (Gear and
  Østerby, ACM TOMS 10:23, 1984).

A threshold can be *held* on a side, which continues that branch smoothly past the crossing. That
is discontinuity locking (Park and Barton, ACM TOMACS 6:137, 1996).

A *hidden* jump is one for which no gap can be written, as in a sort or a very long loop. Only the
arguments that can move it are known.

None of these is a *switch*, which the user declares at a known time: see `system`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.numerics.kernel.operations import Operation
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.kernel.unrolling import hidden_operands, unrolled

# Operations, by the names of their JAX primitives.
_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
_KINKS = ("max", "min", "abs", "clamp")
_JUMPS = (*_COMPARISONS, "sign", "floor", "ceil", "round", "rem", "argmax", "argmin")
# These can jump too, at a place that has no gap. A sign bit is read by casting the bits.
_JUMPS_WITHOUT_GAP = ("bitcast_convert_type", "sort", "top_k", "atan2")

_UNWATCHED = "bonejax_unwatched"
# A crossing is located to 2^-48 of the span that it lies in, which is close to rounding.
_BISECTIONS = 48
# Bounds the work in a step that crosses very many thresholds. Tables add to it.
_LEAST_CROSSINGS_FOLLOWED = 1000
# In days. Subtracting it changes no time in practice but zero.
_INSTANT = 1e-200


def unwatched(x: jax.Array) -> jax.Array:
    """`x`, marked so that a comparison with it is no threshold. It is for guards on rounding."""
    return checkpoint_name(x, _UNWATCHED)


def is_mark(operation: Operation, name: str = _UNWATCHED) -> bool:
    """Whether an operation only marks a value with this name."""
    return operation.name == "name" and operation.params["name"] == name


class Position(NamedTuple):
    """Where each threshold stands at one moment. One on an array has an entry for each number."""

    sides: jax.Array
    gaps: jax.Array


class Reading(NamedTuple):
    """The rates at one moment, and where each threshold stands."""

    rates: Sequence[jax.Array]
    sides: jax.Array
    gaps: jax.Array


class Switching:
    """The thresholds in some rates, whose last arguments are the time and `state_count` states.

    Attributes:
        program: The rates, with any loop or call that holds a threshold written out.
        variables: The numbers, in that program, of the time and the states.
        thresholds: The operations that the time or the states can move from one side to another.
        has_jumps: Whether the rates may have jumps, and not only kinks.
        hidden_sources: The positions of the arguments that can move a hidden jump.
        counts_jump: For each side, whether its jump counts in a derivative. It does not behind a
            `stop_gradient` or a custom derivative rule, where the user has said what counts.
        table_size: The size of the largest array that the rates read, such as a measured series.
    """

    def __init__(self, rates: Program, state_count: int) -> None:
        program = unrolled(rates, _may_be_threshold, _may_jump)
        self.program = program
        self.variables = program.inputs[-1 - state_count :]
        self.thresholds, varying = _find_thresholds(program, self.variables)

        hidden = _hidden_jumps(program, varying)
        self.hidden_sources = _arguments_reaching(program, hidden)
        has_visible_jumps = any(each.name not in _KINKS for each in self.thresholds)
        self.has_jumps = bool(hidden) or has_visible_jumps
        self.counts_jump = _reach_rates(program, self.thresholds)
        self.table_size = max(
            math.prod(getattr(program.avals[number], "shape", ()))
            for number in (*program.used(), *self.variables)
        )

    @property
    def most_crossings(self) -> int:
        """How many crossings to follow within one step. It is more than any table has rows."""
        return _LEAST_CROSSINGS_FOLLOWED + 2 * self.table_size

    @functools.cached_property
    def places_jump(self) -> np.ndarray:
        """For each state, whether it decides where the rates jump."""
        jumps = [each for each in self.thresholds if each.name not in _KINKS]
        operands = [number for jump in jumps for number in jump.inputs]
        deciding = self.hidden_sources | _arguments_reaching(self.program, operands)
        _time, *states = self.variables
        return np.array([self.program.inputs.index(state) in deciding for state in states])

    @functools.cached_property
    def position(self) -> Program:
        """From the rates' arguments, a `Position`."""

        def position(arguments: PyTree) -> Position:
            reading = self._read(arguments)
            return Position(reading.sides, reading.gaps)

        return Program(position, self.program.input_types()).without_effects()

    @functools.cached_property
    def held(self) -> Program:
        """From the rates' arguments, some sides and a count, a `Reading`.

        That many thresholds, from the first, are held on the sides given.
        """
        types = self.program.input_types()
        sides = jax.eval_shape(self.position, types).sides
        return Program(self._read, types, sides, np.int32(0)).without_effects()

    def _read(
        self, arguments: PyTree, held_sides: jax.Array | None = None, held_count: ArrayLike = 0
    ) -> Reading:
        """Run the rates an operation at a time, and note each threshold's side and gap."""
        values = self.program.values(arguments)
        threshold_ids = set(map(id, self.thresholds))
        sides = [jnp.zeros(0)]
        gaps = [jnp.zeros(0)]
        offset = 0
        for operation in self.program.operations:
            operands = [values[number] for number in operation.inputs]
            results = operation.apply(*operands)
            if id(operation) in threshold_ids:
                side = _side(operation, operands, results[0]).astype(float)
                if operation.name not in (*_COMPARISONS, *_KINKS):
                    # In a branch that is not taken it may be NaN, which would differ from itself.
                    side = jnp.where(jnp.isnan(side), jnp.inf, side)
                if held_sides is not None:
                    places = offset + np.arange(side.size).reshape(side.shape)
                    given = held_sides[offset : offset + side.size].reshape(side.shape)
                    side = jnp.where(places < held_count, given, side)
                    results = [_on_side(operation, operands, side).astype(results[0].dtype)]
                sides.append(side.ravel())
                gaps.append(_gap(operation, operands, side).astype(float).ravel())
                offset += side.size
            values.update(zip(operation.outputs, results, strict=True))
        return Reading(self.program.result(values), jnp.concatenate(sides), jnp.concatenate(gaps))


# Finding the thresholds


def _is_float(aval: object) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.floating)


def _may_jump(name: str, operand_aval: object) -> bool:
    return name in _JUMPS and _is_float(operand_aval)


def _may_be_threshold(name: str, operand_aval: object) -> bool:
    return name in (*_JUMPS, *_KINKS) and _is_float(operand_aval)


def _is_threshold(program: Program, operation: Operation) -> bool:
    operand = program.avals[operation.inputs[0]]
    if operation.name == "convert_element_type":  # to a whole number, which rounds
        return _is_float(operand) and jnp.issubdtype(operation.params["new_dtype"], jnp.integer)
    return _may_be_threshold(operation.name, operand)


def _find_thresholds(
    program: Program, variables: Sequence[int]
) -> tuple[list[Operation], set[int]]:
    """The thresholds, and the floats that vary with the variables.

    A flag or a whole number is not followed: it changes only at a threshold that is already found.
    """
    varying = set(variables)
    thresholds = []
    for operation in program.operations:
        if is_mark(operation) or varying.isdisjoint(operation.inputs):
            continue
        if _is_threshold(program, operation):
            thresholds.append(operation)
        varying.update(number for number in operation.outputs if _is_float(program.avals[number]))
    return thresholds, varying


def _results_of(program: Program, names: Sequence[str]) -> set[int]:
    named = [operation for operation in program.operations if operation.name in names]
    return {number for operation in named for number in operation.outputs}


def _arguments_reaching(program: Program, numbers: list[int]) -> frozenset[int]:
    """The positions of the arguments on which any of some values depend."""
    return frozenset().union(*program.with_outputs(numbers).dependencies())


def _hidden_jumps(program: Program, varying: set[int]) -> list[int]:
    """The values that decide where the rates jump, other than at a comparison or a rounding."""
    kinked = _results_of(program, (*_KINKS, "reduce_max", "reduce_min"))
    magnitudes = _results_of(program, ("abs",))
    found: list[int] = []
    for operation in program.operations:
        name = operation.name
        operands = set(operation.inputs)
        # A kink becomes a jump in `maximum(a, b) == a`, and in `x / abs(x)`.
        equates_kink = name in ("eq", "ne") and len(operands) > 1 and bool(operands & kinked)
        divides_by_abs = name in ("reciprocal", "div") and operation.inputs[-1] in magnitudes
        is_jump = equates_kink or divides_by_abs or name in _JUMPS_WITHOUT_GAP
        # Any other operation may still hold one, if it is a loop that was not written out.
        deciding = operands if is_jump else hidden_operands(operation, _may_jump)
        if not varying.isdisjoint(deciding):
            found += sorted(deciding)
    return found


def _reach_rates(program: Program, thresholds: list[Operation]) -> np.ndarray:
    """For each side, whether it reaches the rates other than through a `stop_gradient`."""
    reaching = set(program.outputs)
    for operation in reversed(program.operations):
        if operation.name != "stop_gradient" and not reaching.isdisjoint(operation.outputs):
            reaching.update(operation.inputs)
    results = [threshold.outputs[0] for threshold in thresholds]
    reaches = np.array([result in reaching for result in results], bool)
    sizes = [math.prod(program.avals[result].shape) for result in results]
    return np.repeat(reaches, sizes)


# Each kind of threshold's side, branches and gap


def _side(operation: Operation, operands: list[jax.Array], result: jax.Array) -> jax.Array:
    """The branch that the operation took. For a comparison or a rounding, that is its result."""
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


def _on_side(operation: Operation, operands: list[jax.Array], side: jax.Array) -> jax.Array:
    """The operation's result if it is held on that side."""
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


def _gap(operation: Operation, operands: list[jax.Array], side: jax.Array) -> jax.Array:
    """A signed distance from the nearest place where the side changes."""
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


# Locating a crossing


def just_before(t: jax.Array) -> jax.Array:
    """The time itself, except that day 0 becomes a moment before it."""
    return t - _INSTANT


def sides_differ(sides: jax.Array, others: jax.Array) -> jax.Array:
    """Whether any threshold is on another side."""
    return jnp.any(sides != others)


class Bracket(NamedTuple):
    """Two places along a path, with a crossing between them, and the sides at the later one."""

    near: jax.Array
    far: jax.Array
    far_sides: jax.Array


def bisect(
    sides_at: Callable[[jax.Array], jax.Array],
    near_sides: jax.Array,
    bracket: Bracket,
    enabled: jax.Array | bool = True,
) -> Bracket:
    """The bracket, closed on a place where the sides stop being `near_sides`.

    It is left as it is unless `enabled`, so that a run in a batch can opt out of the work.
    """

    def halve(_: jax.Array, bracket: Bracket) -> Bracket:
        middle = 0.5 * (bracket.near + bracket.far)
        sides = sides_at(middle)
        is_past = sides_differ(sides, near_sides)
        return Bracket(
            near=jnp.where(is_past, bracket.near, middle),
            far=jnp.where(is_past, middle, bracket.far),
            far_sides=jnp.where(is_past, sides, bracket.far_sides),
        )

    halvings = jnp.where(enabled & sides_differ(near_sides, bracket.far_sides), _BISECTIONS, 0)
    return lax.fori_loop(0, halvings, halve, bracket)
