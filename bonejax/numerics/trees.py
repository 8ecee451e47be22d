"""Small helpers on pytrees of arrays, for choosing between them and for differentiating a part."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad


def every(conditions: Iterable[Any]) -> jax.Array:
    """Whether all of some scalar conditions hold.

    They are joined in pairs. Under `vmap`, those that every point shares then stay together.
    """
    pending = list(conditions) or [True]
    while len(pending) > 1:
        pairs = [lax.bitwise_and(a, b) for a, b in zip(pending[::2], pending[1::2], strict=False)]
        pending = pairs + pending[2 * len(pairs) :]
    return jnp.asarray(pending[0])


def select(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(functools.partial(lax.select, condition), chosen, otherwise)


def moving_leaves(tree: Any, moves: Sequence[bool]) -> tuple[list[jax.Array], Callable[..., Any]]:
    """The marked leaves of a pytree, and a function that rebuilds it from new ones.

    Differentiating in those leaves alone makes the others cost nothing.
    """
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(new: Sequence[jax.Array]) -> Any:
        supply = iter(new)
        pairs = zip(leaves, moves, strict=True)
        return jax.tree.unflatten(structure, [next(supply) if m else leaf for leaf, m in pairs])

    return [leaf for leaf, moving in zip(leaves, moves, strict=True) if moving], rebuild


def split_tangents(tangents: Any) -> tuple[tuple[bool, ...], list[jax.Array]]:
    """Which leaves of a derivative rule's tangents are not known to be zero, and those leaves."""
    zero = (SymbolicZero, ad.Zero)
    leaves = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, zero))
    moves = tuple(not isinstance(leaf, zero) for leaf in leaves)
    return moves, [leaf for leaf, moving in zip(leaves, moves, strict=True) if moving]


def are_moving(values: Sequence[jax.Array]) -> Sequence[bool]:
    """Inside a function that is being differentiated, whether each value has a derivative."""
    moves = [False] * len(values)

    @jax.custom_jvp
    def watched(values: Sequence[jax.Array]) -> None:
        return None

    @functools.partial(watched.defjvp, symbolic_zeros=True)
    def note(_primals: Any, tangents: Any) -> tuple[None, None]:
        moves[:] = split_tangents(tangents)[0]
        return None, None

    watched(values)
    return moves


def jvp_where_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp`, for tangents among which some are symbolic zeros."""
    moves, steps = split_tangents(tangents)
    leaves, rebuild = moving_leaves(primals, moves)
    return jax.jvp(lambda leaves: function(*rebuild(leaves)), (leaves,), (steps,))
