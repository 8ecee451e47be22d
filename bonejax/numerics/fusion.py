"""Compiling scalar arithmetic to a few vectorised kernels, each with many results.

Left alone, XLA's CPU backend builds one kernel for each result and copies the arithmetic that
they share into all of them. For a Runge-Kutta step that multiplies both the compile time and the
run time by more than ten. It never splits the combiner of a reduction, though, and under `vmap`
it vectorises that combiner across the batch. So `fused` writes a call as a chain of reductions.
"""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from bonejax.numerics.program import Operation, Program, needed, run

_NOTHING, _ARGUMENTS, _RESULTS = 0.0, 1.0, 2.0
# From about 80 values, a kernel is no longer vectorised, and runs ten times slower.
_MOST_VALUES, _MOST_OPERATIONS = 64, 3000
# Starting a kernel costs about as much as passing this many values.
_OVERHEAD = 30


class _Kernel(NamedTuple):
    operations: Sequence[Operation]
    inputs: list[int]
    outputs: list[int]


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with its scalar arithmetic fused. It is not differentiable."""
    program = Program(function, *arguments, final=True)
    program.operations = _with_divisions(program)
    values = program.values(*arguments)
    literals = {i: x for i, x in program.known.items() if not isinstance(x, jax.core.Tracer)}
    for kernel in _partition(program, literals):
        if len(kernel.outputs) > 1 and kernel.operations[0].scalar:
            results = _reduction(
                kernel, program.dtypes, literals, [values[i] for i in kernel.inputs]
            )
            values.update(zip(kernel.outputs, results, strict=True))
        else:
            run(kernel.operations, values)
    return program.result(values)


def _with_divisions(program: Program) -> list[Operation]:
    """Turn a reciprocal that only one product uses back into a division, which is quicker."""
    uses = collections.Counter(
        [*program.outputs, *(i for o in program.operations for i in o.inputs)]
    )
    lone = {
        o.outputs[0]: o.inputs[0]
        for o in program.operations
        if o.name == "reciprocal" and uses[o.outputs[0]] == 1
    }
    operations = [
        o._replace(inputs=(o.inputs[0], lone[o.inputs[1]]), apply=lambda x, y: [lax.div(x, y)])
        if o.name == "mul" and o.scalar and o.inputs[1] in lone
        else o
        for o in program.operations
    ]
    return needed(operations, program.outputs)


def _partition(program: Program, literals: dict[int, Any]) -> Iterator[_Kernel]:
    """Cut the operations into runs, each doing the most work for the values that it passes."""
    operations = program.operations
    last_use = {i: k for k, operation in enumerate(operations) for i in operation.inputs}
    last_use.update(dict.fromkeys(program.outputs, len(operations)))
    start = 0
    while start < len(operations):
        made, inputs, live, length, merit = set(literals), set[int](), set[int](), 1, 0.0
        for k, operation in enumerate(operations[start : start + _MOST_OPERATIONS], start):
            inputs.update(i for i in operation.inputs if i not in made)
            if not operation.scalar or len(inputs) > _MOST_VALUES:
                break
            made.update(operation.outputs)
            live.update(operation.outputs)
            live -= {i for i in operation.inputs if last_use[i] == k}
            width = max(len(inputs), len(live))
            if width <= _MOST_VALUES and (gain := (k + 1 - start) / (width + _OVERHEAD)) > merit:
                length, merit = k + 1 - start, gain
        chosen, start = operations[start : start + length], start + length
        results = dict.fromkeys(i for operation in chosen for i in operation.outputs)
        read = dict.fromkeys(i for operation in chosen for i in operation.inputs)
        yield _Kernel(
            chosen,
            [i for i in read if i not in results and i not in literals],
            [i for i in results if last_use.get(i, 0) >= start],
        )


def _reduction(
    kernel: _Kernel, dtypes: Sequence[Any], literals: dict[int, Any], inputs: Sequence[Any]
) -> list[jax.Array]:
    width, zero = max(len(inputs), len(kernel.outputs)), np.float64(0)

    def packed(values: Sequence[Any]) -> list[Any]:
        floats = [lax.convert_element_type(value, np.float64) for value in values]
        return floats + [zero] * (width - len(values))

    def unpacked(slots: Sequence[Any], numbers: Sequence[int]) -> list[jax.Array]:
        return [
            lax.convert_element_type(x, dtypes[i]) for x, i in zip(slots, numbers, strict=False)
        ]

    def combiner(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # XLA may combine in any order. A tag says what an operand holds, so that every order
        # applies the function exactly once. The tags are constants, and the choices compile away.
        empty = b[0] == _NOTHING
        tag, *slots = (lax.select(empty, x, y) for x, y in zip(a, b, strict=True))
        values = literals | dict(zip(kernel.inputs, unpacked(slots, kernel.inputs), strict=True))
        run(kernel.operations, values)
        results, fresh = packed([values[i] for i in kernel.outputs]), tag == _ARGUMENTS
        chosen = (lax.select(fresh, new, old) for new, old in zip(results, slots, strict=True))
        return (lax.select(fresh, np.float64(_RESULTS), tag), *chosen)

    # Two copies, because a reduction over one element is simplified to that element.
    copies = tuple(lax.broadcast(x, (2,)) for x in (np.float64(_ARGUMENTS), *packed(inputs)))
    results = lax.reduce(copies, (np.float64(_NOTHING),) * (width + 1), combiner, (0,))
    # Every result must seem to be used: the search for what an unused one needs takes a time that
    # is exponential in the combiner's depth.
    _, *slots = lax.optimization_barrier(results)
    return unpacked(slots, kernel.outputs)
