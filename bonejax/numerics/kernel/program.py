"""A traced function that can be read, cut up and called again.

Users' equations are traced once, into a `Program`. Everything else is derived from that: the part
that gives the rates, what depends on parameters alone, which states each rate reads, and where the
kinks are. Calling a program binds its primitives again, so JAX can still transform it.

A program is never changed. Each method that derives one gives a copy in which the values keep
their numbers, so a number that was found in one program means the same in the others.
"""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.numerics.kernel import rewriting
from bonejax.numerics.kernel.operations import (
    Inliner,
    Operation,
    Values,
    forward_slice,
    new_value,
    run,
)


class Fingerprint(NamedTuple):
    """A program with its values renumbered in order, so that two can be compared by `==`."""

    avals: list[ShapedArray]
    constants: list[tuple[tuple[int, ...], bytes]]
    operations: list["_ComparableOperation"]
    outputs: list[int]


class _ComparableOperation(NamedTuple):
    name: str
    params: list[object]
    inputs: list[int]


class Program:
    """A function as a flat list of operations, with calls inlined and no repeated or unused work.

    Args:
        function: What to trace. Its arguments and its result may be any pytrees.
        examples: Arguments of the right shapes and dtypes.
        final: Whether the program will never be differentiated. Custom derivative rules are then
            dropped, which shows the operations inside them.
        kept: The names of jitted functions whose calls are not to be inlined.

    Attributes:
        operations: In an order in which they can be run.
        avals: The shape and dtype of each value, by its number.
        known: The values that are not computed: constants, and tracers that were closed over.
        inputs: The numbers of the arguments' leaves.
        outputs: The numbers of the result's leaves.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        *examples: PyTree,
        final: bool = False,
        kept: Collection[str] = (),
    ) -> None:
        closed, result_types = jax.make_jaxpr(function, return_shape=True)(*examples)
        inliner = Inliner(inline_custom_jvp=final, kept=kept)
        self.inputs = [new_value(inliner.avals, variable.aval) for variable in closed.jaxpr.invars]
        self.outputs = inliner.inline(closed, self.inputs)
        self.operations = inliner.operations
        self.avals = inliner.avals
        self.known = inliner.known
        self._result_structure = jax.tree.structure(result_types)
        self._eliminate_dead_code()

    # Running it

    def __call__(self, *arguments: PyTree) -> PyTree:
        """The function's result."""
        return self.result(run(self.operations, self.values(*arguments)))

    def values(self, *arguments: PyTree) -> Values:
        """What the operations start from: the known values and these arguments, by number."""
        return self.known | dict(zip(self.inputs, jax.tree.leaves(arguments), strict=True))

    def result(self, values: Mapping[int, object]) -> PyTree:
        """The function's result, once every operation has been run on `values`."""
        leaves = [values[number] for number in self.outputs]
        return jax.tree.unflatten(self._result_structure, leaves)

    # Questions about it

    def input_types(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and dtype of each input, with which to trace a function that calls this."""
        avals = [self.avals[number] for number in self.inputs]
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    def used(self) -> set[int]:
        """The values that an operation reads, or that are outputs."""
        operands = (number for operation in self.operations for number in operation.inputs)
        return {*self.outputs, *operands}

    def traced_constants(self) -> Values:
        """The known values that are tracers, which the function closed over."""
        return {
            number: value
            for number, value in self.known.items()
            if isinstance(value, jax.core.Tracer)
        }

    def reached_from(self, sources: Iterable[int], stops: Collection[int] = ()) -> list[Operation]:
        """The operations that depend on some values, but not through those with these `id`s."""
        return forward_slice(self.operations, sources, stops)

    def dependencies(self) -> PyTree:
        """In the shape of the result, the set of the positions of the inputs that each leaf reads.

        This is the sparsity pattern of the Jacobian, or more: every result of an operation is taken
        to depend on every operand.
        """
        reads = {number: frozenset([position]) for position, number in enumerate(self.inputs)}
        for operation in self.operations:
            positions = frozenset().union(*(reads.get(number, ()) for number in operation.inputs))
            reads.update(dict.fromkeys(operation.outputs, positions))
        return self.result({number: reads.get(number, frozenset()) for number in self.outputs})

    def size(self, operations: Iterable[Operation]) -> int:
        """Roughly how many scalar operations these are. Each counts as its largest array."""
        total = 0
        for operation in operations:
            total += max(
                math.prod(getattr(self.avals[number], "shape", ()))
                for number in (*operation.inputs, *operation.outputs)
            )
        return total

    def fingerprint(self) -> Fingerprint:
        """What is equal only in two programs that do the same."""
        renumbered = {number: position for position, number in enumerate(self.inputs)}
        constants = []
        for number, value in self.known.items():
            renumbered[number] = len(renumbered)
            constants.append((np.shape(value), _as_bytes(value)))
        operations = []
        for operation in self.operations:
            for number in operation.outputs:
                renumbered[number] = len(renumbered)
            params = [_comparable(param) for param in operation.params.values()]
            inputs = [renumbered[number] for number in operation.inputs]
            operations.append(_ComparableOperation(operation.name, params, inputs))
        return Fingerprint(
            avals=[self.avals[number] for number in renumbered],
            constants=constants,
            operations=operations,
            outputs=[renumbered[number] for number in self.outputs],
        )

    # Programs that compute a part of it

    def part(self, choose: Callable[[PyTree], PyTree]) -> "Program":
        """The program for `choose(result)`, which may only pick and arrange the result's leaves."""
        numbers = jax.tree.unflatten(self._result_structure, self.outputs)
        return self.with_outputs(choose(numbers))

    def with_outputs(self, numbers: PyTree) -> "Program":
        """The program that gives other values, whose numbers are the leaves of a pytree."""
        derived = self._copy()
        derived.outputs, derived._result_structure = jax.tree.flatten(numbers)
        derived._eliminate_dead_code()
        return derived

    def with_inputs(self, inputs: Sequence[int]) -> "Program":
        """The program that takes other values as its arguments.

        A known value may become an input, and an input that no output reads may be left out. Side
        effects that read such an input, such as printing it, are lost with it.
        """
        new_inputs = set(inputs)
        lost = set(map(id, self.reached_from(set(self.inputs) - new_inputs)))
        derived = self._copy()
        derived.inputs = list(inputs)
        derived.known = {
            number: value for number, value in self.known.items() if number not in new_inputs
        }
        derived.operations = [each for each in self.operations if id(each) not in lost]
        return derived

    def with_cuts(self, numbers: Collection[int]) -> "Program":
        """The program without side effects, and without the operations that give some values.

        Whoever runs its operations must supply those values.
        """
        cuts = set(numbers)
        derived = self._copy()
        derived.operations = [
            operation
            for operation in self.operations
            if not operation.effectful and cuts.isdisjoint(operation.outputs)
        ]
        return derived

    def without_effects(self) -> "Program":
        """The program without the side effects, such as printing, that no output needs."""
        derived = self._copy()
        derived._eliminate_dead_code(keep_effects=False)
        return derived

    # Programs that compute the same, but quicker

    def with_reciprocals(self) -> "Program":
        """Each quotient as a product with a reciprocal. See `rewriting`."""
        derived = self._copy()
        derived.operations = rewriting.divisions_to_reciprocals(self.operations, derived.avals)
        return derived

    def with_products_reassociated(self, time: int, states: Sequence[int]) -> "Program":
        """Each product with its factors in the order in which they are ready. See `rewriting`."""
        derived = self._copy()
        derived.operations = rewriting.reassociate_products(
            self.operations, derived.avals, self.outputs, time, states
        )
        derived._eliminate_dead_code()
        return derived

    def hoisted(self) -> "Program":
        """Run the operations that do not depend on the inputs, and give a program of the others.

        This is partial evaluation. Done just before a loop that calls the program, it is
        loop-invariant code motion: what depends only on closed-over parameters is computed once.
        """
        derived = self._copy()
        derived.operations = []
        for operation in self.operations:
            is_invariant = all(number in derived.known for number in operation.inputs)
            if is_invariant and not operation.effectful:
                run([operation], derived.known)
            else:
                derived.operations.append(operation)
        derived._eliminate_dead_code()
        return derived

    def _copy(self) -> "Program":
        """A copy whose `avals` and `known` may grow. Its other lists must be replaced whole."""
        derived = copy.copy(self)
        derived.avals = list(self.avals)
        derived.known = dict(self.known)
        return derived

    def _eliminate_dead_code(self, keep_effects: bool = True) -> None:
        """Drop the operations and the known values that lead to no output and no side effect."""
        live_values = set(self.outputs)
        live_operations = []
        for operation in reversed(self.operations):
            is_kept_for_effect = keep_effects and operation.effectful
            if is_kept_for_effect or not live_values.isdisjoint(operation.outputs):
                live_values.update(operation.inputs)
                live_operations.append(operation)
        self.operations = live_operations[::-1]
        self.known = {
            number: value for number, value in self.known.items() if number in live_values
        }


def dependencies(function: Callable[..., PyTree], arguments: Collection[PyTree]) -> PyTree:
    """For each output of `function(arguments)`, the positions of the arguments that reach it."""
    return Program(function, arguments).dependencies()


def linear_column(linear: Program, position: int) -> dict[int, jax.Array]:
    """One column of the matrix of a linear program whose inputs are scalars, as a sparse vector.

    The column is the program's result when the input at `position` is one and the others are zero.
    Only the operations that this input reaches are run, so the work follows the matrix's sparsity.
    The entries are given by row, and a row that is missing is zero.
    """
    source = linear.inputs[position]
    values: Values = linear.known | {source: np.float64(1)}  # type: ignore[assignment]

    def value_or_zero(number: int) -> ArrayLike:
        if number in values:
            return values[number]
        return np.zeros(linear.avals[number].shape, linear.avals[number].dtype)

    for operation in linear.reached_from([source]):
        if operation.name in ("add", "add_any"):
            # A sum with zero is its other term, unless the sum also broadcasts that.
            (total,) = operation.outputs
            terms = [values[number] for number in operation.inputs if number in values]
            if len(terms) == 1 and jnp.shape(terms[0]) == linear.avals[total].shape:
                values[total] = terms[0]
                continue
        results = operation.apply(*map(value_or_zero, operation.inputs))
        values.update(zip(operation.outputs, results, strict=True))
    reached = values.keys() - linear.known.keys()
    return {row: values[number] for row, number in enumerate(linear.outputs) if number in reached}


def _as_bytes(value: ArrayLike) -> bytes:
    if jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        value = jax.random.key_data(value)  # NumPy cannot hold a random key
    return np.asarray(value).tobytes()


def _comparable(param: object) -> object:
    """A primitive's parameter, in a form that is equal when the same code is traced again."""
    if hasattr(param, "eqns"):  # a jaxpr, which equals only itself
        return str(param), [_as_bytes(constant) for constant in getattr(param, "consts", ())]
    if isinstance(param, tuple):
        return [_comparable(each) for each in param]
    return param
