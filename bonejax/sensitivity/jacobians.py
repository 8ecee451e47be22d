"""An output's derivatives in named parameters, by whichever mode suits its shape."""

from collections.abc import Sequence
from typing import Any

import jax

from bonejax.core.scenario import Scenario
from bonejax.outputs import Labels, Output, evaluate

# A reverse pass costs about as much as this many forward ones.
_REVERSE_COST = 3


def differentiate(
    output: Output, scenario: Scenario, names: Sequence[str]
) -> tuple[list[jax.Array], list[Sequence[jax.Array]], jax.Array, Labels]:
    """The output's arrays, each one's derivative in each name, the status, and the labels."""

    def at(values: Sequence[jax.Array]) -> tuple[list[jax.Array], Any]:
        changed = scenario.replace(dict(zip(names, values, strict=True)))
        arrays, status, labels = evaluate(output, changed)
        return arrays, (arrays, status, labels)

    values = [scenario[name] for name in names]
    outputs = sum(array.size for array in jax.eval_shape(at, values)[0])
    backwards = _REVERSE_COST * outputs < sum(value.size for value in values)
    jacobian = jax.jacrev if backwards else jax.jacfwd
    slopes, (arrays, status, labels) = jacobian(at, has_aux=True)(values)
    return arrays, slopes, status, labels
