"""A prepared scenario as a `System` for the solvers: through time, or under its final inputs.

This is where the biology's names end. A `System` knows states only by their positions. The
equations at one moment take three forms on the way:

    Terms        by name, from a part's `equations`
    Quantities   by position, from the traced program, with everything that could be observed
    Evaluation   by position, with only the states and observables of this solve

A kernel is compiled for each `Equations` object, so those are cached here: scenarios of one
structure that observe the same get the very same object.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from bonejax.core.equations import FLAG, NUMBER, TracedEquations
from bonejax.core.parameters import Scalar
from bonejax.core.parts import SIGNED_KINDS, State
from bonejax.core.preparation import DoseSeries, PreparedScenario
from bonejax.core.settling import DENSITY_FLOOR
from bonejax.numerics.integrator import conservation
from bonejax.numerics.integrator.system import Doses, Equations, Evaluation, Scalars, System
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program
from bonejax.solve.packing import Packing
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


def time_course_system(
    prepared: PreparedScenario, times: jax.Array, observe: tuple[str, ...], pack: bool
) -> System:
    """A scenario through some ascending times.

    With `pack`, its parameters are one vector. That is quicker to pass, but a derivative would then
    be taken in all of them at once.
    """
    traced = prepared.equations
    packing = Packing.of(traced.parameter_types()) if pack else None
    events = prepared.guarded_events()
    return System(
        equations=_time_course_equations(traced, observe, packing),
        parameters=packing.pack(prepared.parameters) if packing else prepared.parameters,
        switch_times=events.switch_days,
        doses=_dose_tables(events.doses),
        times=Table(times, "times"),
    )


def _dose_tables(doses: Sequence[DoseSeries]) -> Doses | None:
    """Every series in one table, whose length a kernel need not know."""
    if not doses:
        return None
    if not any(len(series.days) for series in doses):
        # A table needs a row, so it gets a dose that never comes.
        doses = [DoseSeries(state=0, days=jnp.full(1, jnp.inf), amounts=jnp.zeros(1))]

    def column(pieces: list[jax.Array]) -> Table:
        return Table(jnp.concatenate(pieces), "doses")

    return Doses(
        times=column([series.days for series in doses]),
        amounts=column([series.amounts for series in doses]),
        states=column([jnp.full(len(series.days), series.state) for series in doses]),
    )


@functools.lru_cache(maxsize=256)
def _time_course_equations(
    traced: TracedEquations, observe: tuple[str, ...], packing: Packing | None
) -> Equations:
    def evaluation(parameters: PyTree, passed: Scalars, t: jax.Array, y: Scalars) -> Evaluation:
        if packing:
            parameters = packing.unpack(*parameters)
        found = traced.program(parameters, passed, t, y)
        observed = _select_observed(traced, observe, y, found.observed)
        return Evaluation(found.initial, found.scales, found.rates, observed, found.fault)

    types: PyTree = traced.parameter_types()
    if packing:
        numbers, others = packing.split(types)
        types = (jax.ShapeDtypeStruct((len(numbers),), float), others)
    return _solver_equations(evaluation, types, traced.switches, traced.states.values())


class _SteadyArguments(NamedTuple):
    """The parameters of a steady state's system. It has no events, so their outcome is here.

    Attributes:
        passed: Whether each switch ever comes.
        extra: What is added to the model's inputs.
        dosed: The sum of each state's doses, if a total is conserved. Otherwise it is empty.
    """

    parameters: Sequence[Scalar]
    passed: Sequence[Scalar]
    extra: Sequence[Scalar]
    dosed: Sequence[Scalar]


class _ConservedTotals(NamedTuple):
    """How many sums of the states are constant: under the final inputs, and all along."""

    in_the_end: int = 0
    always: int = 0


def steady_state_system(
    prepared: PreparedScenario,
    observe: tuple[str, ...] = (),
    extra: Mapping[str, jax.Array] | None = None,
) -> System:
    """A scenario under the inputs that it ends with, and any extra ones, without accumulators.

    It starts from health, whatever initial values the scenario has. But if it conserves a total,
    that is set by the initial values and the doses, so it starts from their sum.
    """
    totals = _ConservedTotals()
    if prepared.may_conserve_totals:
        totals = _conserved_totals(prepared.equations)
    extra = extra or {}
    if extra:
        prepared = prepared.with_extra_inputs(tuple(extra))
    events = prepared.events()
    state_count = len(prepared.equations.states)
    arguments = _SteadyArguments(
        parameters=prepared.parameters,
        passed=[day < jnp.inf for day in events.switch_days],
        extra=list(extra.values()),
        dosed=_sums_of_doses(events.doses, state_count) if totals.always else [],
    )
    equations = _steady_state_equations(prepared.equations, observe, len(extra), totals)
    return System(equations, arguments)


def _sums_of_doses(doses: Sequence[DoseSeries], state_count: int) -> list[jax.Array]:
    """For each state, all that it is given from day 0 on."""
    sums = [jnp.zeros(())] * state_count
    for series in doses:
        is_given = (series.days >= 0) & (series.days < jnp.inf)
        sums[series.state] += jnp.sum(jnp.where(is_given, series.amounts, 0.0))
    return sums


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
def _conserved_totals(traced: TracedEquations) -> _ConservedTotals:
    rates = _steady_rates(traced)
    first_state = len(rates.inputs) - len(traced.states)
    *flags, time = rates.inputs[traced.parameter_count : first_state]
    states = [rates.inputs[first_state + i] for i in _steady_positions(traced)]

    at_the_end = dict.fromkeys(flags, np.True_) | {time: np.float64(FOREVER)}
    in_the_end = conservation.count_totals(rates, states, at_the_end)
    if not in_the_end:
        return _ConservedTotals()
    at_any_moment = dict.fromkeys(at_the_end, None)
    return _ConservedTotals(in_the_end, conservation.count_totals(rates, states, at_any_moment))


@functools.lru_cache(maxsize=256)
def _steady_state_equations(
    traced: TracedEquations, observe: tuple[str, ...], extra_count: int, totals: _ConservedTotals
) -> Equations:
    states = list(traced.states.values())
    positions = _steady_positions(traced)

    def evaluation(arguments: _SteadyArguments, _: Scalars, t: jax.Array, y: Scalars) -> Evaluation:
        parameters, passed, extra, dosed = arguments
        y = _with_accumulators(traced, y)
        found = traced.program(parameters, passed, np.float64(FOREVER), y, extra)
        start = list(map(jnp.add, found.initial, dosed)) if dosed else found.healthy
        initial = [start[i] for i in positions]
        scales = [found.scales[i] for i in positions]

        fault = found.fault
        if totals.in_the_end > totals.always:
            # Such a total moved while an input lasted, and only a run can tell how far.
            fault = first_failure(fault, np.int32(Status.DEPENDS_ON_HISTORY))
        if traced.rates_read_time():
            is_changing = _inputs_keep_changing(traced, arguments, initial, scales)
            fault = first_failure(fault, failing(is_changing, Status.INPUTS_NEVER_SETTLE))
        return Evaluation(
            initial=initial,
            scales=scales,
            rates=[found.rates[i] for i in positions],
            observed=_select_observed(traced, observe, y, found.observed),
            fault=fault,
        )

    types = _SteadyArguments(
        parameters=traced.parameter_types(),
        passed=[FLAG] * traced.switches,
        extra=[NUMBER] * extra_count,
        dosed=[NUMBER] * len(states) if totals.always else [],
    )
    equations = _solver_equations(evaluation, types, 0, [states[i] for i in positions])
    return dataclasses.replace(equations, totals=totals.always)


def _inputs_keep_changing(
    traced: TracedEquations, arguments: _SteadyArguments, y: Scalars, scales: Scalars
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


def _select_observed(
    traced: TracedEquations, names: tuple[str, ...], y: Scalars, observed: Scalars
) -> Scalars:
    """The named quantities, from among the states and what the equations observe."""
    values = dict(zip([*traced.states, *traced.observed], [*y, *observed], strict=True))
    return [values[name] for name in names]


def _solver_equations(
    evaluation: Callable[[PyTree, Scalars, jax.Array, Scalars], Evaluation],
    parameter_types: PyTree,
    switch_count: int,
    states: Collection[State],
) -> Equations:
    """Equations for the solvers, with each state's kind as the two facts that they need of it."""
    floors = [DENSITY_FLOOR if state.kind == "density" else 1.0 for state in states]
    signed = [state.kind in SIGNED_KINDS for state in states]
    return Equations.trace(evaluation, parameter_types, switch_count, floors, signed)
