"""Derivatives and elasticities at one point."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, canonical, derived
from bonejax.errors import InputError, SolveError
from bonejax.io.datasets import destination, provenance
from bonejax.io.files import PathLike
from bonejax.outputs import Labels, Output, Traced, trace_labelled
from bonejax.sensitivity.holding import Holding
from bonejax.sensitivity.jacobians import differentiate
from bonejax.sensitivity.noise import (
    TOLERANCE_FACTORS,
    is_noise,
    least_jump,
    numerical_error,
    with_scaled_tolerances,
)
from bonejax.sensitivity.results import PARAMETER, saved, stacked
from bonejax.status import Status
from bonejax.sweeps.design import distinct
from bonejax.sweeps.nudging import NUDGE_FACTORS, nudged, scatter

# An output this much smaller than its response to a parameter is zero but for rounding.
_ZERO = 1e-10
_apply = jax.jit(Traced.__call__, static_argnums=0)


class _Entry(NamedTuple):
    """One number: the parameter that holds it, its place there if that is a list, and its value."""

    whole: str
    place: tuple[int, ...]
    value: Any


class _Derivatives(NamedTuple):
    """For each array of an output: its value, and its derivative in each of some parameters."""

    arrays: list[np.ndarray]
    slopes: list[list[np.ndarray]]


_Solve = Callable[[Scenario], tuple[_Derivatives, Status]]


def elasticities(
    output: Output,
    scenario: Scenario | Model,
    *,
    parameters: str | Sequence[str] | None = None,
    rebalance: bool = True,
    balance_bone: bool = False,
    out: PathLike | None = None,
) -> xr.Dataset:
    """The exact derivatives of an output, and its elasticities, d ln(output) / d ln(parameter).

    Args:
        output: A JAX function from a scenario to an array, a dict of arrays, or a result.
        scenario: The point at which to differentiate.
        parameters: Their names. By default every finite one, but for the derived rates while
            they follow their formulas. A list gives each of its entries.
        rebalance: Whether the derived rates and the starting state follow a change, so that
            health stays steady. `False` asks what the change does to a patient.
        balance_bone: Whether healthy formation is held equal to resorption too, by letting
            `k_form` follow the other parameters. Otherwise a change in `k_form`, `k_res`,
            `OBa_bar` or `OCa_bar` makes even healthy bone drift.
        out: A `.nc`, `.csv` or `.zarr` file to write the result to.

    Returns:
        `elasticity` and `derivative` over `parameter`, then `output` if there are several, then
        the output's own dimensions; and the output's `value`. Where the output or the parameter
        is zero, `defined` is false and the elasticity is NaN. An output that is only numerical
        error counts as zero, and a derivative that is only such error is given as zero.

    >>> def lifetime(s):
    ...     return 1 / s["A_OBa"]
    >>> found = bj.elasticities(lifetime, bj.Buenzli2012())
    >>> round(float(found["elasticity"].sel(parameter="D_OBp")), 9)
    -1.0
    """
    holding = Holding(scenario, rebalance, balance_bone)
    scenario, output = holding.scenario, holding.output(output)
    path = None if out is None else destination(out)
    entries, formulas = _entries(scenario, parameters, holding.followers), derived(scenario)
    holding.require_free(entries)

    # A derived rate that is given a value no longer follows the others, so it goes by itself.
    wholes, slopes = dict.fromkeys(entry.whole for entry in entries.values()), dict[str, Any]()
    for names in ([n for n in wholes if n not in formulas], [n for n in wholes if n in formulas]):
        if names:
            found, is_zero, labels = _derivatives(output, scenario, names)
            slopes |= {name: [each[j] for each in found.slopes] for j, name in enumerate(names)}

    values, zeros, derivatives = {}, {}, {}
    for k, (name, variable) in enumerate(labels.variables.items()):
        rows = [slopes[entry.whole][k][..., *entry.place] for entry in entries.values()]
        values[name] = xr.DataArray(found.arrays[k], dims=variable.dims)
        zeros[name] = xr.DataArray(is_zero[k], dims=variable.dims)
        derivatives[name] = xr.DataArray(np.stack(rows), dims=(PARAMETER, *variable.dims))
    value, slope = stacked(values), stacked(derivatives).transpose(PARAMETER, ...)

    at = xr.DataArray([entry.value for entry in entries.values()], dims=PARAMETER)
    response = slope * at.where(np.isfinite(at), 0)
    is_nonzero = ~stacked(zeros) & (abs(value) > _ZERO * abs(response).max(PARAMETER))
    defined = (at != 0) & np.isfinite(at) & is_nonzero
    elasticity = (response / value.where(value != 0)).where(defined)
    result = xr.Dataset(
        {"elasticity": elasticity, "derivative": slope, "defined": defined, "value": value},
        {PARAMETER: list(entries), "parameter_value": at, **labels.coords},
        {**provenance(scenario), **labels.attrs, **holding.attrs},
    )
    return saved(result, path)


def _entries(scenario: Scenario, parameters: Any, followers: Sequence[str]) -> dict[str, _Entry]:
    """Each number to report, by name."""
    if parameters is None:
        values, formulas = scenario.parameters.items(), {*derived(scenario), *followers}
        parameters = [n for n, x in values if n not in formulas and np.isfinite(x).all()]
    parameters = [parameters] if isinstance(parameters, str) else list(parameters)
    if not parameters:
        raise InputError("parameters is empty. Name some, or leave it out for all of them.")
    distinct(scenario, parameters)
    entries = {}
    for name in parameters:
        whole, _, index = canonical(scenario, name).rstrip("]").partition("[")
        given = np.asarray(scenario[whole])
        for place in [(int(index),)] if index else np.ndindex(given.shape):
            entries[f"{whole}{list(place)}" if place else name] = _Entry(whole, place, given[place])
    return entries


def _derivatives(
    output: Output, scenario: Scenario, names: list[str]
) -> tuple[_Derivatives, list[np.ndarray], Labels]:
    """The derivatives with their noise set to zero, where the output is noise, and its labels."""
    solve, labels = _solver(output, scenario, names)
    found, status = solve(scenario)
    if status:
        output(scenario)  # with plain values, a failed solve raises and names its cause
        raise SolveError(f"The output cannot be differentiated: {status.message}.", status)

    retuned = _at_other_tolerances(output, scenario, names)
    repeats = _at_nudged_values(solve, scenario)
    scales = [_scale(scenario[name]) for name in names]
    is_zero, slopes = [], []
    for k, array in enumerate(found.arrays):
        size = np.abs(array)
        jump = least_jump(size, _largest_scatter(repeats.arrays[k], repeats.slopes[k], scales))
        error = numerical_error(array, retuned.arrays[k], repeats.arrays[k], jump)
        is_zero.append(is_noise(size, error))
        each = zip(scales, found.slopes[k], retuned.slopes[k], repeats.slopes[k], strict=True)
        slopes.append([_without_noise(jump, *of_parameter) for of_parameter in each])
    return found._replace(slopes=slopes), is_zero, labels


def _solver(output: Output, scenario: Scenario, names: list[str]) -> tuple[_Solve, Labels]:
    """A function that differentiates the output in any like scenario. A failure gives NaN."""

    def work(scenario: Scenario) -> tuple[Any, Labels]:
        *results, labels = differentiate(output, scenario, names)
        return results, labels

    function, constants, labels = trace_labelled(work, scenario)

    def solve(scenario: Scenario) -> tuple[_Derivatives, Status]:
        arrays, slopes, code = jax.device_get(_apply(function, constants, scenario))
        found = jax.tree.map(lambda x: np.where(code, np.nan, x), _Derivatives(arrays, slopes))
        return found, Status(int(code))

    return solve, labels


def _at_other_tolerances(output: Output, scenario: Scenario, names: list[str]) -> _Derivatives:
    for factor in TOLERANCE_FACTORS:
        solve, _ = _solver(with_scaled_tolerances(output, scenario, factor), scenario, names)
        found, status = solve(scenario)
        if not status:
            break
    return found


def _at_nudged_values(solve: _Solve, scenario: Scenario) -> _Derivatives:
    """The derivatives after each nudge, along a new first axis."""
    for factors in NUDGE_FACTORS:
        solved = [solve(nudged(scenario, factor)) for factor in factors]
        if any(status is Status.SUCCESS for _, status in solved):
            break
    return jax.tree.map(lambda *each: np.stack(each), *(found for found, _ in solved))


def _scale(parameter: Any) -> np.ndarray:
    """What puts a derivative in the output's own unit, as its response to a relative change."""
    size = np.abs(np.asarray(parameter))
    return np.where((size > 0) & (size < np.inf), size, 1.0)


def _largest_scatter(
    array: np.ndarray, slopes: list[np.ndarray], scales: list[np.ndarray]
) -> np.ndarray:
    """The most that each entry of an output, or any of its responses, scatters among repeats."""
    largest = scatter(array)
    for slope, scale in zip(slopes, scales, strict=True):
        list_axes = tuple(range(-scale.ndim, 0))
        largest = np.maximum(largest, scatter(scale * slope).max(list_axes, initial=0))
    return largest


def _without_noise(
    jump: np.ndarray, scale: np.ndarray, slope: np.ndarray, retuned: Any, repeats: Any
) -> np.ndarray:
    """A derivative in one parameter or list, with zero wherever it is only numerical error."""
    jump = jump.reshape(jump.shape + (1,) * scale.ndim)
    error = numerical_error(scale * slope, scale * retuned, scale * repeats, jump)
    return np.where(is_noise(scale * np.abs(slope), error), 0.0, slope)
