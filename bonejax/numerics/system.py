"""What the solvers need to know of a system of equations, and how its derivative is one too."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from bonejax.numerics.linear import Vector, add, largest
from bonejax.numerics.partial import moving_leaves

# One entry for each leaf of a pytree: how it moves, or None if it does not.
Direction = tuple[jax.Array | None, ...]


class Event(NamedTuple):
    """One of a system's events, and which of them all have passed on either side of it."""

    number: jax.Array
    happens: jax.Array  # whether it falls inside the run
    before: jax.Array
    after: jax.Array


class Sizes(NamedTuple):
    """What an error is measured against."""

    scales: Vector  # each state's usual size
    floors: tuple[float, ...]  # the fraction of that below which the error allowed stops falling
    signed: tuple[bool, ...]
    weights: Vector = ()  # for each block of derivatives after the states, its direction's size


class System(eqx.Module):
    """Equations that are smooth between events. Every leaf is a float, and has a derivative."""

    @abc.abstractmethod
    def initial(self) -> Vector:
        """The state at time zero."""

    @abc.abstractmethod
    def events(self) -> jax.Array:
        """The times at which the field or the state jumps, in any order."""

    @abc.abstractmethod
    def field(self, passed: jax.Array, t: jax.Array, y: Vector) -> Vector:
        """The state's slope, once the flagged events have passed."""

    @abc.abstractmethod
    def jump(self, event: Event, y: Vector) -> Vector:
        """The state just after an event."""

    @abc.abstractmethod
    def fault(self, passed: jax.Array, t: jax.Array, y: Vector) -> jax.Array:
        """A status that ends the solve if it is not zero."""

    @abc.abstractmethod
    def sizes(self) -> Sizes:
        """The sizes of the states."""


def crossing(system: System, event: Event, y: Vector) -> Callable[[System, Vector], Vector]:
    """A function whose derivative at `(system, y)` carries a derivative across an event.

    An event that comes a little later leaves the old field in force for that much longer.
    """

    def time(of: System) -> jax.Array:
        return jnp.where(event.happens, jnp.append(of.events(), 0.0)[event.number], 0.0)

    t = time(system)
    before = system.field(event.before, t, y)
    after = system.field(event.after, t, system.jump(event, y))

    def crossed(moved: System, y: Vector) -> Vector:
        delay = time(moved) - t
        return add(moved.jump(event, add(y, before, delay)), after, -delay)

    return crossed


def magnitude(leaf: jax.Array) -> jax.Array:
    """The size that a change in a parameter is compared with."""
    return jnp.where(jnp.isfinite(leaf) & (leaf != 0), jnp.abs(leaf), 1.0)


class Tangent(System):
    """A system's states, followed by their derivative along each of some directions.

    The derivatives are integrated under error control like any other state, so they are accurate
    even where the solution itself is flat. Nesting gives derivatives of any order.
    """

    base: System
    directions: tuple[Direction, ...]

    def initial(self) -> Vector:
        values = self.base.initial()
        return values + self._along(lambda system, _: system.initial(), ())

    def events(self) -> jax.Array:
        return self.base.events()

    def field(self, passed: jax.Array, t: jax.Array, y: Vector) -> Vector:
        slopes = self.base.field(passed, t, self._states(y))
        return slopes + self._along(lambda system, y: system.field(passed, t, y), y)

    def jump(self, event: Event, y: Vector) -> Vector:
        states = self._states(y)
        return self.base.jump(event, states) + self._along(crossing(self.base, event, states), y)

    def fault(self, passed: jax.Array, t: jax.Array, y: Vector) -> jax.Array:
        return self.base.fault(passed, t, self._states(y))

    def sizes(self) -> Sizes:
        sizes = self.base.sizes()
        weights = sizes.weights
        for direction in self.directions:
            pairs = zip(direction, jax.tree.leaves(self.base), strict=True)
            weight = largest(
                jnp.max(jnp.abs(step) / magnitude(leaf), initial=0.0)
                for step, leaf in pairs
                if step is not None
            )
            weights += (weight, *(weight * inner for inner in sizes.weights))
        return sizes._replace(weights=weights)

    def _states(self, y: Vector) -> Vector:
        return y[: len(y) // (1 + len(self.directions))]

    def _along(self, function: Callable[[System, Vector], Vector], y: Vector) -> Vector:
        """The derivative of `function(base, states)` along each direction in turn."""
        states = self._states(y)
        result: Vector = ()
        for block, direction in enumerate(self.directions, start=1):
            leaves, rebuild = moving_leaves(self.base, [step is not None for step in direction])
            steps = [step for step in direction if step is not None]
            result += jax.jvp(
                lambda leaves, y, rebuild=rebuild: function(rebuild(leaves), y),
                (leaves, states),
                (steps, y[block * len(states) : (block + 1) * len(states)]),
            )[1]
        return result
