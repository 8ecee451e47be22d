"""What the sensitivity verbs have in common: what is held fixed, sampling, and labelling."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bonejax.analysis.design import POINT, Design
from bonejax.analysis.outputs import Output
from bonejax.analysis.ranges import Range
from bonejax.analysis.sampling import as_points
from bonejax.analysis.sweep import describe_failures, run_sweep
from bonejax.core.assembly import initial_values
from bonejax.core.scenario import INITIAL, Scenario, as_scenario, derived
from bonejax.errors import InputError, SolveError
from bonejax.status import Status

PARAMETER = "parameter"
# An output that varies by less than these, absolutely or relatively, varies only by rounding.
_ROUNDING, _RELATIVE_ROUNDING = 1e-13, 1e-10


class Running(NamedTuple):
    """The arguments that go on to the sweep."""

    executor: Any
    chunk_size: int | None
    progress: bool | None


def held(subject: Any, rebalance: bool) -> Scenario:
    """The scenario. Without rebalancing, its derived rates and its start stay as they are now."""
    scenario = as_scenario(subject)
    if rebalance:
        return scenario
    starts = {INITIAL + name: value for name, value in initial_values(scenario).items()}
    return scenario.replace({name: scenario[name] for name in derived(scenario)} | starts)


def stacked(variables: Mapping[Any, xr.DataArray]) -> xr.DataArray:
    """An output's variables as one array, along `output` if there are several."""
    if len(variables) == 1:
        ((name, only),) = variables.items()
        return only.assign_coords(output=name)
    return xr.Dataset(variables).to_dataarray("output")


def sampled(
    output: Output,
    scenario: Scenario,
    ranges: Mapping[str, Range],
    unit: np.ndarray,
    running: Running,
) -> xr.Dataset:
    """The output at rows of the unit box. A failure is refused, since leaving it out would bias."""
    points = as_points(ranges, unit)
    remedy = "Use a smaller n, or keep fewer observables and times."
    result, counts = run_sweep(output, scenario, Design({POINT: points}), None, *running, remedy)
    if counts[1:].any():
        failed, status = result["status"].values != 0, Status(int(np.argmax(counts[1:])) + 1)
        # The parameter whose failures are furthest from being spread over its whole range.
        spans = np.ptp(unit[failed], axis=0) - np.abs(unit[failed].mean(axis=0) - 0.5)
        name = list(ranges)[int(np.argmin(spans))]
        values = points[name][failed]
        cause = (
            f"They have {name} from {values.min():.4g} to {values.max():.4g}: narrow its range, "
            f"now {ranges[name].low:g} to {ranges[name].high:g}."
        )
        message = (
            f"{describe_failures(counts)}, and indices without them would be biased. Mostly, "
            f"{status.message}. {'Check the scenario itself.' if failed.all() else cause}"
        )
        raise (
            InputError(message)
            if status is Status.INVALID_PARAMETER
            else SolveError(message, status)
        )
    return result.drop_vars(["status", *ranges])


def is_constant(values: np.ndarray) -> np.ndarray:
    """Which entries of an output do not vary over its first axis. Warns if none does."""
    constant = values.std(axis=0) <= _ROUNDING + _RELATIVE_ROUNDING * np.abs(values.mean(axis=0))
    if np.all(constant):
        warnings.warn(
            "The output is constant over these ranges, so no parameter matters to it. Health "
            "stays balanced as parameters change, unless you pass rebalance=False.",
            RuntimeWarning,
            stacklevel=3,
        )
    return constant


def half_width(terms: np.ndarray, level: float) -> np.ndarray:
    """Half the confidence interval of a mean over the first axis."""
    return ndtri((1 + level) / 2) * terms.std(axis=0, ddof=1) / np.sqrt(len(terms))


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not 0 < level < 1:
        raise InputError(f"level = {level} is not allowed. Give one between 0 and 1, as 0.95.")


def labelled(
    arrays: Mapping[str, np.ndarray], like: xr.DataArray, ranges: Mapping[str, Range], attrs: Any
) -> xr.Dataset:
    """A dataset of arrays, each with up to two axes of parameters and then the output's own."""
    own = like.isel({POINT: 0})
    variables = {
        name: ((*(PARAMETER, "partner")[: np.ndim(array) - own.ndim], *own.dims), array)
        for name, array in arrays.items()
    }
    low, high, log = zip(*ranges.values(), strict=True)
    sides = {"low": low, "high": high, "log": log}
    coords = {PARAMETER: list(ranges), **{n: (PARAMETER, list(x)) for n, x in sides.items()}}
    result = xr.Dataset(variables, {**coords, **own.coords}, attrs)
    return result.assign_coords(partner=list(ranges)) if "partner" in result.dims else result
