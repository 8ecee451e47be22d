"""A traced JAX function as formulas in SBML's infix notation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from bonejax.errors import InputError
from bonejax.numerics.kernel.program import Operation, Program

_SAME = ("exp", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil")
_INVERSES = ("asin", "acos", "atan", "asinh", "acosh", "atanh")
_INFIX = {
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
    **{"and": "&&", "or": "||"},
}
_TEMPLATES = {
    **{name: name + "({0})" for name in _SAME},
    **{name: "arc" + name[1:] + "({0})" for name in _INVERSES},
    **{name: "({0} " + sign + " {1})" for name, sign in _INFIX.items()},
    "neg": "(-{0})",
    "not": "(!{0})",
    "log": "ln({0})",
    "log1p": "ln(1 + {0})",
    "expm1": "(exp({0}) - 1)",
    "exp2": "(2 ^ {0})",
    "square": "({0} ^ 2)",
    "rsqrt": "(1 / sqrt({0}))",
    "logistic": "(1 / (1 + exp(-{0})))",
    "max": "piecewise({0}, {0} > {1}, {1})",
    "min": "piecewise({0}, {0} < {1}, {1})",
    "clamp": "piecewise({0}, {1} < {0}, {2}, {1} > {2}, {1})",
    "sign": "piecewise(1, {0} > 0, -1, {0} < 0, 0)",
    "select_n": "piecewise({2}, {0}, {1})",
    "stop_gradient": "{0}",
    "copy": "{0}",
    "name": "{0}",
}
# The call that `jnp.interp` makes. Written out, its binary search would take a simulator for ever
# to load, so it is exported as a whole.
_INTERP = "_interp"
# These only move entries about, so running one on the entries' positions shows what it does.
_MOVES = (
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "split"),
    *("concatenate", "stack", "unstack"),
)


@dataclasses.dataclass(eq=False)
class Node:
    """One scalar: a template, filled in with its children's formulas."""

    template: str
    children: tuple["Node", ...] = ()
    truth: bool = False


def formulas(function: Callable[..., Any], examples: Any, symbols: Any) -> Any:
    """The results of `function`, as arrays of nodes, for arguments named by arrays of symbols."""
    program = Program(function, examples, final=True, kept=[_INTERP])
    _require_real(program)
    values = {i: _each(_number, np.asarray(x)) for i, x in program.known.items()}
    for i, names in zip(program.inputs, jax.tree.leaves(symbols), strict=True):
        values[i] = _each(
            lambda name, i=i: Node(name, (), program.avals[i].dtype == np.bool_), names
        )
    for operation in program.operations:
        truth = any(program.avals[i].dtype == np.bool_ for i in operation.outputs[:1])
        results = _apply(operation, [values[i] for i in operation.inputs], truth)
        values.update(zip(operation.outputs, results, strict=True))
    return program.result(values)


def _require_real(program: Program) -> None:
    types = {program.avals[i].dtype for i in program.used()}
    if any(jax.dtypes.issubdtype(dtype, np.complexfloating) for dtype in types):
        raise InputError(
            "Complex numbers cannot be exported to SBML, which has only real ones. Write the real "
            "and the imaginary part of that equation separately."
        )
    if any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in types):
        raise InputError(
            "Random numbers cannot be exported to SBML. Draw them first, and give them to the "
            "model as parameters."
        )


def _each(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _number(value: Any) -> Node:
    if isinstance(value, bool | np.bool_):
        return Node("true" if value else "false", (), True)
    return Node(f"({float(value)!r})".replace("inf", "INF").replace("nan", "NaN"))


def _interpolated(x: Node, knots: np.ndarray, heights: np.ndarray) -> Node:
    """The line through the two knots around `x`, which are found by halving the table."""
    if len(knots) == 2:
        line = "({3} + ({0} - {1}) / ({2} - {1}) * ({4} - {3}))"
        return Node("piecewise(" + line + ", {1} < {2}, {4})", (x, *knots, *heights))
    middle = len(knots) // 2
    below = _interpolated(x, knots[: middle + 1], heights[: middle + 1])
    above = _interpolated(x, knots[middle:], heights[middle:])
    return Node("piecewise({2}, {0} < {1}, {3})", (x, knots[middle], below, above))


def _interp(operation: Operation, operands: list[np.ndarray]) -> np.ndarray:
    """`jnp.interp`, with a value given for both ends of the table or for neither."""
    points, knots, heights, *ends = operands
    # Its options are not all among its operands, so see what it does outside a table.
    ramp = np.arange(float(knots.size))
    given = [np.float64(-7)] * len(ends)
    for outside, nearest in ((-0.5, ramp[0]), (ramp[-1] + 0.5, ramp[-1])):
        (found,) = operation.apply(np.full(points.shape, outside), ramp, ramp, *given)
        if len(ends) not in (0, 2) or knots.size < 2 or np.any(found != (-7 if ends else nearest)):
            raise InputError(
                "jnp.interp can be exported to SBML only with two or more knots, no period, and "
                "numbers for both left and right or for neither."
            )
    left, right = [end.item() for end in ends] or (heights[0], heights[-1])

    def at(x: Node) -> Node:
        children = x, knots[0], knots[-1], left, right, _interpolated(x, knots, heights)
        return Node("piecewise({3}, {0} < {1}, {4}, {0} > {2}, {5})", children)

    return _each(at, points)


def _apply(operation: Operation, operands: list[np.ndarray], truth: bool) -> Sequence[np.ndarray]:
    name, params = operation.name, operation.params

    def fill(template: str, *arrays: Any) -> np.ndarray:
        return _each(lambda *children: Node(template, children, truth), *arrays)

    def added(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        rows = np.moveaxis(array, axes, range(len(axes)))
        terms = rows.reshape(-1, *rows.shape[len(axes) :])
        # In pairs, since a sum over a thousand doses, one by one, nests too deeply to be written.
        while len(terms) > 1:
            paired = len(terms) // 2 * 2
            sums = fill(_TEMPLATES["add"], terms[0:paired:2], terms[1:paired:2])
            terms = np.concatenate([sums, terms[paired:]])
        return np.asarray(terms[0], object)

    if name in _TEMPLATES and (name != "select_n" or operands[0].flat[0].truth):
        return [fill(_TEMPLATES[name], *operands)]
    if name == "jit":
        return [_interp(operation, operands)]
    if name == "integer_pow":
        return [fill(f"({{0}} ^ ({params['y']}))", *operands)]
    if name == "convert_element_type":
        was = all(node.truth for node in operands[0].flat)
        if truth or was or np.dtype(params["new_dtype"]).kind == "f":
            templates = {(True, False): "piecewise(1, {0}, 0)", (False, True): "({0} != 0)"}
            return operands if was == truth else [fill(templates[was, truth], *operands)]
    if name in _MOVES:
        pool = np.concatenate([operand.ravel() for operand in operands])
        ends = np.cumsum([operand.size for operand in operands])
        places = (
            np.arange(e - x.size, e).reshape(x.shape) for x, e in zip(operands, ends, strict=True)
        )
        return [np.asarray(pool[np.asarray(moved)], object) for moved in operation.apply(*places)]
    if name == "reduce_sum":
        return [added(operands[0], params["axes"])]
    if name == "dot_general" and [len(x) for x, _ in params["dimension_numbers"]] == [1, 0]:
        ((i,), (j,)), _ = params["dimension_numbers"]
        rows = zip(np.moveaxis(operands[0], i, 0), np.moveaxis(operands[1], j, 0), strict=True)
        times = np.frompyfunc(lambda *pair: Node(_TEMPLATES["mul"], pair), 2, 1)
        return [added(np.array([times.outer(a, b) for a, b in rows], object), [0])]
    raise InputError(
        f"The operation {name!r} cannot be exported to SBML. Write that equation with arithmetic, "
        "comparisons, jnp.where and elementary functions."
    )
