"""What the solvers take: equations that are smooth between events, and the data of one solve.

An event is a switch, where the equations change, or a dose, which adds an amount to one state.

The solvers hold states as an array of shape `(blocks, states)`. A `System` has one block.
`autodiff.forward` adds more for derivatives, and the first stays the values.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator import powers
from bonejax.numerics.integrator.inspection import Vigilance, vigilance
from bonejax.numerics.integrator.switching import Switching, differ
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program

Scalars = Sequence[jax.Array]


class Evaluation(NamedTuple):
    """All that a set of equations says at one moment.

    Attributes:
        initial: Each state at time zero. Like `scales`, it may depend only on the parameters.
        scales: Each state's usual size.
        fault: A status, which ends the solve if it is not zero.
    """

    initial: Scalars
    scales: Scalars
    rates: Scalars
    observed: Scalars
    fault: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """A set of equations, traced. A kernel is compiled for each of these objects.

    Attributes:
        start: From the parameters, the initial states and their scales.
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
        function: Callable[[Any, Scalars, jax.Array, Scalars], Evaluation],
        parameters: Any,
        switches: int,
        floors: Sequence[float],
        signed: Sequence[bool],
    ) -> "Equations":
        """Trace `function(parameters, passed, t, y)`. Only the types of `parameters` are used."""
        flag, number = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), float)
        whole = Program(function, parameters, [flag] * switches, number, [number] * len(floors))
        start = whole.part(lambda result: (result.initial, result.scales))
        rates = powers.guarded(whole.part(lambda result: result.rates), signed).with_reciprocals()
        time, *states = rates.inputs[-1 - len(floors) :]
        return cls(
            start=start.with_inputs(whole.inputs[: len(jax.tree.leaves(parameters))]),
            rates=rates.with_products_regrouped(time, states),
            observed=powers.guarded(whole.part(lambda result: result.observed), signed),
            fault=whole.part(lambda result: result.fault),
            floors=tuple(floors),
            signed=tuple(signed),
            steepness=powers.steepness(whole.part(lambda x: (x.rates, x.observed)), len(floors)),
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


class Point(NamedTuple):
    """A moment in a solve: the states' values, as one block, and the side of each kink or jump."""

    t: jax.Array
    y: jax.Array
    sides: jax.Array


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
        """Whether `cross` can change the states."""

    def initial(self) -> jax.Array:
        """The states at time zero."""

    def field(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        """The states' slopes, once the flagged switches have passed."""

    def jump(self, event: Event, y: jax.Array) -> jax.Array:
        """The states just after an event."""

    def cross(self, passed: Scalars, step: tuple[Point, Point], y: jax.Array) -> jax.Array:
        """The states `y` at the end of a step, with the effect of the jumps that it crossed."""

    def lifted(self, function: Callable[["System", jax.Array], jax.Array], y: jax.Array) -> Any:
        """A function of the base and of the values, with a block for each of its derivatives."""

    def observe(self, row: jax.Array, y: jax.Array) -> jax.Array:
        """The observed quantities, in blocks too, from the states at one of the saved times."""

    def weights(self) -> list[jax.Array]:
        """For each block after the first, the relative size of the change that it follows."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """One solve's equations and data. It is a pytree, with a derivative in each of its floats.

    Attributes:
        switch_times: When each switch happens.
        times: When to save, in ascending order. A search for a steady state has none.
    """

    equations: Equations = dataclasses.field(metadata={"static": True})
    parameters: Any
    switch_times: Scalars = ()
    doses: Doses | None = None
    times: Any = None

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
        return as_block(self.equations.start(self.parameters)[0])

    def scales(self) -> jax.Array:
        """Each state's usual size."""
        return jnp.stack(self.equations.start(self.parameters)[1])

    def least_exponents(self) -> Any:
        """The least power that the rates take of each state, up to one."""
        if self.equations.steepness is None:
            return np.ones(len(self.equations.floors))
        before_all = [np.False_] * len(self.switch_times)
        usual = jnp.unstack(self.scales())
        found = self.equations.steepness(self.parameters, before_all, jnp.zeros(()), usual)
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

    def position(self, passed: Scalars, t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The side and the gap of each kink or jump, at the values in the first block."""
        return self.equations.switching.position(self.parameters, passed, t, values_of(y))

    def may_have_crossed(self, start: Point, end: Point) -> jax.Array:
        """Whether there may be a kink or a jump between two points."""
        return differ(start.sides, end.sides) | bool(self.equations.switching.hidden_sources)

    def fault(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        """The equations' own status, at the values in the first block."""
        return self.equations.fault(self.parameters, passed, t, values_of(y))

    def jump(self, event: Event, y: jax.Array) -> jax.Array:
        if self.doses is None:
            return y
        row = event.number - len(self.switch_times)
        given = event.happens & (row >= 0) & (self.doses.states.at(row) == np.arange(y.shape[1]))
        return y + jnp.where(given, self.doses.amounts.at(row), 0.0)

    def cross(self, passed: Scalars, step: tuple[Point, Point], y: jax.Array) -> jax.Array:
        return y

    def lifted(self, function: Callable[["System", jax.Array], jax.Array], y: jax.Array) -> Any:
        return function(self, y)

    def event_time(self, number: jax.Array) -> jax.Array:
        """When an event happens."""
        first_dose = len(self.switch_times)
        time = jnp.zeros(()) if self.doses is None else self.doses.times.at(number - first_dose)
        for position, switch_time in enumerate(self.switch_times):
            time = lax.select(number == position, switch_time, time)
        return time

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

    def weights(self) -> list[jax.Array]:
        return []


def values_of(y: jax.Array) -> Scalars:
    """The first block of some states, as separate numbers."""
    return jnp.unstack(lax.index_in_dim(y, 0, keepdims=False))


def as_block(values: Scalars) -> jax.Array:
    """Separate numbers as the one block of some states."""
    return lax.broadcast(jnp.stack(values), [1])
