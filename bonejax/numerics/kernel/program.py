"""A traced function as a flat list of operations, which can be read, cut up and called again.

Users' equations are traced once, into a `Program`. Everything else is derived from that: the part
that gives the rates, what depends on parameters alone, which states each rate reads, and where the
kinks are. Calling a program binds its primitives again, so JAX can still transform it.
"""

import collections
import copy
import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from bonejax.errors import InputError

_NEUTRAL = {"add": 0, "mul": 1}
# Operations that, unlike a power or an exponential, leave numbers of moderate size moderate.
_PLAIN = {"add", "sub", "mul", "neg", "reciprocal", "abs", "max", "min", "sqrt", "square"}
_PLAIN |= {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n"}
_PLAIN |= {"convert_element_type", "slice", "split", "squeeze", "unstack", "name"}
# When the states count as ready: later than anything that is computed from the time.
_AFTER_TIME = 10**6

# `1 / x`, with a derivative that reuses it. JAX's own rule for a quotient divides twice more.
_reciprocal = Primitive("reciprocal")
_reciprocal.def_impl(lambda x: 1 / x)
_reciprocal.def_abstract_eval(lambda x: x)
mlir.register_lowering(_reciprocal, mlir.lower_fun(lambda x: 1 / x, multiple_results=False))
batching.defvectorized(_reciprocal)


def _reciprocal_jvp(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    result = _reciprocal.bind(*primals)
    # One factor at a time, since the square may overflow or underflow where the whole does not.
    return result, lax.mul(lax.mul(tangents[0], result), lax.neg(result))


ad.primitive_jvps[_reciprocal] = _reciprocal_jvp


class Operation(NamedTuple):
    """One primitive, between numbered values."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    effectful: bool = False

    @property
    def name(self) -> str:
        """The primitive's name."""
        return self.primitive.name

    def apply(self, *operands: Any) -> Sequence[Any]:
        """Its results for some operands."""
        result = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return result if self.primitive.multiple_results else [result]


class Program:
    """`function`, traced at `examples`, with calls inlined and repeated or unused work removed.

    With `final`, custom derivative rules are dropped, which shows the operations inside them.
    Calls of jitted functions with the names in `kept` are not inlined.

    Attributes:
        avals: The shape and type of each value, by its number.
        known: The values that are not computed: constants, and tracers that were closed over.
        inputs: The numbers of the arguments' leaves.
        outputs: The numbers of the result's leaves.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        final: bool = False,
        kept: Collection[str] = (),
    ) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.avals: list[Any] = []
        self.known: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Any, tuple[int, ...]] = {}
        self._calls = {"jit": "jaxpr", **({"custom_jvp_call": "call_jaxpr"} if final else {})}
        self._kept = kept
        self._structure = jax.tree.structure(shapes)
        self.inputs = [self._number(variable.aval) for variable in closed.jaxpr.invars]
        self.outputs = self._inline(closed, self.inputs)
        self._prune()

    def __call__(self, *arguments: Any) -> Any:
        """The function's result."""
        return self.result(run(self.operations, self.values(*arguments)))

    def values(self, *arguments: Any) -> dict[int, Any]:
        """The known values and these arguments, by number."""
        return self.known | dict(zip(self.inputs, jax.tree.leaves(arguments), strict=True))

    def result(self, values: dict[int, Any]) -> Any:
        """The function's result, once every operation has been run on `values`."""
        return jax.tree.unflatten(self._structure, [values[i] for i in self.outputs])

    def input_types(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each argument's leaves, to trace a function that calls this."""
        return [jax.ShapeDtypeStruct(self.avals[i].shape, self.avals[i].dtype) for i in self.inputs]

    def reached_from(self, sources: Iterable[int], stops: Collection[int] = ()) -> list[Operation]:
        """The operations that depend on some values, but not through those with these `id`s."""
        reached, found = set(sources), []
        for operation in self.operations:
            if not reached.isdisjoint(operation.inputs) and id(operation) not in stops:
                reached.update(operation.outputs)
                found.append(operation)
        return found

    def dependencies(self) -> Any:
        """In the shape of the result, the positions of the inputs that reach each output."""
        sources = {number: frozenset([position]) for position, number in enumerate(self.inputs)}
        for operation in self.operations:
            reached = frozenset().union(*(sources.get(i, ()) for i in operation.inputs))
            sources.update(dict.fromkeys(operation.outputs, reached))
        return self.result({i: sources.get(i, frozenset()) for i in self.outputs})

    def size(self, operations: Iterable[Operation]) -> int:
        """Roughly how many scalar operations these are."""
        return sum(
            max(
                math.prod(getattr(self.avals[i], "shape", ()))
                for i in (*each.inputs, *each.outputs)
            )
            for each in operations
        )

    def fingerprint(self) -> Any:
        """What is equal only in two programs that do the same."""
        numbers = {number: position for position, number in enumerate(self.inputs)}
        constants = []
        for number, value in self.known.items():
            numbers[number] = len(numbers)
            constants.append((np.shape(value), _as_bytes(value)))
        steps = []
        for operation in self.operations:
            numbers.update((number, len(numbers)) for number in operation.outputs)
            params = [_comparable(value) for value in operation.params.values()]
            steps.append((operation.name, params, [numbers[i] for i in operation.inputs]))
        return (
            [self.avals[i] for i in numbers],
            constants,
            steps,
            [numbers[i] for i in self.outputs],
        )

    # New programs from this one

    def part(self, choose: Callable[[Any], Any]) -> "Program":
        """The program for `choose(result)`, which may only pick and arrange the result's leaves."""
        return self.with_outputs(choose(jax.tree.unflatten(self._structure, self.outputs)))

    def with_outputs(self, numbers: Any) -> "Program":
        """The program that gives other values, whose numbers are the leaves of a pytree."""
        other = self._copy()
        other.outputs, other._structure = jax.tree.flatten(numbers)
        other._prune()
        return other

    def with_inputs(self, inputs: Sequence[int]) -> "Program":
        """The program with other inputs. It may gain known values, and lose what no output reads.

        Side effects that read a lost input, such as printing it, are lost with it.
        """
        other = self._copy()
        other.inputs = list(inputs)
        other.known = {i: value for i, value in self.known.items() if i not in other.inputs}
        lost = set(map(id, self.reached_from(set(self.inputs) - set(inputs))))
        other.operations = [each for each in self.operations if id(each) not in lost]
        return other

    def with_cuts(self, numbers: Collection[int]) -> "Program":
        """The program without side effects, or the operations that give some values."""
        other = self._copy()
        other.operations = [
            each
            for each in self.operations
            if not each.effectful and not set(each.outputs) & set(numbers)
        ]
        return other

    def without_effects(self) -> "Program":
        """The program without the side effects, such as printing, that no output needs."""
        other = self._copy()
        other._prune(keep_effects=False)
        return other

    def used(self) -> set[int]:
        """The values that are read."""
        return {*self.outputs, *(i for operation in self.operations for i in operation.inputs)}

    def traced_constants(self) -> dict[int, Any]:
        """The known values that are tracers."""
        return {i: x for i, x in self.known.items() if isinstance(x, jax.core.Tracer)}

    def with_reciprocals(self) -> "Program":
        """Each quotient as a product with a reciprocal, which others and their derivatives share.

        A division takes about ten times as long as a product. Most divide by a parameter, whose
        reciprocal is then taken outside every loop.
        """
        other = self._copy()
        other.operations = []
        reciprocals: dict[int, int] = {}
        for operation in self.operations:
            if operation.name == "div" and self._is_scalar_float(operation):
                dividend, divisor = operation.inputs
                if divisor not in reciprocals:
                    reciprocals[divisor] = other._number(self.avals[divisor])
                    taken = Operation(_reciprocal, {}, (divisor,), (reciprocals[divisor],))
                    other.operations.append(taken)
                factors = dividend, reciprocals[divisor]
                operation = Operation(lax.mul_p, _mul_params(), factors, operation.outputs)
            other.operations.append(operation)
        return other

    def with_products_regrouped(self, time: int, states: Sequence[int]) -> "Program":
        """Each product of several factors, multiplied in the order in which they are ready.

        Factors that depend on neither the time nor the states come first, so that their product can
        be hoisted. Then come those that depend on the time, and last the slowest to compute.

        Beside one state, no more than two factors that may be huge or tiny change places. With
        more, a partial product could leave the range of floats, as two Hill terms' numerators can.
        """
        other = self._copy()
        other.operations = []
        uses = collections.Counter([*self.outputs, *(i for o in self.operations for i in o.inputs)])
        ready = dict.fromkeys(states, _AFTER_TIME) | {time: 1}
        extreme = self._possibly_extreme([time, *states])
        factors: dict[int, list[int]] = {}  # of each product that its users open up

        def add(operation: Operation) -> None:
            other.operations.append(operation)
            latest = max((ready.get(i, 0) for i in operation.inputs), default=0)
            delay = 1 if operation.name in ("add", "sub", "mul", "neg") else 4
            ready.update(dict.fromkeys(operation.outputs, latest and latest + delay))

        for operation in self.operations:
            if operation.name != "mul" or not self._is_scalar_float(operation):
                add(operation)
                continue
            pending = [factor for i in operation.inputs for factor in factors.get(i, [i])]
            most_extreme = 3 if any(i in states for i in pending) else 2
            if sum(i in extreme for i in pending) > most_extreme:
                pending = list(operation.inputs)
            # Opening up a shared product repeats no work if only one of its factors comes late.
            late = sum(ready.get(i, 0) >= _AFTER_TIME for i in pending)
            if uses[operation.outputs[0]] == 1 or late == 1:
                factors[operation.outputs[0]] = list(pending)
            while len(pending) > 1:
                first, second, *pending = sorted(pending, key=lambda i: ready.get(i, 0))
                product = other._number(other.avals[first]) if pending else operation.outputs[0]
                add(operation._replace(inputs=(first, second), outputs=(product,)))
                pending.append(product)
        other._prune()
        return other

    def _possibly_extreme(self, variables: Sequence[int]) -> set[int]:
        """The variables, and all that comes from them or from more than plain arithmetic."""
        sources = {*variables}
        sources.update(i for x in self.operations if x.name not in _PLAIN for i in x.outputs)
        return sources | {i for x in self.reached_from(sources) for i in x.outputs}

    def hoisted(self) -> "Program":
        """Do now the work that does not depend on the inputs, and give the program for the rest."""
        other = self._copy()
        operations, other.operations = other.operations, []
        for operation in operations:
            if all(i in other.known for i in operation.inputs) and not operation.effectful:
                run([operation], other.known)
            else:
                other.operations.append(operation)
        other._prune()
        return other

    def _copy(self) -> "Program":
        other = copy.copy(self)
        other.avals = list(self.avals)
        other.known = dict(self.known)
        return other

    def _is_scalar_float(self, operation: Operation) -> bool:
        avals = [self.avals[i] for i in (*operation.inputs, *operation.outputs)]
        return all(aval.shape == () and aval.dtype == np.float64 for aval in avals)

    # Reading a jaxpr

    def _number(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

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
            if isinstance(atom, Literal):
                return self._constant(atom.val, atom.aval)
            return numbers[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, tuple(map(read, equation.invars)))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if name in self._calls and params.get("name") not in self._kept:
            return self._inline(params[self._calls[name]], inputs)
        if name == "custom_lin":  # what is left of a `jax.custom_vjp` in a forward derivative
            raise InputError(
                "The equations use a function with jax.custom_vjp, which gives only reverse-mode "
                "derivatives. The solver needs forward ones, even for a plain run. Give that "
                "function a jax.custom_jvp rule instead, which serves both modes."
            )
        if name in _NEUTRAL:
            for kept, other in (inputs, inputs[::-1]):
                value = self.known.get(other)
                same_type = self.avals[kept] == equation.outvars[0].aval
                if same_type and _is_plain(value) and value == _NEUTRAL[name]:
                    return (kept,)
        # In JAX 0.10 the parameters of a `custom_vjp` cannot be hashed, so it is never merged.
        key = object() if name == "custom_vjp_call" else (name, *params.items(), inputs)
        if key not in self._seen or equation.effects:
            outputs = self._seen[key] = tuple(self._number(x.aval) for x in equation.outvars)
            effectful = bool(equation.effects)
            self.operations.append(
                Operation(equation.primitive, params, inputs, outputs, effectful)
            )
        return self._seen[key]

    def _prune(self, keep_effects: bool = True) -> None:
        """Drop what does not lead to an output."""
        wanted, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if (keep_effects and operation.effectful) or not wanted.isdisjoint(operation.outputs):
                wanted.update(operation.inputs)
                kept.append(operation)
        self.operations = kept[::-1]
        self.known = {i: value for i, value in self.known.items() if i in wanted}


def run(operations: Iterable[Operation], values: dict[int, Any]) -> dict[int, Any]:
    """Apply some operations, and add their results to `values`."""
    for operation in operations:
        results = operation.apply(*[values[i] for i in operation.inputs])
        values.update(zip(operation.outputs, results, strict=True))
    return values


def linear_column(linear: Program, position: int) -> dict[int, jax.Array]:
    """A linear program's outputs for one input of one, the others being zero.

    Only the outputs that the input reaches are given, by position, and nothing else is computed.
    """
    source = linear.inputs[position]
    values: dict[int, Any] = linear.known | {source: np.float64(1)}
    for operation in linear.reached_from([source]):
        present = [values[i] for i in operation.inputs if i in values]
        is_sum = operation.name in ("add", "add_any") and len(present) == 1
        if is_sum and jnp.shape(present[0]) == linear.avals[operation.outputs[0]].shape:
            values[operation.outputs[0]] = present[0]
            continue
        avals = {i: linear.avals[i] for i in operation.inputs if i not in values}
        zeros = {i: np.zeros(aval.shape, aval.dtype) for i, aval in avals.items()}
        operands = [zeros[i] if i in zeros else values[i] for i in operation.inputs]
        values.update(zip(operation.outputs, operation.apply(*operands), strict=True))
    reached = values.keys() - linear.known.keys()
    return {row: values[i] for row, i in enumerate(linear.outputs) if i in reached}


def _is_plain(value: Any) -> bool:
    """Whether a value is one number that is known now."""
    return value is not None and not isinstance(value, jax.Array) and not np.ndim(value)


@functools.cache
def _mul_params() -> dict[str, Any]:
    """The parameters of a plain product, which differ between versions of JAX."""
    return jax.make_jaxpr(lax.mul)(1.0, 1.0).eqns[0].params


def _as_bytes(value: Any) -> bytes:
    if jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _comparable(parameter: Any) -> Any:
    """A primitive's parameter, in a form that is equal when it is traced again."""
    if hasattr(parameter, "eqns"):
        return str(parameter), [_as_bytes(x) for x in getattr(parameter, "consts", ())]
    if isinstance(parameter, tuple):
        return [_comparable(each) for each in parameter]
    return parameter


def dependencies(function: Callable[..., Any], arguments: Collection[Any]) -> Any:
    """For each output of `function(arguments)`, the positions of the arguments that reach it."""
    return Program(function, arguments).dependencies()
