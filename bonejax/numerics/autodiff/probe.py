"""The probe: forward sensitivities that the adjoint's replay carries only for their error control.

Where a solution is flat its own steps grow huge, and would suit no derivative. So the replay
carries one derivative, in a random direction that changes every active parameter and every state.
Such a direction is all but sure to excite each mode that the gradient depends on.

Beside that, a faint pulse would go unnoticed, and so would one whose height is zero. So equations
that can hold a pulse get a second derivative, which favours the parameters that seem to do nothing.

The random numbers are drawn while tracing, from a fixed seed, so a gradient is reproducible.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.numerics.autodiff.activity import ActiveSystem, Direction, magnitude, tangents_like
from bonejax.numerics.autodiff.forward import SensitivitySystem
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.system import Scalars

# The first direction starts each segment with a change of up to this share of each state's size.
_STATE_CHANGE = 0.1
# In the second, no parameter changes a rate by more than about this share of its state's scale in a
# day, at either end of the segment.
_FAINT = 1e-6
# A random tangent is at least this share of its greatest size, so that no leaf is left out.
_LEAST_SHARE = 0.5


class Checkpoint(NamedTuple):
    """The time and the states at one end of a segment."""

    t: jax.Array
    y: jax.Array


class _Probe(SensitivitySystem):
    """Its derivatives only choose the steps, so they need not jump where true ones would."""

    @property
    def feels_crossings(self) -> bool:
        return False


def with_probe(
    active: ActiveSystem, passed: Scalars, start: Checkpoint, end: Checkpoint
) -> tuple[SensitivitySystem, jax.Array]:
    """The system with the probe for one segment, and its states at the start."""
    system = active.system
    random = np.random.default_rng(0)
    parameter_sizes = [magnitude(parameter) for parameter in active.parameters]
    state_sizes = system.scales() + jnp.abs(start.y)

    state_tangent = _random_tangent(random, _STATE_CHANGE * state_sizes)
    directions = [_random_direction(random, active, parameter_sizes)]
    blocks = [start.y, jnp.where(_stays_zero(active, start.y), 0.0, state_tangent)]

    if active.parameters and system.equations.vigilance is not Vigilance.NONE:
        # One random sum of the rates gives each parameter's effect on them, in a single gradient.
        weights = _random_tangent(random, 1 / state_sizes)

        def weighted_rates(parameters: list[jax.Array], at: Checkpoint) -> jax.Array:
            return jnp.sum(weights * active.with_parameters(parameters).field(passed, at.t, at.y))

        effects_at = jax.jit(jax.grad(weighted_rates))  # `jit` only spares tracing it twice
        at_start = effects_at(active.parameters, start)
        at_end = effects_at(active.parameters, end)
        # A parameter with no effect at either end keeps its full size, so what it does in between
        # stands out from the others.
        faint_sizes = [
            jnp.fmin(size, _FAINT / jnp.maximum(jnp.abs(first), jnp.abs(last)))
            for size, first, last in zip(parameter_sizes, at_start, at_end, strict=True)
        ]
        directions.append(_random_direction(random, active, faint_sizes))
        blocks.append(jnp.zeros_like(start.y))
    return _Probe(system, tuple(directions)), jnp.concatenate(blocks)


def _random_tangent(random: np.random.Generator, size: jax.Array) -> jax.Array:
    """Numbers of either sign, each nearly as large as its entry of `size`."""
    shares = random.uniform(_LEAST_SHARE, 1, size.shape)
    signs = random.choice([-1, 1], size.shape)
    return size * (shares * signs).astype(size.dtype)


def _random_direction(
    random: np.random.Generator, active: ActiveSystem, sizes: Sequence[jax.Array]
) -> Direction:
    """A direction that changes each active parameter by about its size, and nothing else."""
    tangents = [_random_tangent(random, size) for size in sizes]
    is_active = jax.tree.leaves(active.is_active.parameters)
    of_parameters = tangents_like(active.system.parameters, is_active, tangents)
    no_tangents = jax.tree.map(lambda _: None, active.system)
    return Direction(dataclasses.replace(no_tangents, parameters=of_parameters), jnp.ones(()))


def _stays_zero(active: ActiveSystem, y: jax.Array) -> jax.Array:
    """The states at zero, under a power below one, that no active leaf can move.

    The rates are infinitely steep in those, so a tangent would cost many steps, or fail.
    """
    if active.moves_events:
        return jnp.bool_(False)
    system = active.system
    active_positions = set(np.flatnonzero(jax.tree.leaves(active.is_active.parameters)))
    read_by_initial = system.equations.start.dependencies().initial
    is_fixed = np.array([active_positions.isdisjoint(read) for read in read_by_initial])
    return (y == 0) & is_fixed & (system.least_exponents() < 1)
