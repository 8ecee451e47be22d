"""Points spread over ranges of parameters."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bonejax.analysis.arguments import whole
from bonejax.analysis.design import distinct
from bonejax.analysis.machine import require_memory
from bonejax.analysis.ranges import Box, Range, parse_range, scales_list
from bonejax.core.names import derived
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, unknown


def parse_ranges(
    scenario: Scenario, ranges: Any, followers: Collection[str] = ()
) -> dict[str, Range]:
    """Each parameter's range. One factor stands for every positive number that is not derived.

    `followers` are parameters that the caller derives itself.
    """
    if isinstance(ranges, numbers.Real):
        values, formulas = scenario.parameters, {*derived(scenario), *followers}
        usable = (
            n for n, x in values.items() if not x.ndim and 0 < x < np.inf and n not in formulas
        )
        ranges = dict.fromkeys(usable, ranges)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(
            f'ranges takes a dict such as {{"nu": (0.1, 0.8)}}, or a factor, not {ranges!r:.60}.'
        )
    distinct(scenario, ranges)
    spans = {}
    for name, given in ranges.items():
        value = np.asarray(scenario[name])
        span = parse_range(name, given, value.mean())
        spans[name] = span._replace(scales_list=scales_list(given, value))
    return spans


def unit_sample(sampler: str, n: Any, width: int, seed: Any, least: int = 2) -> np.ndarray:
    """`n` points in the unit box: a scrambled Sobol sequence, or a Latin hypercube."""
    n, seed = whole("n", n, least, 2**30), whole("seed", seed)
    if sampler not in ("sobol", "lhs"):
        raise unknown("sampler", sampler, ("sobol", "lhs"))
    if sampler == "sobol" and n & (n - 1):
        lower = 1 << (n.bit_length() - 1)
        raise InputError(
            f"n = {n} is not a power of two, and a Sobol sequence is even only at those lengths. "
            f"Use {lower} or {2 * lower}."
        )
    require_memory(24 * n * width, f"Drawing {n:,} points", "Use a smaller n, or a grid.")
    if sampler == "lhs":
        return _latin_hypercube(n, width, seed)
    from scipy.stats import qmc  # noqa: PLC0415 - slow to import

    return qmc.Sobol(width, rng=seed).random(n)


def _latin_hypercube(n: int, width: int, seed: int) -> np.ndarray:
    """The points that SciPy's sampler draws. Importing that would take longer than a small fit."""
    (random,) = np.random.default_rng(seed).spawn(1)
    within = random.uniform(size=(n, width))
    strata = np.column_stack([random.permutation(n) + 1 for _ in range(width)])
    return (strata - within) / max(n, 1)


def as_points(ranges: Mapping[str, Range], unit: np.ndarray) -> dict[str, np.ndarray]:
    """Each parameter's values at rows of the unit box."""
    return {
        name: Box.of([span]).values(x)
        for (name, span), x in zip(ranges.items(), unit.T, strict=True)
    }
