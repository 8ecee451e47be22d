"""One solver, laid out one way for a single solve and another for a batch.

`vmap` alone would run a batch correctly, but a loop would then mask every value that it carries,
and XLA would compile it as it does a single solve. Code that knows it is batched does better.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.fusion import fused

_AXIS = "bonejax_lanes"


class Lanes(NamedTuple):
    """The operations that differ between one lane and many. Code is written for one."""

    many: bool

    def loop(self, busy: Callable[[Any], jax.Array], body: Callable[[Any], Any], carry: Any) -> Any:
        """Repeat `body` while any lane is busy. It must leave an idle lane's results alone."""
        if not self.many:
            return lax.while_loop(busy, body, carry)
        return lax.while_loop(lambda c: lax.pmax(busy(c), _AXIS), body, self.spread(carry))

    def spread(self, tree: Any) -> Any:
        """Give each lane its own copy now, which spares `vmap` tracing a loop again to find out."""
        if not self.many:
            return tree
        always = lax.axis_index(_AXIS) >= 0
        return jax.tree.map(lambda x: lax.select(always, x, x), tree)

    def kernel(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)`, vectorised as a whole when there are lanes to fill."""
        return fused(function, *arguments) if self.many else function(*arguments)

    def twice(self, function: Callable[[Any], Any], value: Any) -> Any:
        """`function(function(value))`. For one lane, a loop stops XLA from copying the work."""
        if self.many:
            return function(function(value))
        return lax.fori_loop(0, 2, lambda _, x: function(x), value)


def across_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(lanes, *arguments)`, where all enclosing `vmap`s become one flat set of lanes."""
    leaves, structure = jax.tree.flatten(arguments)

    def call(many: bool, *leaves: jax.Array) -> Any:
        return function(Lanes(many), *jax.tree.unflatten(structure, leaves))

    single = jax.custom_batching.custom_vmap(functools.partial(call, False))

    @single.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: jax.Array) -> tuple[Any, Any]:
        results = _batch(functools.partial(call, True), batched, leaves)
        return results, jax.tree.map(lambda _: True, results)

    return single(*leaves)


def _batch(call: Callable[..., Any], batched: Sequence[bool], leaves: Sequence[jax.Array]) -> Any:
    """Map `call` over the marked leaves, and fold any further `vmap` into the same axis."""
    axes = [0 if flag else None for flag in batched]
    mapped = jax.custom_batching.custom_vmap(jax.vmap(call, axes, axis_name=_AXIS))
    inner = next(len(leaf) for leaf, flag in zip(leaves, batched, strict=True) if flag)

    @mapped.def_vmap
    def _(outer: int, again: Sequence[bool], *leaves: jax.Array) -> tuple[Any, Any]:
        def flat(leaf: jax.Array, in_outer: bool, in_inner: bool) -> jax.Array:
            if not (in_outer or in_inner):
                return leaf
            leaf = leaf if in_outer else leaf[None]
            leaf = leaf if in_inner else leaf[:, None]
            shape = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (outer, inner, *shape)).reshape(outer * inner, *shape)

        either = [a or b for a, b in zip(again, batched, strict=True)]
        results = _batch(call, either, list(map(flat, leaves, again, batched)))
        results = jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return mapped(*leaves)
