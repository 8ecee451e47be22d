"""Helpers on pytrees of arrays: choosing between two, and differentiating in only some leaves.

A leaf is *active* if a derivative is being taken in it (Griewank and Walther, Evaluating
Derivatives, 2008). JAX gives each of the others a symbolic zero for its tangent. Leaving those out
saves work, and spares operations that have no derivative in them.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jax.typing import ArrayLike
from jaxtyping import PyTree

Tree = TypeVar("Tree")

_ZERO_TYPES = (SymbolicZero, ad.Zero)


def every(conditions: Iterable[ArrayLike]) -> jax.Array:
    """Whether all of some scalar conditions hold.

    They are joined in pairs, as a balanced tree. Under `vmap`, neighbours that the whole batch
    shares are then joined once. In a chain, all that follows one batched condition is batched.
    """
    pending = list(conditions) or [True]
    while len(pending) > 1:
        pairs = zip(pending[::2], pending[1::2], strict=False)
        joined: list[ArrayLike] = [lax.bitwise_and(left, right) for left, right in pairs]
        unpaired = pending[2 * len(joined) :]
        pending = joined + unpaired
    return jnp.asarray(pending[0])


def select(condition: jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`chosen` if the condition holds, and else `otherwise`, which has the same structure."""
    return jax.tree.map(functools.partial(lax.select, condition), chosen, otherwise)


def add(left: Tree, right: Tree) -> Tree:
    """The sum of two pytrees, leaf by leaf."""
    return jax.tree.map(lax.add, left, right)


def active_leaves(
    tree: Tree, is_active: Sequence[bool]
) -> tuple[list[jax.Array], Callable[[Sequence[jax.Array]], Tree]]:
    """The active leaves of a pytree, and a function that rebuilds it with others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    flagged = list(zip(leaves, is_active, strict=True))

    def rebuild(replacements: Sequence[jax.Array]) -> Tree:
        supply = iter(replacements)
        merged = [next(supply) if active else leaf for leaf, active in flagged]
        return jax.tree.unflatten(structure, merged)

    return [leaf for leaf, active in flagged if active], rebuild


def split_tangents(tangents: PyTree) -> tuple[tuple[bool, ...], list[jax.Array]]:
    """From the tangents that a derivative rule is given: which leaves are active, and theirs."""
    leaves = jax.tree.leaves(tangents, is_leaf=lambda node: isinstance(node, _ZERO_TYPES))
    is_active = tuple(not isinstance(leaf, _ZERO_TYPES) for leaf in leaves)
    return is_active, list(itertools.compress(leaves, is_active))


def are_active(values: Sequence[jax.Array]) -> Sequence[bool]:
    """Inside a function that is being differentiated, whether each value has a derivative.

    JAX tells that only to a derivative rule. So the values are passed to a function that does
    nothing, and its rule notes what it is given.
    """
    is_active = [False] * len(values)

    @jax.custom_jvp
    def watch(values: Sequence[jax.Array]) -> None:
        return None

    @functools.partial(watch.defjvp, symbolic_zeros=True)
    def note_activity(_primals: PyTree, tangents: PyTree) -> tuple[None, None]:
        is_active[:], _ = split_tangents(tangents)
        return None, None

    watch(values)
    return is_active


def jvp_where_active(
    function: Callable[..., Tree], primals: PyTree, tangents: PyTree
) -> tuple[Tree, Tree]:
    """`jax.jvp` in the active leaves alone, for tangents among which some are symbolic zeros."""
    is_active, active_tangents = split_tangents(tangents)
    leaves, rebuild = active_leaves(primals, is_active)
    return jax.jvp(lambda leaves: function(*rebuild(leaves)), (leaves,), (active_tangents,))
