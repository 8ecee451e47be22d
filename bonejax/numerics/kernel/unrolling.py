"""A program with its branches, short loops and calls written out, to show what is inside them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from bonejax.numerics.kernel.program import Operation, Program
from bonejax.numerics.kernel.translation import CALLS, scan_operands

# The most operations that one loop may come to.
_MOST_UNROLLED = 5000

Wanted = Callable[[str, Any], bool]


def unrolled(program: Program, wanted: Wanted) -> Program:
    """The same function, with every operation that `wanted(name, first operand's type)` exposed.

    Both sides of a branch are then computed, and a custom derivative rule around such an operation
    is lost. What cannot be written out stays as it is: see `hides`.
    """
    if not any(_can_open(each, wanted) for each in program.operations):
        return program
    return Program(functools.partial(_run, program, wanted), program.input_types())


def hides(operation: Operation, wanted: Wanted) -> bool:
    """Whether there is a wanted operation anywhere inside this one."""
    return any(
        equation.invars and wanted(equation.primitive.name, equation.invars[0].aval)
        for equation in _nested(operation.params)
    )


def _nested(params: dict[str, Any]) -> Iterator[JaxprEqn]:
    for jaxpr in jaxprs_in_params(params):
        for equation in jaxpr.eqns:
            yield equation
            yield from _nested(equation.params)


def _can_open(operation: Operation, wanted: Wanted) -> bool:
    if operation.name == "call_hi_primitive":  # such as `searchsorted`
        return True
    inside = [equation.primitive.name for equation in _nested(operation.params)]
    if not hides(operation, wanted) and "call_hi_primitive" not in inside:
        return False
    if operation.name == "scan":
        return 0 < operation.params["length"] * len(inside) <= _MOST_UNROLLED
    if operation.name == "cond":
        # A branch that is not taken must not raise an error, or loop for ever.
        is_harmless = not any(name == "while" or "callback" in name for name in inside)
        return is_harmless and not operation.params.get("branches_platforms")
    return operation.name in CALLS


def _run(program: Program, wanted: Wanted, arguments: Sequence[Any]) -> Any:
    values = program.values(arguments)
    for operation in program.operations:
        operands = [values[i] for i in operation.inputs]
        if _can_open(operation, wanted):
            results = _open(operation, wanted, operands)
        else:
            results = operation.apply(*operands)
        values.update(zip(operation.outputs, results, strict=True))
    return program.result(values)


def _open(operation: Operation, wanted: Wanted, operands: list[Any]) -> Sequence[Any]:
    params = operation.params

    def call(closed: Any, arguments: list[Any]) -> Sequence[Any]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        function = functools.partial(jax.core.eval_jaxpr, jaxpr, constants)
        return _run(Program(function, *arguments), wanted, arguments)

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
    return call(params.get("call_jaxpr") or params["jaxpr"], operands)
