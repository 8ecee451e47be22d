"""A scenario's start from its own steady state, which `Scenario.from_steady_state` asks for.

The scenario holds no numbers for it, but only the names of its *history*: the interventions that
the bone has long been under. So the start follows every parameter. It is found as `steady_state`
finds its own, with the derivatives of the implicit function theorem, but:

- Only the model and the history take part, and no dose is given.
- The clock is stopped on day 0, with the switches at or before that day passed.
- The search begins from the parts' own initial values, which also set any conserved total. A value
  that the user has given replaces its state's steady value afterwards.
"""

from collections.abc import Collection, Iterable

import jax
import jax.numpy as jnp

from bonejax.core import assembly
from bonejax.core.arrays import is_traced
from bonejax.core.assembly import Assembly, SteadyStart, owner_of, parts, steady_start_of
from bonejax.core.equations import layout, traceable, traced_equations, with_cached_steady_state
from bonejax.core.parameters import Scalar
from bonejax.core.parts import may_conserve_totals
from bonejax.core.solver_equations import (
    ConservedTotals,
    SteadyArguments,
    conserved_totals,
    steady_state_equations,
)
from bonejax.errors import InputError, SolveError, UnknownName, unknown
from bonejax.numerics.autodiff.failure import nan_if_failed, stop_gradient_if_failed
from bonejax.numerics.integrator.steady import find_root, root
from bonejax.numerics.integrator.system import Scalars, System, as_block, values_of
from bonejax.numerics.trees import every, select
from bonejax.status import Status, failing, first_failure

_DAY_0 = 0.0


# The history


def parse_history(under: object, interventions: Collection[str]) -> SteadyStart:
    """The start under some of these interventions: one name, several, or None for all."""
    if under is None:
        under = interventions
    if isinstance(under, str):
        under = [under]
    names = list(under) if isinstance(under, Iterable) else [under]
    for name in names:
        if not isinstance(name, str):
            raise InputError(
                f'under takes the names of interventions, such as ["pth"], not {name!r:.80}.'
            )
        if name not in interventions:
            raise unknown("intervention", name, interventions)
    # In the scenario's order, so that the same history is always the same structure.
    return SteadyStart(tuple(name for name in interventions if name in names))


def check_history(scenario: Assembly) -> None:
    """Refuse a history that cannot stand without the scenario's other interventions."""
    try:
        layout(assembly.history_alone(scenario))
    except UnknownName as error:
        raise InputError(
            "The steady start is under an intervention that perturbs another, which is left out. "
            f"Name both in from_steady_state(under=[...]). Without it: {error}"
        ) from None


def steady_states(scenario: Assembly) -> list[str]:
    """The states that start from their steady values. The others have a value, given or usual."""
    if steady_start_of(scenario) is None:
        return []
    given = assembly.given_initial_values(scenario)
    return [name for name in _states_of_history(scenario) if name not in given]


def _states_of_history(scenario: Assembly) -> list[str]:
    """The states of the model and the history that have a steady value, in order."""
    owners = parts(assembly.history_alone(scenario))
    kinds = layout(scenario).kinds
    return [name for name in kinds if owner_of(name) in owners and kinds[name] != "accumulator"]


# The values on day 0


def starting_values(scenario: Assembly) -> dict[str, Scalar]:
    """Every state's value on day 0: the one that is given, or else steady, or else usual."""
    return assembly.initial_values(scenario) | require_start(scenario)


def require_start(scenario: Assembly) -> dict[str, jax.Array]:
    """The values of the `steady_states`. A failure raises, or gives NaN if it is traced."""
    if not steady_states(scenario):
        return {}
    values, status = find_start(traceable(scenario), jnp.int32(Status.SUCCESS))
    if any(map(is_traced, (status, *values.values()))) or status == Status.SUCCESS:
        return values
    cause = Status(int(status))
    # This replaces the error of a run that failed for that cause, rather than follows from it.
    raise SolveError(
        f"No steady state was found to start from, under the inputs of day 0: {cause.message}. "
        "To leave interventions out of the start, use from_steady_state(under=[...]) or "
        f"from_health(). This is {scenario!r}.",
        cause,
    ) from None


def find_start(scenario: Assembly, status: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
    """The values of the `steady_states`, and a status. After a failure, here or before, NaN."""
    history = assembly.history_alone(scenario)
    values, status = _steady_on_day_0(history, status)
    by_name = dict(zip(_states_of_history(scenario), values, strict=True))
    return {name: by_name[name] for name in steady_states(scenario)}, status


# Scenarios that share a history, as the arms of a trial do, share this trace and its kernel.
@jax.jit
def _steady_on_day_0(history: Assembly, status: jax.Array) -> tuple[Scalars, jax.Array]:
    history = with_cached_steady_state(history)
    if not any(map(may_conserve_totals, parts(history).values())):
        return _solve(history, ConservedTotals(), status)

    traced = traced_equations(history)
    after_switches = conserved_totals(traced, _DAY_0, passed=True)
    before_switches = conserved_totals(traced, _DAY_0, passed=False)
    if before_switches.when_stopped == before_switches.always:
        return _solve(history, after_switches, status)

    # An intervention would move a total, or a state of its own, but it may not have begun. Until
    # then that is conserved too. Which holds depends on the days, so there is a search for each,
    # and the one that does not apply is told to stop at once.
    is_untouched = every(~flag for flag in _passed_on_day_0(history))
    all_held = ConservedTotals(before_switches.when_stopped, before_switches.when_stopped)
    untouched = _solve(history, all_held, _stop_if(~is_untouched, status))
    touched = _solve(history, after_switches, _stop_if(is_untouched, status))
    return select(is_untouched, untouched, touched)


def _stop_if(condition: jax.Array, status: jax.Array) -> jax.Array:
    return first_failure(status, failing(condition, Status.NOT_COMPUTED))


def _solve(
    history: Assembly, totals: ConservedTotals, status: jax.Array
) -> tuple[Scalars, jax.Array]:
    """Search without derivatives, and then attach those of the root."""
    system = _system(history, totals)
    found, status = find_root(jax.lax.stop_gradient(system), status)
    # An amount that rests at zero may be a rounding error below it, which no initial value may be.
    found = values_of(system.clipped(as_block(found)))
    has_failed = status != Status.SUCCESS
    values = root(stop_gradient_if_failed(has_failed, system), found)
    return nan_if_failed(has_failed, values, history), status


def _system(history: Assembly, totals: ConservedTotals) -> System:
    traced = traced_equations(history)
    no_doses = [jnp.zeros(())] * len(traced.states) if totals.always else []
    arguments = SteadyArguments(
        parameters=traced.parameters(history),
        passed=_passed_on_day_0(history),
        extra=[],
        dosed=no_doses,
    )
    return System(steady_state_equations(traced, _DAY_0, totals), arguments)


def _passed_on_day_0(history: Assembly) -> list[jax.Array]:
    return [day <= _DAY_0 for day in assembly.switches(history)]


def with_past_switches_fixed(
    scenario: Assembly, history: Collection[str], days: Scalars
) -> list[jax.Array]:
    """A scenario's switch days, with no derivative in those that the start has already felt.

    Moving such a switch earlier changes nothing. Moving one from day 0 to any later day takes it
    out of the start, which is a jump. So the derivative is the one from the left, zero.
    """
    owners = [name for name, part in scenario.interventions.items() for _ in part.switches()]
    return [
        select(day <= _DAY_0, jax.lax.stop_gradient(day), day) if owner in history else day
        for owner, day in zip(owners, days, strict=True)
    ]
