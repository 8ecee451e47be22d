"""Reading a function's jaxpr, to do each part of its work no more often than it must."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, primitives


def hoist(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Do now the work that does not depend on the arguments, and return the rest.

    A vector field is written as one function, but much of it depends on parameters alone, or
    on time alone. XLA leaves such work inside a loop. A division by a value that is known now
    becomes a multiplication, which is several times cheaper.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    reciprocals, later = {}, []

    def is_known(atom: Any) -> bool:
        return isinstance(atom, Literal) or atom in known

    for equation in _needed(jaxpr):
        if all(map(is_known, equation.invars)):
            _evaluate(equation, known)
            continue
        later.append(equation)
        if equation.primitive is primitives.div_p and is_known(equation.invars[1]):
            divisor = _read(equation.invars[1], known)
            if equation.outvars[0].aval.dtype.kind == "f":  # type: ignore[attr-defined]
                reciprocals[equation.outvars[0]] = 1 / divisor

    def remainder(*arguments: Any) -> Any:
        values = known | dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        for equation in later:
            if equation.outvars and (result := equation.outvars[0]) in reciprocals:
                values[result] = _read(equation.invars[0], values) * reciprocals[result]
            else:
                _evaluate(equation, values)
        outputs = [_read(atom, values) for atom in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return remainder


def constants(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Hoist `function`, then make the hoisted values its first argument, and return them too."""
    closed, shapes = jax.make_jaxpr(hoist(function, *examples), return_shape=True)(*examples)
    floats = [jnp.issubdtype(jnp.result_type(c), jnp.floating) for c in closed.consts]

    def explicit(values: list[Any], *arguments: Any) -> Any:
        supply = iter(values)
        consts = [next(supply) if f else c for c, f in zip(closed.consts, floats, strict=True)]
        outputs = jax.core.eval_jaxpr(closed.jaxpr, consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return explicit, [c for c, f in zip(closed.consts, floats, strict=True) if f]


def dependencies(function: Callable[..., Any], arguments: Sequence[Any]) -> list[set[int]]:
    """For each output of `function(arguments)`, the positions of the arguments that reach it."""
    jaxpr = jax.make_jaxpr(function)(arguments).jaxpr
    sources: dict[Any, set[int]] = {variable: {i} for i, variable in enumerate(jaxpr.invars)}

    def of(atom: Any) -> set[int]:
        return set() if isinstance(atom, Literal) else sources.get(atom, set())

    for equation in jaxpr.eqns:
        reached = set().union(*map(of, equation.invars))
        sources.update(dict.fromkeys(equation.outvars, reached))
    return [of(atom) for atom in jaxpr.outvars]


def branch(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """A number that changes when a `max`, `min`, `abs` or comparison in `function` changes side."""
    closed = jax.make_jaxpr(function)(*arguments)
    sides: list[jax.Array] = []

    def walk(jaxpr: Any, consts: Any, operands: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))
        for equation in jaxpr.eqns:
            inputs, name = [_read(atom, values) for atom in equation.invars], equation.primitive.name
            if name in ("jit", "custom_jvp_call"):
                inner = equation.params["jaxpr" if name == "jit" else "call_jaxpr"]
                results = walk(inner.jaxpr, inner.consts, inputs)
                values.update(zip(equation.outvars, results, strict=True))
                continue
            _evaluate(equation, values)
            if name in ("max", "min", "abs", "sign", "lt", "le", "gt", "ge"):
                side = inputs[0] > (inputs[1] if len(inputs) > 1 else 0)
                sides.append(jnp.sum(side) if jnp.ndim(side) else side)
        return [_read(atom, values) for atom in jaxpr.outvars]

    walk(closed.jaxpr, closed.consts, jax.tree.leaves(arguments))
    return sum(((2 + i) ** 0.5 * jnp.float64(side) for i, side in enumerate(sides)), jnp.zeros(()))


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that lead to a result."""
    wanted = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            wanted.update(atom for atom in equation.invars if not isinstance(atom, Literal))
            kept.append(equation)
    return kept[::-1]


def _read(atom: Any, values: dict[Any, Any]) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]


def _evaluate(equation: JaxprEqn, values: dict[Any, Any]) -> None:
    primitive = equation.primitive
    operands = [_read(atom, values) for atom in equation.invars]
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    results = result if primitive.multiple_results else [result]
    values.update(zip(equation.outvars, results, strict=True))
