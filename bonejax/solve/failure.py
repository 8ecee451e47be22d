"""What a failed solve does: it raises if it can, and otherwise is NaN in its own lane only."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.core import assembly
from bonejax.core.arrays import is_traced
from bonejax.core.scenario import Scenario
from bonejax.core.validity import check_values
from bonejax.errors import SolveError
from bonejax.numerics.linear import select
from bonejax.numerics.partial import split_tangents
from bonejax.numerics.transposable import Arrays, linear_map
from bonejax.status import Status


def raise_if_failed(what: str, scenario: Scenario, status: jax.Array, value: jax.Array) -> None:
    """Raise for a failure, unless the result belongs to a JAX transformation."""
    if is_traced(status) or is_traced(value) or not (code := int(np.asarray(status))):
        return
    cause = Status(code)
    if cause is Status.INVALID_PARAMETER:
        check_values(scenario)
    detail = _sinks(scenario) if cause is Status.NEGATIVE_LIGAND else ""
    raise SolveError(f"{what}: {cause.message}{detail}. This is {scenario!r}.", cause)


def _sinks(scenario: Scenario) -> str:
    days, y = np.array(assembly.switches(scenario)), assembly.initial_values(scenario)
    strongest: dict[str, float] = {}
    for day in np.unique(np.append(days[np.isfinite(days)], 0).clip(0)):
        for name, rate in assembly.evaluate(scenario, days <= day, day, y).inputs.items():
            strongest[name] = min(strongest.get(name, 0.0), float(rate))
    sinks = [f"{name} is supplied at {rate:g}" for name, rate in strongest.items() if rate < 0]
    return f" ({', '.join(sinks)})" if sinks else ""


def shielded(failed: jax.Array, tree: Any) -> Any:
    """The same values, but a failed lane sends no derivative back through them."""
    return select(failed, lax.stop_gradient(tree), tree)


@jax.custom_jvp
def blanked(failed: jax.Array, values: Sequence[jax.Array], sources: Any) -> Sequence[jax.Array]:
    """NaN in a failed lane, and so is any derivative in `sources` that uses that lane.

    A gradient that gives the lane no weight is untouched, which plain arithmetic cannot do.
    """
    return [jnp.where(failed, jnp.nan, value) for value in values]


@functools.partial(blanked.defjvp, symbolic_zeros=True)
def _blanked_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    failed, values, _ = primals
    moves, changes = split_tangents(tangents[1])
    steps = split_tangents(tangents[2])[1]
    shapes = [[jnp.shape(x) for x in arrays] for arrays in (values, steps)]

    def forward(fixed: Arrays, _: Arrays) -> Arrays:
        return [jnp.full(shape, jnp.where(fixed[0], jnp.nan, 0.0)) for shape in shapes[0]]

    def backward(fixed: Arrays, weights: Arrays) -> Arrays:
        used = functools.reduce(jnp.logical_or, (jnp.any(weight != 0) for weight in weights))
        return [jnp.full(shape, jnp.where(fixed[0] & used, jnp.nan, 0.0)) for shape in shapes[1]]

    alarms, supply = linear_map(forward, backward, [failed], steps, values), iter(changes)
    return blanked(*primals), [
        alarm + jnp.where(failed, 0.0, next(supply)) if moving else alarm
        for alarm, moving in zip(alarms, moves, strict=True)
    ]
