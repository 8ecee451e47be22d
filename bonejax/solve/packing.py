"""A scenario's numbers as one vector, for a call from plain Python.

JAX takes over a microsecond to pass each array to compiled code. For a scenario's fifty numbers,
that is longer than the solve.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from bonejax.core.arrays import ByIdentity, is_traced
from bonejax.core.scenario import Scenario

_Leaf = TypeVar("_Leaf")
_type_of = operator.attrgetter("aval")  # a JAX array's shape and type, which can be hashed


class Packing(NamedTuple):
    """How a pytree was packed: its structure, and whether each leaf is in the vector."""

    structure: PyTreeDef
    in_vector: tuple[bool, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        """The packing of each float64 number in a pytree of arrays, or of their types."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape == () and x.dtype == np.float64 for x in leaves))

    def split(self, leaves: Sequence[_Leaf]) -> tuple[list[_Leaf], list[_Leaf]]:
        """The leaves that belong in the vector, and the others."""
        pairs = list(zip(leaves, self.in_vector, strict=True))
        numbers = [leaf for leaf, is_packed in pairs if is_packed]
        others = [leaf for leaf, is_packed in pairs if not is_packed]
        return numbers, others

    def pack(self, leaves: Sequence[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        """The vector and the other leaves, from leaves that may be traced."""
        numbers, others = self.split(leaves)
        vector = jnp.stack(numbers) if numbers else jnp.zeros(0)
        return vector, others

    def unpack(self, vector: jax.Array, others: Sequence[jax.Array]) -> PyTree:
        """The pytree again."""
        numbers = iter(jnp.unstack(vector))
        unpacked = iter(others)
        leaves = [next(numbers if is_packed else unpacked) for is_packed in self.in_vector]
        return jax.tree.unflatten(self.structure, leaves)


class PackedScenario(NamedTuple):
    """A scenario as its numbers in one vector, and its other leaves, such as lists of doses."""

    packing: Packing
    vector: np.ndarray
    others: list[jax.Array]


_PACKED = ByIdentity[PackedScenario]()


def try_to_pack(scenario: Scenario) -> PackedScenario | None:
    """None if the scenario is traced or not on the CPU, or if there are several devices."""
    packed = _PACKED.get(id(scenario))
    if packed is not None:
        return packed
    if jax.local_device_count() > 1:  # the vector would forget which device the scenario is on
        return None
    leaves, structure = jax.tree.flatten(scenario)
    try:
        packing = _packing(structure, tuple(map(_type_of, leaves)))
        # Joining their bytes is several times quicker than any other way to read them.
        vector = np.frombuffer(b"".join(itertools.compress(leaves, packing.in_vector)))
    except (AttributeError, BufferError, TypeError):  # no JAX array, on another device, or traced
        return None
    others: list[jax.Array] = []
    if len(vector) < len(leaves):
        _, others = packing.split(leaves)
    if any(map(is_traced, others)):
        return None
    packed = PackedScenario(packing, vector, others)
    _PACKED.remember(scenario, packed)
    return packed


@functools.lru_cache(maxsize=256)
def _packing(structure: PyTreeDef, types: tuple[jax.core.ShapedArray, ...]) -> Packing:
    return Packing.of(jax.tree.unflatten(structure, types))
