"""A traced function as a flat list of operations, with repeated and unused work removed."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

_NEUTRAL = {"add": 0, "mul": 1}


class Operation(NamedTuple):
    """One primitive, between numbered values."""

    name: str
    apply: Callable[..., Sequence[Any]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    scalar: bool  # whether it is plain arithmetic on scalars
    effectful: bool
    params: Any


class Program:
    """`function`, traced at `examples`. Values are numbered, and `known` holds the constants.

    With `reciprocals`, each division becomes a product with a reciprocal, which other divisions
    and derivatives then share. With `final`, custom derivative rules are dropped.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        final: bool = False,
        reciprocals: bool = True,
    ) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.known: dict[int, Any] = {}
        self.dtypes: list[Any] = []
        self.operations: list[Operation] = []
        self._seen: dict[Any, tuple[int, ...]] = {}
        self._calls = {"jit": "jaxpr", **({"custom_jvp_call": "call_jaxpr"} if final else {})}
        self._reciprocals = reciprocals
        self._structure = jax.tree.structure(shapes)
        self.inputs = [self._number(variable.aval) for variable in closed.jaxpr.invars]
        self.outputs = self._inline(closed, self.inputs)
        self.operations = needed(self.operations, self.outputs)

    def values(self, *arguments: Any) -> dict[int, Any]:
        """The constants and these arguments, by number."""
        return self.known | dict(zip(self.inputs, jax.tree.leaves(arguments), strict=True))

    def result(self, values: dict[int, Any]) -> Any:
        """The function's result, once every operation has been run on `values`."""
        return jax.tree.unflatten(self._structure, [values[i] for i in self.outputs])

    def _number(self, aval: Any) -> int:
        self.dtypes.append(getattr(aval, "dtype", None))
        return len(self.dtypes) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        key = (np.asarray(value).tobytes(), aval) if _is_plain(value) else id(value)
        if key not in self._seen:
            self._seen[key] = (self._number(aval),)
            self.known[self._seen[key][0]] = value
        return self._seen[key][0]

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            numbers[variable] = self._constant(value, variable.aval)

        def read(atom: Any) -> int:
            return (
                self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else numbers[atom]
            )

        for equation in jaxpr.eqns:
            results = self._equation(equation, tuple(map(read, equation.invars)))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if name in self._calls:
            return self._inline(params[self._calls[name]], inputs)
        for kept, other in (
            (inputs, inputs[::-1]) if name in _NEUTRAL and _is_scalar(equation) else ()
        ):
            value = self.known.get(other)
            if _is_plain(value) and value == _NEUTRAL[name]:
                return (kept,)
        avals: list[Any] = [variable.aval for variable in equation.outvars]
        scalar = _is_scalar(equation)

        def add(name: str, apply: Callable[..., Sequence[Any]], *inputs: int) -> tuple[int, ...]:
            key = (name, *params.items()) if name == equation.primitive.name else name
            if (key, inputs) not in self._seen or equation.effects:
                outputs = self._seen[key, inputs] = tuple(map(self._number, avals))
                effectful = bool(equation.effects)
                self.operations.append(
                    Operation(name, apply, inputs, outputs, scalar, effectful, params)
                )
            return self._seen[key, inputs]

        divides = name == "div" or (name == "integer_pow" and params["y"] == -2)
        if divides and self._reciprocals and scalar and avals[0].dtype.kind == "f":
            (inverse,) = add("reciprocal", lambda x: [1 / x], inputs[-1])
            factor = inputs[0] if name == "div" else inverse
            if _is_plain(one := self.known.get(factor)) and one == 1:
                return (inverse,)
            return add("mul", lambda x, y: [lax.mul(x, y)], factor, inverse)
        return add(name, functools.partial(_bind, equation), *inputs)


def needed(operations: Sequence[Operation], outputs: Iterable[int]) -> list[Operation]:
    """The operations that lead to some outputs."""
    wanted, kept = set(outputs), []
    for operation in reversed(operations):
        if operation.effectful or not wanted.isdisjoint(operation.outputs):
            wanted.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def run(operations: Iterable[Operation], values: dict[int, Any]) -> dict[int, Any]:
    """Apply some operations, and add their results to `values`."""
    for operation in operations:
        results = operation.apply(*(values[i] for i in operation.inputs))
        values.update(zip(operation.outputs, results, strict=True))
    return values


def _bind(equation: JaxprEqn, *operands: Any) -> Sequence[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def _is_plain(value: Any) -> bool:
    """Whether a value is one number that is known now."""
    return value is not None and not isinstance(value, jax.Array) and not np.ndim(value)


def _is_scalar(equation: JaxprEqn) -> bool:
    atoms = (*equation.invars, *equation.outvars)
    return (
        all(getattr(atom.aval, "shape", None) == () for atom in atoms)
        and not equation.effects
        and next(iter(jaxprs_in_params(equation.params)), None) is None
    )
