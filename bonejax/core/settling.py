"""A model's own steady state, for a model whose initial values have no formula.

This is the work behind `Model.settle`. It cannot use `steady_state`, which starts from the very
initial values that are sought. So it hands the solver the bare model, with no input.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from bonejax.numerics.autodiff.failure import stop_gradient_if_failed
from bonejax.numerics.integrator.conservation import count_totals
from bonejax.numerics.integrator.steady import find_root, root
from bonejax.numerics.integrator.system import Equations, Evaluation, Scalars, System
from bonejax.status import Status

# The fraction of its usual size down to which a density's relative error is controlled. A density
# can regrow from far below normal, and whatever relative error it had there regrows with it.
DENSITY_FLOOR = 1e-12

# Each state's name and where to start looking. It is static, so it is a tuple and not a dict.
Guess = tuple[tuple[str, float], ...]


@functools.partial(jax.jit, static_argnums=(1, 2))
def settled_state(model: PyTree, guess: Guess, may_conserve_totals: bool) -> Scalars:
    """The stable state that the guessed ones relax to without any input, or NaN."""
    leaves, structure = jax.tree.flatten(model)
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    system = System(_equations(structure, types, guess, may_conserve_totals), leaves)
    # The search is not differentiated. `root` attaches the derivative to what it found.
    found, status = find_root(jax.lax.stop_gradient(system), jnp.int32(Status.SUCCESS))
    y = root(stop_gradient_if_failed(status != Status.SUCCESS, system), found)
    return [jnp.where(status == Status.SUCCESS, value, jnp.nan) for value in y]


@functools.lru_cache(maxsize=64)
def _equations(
    structure: PyTreeDef,
    types: tuple[jax.ShapeDtypeStruct, ...],
    guess: Guess,
    may_conserve_totals: bool,
) -> Equations:
    """The rates of the guessed states, with every other state and every input at zero."""
    names = [name for name, _ in guess]

    def evaluation(leaves: Scalars, _passed: Scalars, _t: jax.Array, y: Scalars) -> Evaluation:
        model = jax.tree.unflatten(structure, leaves)
        zero = jnp.zeros(())
        states = dict.fromkeys(model.states(), zero) | dict(zip(names, y, strict=True))
        rates = model.equations(zero, states, dict.fromkeys(model.inputs, 0.0)).rates
        start = [jnp.float64(value) for _, value in guess]
        return Evaluation(
            initial=start,
            scales=start,
            rates=[jnp.asarray(rates[name], float) for name in names],
            observed=[],
            fault=jnp.int32(Status.SUCCESS),
        )

    count = len(names)
    equations = Equations.trace(evaluation, types, 0, [DENSITY_FLOOR] * count, [False] * count)
    if not may_conserve_totals:
        return equations
    totals = count_totals(equations.rates, equations.rates.inputs[-count:])
    return dataclasses.replace(equations, totals=totals)


# So that `jax.clear_caches` has the model traced again.
register_backend_cache(_equations, "bonejax's equations for settling")
