"""A model's own steady state, for a model whose starting values have no formula."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache

from bonejax.numerics.autodiff.failure import stop_gradient_if_failed
from bonejax.numerics.integrator.conservation import count_totals
from bonejax.numerics.integrator.steady import find_root, root
from bonejax.numerics.integrator.system import Equations, Evaluation, Scalars, System

# A density can regrow from far below normal, and its relative error then grows with it.
DENSITY_FLOOR = 1e-12
Guess = tuple[tuple[str, float], ...]


def is_built_in(part: Any) -> bool:
    """Such a part conserves no total, which spares compiling the search for one."""
    return type(part).__module__.startswith("bonejax.")


@functools.partial(jax.jit, static_argnums=1)
def settled(model: Any, guess: Guess) -> Scalars:
    """The stable state that the guessed ones relax to without any input, or NaN."""
    leaves, structure = jax.tree.flatten(model)
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    system = System(_equations(structure, types, guess, is_built_in(model)), leaves)
    y, status = find_root(jax.lax.stop_gradient(system), jnp.int32(0))
    y = root(stop_gradient_if_failed(status != 0, system), y)
    return [jnp.where(status == 0, x, jnp.nan) for x in y]


@functools.lru_cache(maxsize=64)
def _equations(structure: Any, types: tuple[Any, ...], guess: Guess, built_in: bool) -> Equations:
    names = [name for name, _ in guess]

    def evaluate(leaves: Any, passed: Scalars, t: jax.Array, y: Scalars) -> Evaluation:
        model, zero = jax.tree.unflatten(structure, leaves), jnp.zeros(())
        values = dict.fromkeys(model.states(), zero) | dict(zip(names, y, strict=True))
        rates = model.equations(zero, values, dict.fromkeys(model.inputs, 0.0)).rates
        start = [jnp.float64(value) for _, value in guess]
        slopes = [jnp.asarray(rates[name], float) for name in names]
        return Evaluation(start, start, slopes, [], jnp.int32(0))

    count = len(names)
    equations = Equations.trace(evaluate, types, 0, [DENSITY_FLOOR] * count, [False] * count)
    totals = 0 if built_in else count_totals(equations.rates, equations.rates.inputs[-count:])
    return dataclasses.replace(equations, totals=totals)


# So that `jax.clear_caches` has the model traced again.
register_backend_cache(_equations, "bonejax's equations for settling")
