"""Sobol's indices: the share of an output's variance that each parameter accounts for."""

from typing import Any

import numpy as np
import xarray as xr

from bonejax import machine
from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.io.files import PathLike
from bonejax.outputs import Output
from bonejax.ranges import unit_sample
from bonejax.sensitivity.estimates import half_width, warn_if_constant
from bonejax.sensitivity.holding import Holding
from bonejax.sensitivity.noise import Effects
from bonejax.sensitivity.study import Study, as_array
from bonejax.sweeps.running import Running


def sobol(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Any,
    n: int = 1024,
    second_order: bool = False,
    rebalance: bool = True,
    balance_bone: bool = False,
    seed: int = 0,
    level: float = 0.95,
    out: PathLike | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sobol's indices, from `n (p + 2)` points for `p` parameters, by Saltelli's design.

    Args:
        output: A JAX function from a scenario to an array, a dict of arrays, or a result.
        scenario: The values of whatever does not vary.
        ranges: By name, `(low, high)`, `(low, high, "log")`, or a factor around the current
            value. A factor scales a list, and `low` and `high` are then those of its mean. One
            factor alone stands for every positive parameter that is not a list.
        n: The number of base points, a power of two.
        second_order: Whether to add the indices of pairs, which takes `n p` more points.
        rebalance: As for `elasticities`, and so is `balance_bone`.
        seed: The seed that scrambles the sequence.
        level: The confidence of the intervals.
        out: A `.nc`, `.csv` or `.zarr` file to write the result to.
        executor: As for `sweep`, and so are `chunk_size` and `progress`.

    Returns:
        The first-order index `S1` and the total index `ST` over `parameter`, any `S2` over
        `parameter` and `partner`, and each one's half interval, as `S1_conf`. Also the output's
        `mean` and `variance`. Where it varies only by numerical error it is `constant`, and the
        indices are NaN. Those of a parameter whose effect is only such error are zero.

    >>> def total(s):
    ...     return 2 * s["D_OPG"] + s["D_PTH"]
    >>> found = bj.sobol(total, bj.Buenzli2012(), ranges={"D_OPG": (1, 2), "D_PTH": (1, 2)})
    >>> found["ST"].values.round(2).tolist()
    [0.8, 0.2]
    """
    running = Running(executor, chunk_size, progress)
    holding = Holding(scenario, rebalance, balance_bone)
    study = Study(holding, ranges, seed, level, out, running)
    output = holding.output(output)
    p = len(study.ranges)
    a, b = np.hsplit(unit_sample("sobol", n, 2 * p, seed), 2)
    # Each base point gives A, B, A with each column in turn from B, and perhaps the reverse.
    swaps = np.eye(p, dtype=bool)
    crossed = [swaps, ~swaps] if second_order else [swaps]
    from_b = np.vstack([np.zeros(p, bool), np.ones(p, bool), *crossed])
    machine.require_memory(24 * a.size * len(from_b), "The design", "Use a smaller n.")
    unit = np.where(from_b, b[:, None], a[:, None]).reshape(-1, p)
    result = study.sample(output, unit)
    like = as_array(result)

    rows = np.arange(len(unit)).reshape(len(a), len(from_b))
    swapped = [Effects.between(rows[:, 0], rows[:, 2 + j]) for j in range(p)]
    groups = [Effects.among(rows[:, :2].ravel()), *swapped]
    noise = study.find_noise(output, unit, like.values[:, None], groups)
    constant, has_no_effect = noise[0], noise[1:]
    warn_if_constant(constant)

    f = like.values.reshape(len(a), len(from_b), *like.shape[1:])
    base = f[:, :2].reshape(-1, *like.shape[1:])
    mean, variance = base.mean(axis=0), base.var(axis=0)
    standard = (f - mean) / np.sqrt(np.where(constant, np.nan, variance))
    # Swapping a parameter that has no effect leaves the output as it was at A, or at B.
    np.copyto(standard[:, 2 : 2 + p], standard[:, :1], where=has_no_effect)
    if second_order:
        np.copyto(standard[:, 2 + p :], standard[:, 1:2], where=has_no_effect)
    arrays = _indices(standard, p, level) | {"mean": mean, "variance": variance}
    arrays["constant"] = constant
    return study.result(arrays, like, result.attrs | {"n": len(a)})


def _indices(f: np.ndarray, p: int, level: float) -> dict[str, np.ndarray]:
    """The estimators of Saltelli et al. (2010), Jansen (1999) and Saltelli (2002).

    They are those of SciPy and SALib, written out because an interval from each sample's own
    term takes milliseconds for a whole time course, where their bootstraps take minutes.
    """
    a, b, ab, ba = f[:, :1], f[:, 1:2], f[:, 2 : 2 + p], f[:, 2 + p :]

    def estimate(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # An index is a ratio to the variance, so the variance's own error counts too.
        index = terms.mean(axis=0)
        return index, half_width(terms - index * (a**2 + b**2) / 2, level)

    first = b * (ab - a)
    found = {"S1": estimate(first), "ST": estimate((a - ab) ** 2 / 2)}
    if ba.size:
        rows = [estimate(ba[:, j, None] * ab - a * b - first[:, j, None] - first) for j in range(p)]
        pairs = np.array(list(zip(*rows, strict=True)))
        lower = np.tril_indices(p)
        pairs[:, *lower] = pairs[:, *lower[::-1]]
        pairs[:, range(p), range(p)] = np.nan
        found["S2"] = pairs[0], pairs[1]
    return {
        name + end: x
        for name, each in found.items()
        for end, x in zip(("", "_conf"), each, strict=True)
    }
