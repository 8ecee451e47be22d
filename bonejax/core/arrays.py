"""Users' numbers, of whatever type, as float64 arrays, and what it takes to work with them in JAX.

Under `jit`, `grad` or `vmap` an array is a tracer: a placeholder whose value is not known yet. So
each check in `core` asks `is_traced` first, and leaves a tracer to be checked during the solve.
"""

import contextlib
import functools
import weakref
from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from bonejax.errors import InputError

_Record = TypeVar("_Record")
_LARGEST_INT64 = 2**63 - 1


def is_traced(value: object) -> bool:
    """Whether a value belongs to a JAX transformation, and so cannot be looked at."""
    return isinstance(value, jax.core.Tracer)


def require_float64() -> None:
    """Refuse to go on if float64 has been turned off, since JAX would round every value."""
    if not jax.enable_x64.value:
        raise InputError(
            "bonejax needs float64, which was turned off after the import. Turn it on again with "
            'jax.config.update("jax_enable_x64", True), and call bonejax outside any '
            "`with jax.enable_x64(False)` block. Your own arrays may still be float32."
        )


def numbers(name: str, value: PyTree) -> PyTree:
    """A number or a list of them as float64: a NumPy array, or a tracer if any of it is traced."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    entries = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    if any(map(is_traced, entries)):
        return jnp.asarray(value).astype(jnp.float64)
    # Asking for the attribute first spares importing `numpy.ma`.
    if hasattr(value, "mask") and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Leave them out, or fill them in.")
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        array = None
    if array is None or array.dtype.kind not in "fiu":  # floats, and signed or unsigned integers
        raise InputError(
            f"{name} = {value!r:.80} is not a number. Give it as a number, in its unit."
        )
    return array.astype(np.float64, copy=False)


def as_leaf(name: str, value: object, many: bool = False) -> jax.Array:
    """A value as a float64 JAX array, so that its Python type never causes a new compilation.

    It must be one number, or with `many` it may be a flat list.
    """
    if type(value) is float or (type(value) is int and abs(value) <= _LARGEST_INT64):
        return _constant(float(value))
    array = numbers(name, value)
    most_axes = 1 if many else 0
    if array.ndim > most_axes:
        shape = "a list of numbers" if many else "one number"
        raise InputError(
            f"{name} takes {shape}, not an array of shape {array.shape}. "
            "To run many values, use sweep or jax.vmap."
        )
    # On a CPU, JAX may share an array's memory, and the caller may go on to change its own.
    return array if is_traced(array) else _on_device(array.copy())


def _on_device(array: np.ndarray) -> jax.Array:
    # A known value stays known even inside `jit`, so that it can be checked at once.
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


@functools.lru_cache(maxsize=1024)
def _constant(value: float) -> jax.Array:
    """One number's array. Every model that is built takes the same few dozen defaults."""
    # The cache cannot tell -0.0 from 0.0. Adding zero makes both 0.0, whichever comes first.
    return _on_device(np.array(value + 0.0))


@contextlib.contextmanager
def tracing(what: str) -> Iterator[None]:
    """Around the tracing of a user's code: says how to mend what only NumPy or Python can run."""
    try:
        yield
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise InputError(
            f"{what} must be JAX code, and this needs a number's actual value. Use jax.numpy in "
            "place of numpy or math, jnp.where in place of if, and no float()."
        ) from error


class ByIdentity(dict[int, _Record]):
    """A record for each of some immutable objects, under its `id`, for as long as it lives.

    Checking or flattening a scenario can take longer than solving it, so what was found is kept.
    A `WeakKeyDictionary` would not do, since it would hash and compare the objects' arrays.
    """

    def remember(self, item: object, record: _Record) -> None:
        """Keep a record until the object is collected, when its `id` may go to another."""
        self[id(item)] = record
        weakref.finalize(item, self.pop, id(item), None)
