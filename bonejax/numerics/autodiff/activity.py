"""What a derivative is taken in: the active leaves of a system, and directions of change in them.

A system is a pytree, and any of its floats may be active: parameters, the times of switches, the
times and amounts of doses, and the saved times. Which are is known while tracing, so no code is
made for the others. Forward mode follows a `Direction`. The adjoint has no direction, and needs
only an `ActiveSystem`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.numerics.integrator.system import Solvable, System
from bonejax.numerics.trees import active_leaves


class Direction(NamedTuple):
    """A change in a system.

    Attributes:
        tangents: A pytree like the system, with each leaf's tangent, or None where it has none.
        relative_size: The largest of those tangents, relative to its leaf. Error control uses it
            to tell a small derivative from rounding.
    """

    tangents: PyTree
    relative_size: jax.Array

    @classmethod
    def of(
        cls, system: Solvable, is_active: Sequence[bool], tangents: Sequence[ArrayLike]
    ) -> "Direction":
        """The direction with these tangents, one for each active leaf."""
        leaves, _ = active_leaves(system, is_active)
        pairs = zip(lax.stop_gradient(tangents), lax.stop_gradient(leaves), strict=True)
        sizes = [jnp.max(jnp.abs(each) / magnitude(leaf), initial=0.0) for each, leaf in pairs]
        largest = functools.reduce(lax.max, sizes, jnp.zeros(()))
        return cls(tangents_like(system, is_active, tangents), largest)

    @property
    def moves_events(self) -> bool:
        """Whether the time of any switch or dose has a tangent."""
        return bool(_event_time_leaves(self.tangents.base))

    @property
    def moves_saved_times(self) -> bool:
        """Whether the saved times have a tangent."""
        return self.tangents.base.times.rows is not None

    def jvp(
        self,
        function: Callable[..., jax.Array],
        system: Solvable,
        arguments: Sequence[jax.Array] = (),
        argument_tangents: Sequence[jax.Array] = (),
    ) -> tuple[jax.Array, jax.Array]:
        """`function(system, *arguments)`, and its derivative along this direction."""
        has_tangent = jax.tree.map(lambda _, tangent: tangent is not None, system, self.tangents)
        leaves, rebuild = active_leaves(system, jax.tree.leaves(has_tangent))
        return jax.jvp(
            lambda leaves, *arguments: function(rebuild(leaves), *arguments),
            (leaves, *arguments),
            (jax.tree.leaves(self.tangents), *argument_tangents),
        )


class ActiveSystem:
    """A system, and which of its leaves a gradient is taken in.

    Attributes:
        is_active: A pytree like the system, with a bool for each leaf.
        parameters: The active leaves among the system's parameters.
    """

    def __init__(self, system: System, is_active: Sequence[bool]) -> None:
        self.system = system
        self.is_active: PyTree = jax.tree.unflatten(jax.tree.structure(system), is_active)
        parameter_flags = jax.tree.leaves(self.is_active.parameters)
        self.parameters, self._rebuild = active_leaves(system.parameters, parameter_flags)

    @property
    def moves_events(self) -> bool:
        """Whether the time of any switch or dose is active."""
        return any(_event_time_leaves(self.is_active))

    @property
    def moves_saved_times(self) -> bool:
        """Whether the saved times are active."""
        return self.is_active.times.rows

    def with_parameters(self, parameters: Sequence[jax.Array]) -> System:
        """The system, with these in place of its active parameters."""
        return dataclasses.replace(self.system, parameters=self._rebuild(parameters))


def tangents_like(tree: PyTree, is_active: Sequence[bool], tangents: Sequence[ArrayLike]) -> PyTree:
    """A pytree like this one, with a tangent for each active leaf and None for the others."""
    supply = iter(tangents)
    leaves = [next(supply) if active else None for active in is_active]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def magnitude(leaf: jax.Array) -> jax.Array:
    """The size that a change in a leaf is compared with: its own, or one if it has none."""
    return jnp.where(jnp.isfinite(leaf) & (leaf != 0), jnp.abs(leaf), 1.0)


def _event_time_leaves(like_system: System) -> list[object]:
    dose_times = None if like_system.doses is None else like_system.doses.times
    return jax.tree.leaves((like_system.switch_times, dose_times))
