"""Derivatives and elasticities at one point."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from bonejax.analysis.design import distinct
from bonejax.analysis.outputs import Labels, Output
from bonejax.analysis.tracing import Traced, trace_labelled
from bonejax.core.model import Model
from bonejax.core.names import canonical, derived
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, SolveError
from bonejax.io.datasets import destination, provenance
from bonejax.io.files import PathLike
from bonejax.sensitivity.holding import held
from bonejax.sensitivity.jacobians import differentiate
from bonejax.sensitivity.results import PARAMETER, saved, stacked
from bonejax.status import Status

# An output this much smaller than its response to a parameter is zero but for rounding.
_ZERO = 1e-10
_apply = jax.jit(Traced.__call__, static_argnums=0)


class _Entry(NamedTuple):
    """One number: the parameter that holds it, its place there if that is a list, and its value."""

    whole: str
    place: tuple[int, ...]
    value: Any


def elasticities(
    output: Output,
    scenario: Scenario | Model,
    *,
    parameters: str | Sequence[str] | None = None,
    rebalance: bool = True,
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
        out: A `.nc`, `.csv` or `.zarr` file to write the result to.

    Returns:
        `elasticity` and `derivative` over `parameter`, then `output` if there are several, then
        the output's own dimensions; and the output's `value`. Where the output or the parameter
        is zero, `defined` is false and the elasticity is NaN.

    >>> def lifetime(s):
    ...     return 1 / s["A_OBa"]
    >>> found = bj.elasticities(lifetime, bj.Buenzli2012())
    >>> round(float(found["elasticity"].sel(parameter="D_OBp")), 9)
    -1.0
    """
    scenario, path = held(scenario, rebalance), None if out is None else destination(out)
    entries, formulas = _entries(scenario, parameters), derived(scenario)

    # A derived rate that is given a value no longer follows the others, so it goes by itself.
    wholes, slopes = dict.fromkeys(entry.whole for entry in entries.values()), dict[str, Any]()
    for names in ([n for n in wholes if n not in formulas], [n for n in wholes if n in formulas]):
        if names:
            arrays, columns, labels = _derivatives(output, scenario, names)
            slopes |= {name: [each[j] for each in columns] for j, name in enumerate(names)}

    values, derivatives = {}, {}
    for k, (name, variable) in enumerate(labels.variables.items()):
        rows = [slopes[entry.whole][k][..., *entry.place] for entry in entries.values()]
        values[name] = xr.DataArray(arrays[k], dims=variable.dims)
        derivatives[name] = xr.DataArray(np.stack(rows), dims=(PARAMETER, *variable.dims))
    value, slope = stacked(values), stacked(derivatives).transpose(PARAMETER, ...)

    at = xr.DataArray([entry.value for entry in entries.values()], dims=PARAMETER)
    response = slope * at.where(np.isfinite(at), 0)
    defined = (at != 0) & np.isfinite(at) & (abs(value) > _ZERO * abs(response).max(PARAMETER))
    elasticity = (response / value.where(value != 0)).where(defined)
    result = xr.Dataset(
        {"elasticity": elasticity, "derivative": slope, "defined": defined, "value": value},
        {PARAMETER: list(entries), "parameter_value": at, **labels.coords},
        {**provenance(scenario), **labels.attrs, "rebalance": int(rebalance)},
    )
    return saved(result, path)


def _entries(scenario: Scenario, parameters: Any) -> dict[str, _Entry]:
    """Each number to report, by name."""
    if parameters is None:
        values, formulas = scenario.parameters.items(), derived(scenario)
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


def _derivatives(output: Output, scenario: Scenario, names: list[str]) -> tuple[Any, Any, Labels]:
    def work(scenario: Scenario) -> tuple[Any, Labels]:
        *results, labels = differentiate(output, scenario, names)
        return results, labels

    function, constants, labels = trace_labelled(work, scenario)
    arrays, slopes, code = jax.device_get(_apply(function, constants, scenario))
    if status := Status(int(code)):
        output(scenario)  # with plain values, a failed solve raises and names its cause
        raise SolveError(f"The output cannot be differentiated: {status.message}.", status)
    return arrays, slopes, labels
