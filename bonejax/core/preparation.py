"""Whether all of a scenario's values are allowed: as an array under a trace, or else by raising."""

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core import assembly as equations
from bonejax.core.assembly import parts, qualified
from bonejax.core.equations import layout
from bonejax.core.parameters import check, in_range
from bonejax.core.parts import replace_unchecked, with_derived_rates
from bonejax.core.scenario import INITIAL, Scenario
from bonejax.errors import InputError
from bonejax.numerics.trees import every


@jax.jit  # so that each structure is traced once
def is_valid(scenario: Scenario) -> jax.Array:
    """Whether every value is in its range. This is how traced values are checked."""
    signed = layout(scenario).signed
    starts = (jnp.isfinite(x) & (signed(name) | (x >= 0)) for name, x in scenario._initial.items())
    is_no_gradient = jnp.not_equal(scenario._marker, 0)
    return every([*map(in_range, parts(scenario).values()), *starts, is_no_gradient])


def check_values(scenario: Scenario) -> None:
    """Raise for the first value that is out of its range, before or after a perturbation."""
    scenario.replace({INITIAL + name: value for name, value in scenario._initial.items()})
    for owner, part in parts(scenario).items():
        check(part, None, qualified(owner, ""))
    days = np.array(equations.switches(scenario))
    for day in np.unique(np.maximum(days[np.isfinite(days)], 0)):
        current, changed = equations.perturbed(scenario, days <= day)
        for owner, fields in changed.items():
            try:
                check(current[owner], fields, qualified(owner, ""))
            except InputError as error:
                raise InputError(f"As perturbed from day {day:g}, {error}") from None


def with_cached_steady_state(scenario: Scenario) -> Scenario:
    """The scenario with any costly derived values filled in, so that they are found only once."""
    if not layout(scenario).settles:
        return scenario
    return replace_unchecked(scenario, {"model": with_derived_rates(scenario.model)})
