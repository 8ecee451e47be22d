"""Two rewrites of floating-point arithmetic that make a model's rates quicker to compute.

    divisions_to_reciprocals   strength reduction: `a / b` becomes `a * (1 / b)`
    reassociate_products       reassociation: factors are multiplied in the order they are ready

Both change rounding, so a compiler will not do them unasked. They are done here, on the traced
equations, so that a kernel, XLA and every derivative all start from the same arithmetic. Only
scalars of float64 are rewritten.
"""

import collections
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from bonejax.numerics.kernel.jaxprs import Params
from bonejax.numerics.kernel.operations import Operation, forward_slice, new_value

# A value's rank estimates how late it is ready, when the rates are computed inside a step. One that
# depends only on parameters is ready before the solver's loops start. The time is known before the
# states are, so their rank is set above any that a chain of operations on the time could reach.
_INVARIANT_RANK = 0
_TIME_RANK = 1
_STATE_RANK = 10**6
# What an operation adds to the rank. These only order the factors, so rough figures will do.
_QUICK_OPERATIONS = ("add", "sub", "mul", "neg")
_QUICK_DELAY = 1
_SLOW_DELAY = 4

# Operations that, unlike a power or an exponential, leave numbers of moderate size moderate.
_MODERATE_OPERATIONS = {
    *("add", "sub", "mul", "neg", "reciprocal", "abs", "max", "min", "sqrt", "square"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n"),
    *("convert_element_type", "slice", "split", "squeeze", "unstack", "name"),
}
# The most factors that may be huge or tiny, beside one state, that a product can have and still be
# reassociated. With more, a partial product could leave the range of floats although the whole
# does not, as the product of two steep Hill terms' numerators can.
_MOST_EXTREME_FACTORS = 2


# Strength reduction


def divisions_to_reciprocals(
    operations: Sequence[Operation], avals: list[ShapedArray]
) -> list[Operation]:
    """The operations, with each quotient as a product with a reciprocal.

    A division takes about ten times as long as a product. Quotients with one divisor share its
    reciprocal, and so do their derivatives. Most divide by a parameter, whose reciprocal is then
    taken outside every loop. The types of the new values are added to `avals`.
    """
    rewritten = []
    reciprocals: dict[int, int] = {}
    for operation in operations:
        if operation.name != "div" or not _is_on_scalar_floats(operation, avals):
            rewritten.append(operation)
            continue
        dividend, divisor = operation.inputs
        if divisor not in reciprocals:
            reciprocals[divisor] = new_value(avals, avals[divisor])
            rewritten.append(Operation(_reciprocal_p, {}, (divisor,), (reciprocals[divisor],)))
        factors = (dividend, reciprocals[divisor])
        rewritten.append(Operation(lax.mul_p, _mul_params(), factors, operation.outputs))
    return rewritten


def _is_on_scalar_floats(operation: Operation, avals: Sequence[ShapedArray]) -> bool:
    return all(
        avals[number].shape == () and avals[number].dtype == np.float64
        for number in (*operation.inputs, *operation.outputs)
    )


@functools.cache
def _mul_params() -> Params:
    """The parameters of a plain product, which differ between versions of JAX."""
    return jax.make_jaxpr(lax.mul)(1.0, 1.0).eqns[0].params


def _reciprocal(x: jax.Array) -> jax.Array:
    return 1 / x


def _reciprocal_jvp(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """`d(1 / x) = -dx / x^2`, with no further division."""
    result = _reciprocal_p.bind(*primals)
    # One factor at a time, since the square may overflow or underflow where the whole does not.
    return result, lax.mul(lax.mul(tangents[0], result), lax.neg(result))


# `1 / x` is a primitive so that its derivative can reuse it. JAX's own rule for a quotient divides
# twice more.
_reciprocal_p = Primitive("reciprocal")
_reciprocal_p.def_impl(_reciprocal)
_reciprocal_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_reciprocal_p, mlir.lower_fun(_reciprocal, multiple_results=False))
batching.defvectorized(_reciprocal_p)
ad.primitive_jvps[_reciprocal_p] = _reciprocal_jvp


# Reassociation


def reassociate_products(
    operations: Sequence[Operation],
    avals: list[ShapedArray],
    outputs: Sequence[int],
    time: int,
    states: Sequence[int],
) -> list[Operation]:
    """The operations, with the factors of each product multiplied in the order they are ready.

    This is reassociation by rank (Briggs and Cooper, PLDI 1994). A tree of products is flattened
    to its factors, and the two of lowest rank are multiplied until one value is left. So
    `(a * y) * b`, for a state `y`, becomes `(a * b) * y`. The first product can then be hoisted out
    of the solver's loops, and only one has to wait for the state.

    The types of the new values are added to `avals`. Inner products that are no longer read stay in
    the list, for dead code elimination to remove.
    """
    use_counts = collections.Counter(outputs)
    use_counts.update(number for operation in operations for number in operation.inputs)
    extreme = _possibly_extreme(operations, [time, *states])
    ranked = _RankedOperations(time, states)
    flattened: dict[int, list[int]] = {}  # the factors of each product that its users may take over

    for operation in operations:
        if operation.name != "mul" or not _is_on_scalar_floats(operation, avals):
            ranked.append(operation)
            continue
        factors = []
        for operand in operation.inputs:
            factors += flattened.get(operand, [operand])
        if not _is_safe_to_reorder(factors, extreme, states):
            factors = list(operation.inputs)

        # Each user of a shared product would multiply its factors again. That repeats no work in
        # a step if only one of them waits for the states.
        (product,) = operation.outputs
        late_factors = sum(ranked.rank(factor) >= _STATE_RANK for factor in factors)
        if use_counts[product] == 1 or late_factors == 1:
            flattened[product] = factors
        ranked.append_product(operation, factors, avals)
    return ranked.operations


class _RankedOperations:
    """A growing list of operations, with the rank of each value that they compute."""

    def __init__(self, time: int, states: Sequence[int]) -> None:
        self.operations: list[Operation] = []
        self._ranks = dict.fromkeys(states, _STATE_RANK) | {time: _TIME_RANK}

    def rank(self, number: int) -> int:
        return self._ranks.get(number, _INVARIANT_RANK)

    def append(self, operation: Operation) -> None:
        self.operations.append(operation)
        rank = max(map(self.rank, operation.inputs), default=_INVARIANT_RANK)
        if rank != _INVARIANT_RANK:  # invariant work is hoisted, and so delays nothing
            rank += _QUICK_DELAY if operation.name in _QUICK_OPERATIONS else _SLOW_DELAY
        self._ranks.update(dict.fromkeys(operation.outputs, rank))

    def append_product(
        self, original: Operation, factors: list[int], avals: list[ShapedArray]
    ) -> None:
        """Compute the result of `original` from these factors, the two earliest at a time."""
        while len(factors) > 1:
            first, second, *later = sorted(factors, key=self.rank)
            product = new_value(avals, avals[first]) if later else original.outputs[0]
            self.append(original._replace(inputs=(first, second), outputs=(product,)))
            factors = [*later, product]


def _is_safe_to_reorder(factors: Sequence[int], extreme: set[int], states: Sequence[int]) -> bool:
    extreme_count = sum(factor in extreme for factor in factors)
    if any(factor in states for factor in factors):
        extreme_count -= 1
    return extreme_count <= _MOST_EXTREME_FACTORS


def _possibly_extreme(operations: Sequence[Operation], variables: Sequence[int]) -> set[int]:
    """The values that may be huge or tiny.

    They are the variables, the results of powers and the like, and all that depends on either.
    """
    extreme = set(variables)
    for operation in operations:
        if operation.name not in _MODERATE_OPERATIONS:
            extreme.update(operation.outputs)
    for operation in forward_slice(operations, extreme):
        extreme.update(operation.outputs)
    return extreme
