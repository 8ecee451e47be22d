"""Reading a function's operations, to do each no more often than it must be done."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.numerics.program import Program, needed, run


def hoist(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Do now the work that does not depend on the arguments, and return the rest.

    A vector field is written as one function, but much of it depends on parameters alone, or
    on time alone. XLA leaves such work inside a loop.
    """
    rest, values = constants(function, *examples)
    return lambda *arguments: rest(values, *arguments)


def constants(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Any]]:
    """As `hoist`, but the rest takes the traced floats that it needs as a first argument."""
    program = Program(function, *examples)
    known, later = dict(program.known), []
    scaled: dict[int, tuple[int, int]] = {}  # each product of a varying value and a known one
    for operation in program.operations:
        if all(i in known for i in operation.inputs) and not operation.effectful:
            run([operation], known)
            continue
        if operation.name == "mul" and operation.scalar:
            varying, factor = sorted(operation.inputs, key=known.__contains__)
            if factor in known:
                # In (x * a) * b, the two known factors are multiplied now.
                if varying in scaled:
                    varying, earlier = scaled[varying]
                    factor, product = len(program.dtypes), known[earlier] * known[factor]
                    program.dtypes.append(program.dtypes[varying])
                    known[factor] = product
                scaled[operation.outputs[0]] = (varying, factor)
                operation = operation._replace(inputs=(varying, factor))
        later.append(operation)
    later = needed(later, program.outputs)
    used = {*program.outputs, *(i for operation in later for i in operation.inputs)}
    traced = [i for i in known if i in used and isinstance(known[i], jax.core.Tracer)]
    floats = [i for i in traced if jnp.issubdtype(program.dtypes[i], jnp.floating)]

    def rest(given: Sequence[Any], *arguments: Any) -> Any:
        values = program.values(*arguments) | known | dict(zip(floats, given, strict=True))
        return program.result(run(later, values))

    return rest, [known[i] for i in floats]


def dependencies(function: Callable[..., Any], arguments: Sequence[Any]) -> list[set[int]]:
    """For each output of `function(arguments)`, the positions of the arguments that reach it."""
    program = Program(function, arguments)
    sources = {number: {position} for position, number in enumerate(program.inputs)}
    for operation in program.operations:
        reached = set().union(*(sources.get(i, ()) for i in operation.inputs))
        sources.update(dict.fromkeys(operation.outputs, reached))
    return [sources.get(i, set()) for i in program.outputs]
