"""Steady states."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.core.equations import layout
from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError
from bonejax.numerics.autodiff.failure import nan_if_failed, stop_gradient_if_failed
from bonejax.numerics.integrator.steady import find_root, linearisation, observed_at_root, root
from bonejax.numerics.integrator.system import Scalars
from bonejax.solve.results import SteadyState, accumulates, columns, raise_if_failed
from bonejax.solve.systems import steady_state_system, validate

NO_STEADY_STATE = "No stable positive steady state was found"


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

    >>> rest = bj.steady_state(bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=400)))
    >>> bool(rest["resorption"] > rest["formation"]), rest.eigenvalues.shape
    (True, (3,))
    """
    scenario = as_scenario(scenario)
    plan = layout(scenario)
    asked = columns(plan, observe)
    chosen = tuple(column for column in asked if not column.observable.accumulates)
    if observe is not None and chosen != asked:
        raise accumulates(next(column.label for column in asked if column not in chosen))
    values, status, jacobian = _steady(scenario, tuple(c.observable.name for c in chosen))
    raise_if_failed(NO_STEADY_STATE, scenario, status, jacobian)
    accumulators = tuple(name for name, each in plan.observables.items() if each.accumulates)
    return SteadyState(tuple(values), chosen, (), status, jacobian, accumulators)


@functools.partial(jax.jit, static_argnums=1)
def _steady(scenario: Scenario, names: tuple[str, ...]) -> tuple[Any, ...]:
    solvable, found, status = find_steady_state(scenario)
    system = steady_state_system(solvable, names)
    y = root(system, found)
    results = [*observed_at_root(system, y), linearisation(system, y)]
    *values, jacobian = nan_if_failed(status != 0, results, scenario)
    return values, status, jacobian


def find_steady_state(scenario: Scenario) -> tuple[Scenario, Scalars, jax.Array]:
    """The scenario to differentiate in, its steady states with no derivative, and a status."""
    if set(layout(scenario).kinds.values()) == {"accumulator"}:
        raise InputError(
            "Every state is an accumulator, so there is no steady state. Use simulate."
        )
    scenario, status = validate(scenario)
    found, status = find_root(steady_state_system(jax.lax.stop_gradient(scenario)), status)
    return stop_gradient_if_failed(status != 0, scenario), found, status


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
    raise_if_failed(NO_STEADY_STATE, scenario, status, angle)
    return angle


@jax.jit
def _angle(scenario: Scenario) -> tuple[jax.Array, jax.Array]:
    solvable, found, status = find_steady_state(scenario)

    def turnover(supply: jax.Array) -> Scalars:
        system = steady_state_system(solvable, ("formation", "resorption"), {"PTH": supply})
        return observed_at_root(system, root(system, found))

    _, (formation, resorption) = jax.jvp(turnover, (jnp.zeros(()),), (jnp.ones(()),))
    angle = jnp.degrees(jnp.arctan2(formation, resorption)) - 45
    return nan_if_failed(status != 0, [angle], scenario)[0], status
