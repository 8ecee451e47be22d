"""A prepared scenario as a `System` for the solvers: through time, or under its final inputs.

A system is a set of equations, from `core/solver_equations.py`, with the numbers of one solve.
"""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from bonejax.core.equations import TracedEquations
from bonejax.core.preparation import DoseSeries, PreparedScenario
from bonejax.core.solver_equations import (
    FOREVER,
    ConservedTotals,
    SteadyArguments,
    conserved_totals,
    select_observed,
    solver_equations,
    steady_state_equations,
)
from bonejax.numerics.integrator.system import Doses, Equations, Evaluation, Scalars, System
from bonejax.numerics.kernel.primitive import Table
from bonejax.solve.packing import Packing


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
        observed = select_observed(traced, observe, y, found.observed)
        return Evaluation(found.initial, found.scales, found.rates, observed, found.fault)

    types: PyTree = traced.parameter_types()
    if packing:
        numbers, others = packing.split(types)
        types = (jax.ShapeDtypeStruct((len(numbers),), float), others)
    return solver_equations(evaluation, types, traced.switches, traced.states.values())


def steady_state_system(
    prepared: PreparedScenario,
    observe: tuple[str, ...] = (),
    extra: Mapping[str, jax.Array] | None = None,
) -> System:
    """A scenario under the inputs that it ends with, and any extra ones, without accumulators.

    It starts from health, whatever initial values the scenario has. But if it conserves a total,
    that is set by the initial values and the doses, so it starts from their sum.
    """
    totals = final_totals(prepared)
    extra = extra or {}
    if extra:
        prepared = prepared.with_extra_inputs(tuple(extra))
    events = prepared.events()
    state_count = len(prepared.equations.states)
    arguments = SteadyArguments(
        parameters=prepared.parameters,
        passed=[day < jnp.inf for day in events.switch_days],
        extra=list(extra.values()),
        dosed=_sums_of_doses(events.doses, state_count) if totals.always else [],
    )
    equations = steady_state_equations(prepared.equations, FOREVER, totals, observe, len(extra))
    return System(equations, arguments)


def final_totals(prepared: PreparedScenario) -> ConservedTotals:
    """The totals that a scenario conserves under the inputs that it ends with."""
    if not prepared.may_conserve_totals:
        return ConservedTotals()
    return conserved_totals(prepared.equations, FOREVER, passed=True)


def _sums_of_doses(doses: Sequence[DoseSeries], state_count: int) -> list[jax.Array]:
    """For each state, all that it is given from day 0 on."""
    sums = [jnp.zeros(())] * state_count
    for series in doses:
        is_given = (series.days >= 0) & (series.days < jnp.inf)
        sums[series.state] += jnp.sum(jnp.where(is_given, series.amounts, 0.0))
    return sums
