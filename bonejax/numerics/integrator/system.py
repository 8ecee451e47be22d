"""What the solvers take: traced equations, and the data of one solve.

The words that the whole solver uses:

    switch   a declared time at which the equations change. They read it as a flag, and `passed`
             is the list of those flags.
    dose     an amount that is added to one state at a declared time
    event    a switch or a dose
    segment  the span between two events
    rates    the right-hand side of the equations, on a list of separate numbers
    field    the same on an array of blocks
    block    a row of that array

States have the shape `(blocks, states)`. A `System` has one block, the *values*.
`autodiff.forward` adds further blocks for their derivatives.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from bonejax.numerics.integrator import powers
from bonejax.numerics.integrator.inspection import Vigilance, vigilance
from bonejax.numerics.integrator.switching import Position, Switching, sides_differ
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program

# Separate numbers, such as one for each state.
Scalars = Sequence[jax.Array]


class Evaluation(NamedTuple):
    """All that a set of equations says at one moment.

    Attributes:
        initial: Each state at time zero. Like `scales`, it may depend only on the parameters.
        scales: Each state's usual size.
        rates: Each state's derivative in time.
        observed: The quantities that a solve reports.
        fault: A status, which ends the solve if it is not zero.
    """

    initial: Scalars
    scales: Scalars
    rates: Scalars
    observed: Scalars
    fault: jax.Array


class Start(NamedTuple):
    """The part of an `Evaluation` that depends only on the parameters."""

    initial: Scalars
    scales: Scalars


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """A set of equations, traced. A kernel is compiled for each of these objects.

    Attributes:
        start: From the parameters, a `Start`.
        rates: From the parameters, the flags of the switches that have passed, the time and the
            states, each state's rate. `observed` and `fault` take the same.
        floors: For each state, the fraction of its scale down to which its relative error counts.
        signed: Whether each state may be negative.
        steepness: From the rates' arguments, a `powers.Steepness`, if they or what is observed
            take any such power.
        totals: How many sums of the states the rates conserve, for a steady state.
    """

    start: Program
    rates: Program
    observed: Program
    fault: Program
    floors: tuple[float, ...]
    signed: tuple[bool, ...]
    steepness: Program | None
    totals: int = 0

    @functools.cached_property
    def switching(self) -> Switching:
        """The kinks and jumps in the rates."""
        return Switching(self.rates, len(self.floors))

    @functools.cached_property
    def vigilance(self) -> Vigilance:
        """How closely the steps must be inspected."""
        return vigilance(self.switching)

    @classmethod
    def trace(
        cls,
        function: Callable[[PyTree, Scalars, jax.Array, Scalars], Evaluation],
        parameters: PyTree,
        switches: int,
        floors: Sequence[float],
        signed: Sequence[bool],
    ) -> "Equations":
        """Trace `function(parameters, passed, t, y)` once, and cut it into its parts.

        Only the types of `parameters` are used. `switches` is how many flags there are.
        """
        flag = jax.ShapeDtypeStruct((), bool)
        number = jax.ShapeDtypeStruct((), float)
        state_count = len(floors)
        whole = Program(function, parameters, [flag] * switches, number, [number] * state_count)

        parameter_inputs = whole.inputs[: len(jax.tree.leaves(parameters))]
        start = whole.part(lambda result: Start(result.initial, result.scales))
        rates = powers.guarded(whole.part(lambda result: result.rates), signed)
        # The rates run in the innermost loop, so only they are rewritten for speed.
        rates = rates.with_reciprocals()
        time, *states = rates.inputs[-1 - state_count :]
        rates_and_observed = whole.part(lambda result: (result.rates, result.observed))
        return cls(
            start=start.with_inputs(parameter_inputs),
            rates=rates.with_products_reassociated(time, states),
            observed=powers.guarded(whole.part(lambda result: result.observed), signed),
            fault=whole.part(lambda result: result.fault),
            floors=tuple(floors),
            signed=tuple(signed),
            steepness=powers.steepness(rates_and_observed, state_count),
        )


class Doses(NamedTuple):
    """Every dose, in any order: its time, its amount, and the position of the state it adds to."""

    times: Table
    amounts: Table
    states: Table


class Event(NamedTuple):
    """One event, with the flags of the switches that have passed on either side of it."""

    number: jax.Array  # the switches are numbered first, and then the doses
    happens: jax.Array  # whether it falls inside the run
    before: Scalars
    after: Scalars


class Moment(NamedTuple):
    """A moment in a solve: the states' values, as one block, and the side of each threshold."""

    t: jax.Array
    y: jax.Array
    sides: jax.Array


class StepEnds(NamedTuple):
    """The points at which a step starts and ends."""

    start: Moment
    end: Moment


# From a system and its values, an array of one block.
BlockFunction = Callable[["System", jax.Array], jax.Array]


class Solvable(Protocol):
    """A system, or a system with derivatives beside it. States have a row for each block."""

    @property
    def base(self) -> "System":
        """The system whose values are the first block."""

    @property
    def blocks(self) -> int:
        """The number of blocks."""

    @property
    def order(self) -> int:
        """The order of the highest derivative among the blocks."""

    @property
    def feels_crossings(self) -> bool:
        """Whether crossing a threshold can make a block jump. Only derivatives ever do."""

    def initial(self) -> jax.Array:
        """The states at time zero."""

    def field(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        """The states' slopes, once the flagged switches have passed."""

    def apply_event(self, event: Event, y: jax.Array) -> jax.Array:
        """The states just after an event."""

    def apply_crossings(self, passed: Scalars, step: StepEnds, y: jax.Array) -> jax.Array:
        """The states `y` at the end of a step, with the effect of the jumps that it crossed."""

    def with_derivatives(self, function: BlockFunction, y: jax.Array) -> jax.Array:
        """A function of the base and of the values, with a block for each of its derivatives."""

    def observe(self, row: jax.Array, y: jax.Array) -> jax.Array:
        """The observed quantities, in blocks too, from the states at one of the saved times."""

    def tangent_sizes(self) -> list[jax.Array]:
        """For each block after the first, the relative size of the tangent that it follows."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """One solve's equations and data. It is a pytree, with a derivative in each of its floats.

    Attributes:
        parameters: The equations' first argument.
        switch_times: When each switch happens.
        times: When to save, in ascending order. It is None in a search for a steady state, which
            never reads it.
    """

    equations: Equations = dataclasses.field(metadata={"static": True})
    parameters: PyTree
    switch_times: Scalars = ()
    doses: Doses | None = None
    times: Table = None  # type: ignore[assignment]

    @property
    def base(self) -> "System":
        return self

    @property
    def blocks(self) -> int:
        return 1

    @property
    def order(self) -> int:
        return 0

    @property
    def feels_crossings(self) -> bool:
        return False

    def initial(self) -> jax.Array:
        return as_block(self.equations.start(self.parameters).initial)

    def scales(self) -> jax.Array:
        """Each state's usual size."""
        return jnp.stack(self.equations.start(self.parameters).scales)

    def least_exponents(self) -> jax.Array | np.ndarray:
        """The least power that the rates take of each state, up to one."""
        if self.equations.steepness is None:
            return np.ones(len(self.equations.floors))
        none_passed = [np.False_] * len(self.switch_times)
        usual_states = jnp.unstack(self.scales())
        found = self.equations.steepness(self.parameters, none_passed, jnp.zeros(()), usual_states)
        return found.least_exponent

    def infinitely_steep(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        """Which states are at zero under a power below one."""
        assert self.equations.steepness
        found = self.equations.steepness(self.parameters, passed, t, values_of(y))
        return found.is_infinite & (y[0] == 0)

    def rates(self, passed: Scalars, t: jax.Array, y: Scalars) -> Scalars:
        """The field, on separate numbers. That lets a Jacobian see which of them it reads."""
        return self.equations.rates(self.parameters, passed, t, y)

    def field(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        return as_block(self.rates(passed, t, values_of(y)))

    def position(self, passed: Scalars, t: jax.Array, y: jax.Array) -> Position:
        """The side and the gap of each threshold, at the values in the first block."""
        return self.equations.switching.position(self.parameters, passed, t, values_of(y))

    def may_have_crossed(self, step: StepEnds) -> jax.Array:
        """Whether a step crossed a threshold, or may have crossed a hidden jump."""
        has_hidden_jumps = bool(self.equations.switching.hidden_sources)
        return sides_differ(step.start.sides, step.end.sides) | has_hidden_jumps

    def fault(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        """The equations' own status, at the values in the first block."""
        return self.equations.fault(self.parameters, passed, t, values_of(y))

    def apply_event(self, event: Event, y: jax.Array) -> jax.Array:
        if self.doses is None:
            return y
        row = event.number - len(self.switch_times)
        is_dose = event.happens & (row >= 0)
        is_dosed = is_dose & (self.doses.states.at(row) == np.arange(y.shape[1]))
        return y + jnp.where(is_dosed, self.doses.amounts.at(row), 0.0)

    def apply_crossings(self, passed: Scalars, step: StepEnds, y: jax.Array) -> jax.Array:
        return y

    def with_derivatives(self, function: BlockFunction, y: jax.Array) -> jax.Array:
        return function(self, y)

    def event_time(self, number: jax.Array) -> jax.Array:
        """When an event happens."""
        first_dose = len(self.switch_times)
        time = jnp.zeros(()) if self.doses is None else self.doses.times.at(number - first_dose)
        for position, switch_time in enumerate(self.switch_times):
            time = lax.select(number == position, switch_time, time)
        return time

    def horizon(self) -> jax.Array:
        """The last saved time, where the solve ends."""
        return self.times.at(jnp.int32(self.times.length) - 1)

    def passed_by(self, t: jax.Array) -> Scalars:
        """Which switches have passed at a saved time. One on that very time has."""
        return [time <= t for time in self.switch_times]

    def observe(self, row: jax.Array, y: jax.Array) -> jax.Array:
        return self.observe_at(self.times.at(row), y)

    def observe_at(self, t: jax.Array, y: jax.Array) -> jax.Array:
        """`observe`, for a time in place of its row."""
        values = values_of(self.clipped(y))
        return as_block(self.equations.observed(self.parameters, self.passed_by(t), t, values))

    def clipped(self, y: jax.Array) -> jax.Array:
        """The states, with zero for any that the solver left a rounding error below it."""
        return jnp.where((y < 0) & ~np.array(self.equations.signed), 0.0, y)

    def tangent_sizes(self) -> list[jax.Array]:
        return []


def values_of(y: jax.Array) -> Scalars:
    """The first block of some states, as separate numbers."""
    return jnp.unstack(lax.index_in_dim(y, 0, keepdims=False))


def as_block(values: Scalars) -> jax.Array:
    """Separate numbers as the one block of some states."""
    return lax.broadcast(jnp.stack(values), [1])
