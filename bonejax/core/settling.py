"""A model's own steady state, for a model whose starting values have no formula."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from bonejax.core.terms import DENSITY_FLOOR
from bonejax.numerics.equilibrium import Autonomous, equilibrium, root
from bonejax.numerics.linear import Vector, select
from bonejax.numerics.system import Sizes

Guess = tuple[tuple[str, float], ...]


class _Alone(Autonomous):
    """Some of a model's states, without any input."""

    model: Any
    guess: Guess = eqx.field(static=True)

    def initial(self) -> Vector:
        return tuple(jnp.float64(value) for _, value in self.guess)

    def rates(self, y: Vector) -> Vector:
        names, model, zero = [name for name, _ in self.guess], self.model, jnp.zeros(())
        values = dict.fromkeys(model.states(), zero) | dict(zip(names, y, strict=True))
        rates = model.equations(zero, values, dict.fromkeys(model.inputs, 0.0)).rates
        return tuple(rates[name] for name in names)

    def fault(self, passed: jax.Array, t: jax.Array, y: Vector) -> jax.Array:
        return jnp.int32(0)

    def sizes(self) -> Sizes:
        return Sizes(self.initial(), (DENSITY_FLOOR,) * len(self.guess), (False,) * len(self.guess))


@functools.partial(jax.jit, static_argnums=1)
def settled(model: Any, guess: Guess) -> Vector:
    """The stable state that the guessed ones relax to, or NaN."""
    alone = _Alone(model, guess)
    still = jax.lax.stop_gradient(alone)
    y, status = equilibrium(None, still, jnp.int32(0))
    y = root(select(status == 0, alone, still), y)
    return tuple(jnp.where(status == 0, x, jnp.nan) for x in y)
