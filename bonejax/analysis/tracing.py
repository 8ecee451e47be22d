"""Compiling a user's function once for what it computes, not once for each function object.

`jax.jit` would compile again for every new lambda, and would not notice a variable that the
function reads being changed. Tracing afresh is quick, since the verbs inside are already traced.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from bonejax.core.arrays import tracing


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of its constants and arguments, equal to any other that does the same."""

    key: Any
    structure: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False)

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        """Apply the function."""
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)

    @property
    def results(self) -> list[Any]:
        """The shape and the type of each array that it returns."""
        return [atom.aval for atom in self.jaxpr.outvars]


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Traced, list[Any]]:
    """The function, fit to be a static argument of `jit`, and the arrays that it closes over."""
    return trace_labelled(lambda *arguments: (function(*arguments), None), *examples)[:2]


def trace_labelled(function: Callable[..., Any], *examples: Any) -> tuple[Traced, list[Any], Any]:
    """As `trace`, for a function that returns its arrays and then their labels."""
    fresh = functools.partial(function)  # JAX would reuse its trace of a function it has seen
    with tracing("An output"):
        closed, (shapes, labels) = jax.make_jaxpr(fresh, return_shape=True)(*examples)
    traced = Traced(_key(closed.jaxpr), jax.tree.structure(shapes), closed.jaxpr)
    return traced, list(closed.consts), labels


def _key(jaxpr: Jaxpr) -> Any:
    made = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    numbers = {variable: (number, variable.aval) for number, variable in enumerate(made)}

    def atoms(some: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(
            (np.asarray(a.val).tobytes(), a.aval) if isinstance(a, Literal) else numbers[a]
            for a in some
        )

    steps = tuple((e.primitive, tuple(e.params.items()), atoms(e.invars)) for e in jaxpr.eqns)
    return atoms(jaxpr.constvars), atoms(jaxpr.invars), steps, atoms(jaxpr.outvars)
