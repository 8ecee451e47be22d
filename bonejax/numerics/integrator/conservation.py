"""Totals that the rates conserve, such as the sum of two pools that only trade with each other.

With a total `L y` conserved, the Jacobian is singular, and the rates alone do not say where the
states come to rest. So the rates gain a term, `-Q (y - y0)`, where `Q` projects on the totals. That
is zero all along the true path. It leaves one isolated root, which has the totals that the states
began with, and turns the Jacobian's zero eigenvalues into -1. So Newton's method, the test of
stability and the implicit derivatives all apply as they are.

The totals are found from the rates at scattered states: they are what is orthogonal to them all.
That needs no stoichiometric matrix, and `L` may depend on the parameters, as it does on volumes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator.inspection import ARITHMETIC
from bonejax.numerics.integrator.system import Scalars
from bonejax.numerics.kernel.primitive import in_new_thread
from bonejax.numerics.kernel.program import Program, run

# Sampled beyond one for each state.
_SPARE_SAMPLES = 12
# The states are scattered by factors of up to these, in turn. Wide ones pass thresholds.
_SPREADS = (2.0, 30.0, 1000.0)
# A direction in which the rates are less than this share of their size is only rounding.
_ROUNDING = 1e-13
# The sets of parameters that are tried.
_TRIALS = 8
# The operations that only add, multiply or move numbers.
_EXACT = ARITHMETIC - {"eq", "ne", "sqrt", "is_finite"}
_EXACT |= {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
_EXACT |= {"integer_pow", "pad", "rev", "cumsum", "copy", "reduce_prod"}


def sample_count(states: int) -> int:
    """How many samples are taken."""
    return states + _SPARE_SAMPLES


def sampled_rates(rates: Callable[[Scalars], Scalars], scales: jax.Array) -> jax.Array:
    """The rates at scattered states, in units of the scales. Each is a row, of length one."""
    states, count = len(scales), sample_count(len(scales))
    exponents = np.random.default_rng(0).uniform(-1, 1, (count, states))
    factors = np.resize(_SPREADS, count)[:, None] ** exponents

    def sample(factor: jax.Array) -> jax.Array:
        # Where the rates are not finite, they are taken at the scales instead, with no weight.
        is_finite = jnp.all(jnp.isfinite(jnp.stack(rates(jnp.unstack(factor * scales)))))
        y = jnp.where(is_finite, factor, 1.0) * scales
        row = jnp.where(is_finite, jnp.stack(rates(jnp.unstack(y))) / scales, 0.0)
        length = lax.stop_gradient(jnp.sqrt(jnp.sum(row**2)))
        return row / jnp.where(length > 0, length, 1.0)

    return lax.map(sample, factors)


def count_totals(
    rates: Program, states: Sequence[int], final: Mapping[int, Any] | None = None
) -> int:
    """How many independent totals some rates conserve, whatever their parameters.

    It is a test of polynomial identities (Schwartz, J ACM 27:701, 1980). Only the arithmetic is
    done. Each argument, and each result of a comparison or another function, is drawn at random,
    so a flow counts even if the usual values would turn it off.

    Args:
        rates: Its outputs are the rates of `states`.
        states: The numbers of some of its inputs.
        final: A value for each input that changes during a run. With None for a value, it is drawn
            afresh for each sample, and a total must hold all along.
    """
    final = final or {}
    random, count = np.random.default_rng(0), sample_count(len(states))
    changing = _reached(rates, [*states, *(i for i, value in final.items() if value is None)])
    # What follows from a value that is given is computed, so an input that has ended stays ended.
    given = _reached(rates, [i for i, value in final.items() if value is not None]) - changing
    drawn = [i for i in rates.inputs if i not in given]
    for operation in rates.reached_from(rates.inputs):
        is_on_floats = jnp.issubdtype(rates.avals[operation.inputs[0]].dtype, jnp.floating)
        if is_on_floats and operation.name not in _EXACT and given.isdisjoint(operation.outputs):
            drawn += operation.outputs

    def draw(number: int) -> np.ndarray:
        shape, dtype = rates.avals[number].shape, rates.avals[number].dtype
        values: Any = random.uniform(
            0.2, 0.8, (_TRIALS, count if number in changing else 1, *shape)
        )
        if not jnp.issubdtype(dtype, jnp.floating):
            values = values > 0.5
            if number not in changing:  # each condition on parameters is tried both ways
                values[0], values[1] = True, False
        return np.broadcast_to(values, (_TRIALS, count, *shape)).reshape(-1, *shape).astype(dtype)

    cut = rates.with_cuts(drawn).with_outputs(rates.outputs)
    used = cut.used()
    draws = {i: draw(i) for i in drawn if i in used}

    def sample(values: dict[int, jax.Array]) -> jax.Array:
        found = run(cut.operations, cut.known | dict(final) | values)
        return jnp.stack([found[i] for i in cut.outputs])

    if not draws:
        return 0
    samples = in_new_thread(lambda: np.asarray(jax.jit(lambda x: lax.map(sample, x))(draws)))
    return min(map(_nullity, samples.reshape(_TRIALS, count, -1)))


def _reached(program: Program, sources: Sequence[int]) -> set[int]:
    return {*sources, *(i for each in program.reached_from(sources) for i in each.outputs)}


def _nullity(samples: np.ndarray) -> int:
    if not np.isfinite(samples).all():
        return 0
    # A state that is merely slow must count as much as the others.
    sizes = np.abs(samples).max(axis=0)
    singular_values = np.linalg.svd(samples / np.where(sizes > 0, sizes, 1), compute_uv=False)
    return int(np.sum(singular_values <= _ROUNDING * singular_values[0]))


def projector(samples: jax.Array, totals: int) -> jax.Array:
    """The orthogonal projector on the totals, by Gram-Schmidt with pivoting on the samples."""

    def remove_longest(state: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, None]:
        remaining, rows = state
        longest = remaining @ rows[jnp.argmax(jnp.sum(rows**2, axis=1))]
        direction = longest / jnp.sqrt(jnp.sum(longest**2))
        along = jnp.outer(direction, direction)
        return (remaining - along, rows - rows @ along), None

    states = samples.shape[1]
    whole = jnp.asarray(np.eye(states)), samples
    return lax.scan(remove_longest, whole, length=states - totals)[0][0]


def with_totals_held(
    rates: Callable[[Scalars], Scalars], start: jax.Array, scales: jax.Array, totals: int
) -> Callable[[Scalars], Scalars]:
    """The rates, and a term that pulls the totals back to those of the states `start`."""
    scales = lax.stop_gradient(scales)
    onto_totals = projector(sampled_rates(rates, scales), totals)

    def held(y: Scalars) -> Scalars:
        drift = onto_totals @ ((jnp.stack(y) - start) / scales)
        return jnp.unstack(jnp.stack(rates(y)) - scales * drift)

    return held
