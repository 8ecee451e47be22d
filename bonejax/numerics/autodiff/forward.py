"""Forward sensitivities: a system's states, with their derivatives along some directions.

For `y' = f(y, p)`, the derivative `s` along a tangent `dp` obeys `s' = df/dy s + df/dp dp`. Both
are integrated together with one Jacobian, as in the simultaneous corrector of Maly and Petzold
(Applied Numerical Mathematics 20:57, 1996). The derivative has its own error control, so it is
accurate even where the solution is flat.

A `SensitivitySystem` is itself something that the solver can solve, so wrapping one in another
gives derivatives of any order.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from bonejax.numerics.autodiff import saltation
from bonejax.numerics.autodiff.activity import Direction
from bonejax.numerics.integrator.system import (
    BlockFunction,
    Event,
    Scalars,
    Solvable,
    StepEnds,
    System,
)

# From the inner system and its states, an array with as many blocks.
_InnerFunction = Callable[[Solvable, jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SensitivitySystem:
    """A system, followed by as many blocks again for its derivative along each direction.

    It is a `Solvable`, which says what each method is for.
    """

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
        """A first derivative jumps only where the rates do, and a second also at their kinks."""
        switching = self.base.equations.switching
        return switching.has_jumps or (self.order > 1 and bool(switching.thresholds))

    def initial(self) -> jax.Array:
        pairs = [each.jvp(lambda inner: inner.initial(), self.inner) for each in self.directions]
        values, derivatives = zip(*pairs, strict=True)
        return jnp.concatenate([values[0], *derivatives])

    def field(self, passed: Scalars, t: jax.Array, y: jax.Array) -> jax.Array:
        return self._differentiate(lambda inner, y: inner.field(passed, t, y), y)

    def apply_event(self, event: Event, y: jax.Array) -> jax.Array:
        """An event that comes a little later leaves the old field in force for that much longer.

        So the derivative jumps by the difference of the two fields, times the delay (Galán,
        Feehery and Barton, Applied Numerical Mathematics 31:17, 1999).
        """

        def on_time(inner: Solvable, y: jax.Array) -> jax.Array:
            return inner.apply_event(event, y)

        def event_time(inner: Solvable) -> jax.Array:
            return jnp.where(event.happens, inner.base.event_time(event.number), 0.0)

        if not any(direction.moves_events for direction in self.directions):
            return self._differentiate(on_time, y)
        t = event_time(self.inner)
        states, *_ = self._split(y)
        slope_before = self.inner.field(event.before, t, states)
        slope_after = self.inner.field(event.after, t, on_time(self.inner, states))

        def delayed(inner: Solvable, y: jax.Array) -> jax.Array:
            delay = event_time(inner) - t  # zero, with the derivative of the event's time
            return on_time(inner, y + delay * slope_before) - delay * slope_after

        return self._differentiate(on_time, y, surrogate=delayed)

    def apply_crossings(self, passed: Scalars, step: StepEnds, y: jax.Array) -> jax.Array:
        def add_shift(total: jax.Array, shift: saltation.Shift) -> jax.Array:
            # To first order, every crossing in a step acts on the same derivative: see `saltation`.
            return total + self.with_derivatives(shift, y if self.order == 1 else total)

        crossed = saltation.fold_crossings(self.base, passed, step, self.order, add_shift, y)
        # The values never jump, and must not become NaN where a derivative does.
        return jnp.concatenate([y[:1], crossed[1:]])

    def with_derivatives(self, function: BlockFunction, y: jax.Array) -> jax.Array:
        return self._differentiate(lambda inner, y: inner.with_derivatives(function, y), y)

    def observe(self, row: jax.Array, y: jax.Array) -> jax.Array:
        """A saved time that comes a little later sees the states that much further on."""

        def on_time(inner: Solvable, y: jax.Array) -> jax.Array:
            return inner.observe(row, y)

        if not any(direction.moves_saved_times for direction in self.directions):
            return self._differentiate(on_time, y)
        t = self.base.times.at(row)
        states, *_ = self._split(y)
        slope = self.inner.field(self.base.passed_by(t), t, states)

        def delayed(inner: Solvable, y: jax.Array) -> jax.Array:
            delay = inner.base.times.at(row) - t
            return on_time(inner, y + delay * slope)

        return self._differentiate(on_time, y, surrogate=delayed)

    def tangent_sizes(self) -> list[jax.Array]:
        inner_sizes = self.inner.tangent_sizes()
        sizes = list(inner_sizes)
        for direction in self.directions:
            sizes.append(direction.relative_size)
            sizes.extend(direction.relative_size * size for size in inner_sizes)
        return sizes

    def _split(self, y: jax.Array) -> list[jax.Array]:
        """The inner system's states, and then their derivative along each direction."""
        return jnp.split(y, 1 + len(self.directions))

    def _differentiate(
        self, function: _InnerFunction, y: jax.Array, surrogate: _InnerFunction | None = None
    ) -> jax.Array:
        """`function(inner, states)`, followed by its derivative along each direction.

        With a `surrogate`, the derivatives are taken of that instead.
        """
        states, *state_tangents = self._split(y)
        pairs = [
            direction.jvp(surrogate or function, self.inner, [states], [tangent])
            for direction, tangent in zip(self.directions, state_tangents, strict=True)
        ]
        values, derivatives = zip(*pairs, strict=True)
        value = function(self.inner, states) if surrogate else values[0]
        return jnp.concatenate([value, *derivatives])
