"""A traced JAX function as formulas in SBML's infix notation.

This is symbolic execution. The function is traced to a list of operations, which are then run on
NumPy arrays that hold a `Node` in place of each number. SBML has only scalars, so an operation on
an array makes a node for each entry. The nodes form a graph, which `Writer` turns into text.

To export another elementwise primitive, add a line to `_TEMPLATES`.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from bonejax.errors import InputError
from bonejax.numerics.kernel.operations import Operation
from bonejax.numerics.kernel.program import Program

# A NumPy array of objects, each a `Node`.
Nodes = np.ndarray

_SAME_NAME = ("exp", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil")
_INVERSE_FUNCTIONS = ("asin", "acos", "atan", "asinh", "acosh", "atanh")
_INFIX_SIGNS = {
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
    **{"and": "&&", "or": "||"},
}
# The formula of each elementwise primitive, with its operands by number. SBML's conditional is
# `piecewise(value, condition, ..., otherwise)`.
_TEMPLATES = {
    **{name: name + "({0})" for name in _SAME_NAME},
    **{name: "arc" + name.removeprefix("a") + "({0})" for name in _INVERSE_FUNCTIONS},
    **{name: "({0} " + sign + " {1})" for name, sign in _INFIX_SIGNS.items()},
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
    "stop_gradient": "{0}",
    "copy": "{0}",
    "name": "{0}",
}
# The primitives that only move entries about.
_REARRANGEMENTS = (
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "split"),
    *("concatenate", "stack", "unstack"),
)
# The jitted call that `jnp.interp` makes. Written out, its binary search would take a simulator for
# ever to load, so it is exported as a whole.
_INTERP_CALL = "_interp"


@dataclasses.dataclass(eq=False)
class Node:
    """One scalar: a template, filled in with its children's formulas.

    Nodes compare by identity, which is how `Writer` sees that one is used twice.

    Attributes:
        is_boolean: Whether it is a truth value, which SBML keeps apart from numbers.
    """

    template: str
    children: tuple["Node", ...] = ()
    is_boolean: bool = False


# From a function to nodes


def trace_formulas(
    function: Callable[..., PyTree], examples: Sequence[PyTree], symbols: Sequence[PyTree]
) -> PyTree:
    """The result of `function`, with an array of nodes in place of each array of numbers.

    Args:
        function: A JAX function.
        examples: Arguments to trace it with.
        symbols: In the structure of those arguments, the text that stands for each number.
    """
    program = Program(function, *examples, final=True, kept=[_INTERP_CALL])
    _require_real_numbers(program)

    def is_boolean(number: int) -> bool:
        return program.avals[number].dtype == np.bool_

    # The program numbers its values. Each gets its nodes: constants, arguments, and then results.
    nodes = {
        number: _map_entries(_constant, np.asarray(value))
        for number, value in program.known.items()
    }
    for number, names in zip(program.inputs, jax.tree.leaves(symbols), strict=True):
        nodes[number] = _map_entries(functools.partial(Node, is_boolean=is_boolean(number)), names)
    for operation in program.operations:
        operands = [nodes[number] for number in operation.inputs]
        gives_boolean = bool(operation.outputs) and is_boolean(operation.outputs[0])
        results = _apply(operation, operands, gives_boolean)
        nodes.update(zip(operation.outputs, results, strict=True))
    return program.result(nodes)


def _require_real_numbers(program: Program) -> None:
    dtypes = {program.avals[number].dtype for number in program.used()}
    if any(jax.dtypes.issubdtype(dtype, np.complexfloating) for dtype in dtypes):
        raise InputError(
            "Complex numbers cannot be exported to SBML, which has only real ones. Write the real "
            "and the imaginary part of that equation separately."
        )
    if any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
        raise InputError(
            "Random numbers cannot be exported to SBML. Draw them first, and give them to the "
            "model as parameters."
        )


def _map_entries(function: Callable[..., Node], *arrays: np.ndarray | str) -> Nodes:
    """A function of single entries, applied to arrays that broadcast together."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _fill(template: str, *operands: Nodes, is_boolean: bool = False) -> Nodes:
    """A node with this template for each entry of the operands."""
    return _map_entries(lambda *children: Node(template, children, is_boolean), *operands)


def _constant(value: float) -> Node:
    if isinstance(value, bool | np.bool_):
        return Node("true" if value else "false", is_boolean=True)
    # In brackets, or a negative base of a power would lose its sign to the whole.
    return Node(f"({float(value)!r})".replace("inf", "INF").replace("nan", "NaN"))


def _apply(operation: Operation, operands: list[Nodes], gives_boolean: bool) -> list[Nodes]:
    """The nodes of each of an operation's results."""
    name = operation.name
    if name in _TEMPLATES:
        return [_fill(_TEMPLATES[name], *operands, is_boolean=gives_boolean)]
    if name in _REARRANGEMENTS:
        return _rearrange(operation, operands)
    # `jnp.where` selects by a truth value. A selection by an integer is not exported.
    if name == "select_n" and operands[0].flat[0].is_boolean:
        return [_fill("piecewise({2}, {0}, {1})", *operands, is_boolean=gives_boolean)]
    if name == "integer_pow":
        return [_fill(f"({{0}} ^ ({operation.params['y']}))", *operands)]
    if name == "convert_element_type":
        return [_convert(operation, operands[0], gives_boolean)]
    if name == "reduce_sum":
        return [_sum(operands[0], operation.params["axes"])]
    if name == "dot_general":
        return [_dot(operation, *operands, gives_boolean=gives_boolean)]
    if name == "jit":  # every call but `_INTERP_CALL` has been inlined
        return [_interp(operation, operands)]
    raise _unsupported(operation)


def _unsupported(operation: Operation) -> InputError:
    return InputError(
        f"The operation {operation.name!r} cannot be exported to SBML. Write that equation with "
        "arithmetic, comparisons, jnp.where and elementary functions."
    )


def _convert(operation: Operation, operand: Nodes, to_boolean: bool) -> Nodes:
    """A change of type. SBML has one kind of number, so only truth values need a formula."""
    from_boolean = all(node.is_boolean for node in operand.flat)
    if from_boolean and to_boolean:
        return operand
    if from_boolean:
        return _fill("piecewise(1, {0}, 0)", operand)
    if to_boolean:
        return _fill("({0} != 0)", operand, is_boolean=True)
    if np.dtype(operation.params["new_dtype"]).kind == "f":
        return operand
    raise _unsupported(operation)  # a conversion to an integer would round


def _rearrange(operation: Operation, operands: list[Nodes]) -> list[Nodes]:
    """Run the operation itself on the entries' serial numbers, which shows where each one goes."""
    entries = np.concatenate([operand.ravel() for operand in operands])
    serial_numbers = []
    start = 0
    for operand in operands:
        serial_numbers.append(np.arange(start, start + operand.size).reshape(operand.shape))
        start += operand.size
    moved = operation.apply(*serial_numbers)
    return [np.asarray(entries[np.asarray(numbers)], object) for numbers in moved]


def _sum(operand: Nodes, axes: Sequence[int], is_boolean: bool = False) -> Nodes:
    """A sum in pairs, since one over a thousand doses, term by term, nests too deeply to write."""
    summed_first = np.moveaxis(operand, axes, range(len(axes)))
    terms = summed_first.reshape(-1, *summed_first.shape[len(axes) :])
    while len(terms) > 1:
        paired = len(terms) // 2 * 2
        sums = _fill(_TEMPLATES["add"], terms[0:paired:2], terms[1:paired:2], is_boolean=is_boolean)
        terms = np.concatenate([sums, terms[paired:]])
    return np.asarray(terms[0], object)


def _dot(operation: Operation, left: Nodes, right: Nodes, *, gives_boolean: bool) -> Nodes:
    """A product that contracts one axis and has no batch axes, as a sum of outer products."""
    (left_axes, right_axes), (batch_axes, _) = operation.params["dimension_numbers"]
    if len(left_axes) != 1 or len(batch_axes) != 0:
        raise _unsupported(operation)
    multiply = np.frompyfunc(lambda *factors: Node(_TEMPLATES["mul"], factors), 2, 1)
    left_slices = np.moveaxis(left, left_axes[0], 0)
    right_slices = np.moveaxis(right, right_axes[0], 0)
    products = [multiply.outer(*pair) for pair in zip(left_slices, right_slices, strict=True)]
    return _sum(np.array(products, object), axes=[0], is_boolean=gives_boolean)


def _interp(operation: Operation, operands: list[Nodes]) -> Nodes:
    """`jnp.interp`, with a value given for both ends of the table or for neither."""
    points, knots, heights, *ends = operands
    if len(ends) not in (0, 2) or knots.size < 2 or not _is_flat_outside(operation, operands):
        raise InputError(
            "jnp.interp can be exported to SBML only with two or more knots, no period, and "
            "numbers for both left and right or for neither."
        )
    left = ends[0].item() if ends else heights[0]
    right = ends[1].item() if ends else heights[-1]

    def at(x: Node) -> Node:
        inside = _interpolate(x, knots, heights)
        children = (x, knots[0], knots[-1], left, right, inside)
        return Node("piecewise({3}, {0} < {1}, {4}, {0} > {2}, {5})", children)

    return _map_entries(at, points)


def _is_flat_outside(operation: Operation, operands: list[Nodes]) -> bool:
    """Whether a call of `jnp.interp` holds the given values, or else its ends, beyond its table.

    Its operands do not show that: "extrapolate" is not among them, and a period looks like an end.
    So the call is tried on the line y = x, half a step beyond either end.
    """
    points, knots, _, *ends = operands
    line = np.arange(float(knots.size))
    marker = np.float64(-7)  # any value that the line does not take
    for outside, nearest in ((line[0] - 0.5, line[0]), (line[-1] + 0.5, line[-1])):
        (found,) = operation.apply(
            np.full(points.shape, outside), line, line, *[marker] * len(ends)
        )
        if np.any(found != (marker if ends else nearest)):
            return False
    return True


def _interpolate(x: Node, knots: Nodes, heights: Nodes) -> Node:
    """The line through the two knots around `x`, which are found by halving the table."""
    if len(knots) == 2:
        # Two knots at one place make a step, where the line would divide by zero.
        line = "({3} + ({0} - {1}) / ({2} - {1}) * ({4} - {3}))"
        return Node("piecewise(" + line + ", {1} < {2}, {4})", (x, *knots, *heights))
    middle = len(knots) // 2
    below = _interpolate(x, knots[: middle + 1], heights[: middle + 1])
    above = _interpolate(x, knots[middle:], heights[middle:])
    return Node("piecewise({2}, {0} < {1}, {3})", (x, knots[middle], below, above))


# From nodes to text


class Writer:
    """Writes nodes as text. A node that has a name is written once, and by that name elsewhere.

    A node that is used twice is given a name too (common subexpression elimination), or formulas
    could double in size at each level.

    Args:
        named: The nodes that assignment rules define, by id.
        others: Every other node that will be written.

    Attributes:
        shared_terms: The nodes that were given a name here. Each needs an assignment rule too.
    """

    def __init__(self, named: Mapping[str, Node], others: Sequence[Node]) -> None:
        # A node without children is a symbol or a number, and so is no longer than a name.
        self._names: dict[Node, str] = {}
        for name, node in named.items():
            if node.children:
                self._names.setdefault(node, name)

        self.shared_terms: dict[str, Node] = {}
        for node, uses in _count_uses([*named.values(), *others]).items():
            # An SBML parameter is a number, so a truth value cannot be named.
            if uses > 1 and node.children and not node.is_boolean and node not in self._names:
                name = f"_term{len(self.shared_terms)}"
                self.shared_terms[name] = node
                self._names[node] = name

    def text(self, node: Node) -> str:
        """A node's name if it has one, and else its formula."""
        if node in self._names:
            return self._names[node]
        return node.template.format(*map(self.text, node.children))

    def definition(self, name: str, node: Node) -> str:
        """The formula that defines a name. Of two names for one node, the second is the first."""
        if self._names.get(node) == name:
            return node.template.format(*map(self.text, node.children))
        return self.text(node)


def _count_uses(roots: list[Node]) -> collections.Counter[Node]:
    """How often each node would be written, if every node's own formula were written once."""
    uses: collections.Counter[Node] = collections.Counter()
    queue = list(roots)
    for node in queue:  # breadth first: the queue grows as it is read
        uses[node] += 1
        if uses[node] == 1:
            for index, child in enumerate(node.children):
                # A template such as that of `max` mentions a child more than once.
                queue += [child] * node.template.count(f"{{{index}}}")
    return uses
