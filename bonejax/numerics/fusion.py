"""Compiling a function of scalars to one kernel, however many results it has.

Left alone, XLA's CPU backend builds one kernel for each result and copies the arithmetic that
they share into all of them. For a Runge-Kutta step that multiplies both the compile time and the
run time by more than ten. It never splits the combiner of a reduction, though, and under `vmap`
it vectorises that combiner across the batch. So `fused` writes a call as a reduction.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params

_NOTHING, _ARGUMENTS, _RESULTS = 0.0, 1.0, 2.0


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as one kernel if it is all scalar arithmetic. Not differentiable."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, outputs = closed.jaxpr, jax.tree.leaves(shapes)
    if not _is_scalar(jaxpr):
        results = jaxpr_as_fun(closed)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    inputs = [jnp.asarray(x) for x in (*closed.consts, *jax.tree.leaves(arguments))]
    constants, width = len(closed.consts), max(len(inputs), len(outputs))

    def padded(values: list[Any]) -> list[jax.Array]:
        floats = [lax.convert_element_type(value, np.float64) for value in values]
        return floats + [jnp.zeros(())] * (width - len(values))

    def combiner(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # XLA may combine in any order. A tag says what an operand holds, so that every order
        # applies the function exactly once. The tags are constants, and the choices compile away.
        tag, *slots = (lax.select(b[0] == _NOTHING, x, y) for x, y in zip(a, b, strict=True))
        values = [lax.convert_element_type(s, x.dtype) for s, x in zip(slots, inputs, strict=False)]
        results = padded(jax.core.eval_jaxpr(jaxpr, values[:constants], *values[constants:]))
        fresh = tag == _ARGUMENTS
        chosen = (lax.select(fresh, new, old) for new, old in zip(results, slots, strict=True))
        return (jnp.where(fresh, _RESULTS, tag), *chosen)

    # Two copies, because a reduction over one element is simplified to that element.
    copies = tuple(lax.broadcast(x, (2,)) for x in (np.float64(_ARGUMENTS), *padded(inputs)))
    _, *slots = lax.reduce(copies, (np.float64(_NOTHING),) * (width + 1), combiner, (0,))
    results = [lax.convert_element_type(s, x.dtype) for s, x in zip(slots, outputs, strict=False)]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_scalar(jaxpr: Jaxpr) -> bool:
    variables = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    return all(getattr(v.aval, "shape", None) == () for v in variables) and all(
        not equation.effects
        and equation.primitive.name not in ("while", "scan", "cond")
        and all(map(_is_scalar, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
