"""A scenario as the solvers see it: through time, and under its final inputs."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core import assembly
from bonejax.core.equations import TracedEquations, traced_equations
from bonejax.core.parts import SIGNED_KINDS, replace_unchecked
from bonejax.core.preparation import is_valid, with_cached_steady_state
from bonejax.core.scenario import Scenario
from bonejax.core.settling import DENSITY_FLOOR, is_built_in
from bonejax.numerics.autodiff.failure import stop_gradient_if_failed
from bonejax.numerics.integrator import conservation
from bonejax.numerics.integrator.system import Doses, Equations, Evaluation, Scalars, System
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.trees import every
from bonejax.solve.packing import Packing
from bonejax.status import Status, failing, first_failure

# "Infinity", in days. It is finite so that a product with it keeps its derivative.
FOREVER = 1e12
# Later days still, at no simple ratio, so that neither a drift nor a cycle looks constant.
_LATER = (FOREVER + 0.382, 1.618 * FOREVER + 3.1, 2.718 * FOREVER + 47.77)


def validate(scenario: Scenario) -> tuple[Scenario, jax.Array]:
    """The scenario as the solvers take it, and a status that says if it cannot be solved."""
    result = with_cached_steady_state(scenario)
    status = failing(~is_valid(scenario), Status.INVALID_PARAMETER)
    if result is not scenario:
        status = first_failure(status, failing(~is_valid(result), Status.NO_POSITIVE_STATE))
    return result, status


def time_course_system(
    scenario: Scenario, times: jax.Array, observe: tuple[str, ...], pack: bool
) -> System:
    """A scenario through some ascending times.

    With `pack`, its parameters are one vector. That is quicker to pass, but a derivative would then
    be taken in all of them at once.
    """
    traced = traced_equations(scenario)
    # The events are computed outside the solver, which cannot keep a NaN among them from spoiling
    # the derivative in a parameter that other runs share.
    switches, doses = _events(scenario, traced)
    numbers = [*switches, *([] if doses is None else [doses.times.rows, 0 * doses.amounts.rows])]
    is_broken = ~every(~jnp.any(jnp.isnan(each)) for each in numbers)
    interventions = stop_gradient_if_failed(is_broken, tuple(scenario.interventions.values()))
    switches, doses = _events(
        replace_unchecked(scenario, {"_interventions": interventions}), traced
    )
    leaves = traced.parameters(scenario)
    packing = Packing.of(traced.parameter_types()) if pack else None
    parameters = packing.pack(leaves) if packing else leaves
    equations = _time_course_equations(traced, observe, packing)
    return System(equations, parameters, switches, doses, Table(times, "times"))


def _events(scenario: Scenario, traced: TracedEquations) -> tuple[Scalars, Doses | None]:
    series = list(assembly.doses(scenario))
    if not series:
        return assembly.switches(scenario), None
    names = list(traced.states)
    columns = [
        (days, amounts, jnp.full(len(days), names.index(state))) for state, days, amounts in series
    ]
    if not any(len(dose.days) for dose in series):  # a table needs a row: a dose that never comes
        columns = [(jnp.full(1, jnp.inf), jnp.zeros(1), jnp.full(1, 0))]
    tables = (Table(jnp.concatenate(column), "doses") for column in zip(*columns, strict=True))
    return assembly.switches(scenario), Doses(*tables)


@functools.lru_cache(maxsize=256)
def _time_course_equations(
    traced: TracedEquations, observe: tuple[str, ...], packing: Packing | None
) -> Equations:
    def evaluate(parameters: Any, passed: Scalars, t: jax.Array, y: Scalars) -> Evaluation:
        found = traced.program(packing.unpack(*parameters) if packing else parameters, passed, t, y)
        observed = _chosen(traced, observe, y, found.observed)
        return Evaluation(found.initial, found.scales, found.rates, observed, found.fault)

    types: Any = traced.parameter_types()
    if packing:
        numbers, others = packing.split(types)
        types = jax.ShapeDtypeStruct((len(numbers),), float), others
    return _equations(evaluate, types, traced.switches, traced.states.values())


def steady_state_system(
    scenario: Scenario, observe: tuple[str, ...] = (), extra: Mapping[str, jax.Array] | None = None
) -> System:
    """A scenario under the inputs that it ends with, and any extra ones, without accumulators.

    It starts from health, whatever initial values the scenario has. But if it conserves a total,
    that is set by the initial values and the doses, so it starts from their sum.
    """
    extra = extra or {}
    traced = traced_equations(scenario, tuple(extra))
    passed = [day < jnp.inf for day in assembly.switches(scenario)]
    totals = _Totals()
    if not all(map(is_built_in, assembly.parts(scenario).values())):
        totals = _conserved_totals(traced_equations(scenario))
    dosed = _dosed(scenario, traced) if totals.always else []
    parameters = traced.parameters(scenario), passed, list(extra.values()), dosed
    return System(_steady_state_equations(traced, observe, len(extra), totals), parameters)


class _Totals(NamedTuple):
    """How many totals are conserved: under the final inputs, and all along."""

    in_the_end: int = 0
    always: int = 0


@functools.lru_cache(maxsize=256)
def _conserved_totals(traced: TracedEquations) -> _Totals:
    kept = _steady_states(traced)
    rates = traced.program.part(lambda found: [found.rates[i] for i in kept])
    *flags, time = rates.inputs[len(traced.parameter_types()) : -len(traced.states)]
    states = [rates.inputs[-len(traced.states) :][i] for i in kept]
    final = dict.fromkeys(flags, np.True_) | {time: np.float64(FOREVER)}
    in_the_end = conservation.count_totals(rates, states, final)
    if not in_the_end:
        return _Totals()
    return _Totals(in_the_end, conservation.count_totals(rates, states, dict.fromkeys(final)))


def _dosed(scenario: Scenario, traced: TracedEquations) -> list[jax.Array]:
    """For each state, the sum of its doses."""
    sums = dict.fromkeys(traced.states, jnp.zeros(()))
    for state, days, amounts in assembly.doses(scenario):
        sums[state] += jnp.sum(jnp.where((days >= 0) & (days < jnp.inf), amounts, 0.0))
    return list(sums.values())


def _steady_states(traced: TracedEquations) -> list[int]:
    """The positions of the states that have a steady value."""
    return [i for i, state in enumerate(traced.states.values()) if state.kind != "accumulator"]


def _with_accumulators(traced: TracedEquations, y: Scalars) -> Scalars:
    values: dict[int, Any] = dict(zip(_steady_states(traced), y, strict=True))
    return [values.get(i, np.float64(0)) for i in range(len(traced.states))]


@functools.lru_cache(maxsize=256)
def _steady_state_equations(
    traced: TracedEquations, observe: tuple[str, ...], extra: int, totals: _Totals
) -> Equations:
    states = list(traced.states.values())
    kept = _steady_states(traced)
    rates_only = traced.program.part(lambda found: [found.rates[i] for i in kept])

    def evaluate(arguments: Any, _: Scalars, t: jax.Array, y: Scalars) -> Evaluation:
        parameters, passed, supplied, dosed = arguments
        y = _with_accumulators(traced, y)
        found = traced.program(parameters, passed, np.float64(FOREVER), y, supplied)
        start = list(map(jnp.add, found.initial, dosed)) if dosed else found.healthy
        initial, scales, rates = (
            [each[i] for i in kept] for each in (start, found.scales, found.rates)
        )

        def rates_in_health(day: float) -> jax.Array:
            y = _with_accumulators(traced, initial)
            return jnp.stack(rates_only(parameters, passed, np.float64(day), y, supplied))

        fault = found.fault
        if totals.in_the_end > totals.always:
            fault = first_failure(fault, np.int32(Status.DEPENDS_ON_HISTORY))
        if traced.rates_read_time():
            final = rates_in_health(FOREVER)
            allowed = 1e-9 * (jnp.abs(final) + 1e-3 * jnp.stack(scales))
            changes = jnp.abs(jnp.stack([rates_in_health(day) for day in _LATER]) - final)
            unsettled = failing(jnp.any(changes > allowed), Status.INPUTS_NEVER_SETTLE)
            fault = first_failure(fault, unsettled)
        return Evaluation(
            initial, scales, rates, _chosen(traced, observe, y, found.observed), fault
        )

    flag, number = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), float)
    types = traced.parameter_types(), [flag] * traced.switches, [number] * extra
    dosed = [number] * len(states) if totals.always else []
    equations = _equations(evaluate, (*types, dosed), 0, [states[i] for i in kept])
    return dataclasses.replace(equations, totals=totals.always)


def _chosen(
    traced: TracedEquations, names: tuple[str, ...], y: Scalars, observed: Scalars
) -> Scalars:
    values = dict(zip([*traced.states, *traced.observed], [*y, *observed], strict=True))
    return [values[name] for name in names]


def _equations(evaluate: Any, parameters: Any, switches: int, states: Any) -> Equations:
    floors = [DENSITY_FLOOR if state.kind == "density" else 1.0 for state in states]
    signed = [state.kind in SIGNED_KINDS for state in states]
    return Equations.trace(evaluate, parameters, switches, floors, signed)
