"""A linear map that comes with its own transpose.

JAX finds a gradient by transposing a forward derivative, which it cannot do through an adaptive
loop, and `custom_vjp` gives up forward mode. A primitive is the one way to offer both modes
under `vmap`. It also traces only the direction that is used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from bonejax.numerics.trees import jvp_where_moving

Arrays = Sequence[jax.Array]
Map = Callable[[Arrays, Arrays], Arrays]

_linear = Primitive("bonejax_linear")
_linear.multiple_results = True


def linear_map(forward: Map, backward: Map, fixed: Arrays, x: Arrays, like: Arrays) -> Arrays:
    """`forward(fixed, x)`, which is linear in `x` and has results shaped as `like`.

    `backward(fixed, y)` is its transpose. Neither function may close over a traced value.
    """
    shapes = tuple(jnp.shape(result) for result in like)
    return _linear.bind(
        *fixed, *x, forward=forward, backward=backward, split=len(fixed), shapes=shapes
    )


def _evaluate(*operands: jax.Array, forward: Map, split: int, **_: Any) -> Arrays:
    return list(forward(operands[:split], operands[split:]))


def _shapes(*_: Any, shapes: tuple[tuple[int, ...], ...], **__: Any) -> list[Any]:
    return [jax.core.ShapedArray(shape, jnp.float64) for shape in shapes]


def _transpose(cotangents: Any, *operands: Any, backward: Map, split: int, **_: Any) -> list[Any]:
    results = backward(operands[:split], list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(results, operands[split:], strict=True)
    return [None] * split + [ct if ad.is_undefined_primal(x) else None for ct, x in pairs]


def _jvp(primals: Arrays, tangents: Arrays, **parameters: Any) -> Any:
    return jvp_where_moving(functools.partial(_evaluate, **parameters), primals, tangents)


def _batch(
    axis_data: Any, operands: Arrays, axes: Any, **parameters: Any
) -> tuple[Arrays, list[int | None]]:
    if all(axis is None for axis in axes):
        results = _linear.bind(*operands, **parameters)
        return results, [None] * len(results)
    size, split = axis_data.size, parameters["split"]
    leading = [
        jnp.moveaxis(x, axis, 0) if axis else x for x, axis in zip(operands, axes, strict=True)
    ]
    fixed_axes = [None if axis is None else 0 for axis in axes[:split]]
    # Each lane has a cotangent of its own, so each needs its own copy of the linear arguments.
    linear = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else x
        for x, axis in zip(leading[split:], axes[split:], strict=True)
    ]

    def mapped(function: Map, fixed: Arrays, x: Arrays) -> Arrays:
        return jax.vmap(function, (fixed_axes, 0), axis_size=size)(list(fixed), list(x))

    results = _linear.bind(
        *leading[:split],
        *linear,
        forward=functools.partial(mapped, parameters["forward"]),
        backward=functools.partial(mapped, parameters["backward"]),
        split=split,
        shapes=tuple((size, *shape) for shape in parameters["shapes"]),
    )
    return results, [0] * len(results)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_shapes)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.fancy_primitive_batchers[_linear] = _batch
