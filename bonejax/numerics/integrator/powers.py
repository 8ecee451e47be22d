"""Powers, roots and logarithms of something that may be zero, as in a Hill term before a dose.

Three things go wrong there, and each is mended where the equations are traced.

- The solver may leave a state a rounding error below zero, whose power is NaN. So a power sees such
  a state as zero.
- The slope of a power below one is infinite at zero, and times a change of zero that is NaN. So the
  slope at exactly zero is taken to be zero. That is right for a state that leaves zero at once, or
  that no change moves. For any other the derivative is infinite, and the solvers make it NaN.
- An error of 1e-6 in a state is one of 1e-3 in its square root. So that state's absolute tolerance
  is made smaller.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.integrator.switching import unwatched
from bonejax.numerics.kernel.program import Operation, Program, run

# Each operation's exponent, if it is fixed. A logarithm is mostly the inside of a power written as
# `exp(n log x)`, and counts as a square root.
_EXPONENTS = {"pow": None, "sqrt": 1 / 2, "cbrt": 1 / 3, "log": 1 / 2}
# These vanish, or become infinite, if any operand vanishes. A sum needs all of them to.
_PRODUCTS = {"mul", "div", "reciprocal", "neg", "abs", "max", "min", "select_n", "square", "name"}
_PRODUCTS |= {"convert_element_type", "integer_pow", "pow", "sqrt", "cbrt", "broadcast_in_dim"}
_PRODUCTS |= {"stack", "unstack", "concatenate", "slice", "squeeze", "reshape", "reduce_sum"}
_PRODUCTS |= {"dot_general", "transpose", "gather", "dynamic_slice"}
# In `exp(n log x)`, minus infinity would make the derivative in `n` NaN. This gives the same value.
_LOG_ZERO = -1e30
_SUMS = {"add", "add_any", "sub"}


def guarded(program: Program, signed: Sequence[bool]) -> Program:
    """A program whose last arguments are the time and the states, with its powers made safe."""
    time, *states = program.inputs[-1 - len(signed) :]
    powers = _powers(program, [time, *states])
    if not powers:
        return program
    feeding = set(map(id, program.with_outputs([x.outputs for x in powers]).operations))
    power_ids = set(map(id, powers))

    def safely(arguments: Any) -> Any:
        values = program.values(arguments)
        clipped = dict(values)
        for state, is_signed in zip(states, signed, strict=True):
            if not is_signed:
                clipped[state] = jnp.where(unwatched(values[state]) < 0, 0.0, values[state])
        for operation in program.operations:
            if id(operation) in power_ids:
                (result,) = operation.outputs
                operands = [clipped[i] for i in operation.inputs]
                values[result] = clipped[result] = _flat_at_zero(operation, *operands)
                if operation.name == "log" and _is_exponentiated(program, operation):
                    is_zero = jnp.equal(unwatched(operands[0]), 0)
                    values[result] = clipped[result] = jnp.where(is_zero, _LOG_ZERO, values[result])
                continue
            run([operation], values)
            if operation.effectful:  # must happen only once
                clipped.update((i, values[i]) for i in operation.outputs)
            elif id(operation) in feeding:
                run([operation], clipped)
        return program.result(values)

    return Program(safely, program.input_types())


def _powers(program: Program, variables: Sequence[int]) -> list[Operation]:
    return [
        operation
        for operation in program.reached_from(variables)
        if operation.name in _EXPONENTS
        and jnp.issubdtype(program.avals[operation.inputs[0]].dtype, jnp.floating)
    ]


def _is_exponentiated(program: Program, operation: Operation) -> bool:
    return any(
        x.name in ("exp", "exp2", "pow", "logistic", "tanh")
        for x in program.reached_from(operation.outputs)
    )


def _flat_at_zero(operation: Operation, base: jax.Array, *exponent: jax.Array) -> jax.Array:
    def at(edge: float) -> jax.Array:
        """It does not read the base, so it is computed outside the solver's loop."""
        return operation.apply(jnp.full_like(base, edge), *lax.stop_gradient(exponent))[0]

    is_steep, at_edge = jnp.equal(unwatched(base), 0), at(0.0)
    if exponent:
        # The power of `K / x` is as steep at `x = 0`, where its base is infinite.
        is_infinite = jnp.equal(unwatched(base), jnp.inf)
        is_steep = (is_steep & (unwatched(exponent[0]) < 1)) | is_infinite
        at_edge = jnp.where(is_infinite, at(jnp.inf), at_edge)
    (elsewhere,) = operation.apply(jnp.where(is_steep, jnp.ones_like(base), base), *exponent)
    return jnp.where(is_steep, at_edge, elsewhere)


class Steepness(NamedTuple):
    """For each state, the powers that are taken of something that vanishes with it."""

    least_exponent: jax.Array  # or one, if that is less
    is_infinite: jax.Array  # whether one of them is below one, and its base is zero now


def steepness(program: Program, states: int) -> Program | None:
    """From a program's arguments, of which the states are the last, their `Steepness`.

    It is None if there is no such power.
    """
    vanishes_with = {number: {position} for position, number in enumerate(program.inputs[-states:])}
    found: list[tuple[Operation, set[int]]] = []
    for operation in program.reached_from(program.inputs[-states:]):
        sources = [vanishes_with.get(i, set()) for i in operation.inputs]
        if operation.name in _EXPONENTS and sources[0]:
            found.append((operation, sources[0]))
        if operation.name in _PRODUCTS or (operation.name in _SUMS and all(sources)):
            vanishes_with.update(dict.fromkeys(operation.outputs, set().union(*sources)))
    if not found:
        return None

    def measure(arguments: Any) -> Steepness:
        values = run(program.operations, program.values(arguments))
        least: list[Any] = [jnp.ones(())] * states
        is_infinite: list[Any] = [jnp.bool_(False)] * states
        for operation, positions in found:
            base = values[operation.inputs[0]]
            exponent = jnp.abs(_EXPONENTS[operation.name] or values[operation.inputs[1]])
            is_at_edge = jnp.any(((base == 0) | (base == jnp.inf)) & (exponent < 1))
            for position in positions:
                least[position] = jnp.fmin(least[position], jnp.min(exponent))
                is_infinite[position] |= is_at_edge
        return Steepness(jnp.stack(least), jnp.stack(is_infinite))

    return Program(measure, program.input_types()).without_effects()
