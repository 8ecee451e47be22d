"""Forward sensitivities: a system's states, with their derivatives along some directions.

For `y' = f(y, p)`, the derivative `s` along a change `dp` obeys `s' = df/dy s + df/dp dp`. Both are
integrated together with one Jacobian, as in the simultaneous corrector of Maly and Petzold
(Applied Numerical Mathematics 20:57, 1996). The derivative has its own error control, so it is
accurate even where the solution is flat. Nesting gives derivatives of any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.autodiff import saltation
from bonejax.numerics.integrator.system import Event, Point, Scalars, Solvable, System
from bonejax.numerics.trees import moving_leaves

Function = Callable[[Solvable, jax.Array], jax.Array]


class Direction(NamedTuple):
    """A change in a system.

    Attributes:
        changes: A pytree like the system, with each leaf's change, or None where it has none.
        weight: The largest of those changes, relative to its leaf.
    """

    changes: Any
    weight: jax.Array

    @classmethod
    def of(cls, system: Solvable, moves: Sequence[bool], changes: Sequence[Any]) -> "Direction":
        """These changes of the marked leaves."""
        supply = iter(changes)
        leaves = [next(supply) if moving else None for moving in moves]
        pairs = zip(*lax.stop_gradient((changes, moving_leaves(system, moves)[0])), strict=True)
        sizes = [jnp.max(jnp.abs(change) / magnitude(leaf), initial=0.0) for change, leaf in pairs]
        weight = functools.reduce(lax.max, sizes, jnp.zeros(()))
        return cls(jax.tree.unflatten(jax.tree.structure(system), leaves), weight)

    def jvp(
        self, function: Callable[..., jax.Array], system: Solvable, *pair: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """`function(system)` and its derivative. Given states and their change, it takes those."""
        moves = jax.tree.leaves(jax.tree.map(lambda _, x: x is not None, system, self.changes))
        leaves, rebuild = moving_leaves(system, moves)
        primals, tangents = (leaves, *pair[:1]), (jax.tree.leaves(self.changes), *pair[1:])
        return jax.jvp(lambda x, *y: function(rebuild(x), *y), primals, tangents)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tangent:
    """A system, followed by as many blocks again for its derivative along each direction."""

    inner: Solvable
    directions: tuple[Direction, ...]

    @property
    def base(self) -> System:
        return self.inner.base

    @property
    def blocks(self) -> int:
        return self.inner.blocks * (1 + len(self.directions))

    @property
    def order(self) -> int:
        return self.inner.order + 1

    @property
    def feels_crossings(self) -> bool:
        """A first derivative jumps only where the rates do, and a second also where they bend."""
        switching = self.base.equations.switching
        return switching.has_jumps or (self.order > 1 and bool(switching.switches))

    def initial(self) -> jax.Array:
        pairs = [each.jvp(lambda x: x.initial(), self.inner) for each in self.directions]
        return jnp.concatenate([pairs[0][0], *(derivative for _, derivative in pairs)])

    def field(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        return self._with_derivatives(lambda system, y: system.field(passed, t, y), y)

    def jump(self, event: Event, y: jax.Array) -> jax.Array:
        """An event that comes a little later leaves the old field in force for that much longer.

        So the derivative jumps by the difference of the two fields, times the delay (Galán,
        Feehery and Barton, Applied Numerical Mathematics 31:17, 1999).
        """

        def jumped(system: Solvable, y: jax.Array) -> jax.Array:
            return system.jump(event, y)

        def time(system: Solvable) -> jax.Array:
            return jnp.where(event.happens, system.base.event_time(event.number), 0.0)

        if not any(events_move(direction.changes.base) for direction in self.directions):
            return self._with_derivatives(jumped, y)
        t, states = time(self.inner), self._split(y)[0]
        before = self.inner.field(event.before, t, states)
        after = self.inner.field(event.after, t, jumped(self.inner, states))

        def delayed(system: Solvable, y: jax.Array) -> jax.Array:
            delay = time(system) - t
            return jumped(system, y + delay * before) - delay * after

        return self._with_derivatives(jumped, y, delayed)

    def cross(self, passed: Scalars, step: tuple[Point, Point], y: jax.Array) -> jax.Array:
        def add(total: jax.Array, shift: saltation.Shift) -> jax.Array:
            return total + self.lifted(shift, y if self.order == 1 else total)

        crossed = saltation.over_crossings(self.base, passed, step, self.order, add, y)
        return jnp.concatenate([y[:1], crossed[1:]])

    def lifted(self, function: Callable[[System, jax.Array], jax.Array], y: jax.Array) -> Any:
        return self._with_derivatives(lambda system, y: system.lifted(function, y), y)

    def observe(self, row: jax.Array, y: jax.Array) -> jax.Array:
        """A saved time that comes a little later sees the states that much further on."""

        def observed(system: Solvable, y: jax.Array) -> jax.Array:
            return system.observe(row, y)

        if all(direction.changes.base.times.rows is None for direction in self.directions):
            return self._with_derivatives(observed, y)
        t = self.base.times.at(row)
        slope = self.inner.field(self.base.passed_by(t), t, self._split(y)[0])

        def delayed(system: Solvable, y: jax.Array) -> jax.Array:
            return observed(system, y + (system.base.times.at(row) - t) * slope)

        return self._with_derivatives(observed, y, delayed)

    def weights(self) -> list[jax.Array]:
        inner = self.inner.weights()
        weights = list(inner)
        for direction in self.directions:
            weights += [direction.weight, *(direction.weight * weight for weight in inner)]
        return weights

    def _split(self, y: jax.Array) -> list[jax.Array]:
        return jnp.split(y, 1 + len(self.directions))

    def _with_derivatives(
        self, function: Function, y: jax.Array, differentiated: Function | None = None
    ) -> jax.Array:
        """`function(inner, states)`, and then its derivatives, or those of another function."""
        states, *changes = self._split(y)
        pairs = [
            direction.jvp(differentiated or function, self.inner, states, change)
            for direction, change in zip(self.directions, changes, strict=True)
        ]
        value = function(self.inner, states) if differentiated else pairs[0][0]
        return jnp.concatenate([value, *(derivative for _, derivative in pairs)])


def events_move(changes: System) -> bool:
    """Whether any event's time is among some changes."""
    doses = changes.doses and changes.doses.times
    return bool(jax.tree.leaves((changes.switch_times, doses)))


def magnitude(leaf: jax.Array) -> jax.Array:
    """The size that a change in a parameter is compared with."""
    return jnp.where(jnp.isfinite(leaf) & (leaf != 0), jnp.abs(leaf), 1.0)
