"""Cheap rankings of many parameters: Morris's elementary effects, and bounds from gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from bonejax.analysis import machine
from bonejax.analysis.arguments import whole
from bonejax.analysis.design import POINT
from bonejax.analysis.outputs import Labels, Output
from bonejax.analysis.ranges import Box
from bonejax.analysis.sampling import parse_ranges, unit_sample
from bonejax.core.model import Model
from bonejax.core.scenario import Scenario
from bonejax.sensitivity import shared
from bonejax.sensitivity.jacobians import differentiate

_LEVELS = 4


def morris(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Any,
    n: int = 128,
    rebalance: bool = True,
    seed: int = 0,
    level: float = 0.95,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Morris's screening: `n` paths on a grid of four levels, each moving every parameter once.

    The arguments are those of `sobol`, but `n` may be any number.

    Returns:
        Over `parameter`, the mean effect `mu`, its mean size `mu_star` with the half interval
        `mu_star_conf`, and its standard deviation `sigma`, which shows curvature or interaction.
        An effect is the output's change for the whole of a range. Also whether it is `constant`.

    >>> def total(s):
    ...     return 2 * s["D_OPG"] - s["D_PTH"]
    >>> found = bj.morris(total, bj.Buenzli2012(), ranges={"D_OPG": (1, 2), "D_PTH": (1, 4)})
    >>> found["mu"].values.round(9).tolist()
    [2.0, -3.0]
    """
    scenario = shared.held(scenario, rebalance)
    shared.check_level(level)
    spans = parse_ranges(scenario, ranges)
    n, p, random = whole("n", n, 2), len(spans), np.random.default_rng(whole("seed", seed))
    machine.require_memory(24 * n * p * (p + 1), "The design", "Use a smaller n.")
    start = random.integers(_LEVELS, size=(n, p))
    moves = np.where(start < _LEVELS // 2, 1, -1) * (_LEVELS // 2)
    turns = random.permuted(np.tile(np.arange(p), (n, 1)), axis=1)  # when each parameter moves
    levels = start[:, None] + moves[:, None] * (turns[:, None] < np.arange(p + 1)[:, None])
    unit = levels.reshape(-1, p) / (_LEVELS - 1)
    result = shared.sampled(
        output, scenario, spans, unit, shared.Running(executor, chunk_size, progress)
    )
    like = shared.stacked(result.data_vars).transpose(POINT, ...)
    changes = np.diff(like.values.reshape(n, p + 1, *like.shape[1:]), axis=1)
    effects = (changes[np.arange(n)[:, None], turns].T * (_LEVELS - 1) / moves.T).T
    arrays = {
        "mu": effects.mean(axis=0),
        "mu_star": np.abs(effects).mean(axis=0),
        "mu_star_conf": shared.half_width(np.abs(effects), level),
        "sigma": effects.std(axis=0, ddof=1),
        "constant": shared.is_constant(like.values),
    }
    notes = {"n": n, "seed": seed, "level": level, "rebalance": int(rebalance)}
    return shared.labelled(arrays, like, spans, result.attrs | notes)


def dgsm(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Any,
    n: int = 1024,
    rebalance: bool = True,
    seed: int = 0,
    level: float = 0.95,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Derivative-based measures, which bound every total index from one gradient at each point.

    The arguments are those of `sobol`. The bound holds for an output that has no jumps.

    Returns:
        Over `parameter`, `dgsm`, the mean squared derivative for the whole of a range, and
        `ST_bound`, which is `dgsm / (π² variance)`, with its half interval `ST_bound_conf`.
        Also the output's `variance`. Where it is `constant`, the bounds are NaN.

    >>> def total(s):
    ...     return 2 * s["D_OPG"] + s["D_PTH"]
    >>> found = bj.dgsm(total, bj.Buenzli2012(), ranges={"D_OPG": (1, 2), "D_PTH": (1, 2)})
    >>> found["ST_bound"].values.round(2).tolist()
    [0.97, 0.24]
    """
    scenario = shared.held(scenario, rebalance)
    shared.check_level(level)
    spans, found = parse_ranges(scenario, ranges), list[Labels]()

    def with_slopes(scenario: Scenario) -> Any:
        arrays, slopes, status, labels = differentiate(output, scenario, list(spans))
        found.append(labels)
        # A list that is drawn as one number moves as one.
        rows = (
            jnp.stack([array, *(x.reshape(*array.shape, -1).sum(-1) for x in each)])
            for array, each in zip(arrays, slopes, strict=True)
        )
        return [jnp.where(status == 0, each, jnp.nan) for each in rows]

    unit = unit_sample("sobol", n, len(spans), seed)
    result = shared.sampled(
        with_slopes, scenario, spans, unit, shared.Running(executor, chunk_size, progress)
    )
    pairs = zip(found[0].variables.items(), result.data_vars.values(), strict=True)
    named = {name: xr.DataArray(x.values, dims=(POINT, "row", *v.dims)) for (name, v), x in pairs}
    whole_array = shared.stacked(named).transpose(POINT, "row", ...).assign_coords(found[0].coords)
    like = whole_array.isel(row=0)
    squares = (whole_array.values[:, 1:].T * Box.of(spans.values()).slopes(unit).T).T ** 2
    constant, variance = shared.is_constant(like.values), like.values.var(axis=0)
    usable = np.where(constant, np.nan, variance)
    terms, spread = (
        squares / (np.pi**2 * usable),
        (like.values - like.values.mean(axis=0)) ** 2 / usable,
    )
    arrays = {
        "dgsm": squares.mean(axis=0),
        "ST_bound": (bound := terms.mean(axis=0)),
        "ST_bound_conf": shared.half_width(terms - bound * spread[:, None], level),
        "variance": variance,
        "constant": constant,
    }
    notes = {"n": len(unit), "seed": seed, "level": level, "rebalance": int(rebalance)}
    return shared.labelled(arrays, like, spans, result.attrs | found[0].attrs | notes)
