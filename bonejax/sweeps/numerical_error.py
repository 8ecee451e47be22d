"""Measuring a result's numerical error, by computing it again in ways that should not matter.

An adaptive solver takes other steps whenever any parameter changes, so every output varies a little
with every parameter. No fixed threshold tells that from a real difference: the error grows with
`rtol`, an output that is truly zero gives no scale to judge by, and an exact function may vary by
very little. So the error is measured, in its two parts:

- The solver's error is the change when its tolerances are tightened, since its global error is
  about proportional to them (tolerance proportionality).
- Rounding is the change when the inputs are nudged: moved by too little to have a real effect, but
  by enough to round differently.

A number that its own error accounts for is called noise.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.core.scenario import Scenario
from bonejax.outputs import Output, evaluate, named_like, trace
from bonejax.solve.settings import scaled_tolerances
from bonejax.solve.simulate import is_run

_Tree = TypeVar("_Tree")

# Factors on the tolerances. The tighter solve has next to none of the first one's error, so their
# difference is that error. The looser one is for a solve that fails at the tighter, as one may that
# has few steps to spare.
TIGHTER = 0.01
LOOSER = 3.0

# Relative changes of every value, each of some thousand units in the last place. Rounding takes
# few distinct values, so it takes several repeats to be sure of seeing it. The roots of primes keep
# any one nudge from being a multiple of another.
_NUDGES = 1e-13 * np.sqrt([2, 3, 5, 7, 11, 13])
# The factors that nudge down, and those that nudge up. A value on its bound bars one direction.
NUDGE_FACTORS: tuple[list[float], list[float]] = ((1 - _NUDGES).tolist(), (1 + _NUDGES).tolist())

# Noise changes by about its own size when it is computed again. This leaves room for chance.
_NOISE_MARGIN = 2.0
# Rounding takes few distinct values, so a few repeats may show less of it than there is.
_ROUNDING_MARGIN = 4.0
# A change under a nudge is a real jump if it exceeds both this share of the output, and this many
# times the output's scatter. Both are in the output's own unit, so no verdict depends on that.
_LEAST_RELATIVE_JUMP = 1e-9
_LEAST_JUMP_IN_SCATTERS = 16.0


# Repeating at other tolerances


def with_scaled_tolerances(output: Output, scenario: Scenario, factor: float) -> Output:
    """The output, with the tolerances of every run in it multiplied by a factor.

    The calls of `simulate` are hidden in the user's function, so the factor reaches them through a
    context variable. Tolerances are arguments of the solver, so it is usually not compiled again.
    """
    if factor == 1:
        return output
    traced, _ = trace(lambda scenario: evaluate(output, scenario).arrays, scenario)
    # A user's own `jax.jit` around a run would reuse its trace, with the old tolerances in it. A
    # new cache key prevents that, but has everything compiled again, so it is set only if need be.
    must_retrace = any(map(_contains_run, _inner_jaxprs(traced.jaxpr)))

    def scaled(scenario: Scenario) -> PyTree:
        cache_key = _jit_cache_key()(factor) if must_retrace else contextlib.nullcontext()
        with scaled_tolerances(factor), cache_key:
            return output(scenario)

    return named_like(output, scaled)


@functools.cache
def _jit_cache_key() -> Callable[[float], contextlib.AbstractContextManager[object]]:
    """A setting that is part of the key of JAX's caches, so that each value has its own traces."""
    return jax.make_user_context(1.0)


def _inner_jaxprs(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The jaxprs directly within one, as of a `jit` or a loop, but for those of runs themselves."""
    for equation in jaxpr.eqns:
        if not is_run(equation):
            yield from jaxprs_in_params(equation.params)


def _contains_run(jaxpr: Jaxpr) -> bool:
    return any(map(is_run, jaxpr.eqns)) or any(map(_contains_run, _inner_jaxprs(jaxpr)))


# Repeating at nudged inputs


def nudged(tree: _Tree, factor: float) -> _Tree:
    """A pytree with every float64 value times one factor, which keeps their signs and order."""

    def nudge(leaf: ArrayLike) -> ArrayLike:
        if type(leaf) is float:  # it stays weakly typed, as it was traced
            return factor * leaf
        if hasattr(leaf, "dtype") and leaf.dtype == np.float64:
            return jax.device_put(factor * np.asarray(leaf))
        return leaf

    return jax.tree.map(nudge, tree)


@np.errstate(invalid="ignore")  # a derivative may be infinite
def scatter(repeats: np.ndarray) -> np.ndarray:
    """The range of some repeats, along the first axis. One that failed is NaN, and is left out."""
    spread = np.fmax.reduce(repeats) - np.fmin.reduce(repeats)
    return np.where(np.isfinite(spread), spread, 0)


# Judging by the repeats


def least_jump(size: np.ndarray, largest_scatter: np.ndarray) -> np.ndarray:
    """The least change under a nudge that is a real discontinuity of an output, and not rounding.

    Args:
        size: The size of the output.
        largest_scatter: The most that it or any of its derivatives scatters among nudged repeats.
            This gives a scale to an output that is zero but for rounding.
    """
    return np.fmax(_LEAST_RELATIVE_JUMP * size, _LEAST_JUMP_IN_SCATTERS * largest_scatter)


@np.errstate(invalid="ignore")  # a derivative may be infinite
def estimate_error(
    original: np.ndarray, at_other_tolerances: np.ndarray, at_nudges: np.ndarray, jump: np.ndarray
) -> np.ndarray:
    """The error in some numbers: the larger of the solver's error and rounding.

    A repeat that failed is NaN, and shows no error, since `np.fmax` passes over NaN.

    Args:
        original: The numbers.
        at_other_tolerances: The same, solved at other tolerances.
        at_nudges: The same at nudged inputs, with a first axis for the nudges.
        jump: The `least_jump` of the output that they come from.
    """
    solver_error = np.abs(at_other_tolerances - original)
    # The original may lie exactly on a discontinuity, as a dose does on a saved day. The nudged
    # repeats are all on one side of it, so their scatter is rounding, but their distance from the
    # original counts only if it is too small to be a jump.
    distance = np.fmax.reduce(np.abs(at_nudges - original))
    rounding = np.fmax(scatter(at_nudges), np.where(distance < jump, distance, 0))
    return np.fmax(solver_error, _ROUNDING_MARGIN * rounding)


def is_noise(size: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Whether an error accounts for a number of this size."""
    return np.isfinite(size) & (size <= _NOISE_MARGIN * error)
