"""Totals that the rates conserve, such as the sum of two pools that only trade with each other.

With a total `L y` conserved, the Jacobian is singular, and the rates alone do not say where the
states settle. So the rates gain a term, `-Q (y - y0)`, where `Q` projects on the totals. That is
zero all along the true path. It leaves one isolated root, which has the totals that the states
began with, and turns the Jacobian's zero eigenvalues into -1. So Newton's method, the test of
stability and the implicit derivatives all apply as they are.

The totals are found from the rates at scattered states: they are what is orthogonal to them all.
That needs no stoichiometric matrix, and `L` may depend on the parameters, as it does on volumes.
`count_totals` finds how many there are, once, while tracing. `with_totals_held` finds `Q` at run
time, for the parameters at hand.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from bonejax.numerics.integrator.inspection import ARITHMETIC
from bonejax.numerics.integrator.matrices import Rates
from bonejax.numerics.integrator.system import Scalars
from bonejax.numerics.kernel.operations import Values, run
from bonejax.numerics.kernel.primitive import in_new_thread
from bonejax.numerics.kernel.program import Program

# One sample for each state would do if all were independent. These allow for some that are not.
_SPARE_SAMPLES = 12
# The states are scattered by factors of up to these, in turn. Wide ones pass thresholds.
_SPREADS = (2.0, 30.0, 1000.0)
# A direction in which the rates are less than this share of their size is only rounding.
_ROUNDING = 1e-13
# How many random sets of parameters are tried. A total must be conserved in all of them.
_TRIALS = 8
# Random values lie in this range, clear of the 0 and the 1 at which a flow may vanish.
_DRAWN_RANGE = (0.2, 0.8)
# The operations that only add, multiply or move numbers.
_EXACT = ARITHMETIC - {"eq", "ne", "sqrt", "is_finite"}
_EXACT |= {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
_EXACT |= {"integer_pow", "pad", "rev", "cumsum", "copy", "reduce_prod"}


# Counting the totals


def count_totals(
    rates: Program, states: Sequence[int], final: Mapping[int, ArrayLike | None] | None = None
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
    final_values = dict(final or {})
    without_value = [number for number, value in final_values.items() if value is None]
    with_value = [number for number, value in final_values.items() if value is not None]
    changing = _reached(rates, [*states, *without_value])
    # What follows from a value that is given is computed, so an input that has ended stays ended.
    given = _reached(rates, with_value) - changing
    drawn = _values_to_draw(rates, given)
    arithmetic = rates.with_cuts(drawn).with_outputs(rates.outputs)

    random = np.random.default_rng(0)
    sample_count = len(states) + _SPARE_SAMPLES
    used = arithmetic.used()
    draws = {
        number: _draw(random, rates.avals[number], sample_count, is_changing=number in changing)
        for number in drawn
        if number in used
    }
    if not draws:
        return 0

    def sample(values: Values) -> jax.Array:
        # An input with no final value is among the draws, so no None is left to be read.
        found = run(arithmetic.operations, cast(Values, arithmetic.known | final_values | values))
        return jnp.stack([found[number] for number in arithmetic.outputs])

    sample_all = jax.jit(lambda draws: lax.map(sample, draws))
    # The caller may be tracing. In another thread, JAX gives numbers all the same.
    samples = in_new_thread(lambda: np.asarray(sample_all(draws)))
    return min(map(_nullity, samples.reshape(_TRIALS, sample_count, -1)))


def _reached(program: Program, sources: Sequence[int]) -> set[int]:
    """Some values, and all that depend on them."""
    reached = set(sources)
    for operation in program.reached_from(sources):
        reached.update(operation.outputs)
    return reached


def _values_to_draw(rates: Program, given: set[int]) -> list[int]:
    """The inputs, and the results of all but exact arithmetic, apart from those that are given."""
    drawn = [number for number in rates.inputs if number not in given]
    for operation in rates.reached_from(rates.inputs):
        is_on_floats = jnp.issubdtype(rates.avals[operation.inputs[0]].dtype, jnp.floating)
        if is_on_floats and operation.name not in _EXACT and given.isdisjoint(operation.outputs):
            drawn += operation.outputs
    return drawn


def _draw(
    random: np.random.Generator, aval: jax.core.ShapedArray, sample_count: int, is_changing: bool
) -> np.ndarray:
    """A random value for each sample of each trial. Unless it is changing, a trial has only one."""
    per_trial = sample_count if is_changing else 1
    values: np.ndarray = random.uniform(*_DRAWN_RANGE, (_TRIALS, per_trial, *aval.shape))
    if not jnp.issubdtype(aval.dtype, jnp.floating):
        values = values > 0.5
        if not is_changing:  # each condition on parameters is tried both ways
            values[0] = True
            values[1] = False
    values = np.broadcast_to(values, (_TRIALS, sample_count, *aval.shape))
    return values.reshape(-1, *aval.shape).astype(aval.dtype)


def _nullity(samples: np.ndarray) -> int:
    """How many independent directions are orthogonal to every sample."""
    if not np.isfinite(samples).all():
        return 0
    # A state that is merely slow must count as much as the others.
    sizes = np.abs(samples).max(axis=0)
    singular_values = np.linalg.svd(samples / np.where(sizes > 0, sizes, 1), compute_uv=False)
    return int(np.sum(singular_values <= _ROUNDING * singular_values[0]))


# Holding the totals


def with_totals_held(rates: Rates, start: jax.Array, scales: jax.Array, totals: int) -> Rates:
    """The rates, and a term that pulls the totals back to those of the states `start`."""
    scales = lax.stop_gradient(scales)
    onto_totals = _projector(_sampled_rates(rates, scales), totals)

    def held(y: Scalars) -> Scalars:
        drift = onto_totals @ ((jnp.stack(y) - start) / scales)
        return jnp.unstack(jnp.stack(rates(y)) - scales * drift)

    return held


def _sampled_rates(rates: Rates, scales: jax.Array) -> jax.Array:
    """The rates at scattered states, divided by the scales. Each is a row, of length one."""
    sample_count = len(scales) + _SPARE_SAMPLES
    exponents = np.random.default_rng(0).uniform(-1, 1, (sample_count, len(scales)))
    factors = np.resize(_SPREADS, sample_count)[:, None] ** exponents

    def rates_at(y: jax.Array) -> jax.Array:
        return jnp.stack(rates(jnp.unstack(y)))

    def sample(factor: jax.Array) -> jax.Array:
        # Where the rates are not finite, they are taken at the scales instead, with no weight.
        # Masking them alone would leave NaN in a derivative.
        is_finite = jnp.all(jnp.isfinite(rates_at(factor * scales)))
        y = jnp.where(is_finite, factor, 1.0) * scales
        row = jnp.where(is_finite, rates_at(y) / scales, 0.0)
        length = lax.stop_gradient(jnp.sqrt(jnp.sum(row**2)))
        return row / jnp.where(length > 0, length, 1.0)

    return lax.map(sample, factors)


class _Remainder(NamedTuple):
    """What is left of the identity and of the samples, once some directions are taken out."""

    projector: jax.Array
    samples: jax.Array


def _projector(samples: jax.Array, totals: int) -> jax.Array:
    """The orthogonal projector on the totals, by Gram-Schmidt with pivoting on the samples.

    Once every direction in which the states can move is taken out, the totals are what is left.
    """

    def remove_longest(left: _Remainder, _: None) -> tuple[_Remainder, None]:
        squared_lengths = jnp.sum(left.samples**2, axis=1)
        longest = left.projector @ left.samples[jnp.argmax(squared_lengths)]
        direction = longest / jnp.sqrt(jnp.sum(longest**2))
        along = jnp.outer(direction, direction)
        return _Remainder(left.projector - along, left.samples - left.samples @ along), None

    state_count = samples.shape[1]
    whole = _Remainder(jnp.asarray(np.eye(state_count)), samples)
    left, _ = lax.scan(remove_longest, whole, length=state_count - totals)
    return left.projector
