"""Fields that hold more than numbers, such as a neural network with its activation function.

JAX can trace only numbers. Each other leaf is therefore swapped, where it lies, for a stand-in: a
pytree node with no leaves, which keeps the value in the tree's structure. Because a network stays
a node of the same type in the same place, `eqx.tree_at` finds it, and `jax.jit` and `jax.grad`
need no filter. A stand-in acts as its value does, and a part's own methods get the value itself.
"""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike


class StandIn:
    """A value that is part of a pytree's structure, so that another value compiles again."""

    _value: Any  # whatever a user's field held, which is called or looked into as it would be

    def __init__(self, value: object) -> None:
        self._value = value

    def __repr__(self) -> str:
        return repr(self._value)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._value,)


class _Text(StandIn, str):
    """Text, which is still a `str`."""


class _Integer(StandIn, int):
    """An integer that the equations count or branch on, which is still an `int`."""


class _Object(StandIn):
    """A function, a flag, or anything else whose type cannot be subclassed."""

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return self._value(*arguments, **keywords)

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # libraries probe for such names, to learn what an object is
            raise AttributeError(name)
        return getattr(self._value, name)

    def __reduce__(self) -> tuple[object, ...]:
        try:
            pickle.dumps(self._value)
        except (pickle.PicklingError, AttributeError):
            # Plain pickling refuses lambdas, and most of JAX's own activation functions.
            import cloudpickle  # noqa: PLC0415 - only needed here

            return _unpickled, (cloudpickle.dumps(self._value),)
        return super().__reduce__()

    def __deepcopy__(self, _memo: object) -> "_Object":
        return _Object(self._value)  # a copy of a function would not be equal to it

    def __bool__(self) -> bool:
        return bool(self._value)

    def __eq__(self, other: object) -> bool:
        return self._value == _value_of(other)

    def __hash__(self) -> int:
        return hash(self._value)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._value, dtype)


def _unpickled(data: bytes) -> _Object:
    return _Object(pickle.loads(data))


class _Key:
    """A value as JAX's caches compare it: by type and equality, or by identity if it is mutable."""

    def __init__(self, value: object) -> None:
        self.value = value

    def _identity(self) -> object:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return repr(self.value)


def _flatten(stand_in: StandIn) -> tuple[tuple[()], _Key]:
    return (), _Key(stand_in._value)


def _unflatten(kind: type[StandIn], key: _Key, _children: object) -> StandIn:
    return kind(key.value)


for _kind in (_Text, _Integer, _Object):
    jax.tree_util.register_pytree_node(_kind, _flatten, functools.partial(_unflatten, _kind))


def is_numeric(leaf: object) -> bool:
    """Whether JAX can trace a leaf."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"  # objects, text and dates
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct | int | float | complex)


def is_python_integer(leaf: object) -> bool:
    """Whether a leaf is an `int` or a `bool`: a number that code may also count or branch on."""
    return isinstance(leaf, int)


def with_stand_ins(tree: PyTree) -> PyTree:
    """The tree with only its arrays and floats left as leaves."""

    def replaced(leaf: object) -> object:
        if is_numeric(leaf) and not is_python_integer(leaf):
            return leaf
        kinds: dict[type, Callable[[object], StandIn]] = {str: _Text, int: _Integer}
        return kinds.get(type(leaf), _Object)(leaf)

    return jax.tree.map(replaced, tree)


def has_stand_ins(tree: PyTree) -> bool:
    """Whether any value in the tree is held static."""
    return any(map(_is_stand_in, jax.tree.leaves(tree, is_leaf=_is_stand_in)))


def without_stand_ins(tree: PyTree) -> PyTree:
    """The tree with the values that it was given."""
    return jax.tree.map(_value_of, tree, is_leaf=_is_stand_in)


def _is_stand_in(node: object) -> bool:
    return isinstance(node, StandIn)


def _value_of(node: object) -> object:
    return node._value if isinstance(node, StandIn) else node
