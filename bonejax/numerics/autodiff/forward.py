"""Forward sensitivities: a system's states, with their derivative along one direction beside them.

For `y' = f(y, p)`, the derivative `s` along a change `dp` obeys `s' = df/dy s + df/dp dp`. Both are
integrated together, with one Jacobian, as in the simultaneous corrector of Maly and Petzold (Applied
Numerical Mathematics 20:57, 1996). The derivative has its own error control, so it is accurate even
where the solution is flat. Several directions are several lanes of a batch, and nesting gives
derivatives of any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.integrator.system import Event, Scalars, Solvable, System
from bonejax.numerics.trees import moving_leaves


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tangent:
    """A system followed by its derivative, which has as many blocks again.

    Attributes:
        direction: A pytree like `inner`, with each leaf's change, or None where it has none.
        weight: The largest of those changes, relative to its leaf.
    """

    inner: Solvable
    direction: Any
    weight: jax.Array

    @classmethod
    def along(cls, inner: Solvable, moves: Sequence[bool], changes: Sequence[Any]) -> "Tangent":
        """Along these changes of the marked leaves."""
        supply = iter(changes)
        leaves = [next(supply) if moving else None for moving in moves]
        direction = jax.tree.unflatten(jax.tree.structure(inner), leaves)
        pairs = zip(*lax.stop_gradient((changes, moving_leaves(inner, moves)[0])), strict=True)
        sizes = [jnp.max(jnp.abs(change) / magnitude(leaf), initial=0.0) for change, leaf in pairs]
        return cls(inner, direction, functools.reduce(lax.max, sizes, jnp.zeros(())))

    @property
    def base(self) -> System:
        return self.inner.base

    def initial(self) -> jax.Array:
        leaves, rebuild = moving_leaves(self.inner, self._moves())
        changes = jax.tree.leaves(self.direction)
        return jnp.concatenate(jax.jvp(lambda x: rebuild(x).initial(), (leaves,), (changes,)))

    def field(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        return self._with_derivative(lambda system, y: system.field(passed, t, y), y)

    def jump(self, event: Event, y: jax.Array) -> jax.Array:
        """An event that comes a little later leaves the old field in force for that much longer.

        So the derivative jumps by the difference of the two fields, times the delay (Galán,
        Feehery and Barton, Applied Numerical Mathematics 31:17, 1999).
        """
        if not events_move(self.direction.base):
            return self._with_derivative(lambda system, y: system.jump(event, y), y)

        def time(system: Solvable) -> jax.Array:
            return jnp.where(event.happens, system.base.event_time(event.number), 0.0)

        t, states = time(self.inner), _first_half(y)
        before = self.inner.field(event.before, t, states)
        after = self.inner.field(event.after, t, self.inner.jump(event, states))

        def delayed(system: Solvable, y: jax.Array) -> jax.Array:
            delay = time(system) - t
            return system.jump(event, y + delay * before) - delay * after

        return self._derivative_beside(self.inner.jump(event, states), delayed, y)

    def observe(self, row: jax.Array, y: jax.Array) -> jax.Array:
        """A saved time that comes a little later sees the states that much further on."""
        if self.direction.base.times.rows is None:
            return self._with_derivative(lambda system, y: system.observe(row, y), y)
        t, states = self.base.times.at(row), _first_half(y)
        slope = self.inner.field(self.base.passed_by(t), t, states)

        def delayed(system: Solvable, y: jax.Array) -> jax.Array:
            return system.observe(row, y + (system.base.times.at(row) - t) * slope)

        return self._derivative_beside(self.inner.observe(row, states), delayed, y)

    def weights(self) -> list[jax.Array]:
        inner = self.inner.weights()
        return [*inner, self.weight, *(self.weight * weight for weight in inner)]

    def _moves(self) -> list[bool]:
        leaves = jax.tree.structure(self.inner).flatten_up_to(self.direction)
        return [leaf is not None for leaf in leaves]

    def _with_derivative(
        self, function: Callable[[Solvable, jax.Array], jax.Array], y: jax.Array
    ) -> jax.Array:
        """`function(inner, states)`, followed by its derivative."""
        leaves, rebuild = moving_leaves(self.inner, self._moves())
        states, derivatives = jnp.split(y, 2)
        tangents = jax.tree.leaves(self.direction), derivatives
        pair = jax.jvp(lambda x, y: function(rebuild(x), y), (leaves, states), tangents)
        return jnp.concatenate(pair)

    def _derivative_beside(
        self, value: jax.Array, function: Callable[[Solvable, jax.Array], jax.Array], y: jax.Array
    ) -> jax.Array:
        """A value, followed by the derivative of a function that equals it but for rounding."""
        return jnp.concatenate([value, self._with_derivative(function, y)[len(value) :]])


def events_move(direction: System) -> bool:
    """Whether a direction changes the time of any event."""
    doses = direction.doses and direction.doses.times
    return bool(jax.tree.leaves((direction.switch_times, doses)))


def magnitude(leaf: jax.Array) -> jax.Array:
    """The size that a change in a parameter is compared with."""
    return jnp.where(jnp.isfinite(leaf) & (leaf != 0), jnp.abs(leaf), 1.0)


def _first_half(y: jax.Array) -> jax.Array:
    return y[: len(y) // 2]
