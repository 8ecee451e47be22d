"""Steady states."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.core.layout import layout
from bonejax.core.model import Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError
from bonejax.numerics.equilibrium import equilibrium, linearisation, root
from bonejax.numerics.linear import Vector, every
from bonejax.solve.dynamics import FOREVER, Rest, ready
from bonejax.solve.failure import blanked, raise_if_failed, shielded
from bonejax.solve.results import SteadyState, accumulates, columns
from bonejax.solve.settings import Method, solver_for
from bonejax.status import Status, failing, first_failure

NO_STEADY_STATE = "No stable positive steady state was found"


def steady_state(
    scenario: Scenario | Model, *, observe: str | Sequence[str] | None = None
) -> SteadyState:
    """The state that health relaxes to, under the inputs that the scenario ends with.

    It ignores a run's history: initial values, doses, and whatever has stopped. Derivatives come
    from the implicit function theorem, in either mode and to any order.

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
    solvable, found, status = find_rest(scenario)
    rest = Rest(solvable, {})
    y = root(rest, found)
    observed = rest.terms(y).observed
    results = [*(observed[name] for name in names), linearisation(rest, y)]
    *values, jacobian = blanked(status != 0, results, scenario)
    return values, status, jacobian


def find_rest(scenario: Scenario) -> tuple[Scenario, Vector, jax.Array]:
    """The scenario to differentiate in, its states at rest with no derivative, and a status."""
    scenario, status = ready(scenario)
    rest = Rest(jax.lax.stop_gradient(scenario), {})
    y, scales = rest.initial(), rest.sizes().scales
    if not y:
        raise InputError(
            "Every state is an accumulator, so there is no steady state. Use simulate."
        )
    # Late days at no simple ratio, so that neither a drift nor a cycle looks constant.
    later = [rest.rates(y, FOREVER * a + b) for a, b in ((1, 0.382), (1.618, 3.1), (2.718, 47.77))]
    moving = (
        jnp.abs(a - b) > 1e-9 * (jnp.abs(a) + 1e-3 * scale)
        for rates in later
        for a, b, scale in zip(rest.rates(y), rates, scales, strict=True)
    )
    status = first_failure(
        status,
        rest.fault(jnp.zeros(0, bool), jnp.zeros(()), y),
        failing(~every(~flag for flag in moving), Status.INPUTS_NEVER_SETTLE),
    )
    found, status = equilibrium(solver_for(Method(), len(y), 5000), rest, status)
    return shielded(status != 0, scenario), found, status
