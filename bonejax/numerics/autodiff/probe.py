"""Forward sensitivities that are carried only for their error control, when the adjoint replays.

Where a solution is flat its own steps grow huge, and would suit no derivative. So the replay
carries one derivative, in a random direction that changes every parameter and state.

Beside that, a faint pulse would go unnoticed, and so would one whose height is zero. So equations
that can hold a pulse get a second derivative, which favours the parameters that seem to do nothing.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.numerics.autodiff.forward import Direction, Tangent, events_move, magnitude
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.system import Scalars, System
from bonejax.numerics.trees import moving_leaves

# The first starts each segment with a change of up to this fraction of each state's size.
_STATE_CHANGE = 0.1
# In the second, no parameter changes a rate by more than about this share of its state's scale in a
# day, at either end of the segment.
_FAINT = 1e-6

Moment = tuple[jax.Array, jax.Array]  # a time and the states


class _Probe(Tangent):
    """Its derivatives only choose the steps, so they need not jump where true ones would."""

    @property
    def feels_crossings(self) -> bool:
        return False


def probed(
    system: System, moves: System, passed: Scalars, start: Moment, end: Moment
) -> tuple[Tangent, jax.Array]:
    """The system with the probe for one segment, and its states at the start.

    `moves` has the system's shape, and says which of its leaves are differentiated.
    """
    random, y = np.random.default_rng(0), start[1]
    flags = jax.tree.leaves(moves.parameters)
    leaves, rebuild = moving_leaves(system.parameters, flags)

    def random_change(size: jax.Array) -> jax.Array:
        factors = random.uniform(0.5, 1, size.shape) * random.choice([-1, 1], size.shape)
        return size * factors.astype(size.dtype)

    def direction(sizes: Sequence[jax.Array]) -> Direction:
        supply = map(random_change, sizes)
        changes = [next(supply) if moving else None for moving in flags]
        unchanged = jax.tree.map(lambda _: None, system)
        parameters = jax.tree.unflatten(jax.tree.structure(system.parameters), changes)
        return Direction(dataclasses.replace(unchanged, parameters=parameters), jnp.ones(()))

    sizes = list(map(magnitude, leaves))
    state_sizes = system.scales() + jnp.abs(y)
    state_change = random_change(_STATE_CHANGE * state_sizes)
    directions = [direction(sizes)]
    blocks = [y, jnp.where(_stays_zero(system, moves, y), 0.0, state_change)]
    if leaves and system.equations.vigilance is not Vigilance.NONE:
        weights = random_change(1 / state_sizes)

        def weighted_rates(leaves: list[jax.Array], moment: Moment) -> jax.Array:
            changed = dataclasses.replace(system, parameters=rebuild(leaves))
            return jnp.sum(weights * changed.field(passed, *moment))

        effects_at = jax.jit(jax.grad(weighted_rates))  # `jit` only spares tracing it twice
        faint = [
            jnp.fmin(size, _FAINT / jnp.maximum(jnp.abs(first), jnp.abs(last)))
            for size, first, last in zip(
                sizes, effects_at(leaves, start), effects_at(leaves, end), strict=True
            )
        ]
        directions.append(direction(faint))
        blocks.append(jnp.zeros_like(y))
    return _Probe(system, tuple(directions)), jnp.concatenate(blocks)


def _stays_zero(system: System, moves: System, y: jax.Array) -> jax.Array:
    """The states at zero, under a power below one, that no change being differentiated can move.

    The rates are infinitely steep in those, so a change would cost many steps, or fail.
    """
    if events_move(jax.tree.map(lambda moving: moving or None, moves)):
        return jnp.bool_(False)
    moving = set(np.flatnonzero(jax.tree.leaves(moves.parameters)))
    initial_reads, _ = system.equations.start.dependencies()
    is_fixed = np.array([moving.isdisjoint(reads) for reads in initial_reads])
    return (y == 0) & is_fixed & (system.least_exponents() < 1)
