"""Bounds on Sobol's total indices, from gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.io.files import PathLike
from bonejax.outputs import Output, labels_of
from bonejax.ranges import Box, proportions, unit_sample
from bonejax.sensitivity.estimates import half_width, warn_if_constant
from bonejax.sensitivity.holding import Holding
from bonejax.sensitivity.jacobians import differentiate
from bonejax.sensitivity.noise import Effects
from bonejax.sensitivity.results import stacked
from bonejax.sensitivity.study import Study
from bonejax.sweeps.design import POINT
from bonejax.sweeps.running import Running


def dgsm(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Any,
    n: int = 1024,
    rebalance: bool = True,
    balance_bone: bool = False,
    seed: int = 0,
    level: float = 0.95,
    out: PathLike | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Derivative-based measures, which bound every total index from one gradient at each point.

    The arguments are those of `sobol`. The bound holds for an output that has no jumps.

    Returns:
        Over `parameter`, `dgsm`, the mean squared derivative for the whole of a range, and
        `ST_bound`, which is `dgsm / (π² variance)`, with its half interval `ST_bound_conf`.
        Also the output's `variance`. Where it varies only by numerical error it is `constant`, and
        the bounds are NaN. A derivative that is only such error is zero.

    >>> def total(s):
    ...     return 2 * s["D_OPG"] + s["D_PTH"]
    >>> found = bj.dgsm(total, bj.Buenzli2012(), ranges={"D_OPG": (1, 2), "D_PTH": (1, 2)})
    >>> found["ST_bound"].values.round(2).tolist()
    [0.97, 0.24]
    """
    running = Running(executor, chunk_size, progress)
    holding = Holding(scenario, rebalance, balance_bone)
    study = Study(holding, ranges, seed, level, out, running)
    output = holding.output(output)

    # How far each entry of a list moves with the one number that is drawn for it.
    weights = [proportions(study.scenario[x]) if x in study.scaled else 1.0 for x in study.ranges]

    def with_slopes(scenario: Scenario) -> Any:
        arrays, slopes, status, _ = differentiate(output, scenario, list(study.ranges))
        rows = []
        for array, each in zip(arrays, slopes, strict=True):
            weighted = [slope * weight for slope, weight in zip(each, weights, strict=True)]
            rows.append(
                jnp.stack([array, *(x.reshape(*array.shape, -1).sum(-1) for x in weighted)])
            )
        return [jnp.where(status == 0, each, jnp.nan) for each in rows]

    unit = unit_sample("sobol", n, len(study.ranges), seed)
    result = study.sample(with_slopes, unit)
    labels = labels_of(output, study.scenario)

    def labelled(sample: xr.Dataset) -> xr.DataArray:
        pairs = zip(labels.variables.items(), sample.data_vars.values(), strict=True)
        named = {k: xr.DataArray(x.values, dims=(POINT, "row", *v.dims)) for (k, v), x in pairs}
        return stacked(named).transpose(POINT, "row", ...).assign_coords(labels.coords)

    rows = labelled(result)
    like = rows.isel(row=0)

    def per_range(values: np.ndarray, points: np.ndarray) -> np.ndarray:
        # A derivative for the whole of a range can be compared with the output itself.
        widths = Box.of(study.ranges.values()).slopes(points)
        return (values.T * np.column_stack([np.ones(len(points)), widths]).T).T

    values, every_row = per_range(rows.values, unit), np.arange(len(unit))
    slopes = [Effects(every_row[:, None], j) for j in range(len(study.ranges))]
    noise = study.find_noise(
        with_slopes,
        unit,
        values,
        [Effects.among(every_row), *slopes],
        lambda sample, points: per_range(labelled(sample).values, points),
    )
    constant, has_no_effect = noise[0], noise[1:]
    warn_if_constant(constant)

    squares = np.where(has_no_effect, 0.0, values[:, 1:]) ** 2
    variance = like.values.var(axis=0)
    usable = np.where(constant, np.nan, variance)
    terms = squares / (np.pi**2 * usable)
    spread = (like.values - like.values.mean(axis=0)) ** 2 / usable
    arrays = {
        "dgsm": squares.mean(axis=0),
        "ST_bound": (bound := terms.mean(axis=0)),
        "ST_bound_conf": half_width(terms - bound * spread[:, None], level),
        "variance": variance,
        "constant": constant,
    }
    return study.result(arrays, like, result.attrs | labels.attrs | {"n": len(unit)})
