"""Flat lists of JAX primitives: how one is made from a jaxpr, run, and searched.

A list is in static single assignment (SSA) form: each value has a number and is computed once,
before any use. So one pass forwards finds all that a value affects, and one pass backwards finds
all that it needs. `program` puts such a list together with its inputs and outputs.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive
from jax.typing import ArrayLike

from bonejax.errors import InputError
from bonejax.numerics.kernel.jaxprs import Atom, Params

# Arrays by their value numbers. A constant may be a number or an array of NumPy's, which JAX's
# primitives take as they take their own.
Values = dict[int, jax.Array]

# `x + 0` and `x * 1` are `x`.
_IDENTITY_ELEMENTS = {"add": 0, "mul": 1}


class Operation(NamedTuple):
    """One application of a primitive.

    Attributes:
        inputs: The value numbers of its operands.
        outputs: The value numbers of its results.
        effectful: Whether it has a side effect, such as printing, and so must be neither dropped
            nor merged with another.
    """

    primitive: Primitive
    params: Params
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    effectful: bool = False

    @property
    def name(self) -> str:
        """The primitive's name."""
        return self.primitive.name

    def apply(self, *operands: ArrayLike) -> Sequence[jax.Array]:
        """Its results for some operands. Under a JAX transformation, this is transformed too."""
        result = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return result if self.primitive.multiple_results else [result]


def run(operations: Iterable[Operation], values: Values) -> Values:
    """Apply some operations in order, and add their results to `values`, which is returned."""
    for operation in operations:
        results = operation.apply(*[values[number] for number in operation.inputs])
        values.update(zip(operation.outputs, results, strict=True))
    return values


def new_value(avals: list[ShapedArray], aval: AbstractValue) -> int:
    """Add a value of some type to a program's list of types, and give its number."""
    avals.append(cast(ShapedArray, aval))
    return len(avals) - 1


def forward_slice(
    operations: Iterable[Operation], sources: Iterable[int], stops: Collection[int] = ()
) -> list[Operation]:
    """The operations that depend on some values.

    An operation whose `id` is in `stops` is left out, and passes no dependence on.
    """
    reached = set(sources)
    dependent = []
    for operation in operations:
        if not reached.isdisjoint(operation.inputs) and id(operation) not in stops:
            reached.update(operation.outputs)
            dependent.append(operation)
    return dependent


class Inliner:
    """Reads jaxprs into one list of operations, with the calls in them inlined.

    It also does common subexpression elimination, by value numbering: a primitive that is applied
    again to the same value numbers gives the numbers of its first results.

    Args:
        inline_custom_jvp: Whether to inline functions that have a derivative rule of their own,
            which loses the rule.
        kept: The names of jitted functions that are to stay calls.

    Attributes:
        avals: The shape and dtype of each value, by its number.
        known: The values of the constants, and of any tracers that were closed over.
        operations: What has been read so far.
    """

    def __init__(self, inline_custom_jvp: bool, kept: Collection[str]) -> None:
        self.avals: list[ShapedArray] = []
        self.known: Values = {}
        self.operations: list[Operation] = []
        self._kept = kept
        # For each kind of call that is inlined, the parameter that holds its jaxpr.
        self._callee_params = {"jit": "jaxpr"}
        if inline_custom_jvp:
            self._callee_params["custom_jvp_call"] = "call_jaxpr"
        self._constant_numbers: dict[Hashable, int] = {}
        self._result_numbers: dict[Hashable, tuple[int, ...]] = {}

    def inline(self, closed: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        """Add a jaxpr's operations on the values `inputs`, and give the numbers of its results."""
        jaxpr = closed.jaxpr
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            numbers[variable] = self._constant(value, variable.aval)

        def number_of(atom: Atom) -> int:
            if isinstance(atom, Literal):
                return self._constant(atom.val, atom.aval)
            return numbers[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, tuple(map(number_of, equation.invars)))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(number_of, jaxpr.outvars))

    def _constant(self, value: jax.Array, aval: AbstractValue) -> int:
        """A constant's number. Equal scalars share one, but an array shares only with itself."""
        key = (np.asarray(value).tobytes(), aval) if _is_host_scalar(value) else id(value)
        if key not in self._constant_numbers:
            number = new_value(self.avals, aval)
            self._constant_numbers[key] = number
            self.known[number] = value
        return self._constant_numbers[key]

    def _equation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        """The numbers of an equation's results. An operation is added only if one is needed."""
        name = equation.primitive.name
        params = equation.params
        if name in self._callee_params and params.get("name") not in self._kept:
            return self.inline(params[self._callee_params[name]], inputs)
        if name == "custom_lin":  # what is left of a `jax.custom_vjp` in a forward derivative
            raise InputError(
                "The equations use a function with jax.custom_vjp, which gives only reverse-mode "
                "derivatives. The solver needs forward ones, even for a plain run. Give that "
                "function a jax.custom_jvp rule instead, which serves both modes."
            )
        if name in _IDENTITY_ELEMENTS:
            unchanged = self._unchanged_operand(equation, inputs)
            if unchanged is not None:
                return (unchanged,)

        # In JAX 0.10 the parameters of a `custom_vjp` cannot be hashed, so it is never merged.
        key = object() if name == "custom_vjp_call" else (name, *params.items(), inputs)
        outputs = self._result_numbers.get(key)
        if outputs is None or equation.effects:
            outputs = tuple(new_value(self.avals, result.aval) for result in equation.outvars)
            self._result_numbers[key] = outputs
            self.operations.append(
                Operation(equation.primitive, params, inputs, outputs, bool(equation.effects))
            )
        return outputs

    def _unchanged_operand(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> int | None:
        """The number of `x`, if an equation is `x + 0` or `x * 1` and has the type of `x`."""
        identity = _IDENTITY_ELEMENTS[equation.primitive.name]
        for operand, other in (inputs, inputs[::-1]):
            constant = self.known.get(other)
            is_identity = _is_host_scalar(constant) and constant == identity
            if is_identity and self.avals[operand] == equation.outvars[0].aval:
                return operand
        return None


def _is_host_scalar(value: ArrayLike | None) -> bool:
    """Whether a value is one number of Python's or NumPy's, and so can be read while tracing."""
    return value is not None and not isinstance(value, jax.Array) and not np.ndim(value)
