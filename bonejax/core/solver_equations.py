"""A scenario's traced equations, in the form that the solvers take.

This is where the biology's names end. The solvers know states only by their positions. The
equations at one moment take three forms on the way:

    Terms        by name, from a part's `equations`
    Quantities   by position, from the traced program, with everything that could be observed
    Evaluation   by position, with only the states and observables of this solve

For a steady state the clock is stopped, and the accumulators are left out. `steady_state` stops it
at infinity, and a scenario that starts from its steady state stops it on day 0.

A kernel is compiled for each `Equations` object, so those are cached: scenarios of one structure
that observe the same get the very same object.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from bonejax.core.equations import FLAG, NUMBER, TracedEquations
from bonejax.core.parameters import Scalar
from bonejax.core.parts import SIGNED_KINDS, State
from bonejax.core.settling import DENSITY_FLOOR
from bonejax.numerics.integrator import conservation
from bonejax.numerics.integrator.system import Equations, Evaluation, Scalars
from bonejax.numerics.kernel.program import Program
from bonejax.status import Status, failing, first_failure

# "Infinity", in days. It is finite so that a product with it keeps its derivative.
FOREVER = 1e12
# Later days still, at no simple ratio, so that neither a drift nor a cycle looks constant.
_LATER = (FOREVER + 0.382, 1.618 * FOREVER + 3.1, 2.718 * FOREVER + 47.77)
# A rate is constant if it changes by less than this fraction between those days. That is far above
# rounding, and far below the solver's usual tolerance.
_CONSTANT_RATE = 1e-9
# A rate near zero is compared with this fraction of its state's scale a day instead.
_SLOW_RATE = 1e-3


def select_observed(
    traced: TracedEquations, names: tuple[str, ...], y: Scalars, observed: Scalars
) -> Scalars:
    """The named quantities, from among the states and what the equations observe."""
    values = dict(zip([*traced.states, *traced.observed], [*y, *observed], strict=True))
    return [values[name] for name in names]


def solver_equations(
    evaluation: Callable[[PyTree, Scalars, jax.Array, Scalars], Evaluation],
    parameter_types: PyTree,
    switch_count: int,
    states: Collection[State],
) -> Equations:
    """Equations for the solvers, with each state's kind as the two facts that they need of it."""
    floors = [DENSITY_FLOOR if state.kind == "density" else 1.0 for state in states]
    signed = [state.kind in SIGNED_KINDS for state in states]
    return Equations.trace(evaluation, parameter_types, switch_count, floors, signed)


# With the clock stopped


class SteadyArguments(NamedTuple):
    """The parameters of a steady state's system. It has no events, so their outcome is here.

    Attributes:
        passed: Whether each switch has come by the day on which the clock is stopped.
        extra: What is added to the model's inputs.
        dosed: The sum of each state's doses, if a total is conserved. Otherwise it is empty.
    """

    parameters: Sequence[Scalar]
    passed: Sequence[Scalar]
    extra: Sequence[Scalar]
    dosed: Sequence[Scalar]


class ConservedTotals(NamedTuple):
    """How many sums of the states are constant: once the clock is stopped, and all along."""

    when_stopped: int = 0
    always: int = 0


def _steady_positions(traced: TracedEquations) -> list[int]:
    """The positions of the states that have a steady value."""
    return [i for i, state in enumerate(traced.states.values()) if state.kind != "accumulator"]


def _steady_rates(traced: TracedEquations) -> Program:
    """The rates of those states alone, from the arguments of the whole program."""
    positions = _steady_positions(traced)
    return traced.program.part(lambda found: [found.rates[i] for i in positions])


def _with_accumulators(traced: TracedEquations, y: Scalars) -> list[Scalar]:
    """Every state, from those that have a steady value. No such rate reads an accumulator."""
    values = dict(zip(_steady_positions(traced), y, strict=True))
    return [values.get(i, np.float64(0)) for i in range(len(traced.states))]


@functools.lru_cache(maxsize=256)
def conserved_totals(traced: TracedEquations, day: float, passed: bool) -> ConservedTotals:
    """With the clock stopped on a day by which every switch has passed, or else none has."""
    rates = _steady_rates(traced)
    first_state = len(rates.inputs) - len(traced.states)
    *flags, time = rates.inputs[traced.parameter_count : first_state]
    states = [rates.inputs[first_state + i] for i in _steady_positions(traced)]

    on_that_day = dict.fromkeys(flags, np.bool_(passed)) | {time: np.float64(day)}
    when_stopped = conservation.count_totals(rates, states, on_that_day)
    if not when_stopped:
        return ConservedTotals()
    at_any_moment = dict.fromkeys(on_that_day, None)
    return ConservedTotals(when_stopped, conservation.count_totals(rates, states, at_any_moment))


@functools.lru_cache(maxsize=256)
def steady_state_equations(
    traced: TracedEquations,
    day: float,
    totals: ConservedTotals,
    observe: tuple[str, ...] = (),
    extra_count: int = 0,
) -> Equations:
    """The equations with the clock stopped on a day. Their parameters are `SteadyArguments`."""
    states = list(traced.states.values())
    positions = _steady_positions(traced)

    def evaluation(arguments: SteadyArguments, _: Scalars, t: jax.Array, y: Scalars) -> Evaluation:
        parameters, passed, extra, dosed = arguments
        y = _with_accumulators(traced, y)
        found = traced.program(parameters, passed, np.float64(day), y, extra)
        start = list(map(jnp.add, found.initial, dosed)) if dosed else found.healthy
        initial = [start[i] for i in positions]
        scales = [found.scales[i] for i in positions]

        fault = found.fault
        if totals.when_stopped > totals.always:
            # Such a total moved while an input lasted, and only a run can tell how far.
            fault = first_failure(fault, np.int32(Status.DEPENDS_ON_HISTORY))
        if day == FOREVER and traced.rates_read_time():
            is_changing = _inputs_keep_changing(traced, arguments, initial, scales)
            fault = first_failure(fault, failing(is_changing, Status.INPUTS_NEVER_SETTLE))
        return Evaluation(
            initial=initial,
            scales=scales,
            rates=[found.rates[i] for i in positions],
            observed=select_observed(traced, observe, y, found.observed),
            fault=fault,
        )

    types = SteadyArguments(
        parameters=traced.parameter_types(),
        passed=[FLAG] * traced.switches,
        extra=[NUMBER] * extra_count,
        dosed=[NUMBER] * len(states) if totals.always else [],
    )
    equations = solver_equations(evaluation, types, 0, [states[i] for i in positions])
    return dataclasses.replace(equations, totals=totals.always)


def _inputs_keep_changing(
    traced: TracedEquations, arguments: SteadyArguments, y: Scalars, scales: Scalars
) -> jax.Array:
    """Whether the rates at fixed states still differ between days that are all far off."""
    rates = _steady_rates(traced)
    states = _with_accumulators(traced, y)

    def rates_on(day: float) -> jax.Array:
        t = np.float64(day)
        return jnp.stack(rates(arguments.parameters, arguments.passed, t, states, arguments.extra))

    final = rates_on(FOREVER)
    allowed = _CONSTANT_RATE * (jnp.abs(final) + _SLOW_RATE * jnp.stack(scales))
    changes = jnp.abs(jnp.stack([rates_on(day) for day in _LATER]) - final)
    return jnp.any(changes > allowed)
