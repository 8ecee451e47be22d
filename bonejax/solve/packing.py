"""A scenario's numbers as one vector, for a call from plain Python.

JAX takes over a microsecond to pass each array to compiled code. For a scenario's fifty numbers,
that is longer than the solve.
"""

import functools
import itertools
import operator
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.arrays import is_traced
from bonejax.core.scenario import Scenario

_TYPE = operator.attrgetter("aval")


class Packing(NamedTuple):
    """How a pytree was packed: its structure, and whether each leaf is in the vector."""

    structure: Any
    in_vector: tuple[bool, ...]

    def unpack(self, vector: jax.Array, others: list[Any]) -> Any:
        """The pytree again."""
        numbers, rest = iter(jnp.unstack(vector)), iter(others)
        leaves = [next(numbers if packed else rest) for packed in self.in_vector]
        return jax.tree.unflatten(self.structure, leaves)

    def pack(self, leaves: list[Any]) -> tuple[jax.Array, list[Any]]:
        """The vector and the other leaves, from leaves that may be traced."""
        numbers, others = self.split(leaves)
        return jnp.stack(numbers) if numbers else jnp.zeros(0), others

    def split(self, leaves: list[Any]) -> tuple[list[Any], list[Any]]:
        """The leaves that belong in the vector, and the others."""
        pairs = list(zip(leaves, self.in_vector, strict=True))
        return [x for x, packed in pairs if packed], [x for x, packed in pairs if not packed]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        """The packing of each float64 number in a pytree of arrays, or of their types."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape == () and x.dtype == np.float64 for x in leaves))


Packed = tuple[Packing, np.ndarray, list[Any]]
_BY_IDENTITY: dict[int, Packed] = {}


def packed(scenario: Scenario) -> Packed | None:
    """A scenario's packing, vector and other leaves.

    None if it is traced or not on the CPU, or if there are several devices.
    """
    if (known := _BY_IDENTITY.get(id(scenario))) is not None:
        return known
    if jax.local_device_count() > 1:  # the vector would forget which device the scenario is on
        return None
    leaves, structure = jax.tree.flatten(scenario)
    try:
        packing = _packing(structure, tuple(map(_TYPE, leaves)))
        # Joining their bytes is several times quicker than any other way to read them.
        vector = np.frombuffer(b"".join(itertools.compress(leaves, packing.in_vector)))
    except (AttributeError, BufferError, TypeError):  # no JAX array, on another device, or traced
        return None
    others = packing.split(leaves)[1] if len(vector) < len(leaves) else []
    if any(map(is_traced, others)):
        return None
    known = _BY_IDENTITY[id(scenario)] = packing, vector, others
    weakref.finalize(scenario, _BY_IDENTITY.pop, id(scenario), None)
    return known


@functools.lru_cache(maxsize=256)
def _packing(structure: Any, types: tuple[Any, ...]) -> Packing:
    return Packing.of(jax.tree.unflatten(structure, types))
