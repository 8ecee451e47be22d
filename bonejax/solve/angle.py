"""The PTH-response angle."""

import jax
import jax.numpy as jnp

from bonejax.core.layout import layout
from bonejax.core.model import Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError
from bonejax.numerics.autodiff.failure import nan_if_failed
from bonejax.numerics.integrator.steady import observed_at_root, root
from bonejax.numerics.integrator.system import Scalars
from bonejax.solve.dynamics import steady_state_system
from bonejax.solve.failure import raise_if_failed
from bonejax.solve.steady import NO_STEADY_STATE, find_steady_state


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
