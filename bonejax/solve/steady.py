"""Steady states, and the PTH angle, which is the direction in which one moves.

Both take two stages. A search finds the state, and is not differentiated. `root` then gives it the
derivative that the implicit function theorem requires, whatever path the search took.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bonejax.core.assembly import steady_start_of, with_steady_start
from bonejax.core.equations import layout
from bonejax.core.parts import Model
from bonejax.core.preparation import PreparedScenario, prepare
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError
from bonejax.numerics.autodiff.failure import nan_if_failed, stop_gradient_if_failed
from bonejax.numerics.integrator.steady import find_root, linearisation, observed_at_root, root
from bonejax.numerics.integrator.system import Scalars
from bonejax.solve.results import SteadyState, accumulates, columns, raise_if_failed, with_scenario
from bonejax.solve.systems import final_totals, steady_state_system
from bonejax.status import Status

# The direction, in degrees, in which formation and resorption rise equally.
_BALANCED = 45
_NO_STEADY_STATE = "No stable positive steady state was found"


def steady_state(
    scenario: Scenario | Model, *, observe: str | Sequence[str] | None = None
) -> SteadyState:
    """The state that health relaxes to, under the inputs that the scenario ends with.

    It ignores a run's history: initial values, doses, and whatever has stopped. Only a total that
    the equations conserve is set by the initial values and the doses. Derivatives come from the
    implicit function theorem, in either mode and to any order.

    Args:
        scenario: A scenario, or a bare model.
        observe: The observables to keep. By default, all but the accumulators.

    Raises:
        SolveError: Where there is no stable positive state, or the inputs never settle. Under
            a JAX transformation, the result is NaN instead.

    >>> state = bj.steady_state(bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=400)))
    >>> bool(state["resorption"] > state["formation"]), state.eigenvalues.shape
    (True, (3,))
    """
    scenario = as_scenario(scenario)
    scenario_layout = layout(scenario)
    asked = columns(scenario_layout, observe)
    chosen = tuple(column for column in asked if not column.observable.accumulates)
    if observe is not None and chosen != asked:
        raise accumulates(next(column.label for column in asked if column not in chosen))

    names = tuple(column.observable.name for column in chosen)
    values, status, jacobian = _steady_state(scenario, names)
    raise_if_failed(_NO_STEADY_STATE, scenario, status, jacobian)
    observables = scenario_layout.observables.values()
    accumulators = tuple(each.name for each in observables if each.accumulates)
    state = SteadyState(tuple(values), chosen, (), status, jacobian, accumulators)
    return with_scenario(state, scenario)


@functools.partial(jax.jit, static_argnums=1)
def _steady_state(
    scenario: Scenario, names: tuple[str, ...]
) -> tuple[Scalars, jax.Array, jax.Array]:
    """The named observables, the status and the Jacobian."""
    search = _search(scenario)
    system = steady_state_system(search.prepared, names)
    y = root(system, search.states)
    results = [*observed_at_root(system, y), linearisation(system, y)]
    *values, jacobian = nan_if_failed(search.status != Status.SUCCESS, results, scenario)
    return values, search.status, jacobian


class _Search(NamedTuple):
    """What the search for a steady state found.

    Attributes:
        prepared: The scenario to differentiate in. It passes no derivative back after a failure.
        states: Their steady values, with no derivative yet.
    """

    prepared: PreparedScenario
    states: Scalars
    status: jax.Array


def _search(scenario: Scenario) -> _Search:
    if set(layout(scenario).kinds.values()) == {"accumulator"}:
        raise InputError(
            "Every state is an accumulator, so there is no steady state. Use simulate."
        )
    # Where the scenario starts matters only to a total that it conserves.
    prepared, status = prepare(with_steady_start(scenario, None))
    if steady_start_of(scenario) and final_totals(prepared).always:
        prepared, status = prepare(scenario)
    states, status = find_root(steady_state_system(jax.lax.stop_gradient(prepared)), status)
    return _Search(stop_gradient_if_failed(status != Status.SUCCESS, prepared), states, status)


def pth_angle(scenario: Scenario | Model) -> jax.Array:
    """The direction in which a little more PTH moves the steady state, in degrees.

        atan2(d formation / d PTH supply, d resorption / d PTH supply) - 45°

    Negative is catabolic: resorption rises more than formation. It fails where `steady_state` does.

    >>> round(float(bj.pth_angle(bj.Buenzli2012())), 3)
    -3.091
    """
    scenario = as_scenario(scenario)
    missing = {"formation", "resorption"} - set(layout(scenario).observables)
    if missing or "PTH" not in scenario.model.inputs:
        raise InputError(
            f"{type(scenario.model).__name__} has no PTH angle. That needs an input named PTH, "
            "and observables named formation and resorption."
        )
    angle, status = _angle(scenario)
    raise_if_failed(_NO_STEADY_STATE, scenario, status, angle)
    return angle


@jax.jit
def _angle(scenario: Scenario) -> tuple[jax.Array, jax.Array]:
    search = _search(scenario)

    def turnover(supply: jax.Array) -> Scalars:
        system = steady_state_system(search.prepared, ("formation", "resorption"), {"PTH": supply})
        return observed_at_root(system, root(system, search.states))

    # The derivatives in the supply of PTH, where that is zero.
    _, (formation, resorption) = jax.jvp(turnover, (jnp.zeros(()),), (jnp.ones(()),))
    angle = jnp.degrees(jnp.arctan2(formation, resorption)) - _BALANCED
    (angle,) = nan_if_failed(search.status != Status.SUCCESS, [angle], scenario)
    return angle, search.status
