"""A program with its branches, short loops and calls written out, to show what is inside them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from bonejax.numerics.kernel.program import Operation, Program
from bonejax.numerics.kernel.translation import CALLS, scan_operands

# The most operations that one loop may come to.
_MOST_UNROLLED = 1000

Wanted = Callable[[str, Any], bool]


def unrolled(program: Program, wanted: Wanted, has_own_rule: Wanted) -> Program:
    """The same function, with every operation that `wanted(name, first operand's type)` exposed.

    Both sides of a branch are then computed. A custom derivative rule around such an operation is
    lost, unless it is also around one that `has_own_rule` picks. What cannot be written out stays
    as it is: see `sources`.
    """
    if not any(_can_open(each, wanted) for each in program.operations):
        return program
    return Program(functools.partial(_run, program, wanted, has_own_rule), program.input_types())


def _hides(operation: Operation, wanted: Wanted) -> bool:
    """Whether there is a wanted operation anywhere inside this one."""
    return any(_is_wanted(equation, wanted) for equation in _nested(operation.params))


def sources(operation: Operation, wanted: Wanted) -> set[int]:
    """The operands, by their numbers, that reach a wanted operation inside this one."""
    if not _hides(operation, wanted):
        return set()
    if operation.name != "scan":
        return set(operation.inputs)
    body, positions = operation.params["jaxpr"], list(range(len(operation.inputs)))
    jaxpr, (_, carried, _) = (
        getattr(body, "jaxpr", body),
        scan_operands(operation.params, positions),
    )
    needed: set[Any] = set()
    # Each pass follows the carry back through one more iteration.
    for _ in range(len(carried) + 1):
        for equation in reversed(jaxpr.eqns):
            is_wanted = _is_wanted(equation, wanted) or any(
                _is_wanted(inner, wanted) for inner in _nested(equation.params)
            )
            if is_wanted or not needed.isdisjoint(equation.outvars):
                needed.update(x for x in equation.invars if not isinstance(x, Literal))
        for position, result in zip(carried, jaxpr.outvars, strict=False):
            if jaxpr.invars[position] in needed and not isinstance(result, Literal):
                needed.add(result)
    return {i for i, x in zip(operation.inputs, jaxpr.invars, strict=True) if x in needed}


def _is_wanted(equation: JaxprEqn, wanted: Wanted) -> bool:
    if equation.primitive.name == "call_hi_primitive":  # there is no seeing into it here
        return True
    return bool(equation.invars) and wanted(equation.primitive.name, equation.invars[0].aval)


def _with_derivative_of(value: jax.Array, other: jax.Array) -> jax.Array:
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value + (other - lax.stop_gradient(other))


def _nested(params: dict[str, Any]) -> Iterator[JaxprEqn]:
    for jaxpr in jaxprs_in_params(params):
        for equation in jaxpr.eqns:
            yield equation
            yield from _nested(equation.params)


def _can_open(operation: Operation, wanted: Wanted) -> bool:
    if operation.name == "call_hi_primitive":  # such as `searchsorted`
        return True
    inside = [equation.primitive.name for equation in _nested(operation.params)]
    if not _hides(operation, wanted):
        return False
    if operation.name == "scan":
        return 0 < operation.params["length"] * len(inside) <= _MOST_UNROLLED
    if operation.name == "cond":
        # A branch that is not taken must not raise an error, or loop for ever.
        is_harmless = not any(name == "while" or "callback" in name for name in inside)
        return is_harmless and not operation.params.get("branches_platforms")
    return operation.name in CALLS


def _run(program: Program, wanted: Wanted, has_own_rule: Wanted, arguments: Sequence[Any]) -> Any:
    values = program.values(arguments)
    for operation in program.operations:
        operands = [values[i] for i in operation.inputs]
        if _can_open(operation, wanted):
            results = _open(operation, wanted, has_own_rule, operands)
        else:
            results = operation.apply(*operands)
        values.update(zip(operation.outputs, results, strict=True))
    return program.result(values)


def _open(
    operation: Operation, wanted: Wanted, has_own_rule: Wanted, operands: list[Any]
) -> Sequence[Any]:
    params = operation.params

    def call(closed: Any, arguments: list[Any]) -> Sequence[Any]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        function = functools.partial(jax.core.eval_jaxpr, jaxpr, constants)
        return _run(Program(function, *arguments), wanted, has_own_rule, arguments)

    match operation.name:
        case "call_hi_primitive":
            expand = functools.partial(operation.primitive.to_lojax, **params)
            return call(jax.make_jaxpr(expand)(*operands), operands)
        case "cond":
            which, *arguments = operands
            branches = [call(branch, arguments) for branch in params["branches"]]
            return [lax.select_n(which, *cases) for cases in zip(*branches, strict=True)]
        case "scan":
            constants, carry, tables = scan_operands(params, operands)
            order = slice(None, None, -1 if params["reverse"] else 1)
            rows = []
            for row in range(params["length"])[order]:
                results = call(params["jaxpr"], [*constants, *carry, *(x[row] for x in tables)])
                carry = list(results[: len(carry)])
                rows.append(results[len(carry) :])
            return [*carry, *map(jnp.stack, zip(*rows[order], strict=True))]
        case "custom_jvp_call" if _hides(operation, has_own_rule):
            shown = lax.stop_gradient(call(params["call_jaxpr"], operands))
            return list(map(_with_derivative_of, shown, operation.apply(*operands)))
    return call(params.get("call_jaxpr") or params["jaxpr"], operands)
