"""Sobol's indices: the share of an output's variance that each parameter accounts for.

For an output f of independent parameters x, the first-order index S1 = Var(E[f | xᵢ]) / Var(f) is
the share that xᵢ explains alone. The total index ST = E[Var(f | all but xᵢ)] / Var(f) adds every
interaction that it has a part in, and the second-order index S2 is the interaction of one pair.

Saltelli's design takes two independent samples A and B of n points. ABᵢ is A with its column i
taken from B, and BAᵢ is the reverse. With f standardised to mean 0 and variance 1 over A and B:

    S1ᵢ  = mean[f(B) (f(ABᵢ) − f(A))]                        Saltelli et al. (2010)
    STᵢ  = mean[(f(A) − f(ABᵢ))²] / 2                        Jansen (1999)
    S2ᵢⱼ = mean[f(BAᵢ) f(ABⱼ) − f(A) f(B)] − S1ᵢ − S1ⱼ       Saltelli (2002)

They are the estimators of SciPy and SALib. They are written out here because those libraries
bootstrap their intervals, which takes minutes for a whole time course. The delta method takes
milliseconds.

Jansen (1999), Analysis of variance designs for model output. Comput. Phys. Commun. 117, 35.
Saltelli (2002), Making best use of model evaluations to compute sensitivity indices. Comput. Phys.
    Commun. 145, 280.
Saltelli et al. (2010), Variance based sensitivity analysis of model output. Design and estimator
    for the total sensitivity index. Comput. Phys. Commun. 181, 259.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.io.files import PathLike
from bonejax.outputs import Output
from bonejax.ranges import sample_unit_box
from bonejax.sensitivity.base_case import BaseCase
from bonejax.sensitivity.noise import Effects
from bonejax.sensitivity.study import Noise, Study, half_width, stack_sample
from bonejax.sweeps.running import Execution
from bonejax.sweeps.workers import DaskClient, Executor


def sobol(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Mapping[str, object] | float,
    n: int = 1024,
    second_order: bool = False,
    rebalance: bool = True,
    balance_bone: bool = False,
    seed: int = 0,
    level: float = 0.95,
    out: PathLike | None = None,
    executor: Executor | DaskClient | None = None,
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
    base_case = BaseCase(scenario, rebalance, balance_bone)
    execution = Execution(executor, chunk_size, progress)
    study = Study(base_case, ranges, execution, seed=seed, level=level, out=out)
    output = base_case.balanced(output)
    parameter_count = len(study.ranges)

    design = _saltelli_design(study, n, seed, second_order)
    coordinates = design.reshape(-1, parameter_count)
    sample = study.sample(output, coordinates)

    row_numbers = np.arange(len(coordinates)).reshape(design.shape[:2])
    rows = _Matrices.split(row_numbers, parameter_count)
    noise = study.find_noise(
        output,
        coordinates,
        sample,
        variation=Effects.among(np.hstack([rows.a, rows.b]).ravel()),
        effects=[Effects.between(rows.a[:, 0], rows.ab[:, i]) for i in range(parameter_count)],
    )

    stacked = stack_sample(sample)
    values = stacked.values.reshape(design.shape[:2] + stacked.shape[1:])
    return study.finish(_measures(values, noise, level), stacked, sample.attrs | {"n": len(design)})


def _saltelli_design(study: Study, n: int, seed: int, second_order: bool) -> np.ndarray:
    """The coordinates, of shape `(n, matrices, parameters)`. `_Matrices` gives the second axis."""
    parameter_count = len(study.ranges)
    # A and B are the halves of one sequence of twice the width, which makes them independent.
    a, b = np.hsplit(sample_unit_box("sobol", n, 2 * parameter_count, seed), 2)

    # For each matrix, the columns that it takes from B.
    no_columns = np.zeros(parameter_count, bool)
    one_column = np.eye(parameter_count, dtype=bool)
    is_from_b = np.vstack([no_columns, ~no_columns, one_column])
    if second_order:
        is_from_b = np.vstack([is_from_b, ~one_column])

    study.require_room(len(a) * len(is_from_b))
    return np.where(is_from_b, b[:, None], a[:, None])


class _Matrices(NamedTuple):
    """An array over Saltelli's design, as a view for each kind of matrix.

    The first axis is for the n base points. The second has length one in `a` and `b`, so that they
    broadcast, and is for the parameters in `ab` and `ba`. Without `second_order`, `ba` is empty.
    """

    a: np.ndarray
    b: np.ndarray
    ab: np.ndarray
    ba: np.ndarray

    @classmethod
    def split(cls, array: np.ndarray, parameter_count: int) -> "_Matrices":
        """Cut an array whose second axis has all the matrices."""
        return cls(*np.split(array, [1, 2, 2 + parameter_count], axis=1))


def _measures(values: np.ndarray, noise: Noise, level: float) -> dict[str, np.ndarray]:
    """The variables of the result, from the output at each base point and matrix."""
    at_a_and_b = values[:, :2].reshape(-1, *values.shape[2:])
    mean = at_a_and_b.mean(axis=0)
    variance = at_a_and_b.var(axis=0)
    # Centring matters: the error of the estimator of S1 would otherwise grow with the mean.
    standardised = (values - mean) / np.sqrt(np.where(noise.is_constant, np.nan, variance))
    f = _Matrices.split(standardised, parameter_count=len(noise.has_no_effect))
    has_pairs = f.ba.size > 0

    # Swapping a parameter that has no effect should leave the output as it was. Make that exact.
    np.copyto(f.ab, f.a, where=noise.has_no_effect)
    if has_pairs:
        np.copyto(f.ba, f.b, where=noise.has_no_effect)

    first_order_terms = f.b * (f.ab - f.a)
    total_terms = (f.a - f.ab) ** 2 / 2
    measures = {}
    measures["S1"], measures["S1_conf"] = _estimate(first_order_terms, f, level)
    measures["ST"], measures["ST_conf"] = _estimate(total_terms, f, level)
    if has_pairs:
        measures["S2"], measures["S2_conf"] = _estimate_pairs(first_order_terms, f, level)
    return measures | {"mean": mean, "variance": variance, "constant": noise.is_constant}


def _estimate(terms: np.ndarray, f: _Matrices, level: float) -> tuple[np.ndarray, np.ndarray]:
    """An index, which is the mean of its terms, and half its confidence interval.

    The index is really a ratio of two means: that of the terms, and the variance, which is the mean
    of (f(A)² + f(B)²) / 2 and has been scaled to 1. By the delta method, the ratio's error is that
    of the mean of `terms − index × the variance's terms`.
    """
    index = terms.mean(axis=0)
    return index, half_width(terms - index * (f.a**2 + f.b**2) / 2, level)


def _estimate_pairs(
    first_order_terms: np.ndarray, f: _Matrices, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """As `_estimate`, for the second-order index of each parameter with each partner."""
    indices = []
    half_widths = []
    # One parameter at a time, since the terms of all the pairs together may not fit in memory.
    for i in range(f.ba.shape[1]):
        # BAᵢ and ABⱼ share just the columns i and j, so this gives all that the two explain.
        closed_terms = f.ba[:, i, None] * f.ab - f.a * f.b
        terms = closed_terms - first_order_terms[:, i, None] - first_order_terms
        index, interval = _estimate(terms, f, level)
        indices.append(index)
        half_widths.append(interval)
    return _symmetric(indices), _symmetric(half_widths)


def _symmetric(rows: list[np.ndarray]) -> np.ndarray:
    """A matrix of pairs with its upper triangle mirrored, and NaN for a parameter with itself.

    Each pair has been estimated twice. The estimate with i < j is kept, as it is in SALib.
    """
    matrix = np.array(rows)
    i, j = np.triu_indices(len(matrix), k=1)
    matrix[j, i] = matrix[i, j]
    matrix[np.diag_indices(len(matrix))] = np.nan
    return matrix
