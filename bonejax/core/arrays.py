"""Users' numbers, of whatever type, as float64 arrays."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.errors import InputError


def is_traced(value: Any) -> bool:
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


def numbers(name: str, value: Any) -> Any:
    """A value as float64: a NumPy array, or a tracer if any of it is traced."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if any(map(is_traced, jax.tree.leaves(value if isinstance(value, list | tuple) else [value]))):
        return jnp.asarray(value).astype(jnp.float64)
    if hasattr(value, "mask") and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Leave them out, or fill them in.")
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(
            f"{name} = {value!r:.80} is not a number. Give it as a number, in its unit."
        )
    return array.astype(np.float64, copy=False)


def as_leaf(name: str, value: Any, many: bool = False) -> jax.Array:
    """A value as a float64 JAX array, so that its Python type never causes a new compilation."""
    if type(value) is float or (type(value) is int and abs(value) < 2**63):
        return _constant(float(value))
    array = numbers(name, value)
    if array.ndim > many:
        shape = "a list of numbers" if many else "one number"
        raise InputError(
            f"{name} takes {shape}, not an array of shape {array.shape}. "
            "To run many values, use sweep or jax.vmap."
        )
    return array if is_traced(array) else _on_device(array)


def _on_device(array: Any) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


@functools.lru_cache(maxsize=1024)
def _constant(value: float) -> jax.Array:
    return _on_device(np.array(value + 0.0))


@contextlib.contextmanager
def tracing(what: str) -> Iterator[None]:
    """Around the tracing of a user's code: says how to mend what only NumPy or Python can run."""
    errors = jax.errors
    try:
        yield
    except (
        errors.ConcretizationTypeError,
        errors.TracerArrayConversionError,
        errors.TracerIntegerConversionError,
    ) as error:
        raise InputError(
            f"{what} must be JAX code, and this needs a number's actual value. Use jax.numpy in "
            "place of numpy or math, jnp.where in place of if, and no float()."
        ) from error
