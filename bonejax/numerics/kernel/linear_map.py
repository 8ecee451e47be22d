"""A linear map that comes with its own transpose, so that it serves both modes of differentiation.

JAX finds a gradient by transposing a forward derivative, which it cannot do through an adaptive
loop, and `custom_vjp` gives up forward mode. A primitive is the one way to offer both modes under
`vmap`. It also traces only the direction that is used: `forward` for `jax.jvp`, and `backward` for
`jax.grad`.

The primitive's operands are the fixed arrays and then the linear ones, and `fixed_count` says where
they divide.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from bonejax.numerics.kernel.jaxprs import AxisData
from bonejax.numerics.trees import jvp_where_active

Arrays = Sequence[jax.Array]
# A function of some fixed arrays and then of some others, in which it is linear.
Map = Callable[[Arrays, Arrays], Arrays]


class _Params(TypedDict):
    """The primitive's static parameters, which JAX passes to each of its rules."""

    forward: Map
    backward: Map
    fixed_count: int
    result_shapes: tuple[tuple[int, ...], ...]


def linear_map(forward: Map, backward: Map, fixed: Arrays, x: Arrays, like: Arrays) -> Arrays:
    """`forward(fixed, x)`, in a form that JAX can transpose.

    Neither function may close over a traced value, since JAX would not see it as an operand.

    Args:
        forward: The map, which is linear in `x`.
        backward: Its transpose, which takes `fixed` and the cotangents of the results.
        fixed: What the map depends on, in any way.
        x: What it is applied to.
        like: Arrays of the results' shapes, so that `forward` need not be traced to find them. The
            results are of float64.
    """
    return _linear_map_p.bind(
        *fixed,
        *x,
        forward=forward,
        backward=backward,
        fixed_count=len(fixed),
        result_shapes=tuple(jnp.shape(result) for result in like),
    )


def _evaluate(*operands: jax.Array, **params: Unpack[_Params]) -> Arrays:
    fixed_count = params["fixed_count"]
    return list(params["forward"](operands[:fixed_count], operands[fixed_count:]))


def _result_avals(*_: ShapedArray, **params: Unpack[_Params]) -> list[ShapedArray]:
    return [ShapedArray(shape, jnp.float64) for shape in params["result_shapes"]]


def _transpose(
    cotangents: Sequence[jax.Array | ad.Zero], *operands: jax.Array, **params: Unpack[_Params]
) -> list[jax.Array | None]:
    """The cotangent of each operand that JAX asks for, which it marks as an undefined primal."""
    fixed = operands[: params["fixed_count"]]
    linear = operands[params["fixed_count"] :]
    linear_cotangents = params["backward"](fixed, list(map(ad.instantiate_zeros, cotangents)))
    results: list[jax.Array | None] = [None] * len(fixed)
    for operand, cotangent in zip(linear, linear_cotangents, strict=True):
        results.append(cotangent if ad.is_undefined_primal(operand) else None)
    return results


def _jvp(primals: Arrays, tangents: Arrays, **params: Unpack[_Params]) -> tuple[Arrays, Arrays]:
    """A second derivative of the solve, for which JAX differentiates `forward` itself."""
    return jvp_where_active(functools.partial(_evaluate, **params), primals, tangents)


def _batch(
    axis_data: AxisData, operands: Arrays, axes: Sequence[int | None], **params: Unpack[_Params]
) -> tuple[Arrays, list[int | None]]:
    """The rule for `vmap`: a batch of linear maps is one linear map, with both functions mapped."""
    if all(axis is None for axis in axes):
        results = _linear_map_p.bind(*operands, **params)
        return results, [None] * len(results)

    batch_size = axis_data.size
    fixed_count = params["fixed_count"]
    batch_first = [
        jnp.moveaxis(operand, axis, 0) if axis else operand
        for operand, axis in zip(operands, axes, strict=True)
    ]
    fixed_axes = [None if axis is None else 0 for axis in axes[:fixed_count]]
    # Each point has a cotangent of its own, so each needs its own copy of the linear operands.
    linear = [
        jnp.broadcast_to(operand, (batch_size, *jnp.shape(operand))) if axis is None else operand
        for operand, axis in zip(batch_first[fixed_count:], axes[fixed_count:], strict=True)
    ]

    def mapped(function: Map, fixed: Arrays, x: Arrays) -> Arrays:
        return jax.vmap(function, (fixed_axes, 0), axis_size=batch_size)(list(fixed), list(x))

    results = _linear_map_p.bind(
        *batch_first[:fixed_count],
        *linear,
        forward=functools.partial(mapped, params["forward"]),
        backward=functools.partial(mapped, params["backward"]),
        fixed_count=fixed_count,
        result_shapes=tuple((batch_size, *shape) for shape in params["result_shapes"]),
    )
    return results, [0] * len(results)


_linear_map_p = Primitive("bonejax_linear")
_linear_map_p.multiple_results = True
_linear_map_p.def_impl(_evaluate)
_linear_map_p.def_abstract_eval(_result_avals)
mlir.register_lowering(_linear_map_p, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_linear_map_p] = _jvp
ad.primitive_transposes[_linear_map_p] = _transpose
batching.fancy_primitive_batchers[_linear_map_p] = _batch
