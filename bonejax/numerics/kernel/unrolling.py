"""A program with its calls, branches and short loops written out, to show what is inside them.

The solver finds the kinks and jumps of the rates by looking for operations such as `max` and `<`
in a program's flat list. One inside a call, a `cond` or a `scan` is not in that list. `unrolled`
brings it there: it inlines the call, unrolls the loop, or computes every branch and selects one
result (if-conversion). Where that cannot be done, `hidden_operands` tells what the operation reads.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import PyTree

from bonejax.numerics.kernel import jaxprs
from bonejax.numerics.kernel.jaxprs import OpenOrClosedJaxpr, Params
from bonejax.numerics.kernel.operations import Operation
from bonejax.numerics.kernel.program import Program

# The most operations that one loop may come to. A higher limit would show the kinks in longer
# loops, but each of those operations is traced and compiled wherever the rates are.
_MOST_UNROLLED_OPERATIONS = 1000

# Picks operations, by the primitive's name and the type of the first operand.
Wanted = Callable[[str, ShapedArray], bool]


def unrolled(program: Program, wanted: Wanted, has_own_rule: Wanted) -> Program:
    """The same function, with every wanted operation in its flat list, where that is possible.

    Args:
        program: It is returned as it is if there is nothing to write out.
        wanted: Picks the operations to expose. Only what holds one is written out.
        has_own_rule: A custom derivative rule around a wanted operation is lost, unless it is also
            around one that this picks.
    """
    if not any(_can_write_out(operation, wanted) for operation in program.operations):
        return program
    unroller = _Unroller(wanted, has_own_rule)
    return Program(functools.partial(unroller.run, program), program.input_types())


def hidden_operands(operation: Operation, wanted: Wanted) -> set[int]:
    """The operands, by their numbers, that may reach a wanted operation inside this one."""
    if not _contains(operation.params, wanted):
        return set()
    if operation.name != "scan":
        return set(operation.inputs)

    # A backward slice of the loop's body, from the wanted operations.
    body = jaxprs.open_jaxpr(operation.params["jaxpr"])
    carry_in = jaxprs.scan_operands(operation.params, list(body.invars)).carry
    carry_out = body.outvars[: len(carry_in)]
    needed: set[Var] = set()
    # Each pass follows the carry back through one more iteration. A pass that adds no part of the
    # carry is the last to change anything, so this many reach the fixed point.
    for _ in range(len(carry_in) + 1):
        for equation in reversed(body.eqns):
            is_wanted = _is_wanted(equation, wanted) or _contains(equation.params, wanted)
            if is_wanted or not needed.isdisjoint(equation.outvars):
                needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
        for variable, update in zip(carry_in, carry_out, strict=True):
            if variable in needed and not isinstance(update, Literal):
                needed.add(update)
    operands = zip(operation.inputs, body.invars, strict=True)
    return {number for number, variable in operands if variable in needed}


def _is_wanted(equation: JaxprEqn, wanted: Wanted) -> bool:
    name = equation.primitive.name
    if name == jaxprs.HIGH_LEVEL_CALL:  # it holds no jaxpr to look into, so it may do anything
        return True
    return bool(equation.invars) and wanted(name, jaxprs.aval_of(equation.invars[0]))


def _contains(params: Params, wanted: Wanted) -> bool:
    """Whether there is a wanted operation anywhere inside a primitive with these parameters."""
    return any(_is_wanted(equation, wanted) for equation in jaxprs.nested_equations(params))


def _can_write_out(operation: Operation, wanted: Wanted) -> bool:
    """Whether an operation hides a wanted one, and can be replaced by what is inside it."""
    if operation.name == jaxprs.HIGH_LEVEL_CALL:
        return True
    params = operation.params
    if not _contains(params, wanted):
        return False
    inner_names = [equation.primitive.name for equation in jaxprs.nested_equations(params)]
    if operation.name == "scan":
        return 0 < params["length"] * len(inner_names) <= _MOST_UNROLLED_OPERATIONS
    if operation.name == "cond":
        # Every branch will run, so one that is not taken must not raise an error or loop for ever.
        is_harmless = not any(name == "while" or "callback" in name for name in inner_names)
        return is_harmless and not params.get("branches_platforms")
    return operation.name in jaxprs.CALLS


class _Unroller:
    """Runs programs while JAX traces, so that the trace holds what was inside their operations."""

    def __init__(self, wanted: Wanted, has_own_rule: Wanted) -> None:
        self._wanted = wanted
        self._has_own_rule = has_own_rule

    def run(self, program: Program, arguments: Sequence[jax.Array]) -> PyTree:
        values = program.values(arguments)
        for operation in program.operations:
            operands = [values[number] for number in operation.inputs]
            if _can_write_out(operation, self._wanted):
                results = self._write_out(operation, operands)
            else:
                results = operation.apply(*operands)
            values.update(zip(operation.outputs, results, strict=True))
        return program.result(values)

    def _write_out(self, operation: Operation, operands: list[jax.Array]) -> Sequence[jax.Array]:
        params = operation.params
        match operation.name:
            case jaxprs.HIGH_LEVEL_CALL:
                expanded = jaxprs.expand_high_level(operation.primitive, params, operands)
                return self._inline(expanded, operands)
            case "cond":
                return self._select_branch(params, operands)
            case "scan":
                return self._unroll_scan(params, operands)
            case "custom_jvp_call" if _contains(params, self._has_own_rule):
                # The value comes from the inlined copy, and the derivative from the call's rule.
                inlined = lax.stop_gradient(self._inline(jaxprs.callee(params), operands))
                return list(map(_with_derivative_of, inlined, operation.apply(*operands)))
        return self._inline(jaxprs.callee(params), operands)

    def _inline(self, jaxpr: OpenOrClosedJaxpr, arguments: list[jax.Array]) -> Sequence[jax.Array]:
        function = functools.partial(
            jax.core.eval_jaxpr, jaxprs.open_jaxpr(jaxpr), jaxprs.constants_of(jaxpr)
        )
        return self.run(Program(function, *arguments), arguments)

    def _select_branch(self, params: Params, operands: list[jax.Array]) -> list[jax.Array]:
        which, *arguments = operands
        branch_results = [self._inline(branch, arguments) for branch in params["branches"]]
        return [lax.select_n(which, *cases) for cases in zip(*branch_results, strict=True)]

    def _unroll_scan(self, params: Params, operands: list[jax.Array]) -> list[jax.Array]:
        constants, carry, scanned = jaxprs.scan_operands(params, operands)
        direction = -1 if params["reverse"] else 1
        output_rows = []
        for index in range(params["length"])[::direction]:
            input_rows = [array[index] for array in scanned]
            results = self._inline(params["jaxpr"], [*constants, *carry, *input_rows])
            carry = list(results[: len(carry)])
            output_rows.append(results[len(carry) :])
        stacked = [jnp.stack(rows) for rows in zip(*output_rows[::direction], strict=True)]
        return [*carry, *stacked]


def _with_derivative_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, plus a zero that has the derivative of `other`."""
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value + (other - lax.stop_gradient(other))
