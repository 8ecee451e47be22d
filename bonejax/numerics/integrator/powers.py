"""Powers, roots and logarithms of something that may be zero, as in a Hill term before a dose.

Three things go wrong there. `guarded` mends the first two, and `steepness` finds what the solver
needs for the third.

- The solver may leave a state a rounding error below zero, whose power is NaN. So a power sees such
  a state as zero.
- The slope of a power below one is infinite at zero, and times a tangent of zero that is NaN. So
  the slope at exactly zero is taken to be zero. That is right for a state that leaves zero at once,
  or that has no tangent. For any other the derivative is infinite, and the solvers make it NaN.
- An error of 1e-6 in a state is one of 1e-3 in its square root. So that state's absolute tolerance
  is made smaller.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from bonejax.numerics.integrator.switching import unwatched
from bonejax.numerics.kernel.operations import Operation, run
from bonejax.numerics.kernel.program import Program

# Each power's exponent, or None if that is its second operand. A logarithm is mostly the inside of
# a power written as `exp(n log x)`, and counts as a square root.
_EXPONENTS = {"pow": None, "sqrt": 1 / 2, "cbrt": 1 / 3, "log": 1 / 2}
# The result of these may vanish, or become infinite, if any one operand vanishes.
_PRODUCTS = {"mul", "div", "reciprocal", "neg", "abs", "max", "min", "select_n", "square", "name"}
_PRODUCTS |= {"convert_element_type", "integer_pow", "pow", "sqrt", "cbrt", "broadcast_in_dim"}
_PRODUCTS |= {"stack", "unstack", "concatenate", "slice", "squeeze", "reshape", "reduce_sum"}
_PRODUCTS |= {"dot_general", "transpose", "gather", "dynamic_slice"}
# The result of these vanishes only if all of the operands do.
_SUMS = {"add", "add_any", "sub"}
# These turn a logarithm of minus infinity into a finite number.
_EXPONENTIALS = ("exp", "exp2", "pow", "logistic", "tanh")
# In `exp(n log x)`, minus infinity would make the derivative in `n` NaN. This gives the same value.
_LOG_ZERO = -1e30


def guarded(program: Program, signed: Sequence[bool]) -> Program:
    """A program whose last arguments are the time and the states, with its powers made safe.

    Whatever leads to a power is computed twice: from the states as they are, and from the states
    clipped at zero. Only the powers read the clipped copy, so the other terms still pull a state
    that is slightly negative back to zero.
    """
    time, *states = program.inputs[-1 - len(signed) :]
    powers = _powers(program, [time, *states])
    if not powers:
        return program
    power_ids = set(map(id, powers))
    up_to_powers = program.with_outputs([power.outputs for power in powers])
    feeding_ids = set(map(id, up_to_powers.operations))

    def run_safely(arguments: PyTree) -> PyTree:
        values = program.values(arguments)
        clipped = dict(values)
        for state, is_signed in zip(states, signed, strict=True):
            if not is_signed:
                clipped[state] = jnp.where(unwatched(values[state]) < 0, 0.0, values[state])
        for operation in program.operations:
            if id(operation) in power_ids:
                (result,) = operation.outputs
                operands = [clipped[number] for number in operation.inputs]
                values[result] = clipped[result] = _safe_power(program, operation, operands)
                continue
            run([operation], values)
            if operation.effectful:  # such as a print, which must happen only once
                clipped.update((number, values[number]) for number in operation.outputs)
            elif id(operation) in feeding_ids:
                run([operation], clipped)
        return program.result(values)

    return Program(run_safely, program.input_types())


def _powers(program: Program, variables: Sequence[int]) -> list[Operation]:
    return [
        operation
        for operation in program.reached_from(variables)
        if operation.name in _EXPONENTS
        and jnp.issubdtype(program.avals[operation.inputs[0]].dtype, jnp.floating)
    ]


def _safe_power(program: Program, power: Operation, operands: list[jax.Array]) -> jax.Array:
    result = _flat_at_zero(power, *operands)
    if power.name == "log" and _is_exponentiated(program, power):
        is_zero = jnp.equal(unwatched(operands[0]), 0)
        return jnp.where(is_zero, _LOG_ZERO, result)
    return result


def _is_exponentiated(program: Program, logarithm: Operation) -> bool:
    return any(later.name in _EXPONENTIALS for later in program.reached_from(logarithm.outputs))


def _flat_at_zero(power: Operation, base: jax.Array, *exponent: jax.Array) -> jax.Array:
    """The power, with a slope of zero where the true one is infinite.

    Masking the result is not enough, since the derivative of the masked branch would be zero times
    infinity. So that branch is also given a harmless base.
    """

    def value_at(edge: float) -> jax.Array:
        # It does not read the base, so it is computed outside the solver's loop.
        (value,) = power.apply(jnp.full_like(base, edge), *lax.stop_gradient(exponent))
        return value

    is_steep = jnp.equal(unwatched(base), 0)
    at_edge = value_at(0.0)
    if exponent:
        # The power of `K / x` is as steep at `x = 0`, where its base is infinite.
        is_infinite = jnp.equal(unwatched(base), jnp.inf)
        is_steep = (is_steep & (unwatched(exponent[0]) < 1)) | is_infinite
        at_edge = jnp.where(is_infinite, value_at(jnp.inf), at_edge)
    harmless_base = jnp.where(is_steep, jnp.ones_like(base), base)
    (elsewhere,) = power.apply(harmless_base, *exponent)
    return jnp.where(is_steep, at_edge, elsewhere)


class Steepness(NamedTuple):
    """For each state, the powers that are taken of something that vanishes with it."""

    least_exponent: jax.Array  # or one, if that is less
    is_infinite: jax.Array  # whether one of them is below one, and its base is zero now


def steepness(program: Program, state_count: int) -> Program | None:
    """A program from the same arguments, of which the states are the last, to their `Steepness`.

    It is None if no power is taken of anything that vanishes with a state.
    """
    powers = _powers_of_states(program, program.inputs[-state_count:])
    if not powers:
        return None

    def measure(arguments: PyTree) -> Steepness:
        values = run(program.operations, program.values(arguments))
        least = [jnp.ones(())] * state_count
        is_infinite = [jnp.bool_(False)] * state_count
        for power, positions in powers:
            base = values[power.inputs[0]]
            exponent = jnp.abs(_EXPONENTS[power.name] or values[power.inputs[1]])
            is_at_edge = jnp.any(((base == 0) | (base == jnp.inf)) & (exponent < 1))
            for position in positions:
                least[position] = jnp.fmin(least[position], jnp.min(exponent))
                is_infinite[position] |= is_at_edge
        return Steepness(jnp.stack(least), jnp.stack(is_infinite))

    return Program(measure, program.input_types()).without_effects()


def _powers_of_states(program: Program, states: Sequence[int]) -> list[tuple[Operation, set[int]]]:
    """Each power whose base can vanish with some states, and the positions of those states."""
    vanishes_with = {number: {position} for position, number in enumerate(states)}
    found = []
    for operation in program.reached_from(states):
        by_operand = [vanishes_with.get(number, set()) for number in operation.inputs]
        if operation.name in _EXPONENTS and by_operand[0]:
            found.append((operation, by_operand[0]))
        if operation.name in _PRODUCTS or (operation.name in _SUMS and all(by_operand)):
            positions = set().union(*by_operand)
            vanishes_with.update(dict.fromkeys(operation.outputs, positions))
    return found
