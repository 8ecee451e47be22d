"""A scenario's leaves as the solvers need them, whatever its undeclared fields hold."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.core.arrays import is_traced
from bonejax.core.assembly import Assembly, parts
from bonejax.core.equations import traced_equations
from bonejax.core.part import assigned, is_traceable, undeclared_fields, with_static_fields
from bonejax.core.static import is_python_integer

# The structures, with their leaves' types, whose equations have failed to trace.
_UNTRACEABLE: set[Any] = set()


def traceable(assembly: Assembly) -> Any:
    """The scenario with each leaf static that its equations cannot take as a traced number.

    A part sees to its functions and text as it is built, but `eqx.tree_at` can put in new ones.
    Integers and flags become static if the equations count or branch on one. If they only compute
    with them, they stay leaves, so that another value does not compile again.
    """
    given = parts(assembly).values()
    if not any(undeclared_fields(type(part)) for part in given):
        return assembly
    if not all(map(is_traceable, given)):
        held = [part if is_traceable(part) else with_static_fields(part) for part in given]
        assembly = _with_parts(assembly, held)
    if any(map(is_python_integer, jax.tree.leaves(assembly))) and not _can_be_traced(assembly):
        return _with_parts(assembly, map(with_static_fields, given))
    return assembly


def widened(assembly: Assembly) -> Any:
    """The scenario with float64 for each narrower float that may be differentiated.

    The solvers sum derivatives over many steps, in float64. JAX rounds the result back to the
    leaf's own type. Equations that insist on that type, as a convolution does, keep it.
    """
    if not any(map(_is_narrow_tracer, jax.tree.leaves(assembly))):
        return assembly
    wide = jax.tree.map(lambda x: x.astype(jnp.float64) if _is_narrow_tracer(x) else x, assembly)
    return wide if _can_be_traced(wide) else assembly


def _is_narrow_tracer(leaf: Any) -> bool:
    return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < 8


def _with_parts(assembly: Assembly, new: Iterable[Any]) -> Assembly:
    model, *interventions = new
    return assigned(assembly, {"model": model, "_interventions": tuple(interventions)})


def _can_be_traced(assembly: Assembly) -> bool:
    leaves, structure = jax.tree.flatten(assembly)
    key = structure, tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    if key in _UNTRACEABLE:
        return False
    try:
        traced_equations(assembly)
    except Exception:
        # Users' code can reject a leaf's type in any way. A fault of another kind is not lost:
        # it is raised when the scenario's other form is traced.
        _UNTRACEABLE.add(key)
        return False
    return True
