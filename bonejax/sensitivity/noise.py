"""Telling an effect from numerical error, by computing it again in ways that should not matter.

An adaptive solver takes other steps whenever any parameter changes, so every output varies a little
with every parameter, and an index, being a ratio, makes any variation look large. No fixed
threshold tells the two apart: the error grows with `rtol`, an output that is truly zero gives no
scale to judge by, and an exact function may vary by very little. So the error is measured:

- The solver's is the change when its tolerances are tightened, since its global error is about
  proportional to them (tolerance proportionality).
- Rounding is the change when the inputs are nudged by too little to have a real effect, but by
  enough to round differently.

An effect that is no larger than its error is noise.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from bonejax.core.scenario import Scenario
from bonejax.outputs import Output, evaluate, trace
from bonejax.sensitivity.results import named_like
from bonejax.solve.settings import TOLERANCE_FACTOR
from bonejax.sweeps.nudging import scatter

# Factors on the tolerances. The second is for a solve that fails at the first, as one may that has
# few steps to spare.
TOLERANCE_FACTORS = (0.01, 3.0)
# Noise changes by about its own size when it is computed again. This leaves room for chance.
_MARGIN = 2.0
# Rounding takes few distinct values, so a few repeats may show less of it than there is.
_ROUNDING_MARGIN = 4.0
# A change under a nudge is a real jump if it exceeds both this share of the output, and this many
# times the output's scatter. Both are in the output's own unit, so no verdict depends on that.
_LARGEST_ROUNDING = 1e-9
_LARGEST_SCATTERS = 16.0
# A change of this share of a number is in its last three bits.
_LAST_BITS = 8 * np.finfo(float).eps
# For each parameter, how many of a design's effects are computed again.
_PROBES = 8
# The shares of the way to the centre of the ranges by which those points are nudged.
_NUDGES = (1e-7, 3.7e-7)
# How far the noise in a whole design may exceed the errors that its probes happen to show.
_UNPROBED_MARGIN = 10.0

# The values at rows of the unit box, for a factor on the tolerances.
Solve = Callable[[np.ndarray, float], np.ndarray]


def with_scaled_tolerances(output: Output, scenario: Scenario, factor: float) -> Output:
    """The output, with the tolerances of every run in it multiplied by a factor.

    Tolerances are arguments of the compiled code, so this usually compiles nothing.
    """
    if factor == 1:
        return output
    traced, _ = trace(lambda scenario: evaluate(output, scenario)[0], scenario)
    must_retrace = any(_has_run(inner) for inner in _inner_jaxprs(traced.jaxpr))

    def scaled(scenario: Scenario) -> Any:
        with _tolerances_scaled(factor, must_retrace):
            return output(scenario)

    return named_like(output, scaled)


@contextlib.contextmanager
def _tolerances_scaled(factor: float, must_retrace: bool) -> Iterator[None]:
    # A user's own `jax.jit` would reuse its trace, with the old tolerances in it. A new cache key
    # prevents that, but has everything compiled again, so it is set only where it is needed.
    new_key = _cache_key()(factor) if must_retrace else contextlib.nullcontext()
    token = TOLERANCE_FACTOR.set(factor)
    try:
        with new_key:
            yield
    finally:
        TOLERANCE_FACTOR.reset(token)


@functools.cache
def _cache_key() -> Any:
    return jax.make_user_context(1.0)


def _inner_jaxprs(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    for equation in jaxpr.eqns:
        if not _is_run(equation):
            yield from jaxprs_in_params(equation.params)


def _has_run(jaxpr: Jaxpr) -> bool:
    return any(map(_is_run, jaxpr.eqns)) or any(map(_has_run, _inner_jaxprs(jaxpr)))


def _is_run(equation: Any) -> bool:
    """Whether it calls the compiled part of `simulate`."""
    return equation.params.get("name") in ("_time_course", "_run_packed")


def least_jump(size: np.ndarray, largest_scatter: np.ndarray) -> np.ndarray:
    """The least change under a nudge that is a real jump in an output, and not rounding.

    Args:
        size: The size of the output.
        largest_scatter: The most that it or any of its slopes scatters among nudged repeats. This
            gives a scale to an output that is zero but for rounding.
    """
    return np.fmax(_LARGEST_ROUNDING * size, _LARGEST_SCATTERS * largest_scatter)


@np.errstate(invalid="ignore")  # a derivative may be infinite
def numerical_error(found: np.ndarray, retuned: Any, nudged: np.ndarray, jump: Any) -> np.ndarray:
    """The error in some numbers, from their repeats. A repeat that failed is NaN, and shows none.

    Args:
        found: The numbers.
        retuned: The same at other tolerances.
        nudged: The same at nudged inputs, with a first axis for the nudges.
        jump: The `least_jump` of the output that they come from.
    """
    # The original may lie exactly on a jump, as a dose does on a saved day. The nudged repeats
    # are all on one side of it, so their scatter is safe, but their distance from it is not.
    shift = np.fmax.reduce(np.abs(nudged - found))
    rounding = np.fmax(scatter(nudged), np.where(shift < jump, shift, 0))
    return np.fmax(np.abs(retuned - found), _ROUNDING_MARGIN * rounding)


def is_noise(size: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Whether an error accounts for a number of this size."""
    return np.isfinite(size) & (size <= _MARGIN * error)


class Effects(NamedTuple):
    """Where a design shows one parameter's effects: as differences between rows, or as slopes.

    The values of a design have an axis for its rows, one for the output and then any slopes of it,
    and then the output's own.
    """

    rows: np.ndarray  # of shape (effects, 2) for differences, and (effects, 1) for slopes
    slope: int | None = None

    @classmethod
    def between(cls, before: np.ndarray, after: np.ndarray) -> "Effects":
        """The differences between these rows."""
        return cls(np.column_stack([before, after]))

    @classmethod
    def among(cls, rows: np.ndarray) -> "Effects":
        """The output's whole variation over these rows, whatever causes it."""
        return cls.between(rows[:-1], rows[1:])

    def only(self, chosen: np.ndarray) -> "Effects":
        """The effects at some positions."""
        return self._replace(rows=self.rows[chosen])

    def of(self, values: np.ndarray) -> np.ndarray:
        """Each effect on each entry of the output."""
        if self.slope is not None:
            return values[self.rows[:, 0], 1 + self.slope]
        return values[self.rows[:, 1], 0] - values[self.rows[:, 0], 0]

    def output_size(self, values: np.ndarray) -> np.ndarray:
        """The size of the output where each effect starts."""
        return np.abs(values[self.rows[:, 0], 0])


def noise_in_design(
    solve: Solve,
    unit: np.ndarray,
    values: np.ndarray,
    groups: Sequence[Effects],
) -> np.ndarray:
    """For each group of effects and each entry of the output, whether all are numerical error.

    Only the largest few of each group are computed again. If they are noise, so are the rest.

    Args:
        solve: Computes more values.
        unit: The design, in the unit box.
        values: The values that were found there.
        groups: The effects to judge.
    """
    sizes = [np.abs(group.of(values)) for group in groups]
    largest = np.array([each.max(axis=0) for each in sizes])
    in_last_bits = [
        np.all(each <= _LAST_BITS * group.output_size(values), axis=0)
        for group, each in zip(groups, sizes, strict=True)
    ]

    probes = [group.only(_most_telling(each)) for group, each in zip(groups, sizes, strict=True)]
    is_explained, largest_error, largest_scatter = _probe(solve, unit, values, probes)

    # The entries share those probes, which may all have missed a rare effect on one of them, or a
    # rare spike in its error. Where the size of its effects casts doubt on the verdict, an entry
    # has its own largest effect computed again.
    is_near_error = largest <= _UNPROBED_MARGIN * largest_error
    is_unsure = is_explained != is_near_error
    unsure = [k for k in range(len(groups)) if is_unsure[k].any()]
    if unsure:
        probes = [groups[k].only(np.unique(sizes[k].argmax(axis=0)[is_unsure[k]])) for k in unsure]
        second_verdict, _, _ = _probe(solve, unit, values, probes, largest_scatter)
        is_explained[unsure] = np.where(is_unsure[unsure], second_verdict, is_explained[unsure])
    return is_explained | np.array(in_last_bits)


def _most_telling(sizes: np.ndarray) -> np.ndarray:
    """The few effects that make up the largest share of all those on some entry of the output."""
    sizes = sizes.reshape(len(sizes), -1)
    totals = sizes.sum(axis=0)
    shares = sizes / np.where(totals > 0, totals, 1)
    return np.argsort(-shares.max(axis=1), kind="stable")[:_PROBES]


def _probe(
    solve: Solve,
    unit: np.ndarray,
    values: np.ndarray,
    probes: Sequence[Effects],
    known_scatter: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether error accounts for each group of effects; each entry's largest error and scatter."""
    rows = np.unique(np.concatenate([probe.rows.ravel() for probe in probes]))
    found = values[rows]
    retuned, nudged = _repeats(solve, unit[rows])
    largest_scatter = np.maximum(scatter(np.stack(nudged)).max(axis=(0, 1)), known_scatter)

    errors, is_explained = [], []
    for probe in probes:
        probe = probe._replace(rows=np.searchsorted(rows, probe.rows))
        effects = probe.of(found)
        repeats = np.stack([probe.of(each) for each in nudged])
        jump = least_jump(probe.output_size(found), largest_scatter)
        error = numerical_error(effects, probe.of(retuned), repeats, jump)
        errors.append(error)
        is_explained.append(is_noise(np.abs(effects).sum(axis=0), error.sum(axis=0)))
    return np.array(is_explained), np.concatenate(errors).max(axis=0), largest_scatter


def _repeats(solve: Solve, unit: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The values at other tolerances, and those after each nudge."""
    tighter, looser = TOLERANCE_FACTORS
    retuned = solve(unit, tighter)
    if np.isnan(retuned).any():
        retuned = np.where(np.isnan(retuned), solve(unit, looser), retuned)
    moved = np.vstack([unit + nudge * (0.5 - unit) for nudge in _NUDGES])
    return retuned, np.split(solve(moved, 1.0), len(_NUDGES))
