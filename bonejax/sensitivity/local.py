"""Derivatives and elasticities at one point."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from bonejax.analysis.design import distinct
from bonejax.analysis.outputs import Labels, Output
from bonejax.analysis.tracing import Traced, trace
from bonejax.core.model import Model
from bonejax.core.scenario import Scenario, canonical, derived
from bonejax.errors import InputError, SolveError
from bonejax.io.scenario_file import scenario_text
from bonejax.sensitivity.jacobians import differentiate
from bonejax.sensitivity.shared import PARAMETER, held, stacked
from bonejax.status import Status

# An output this much smaller than its response to a parameter is zero but for rounding.
_ZERO = 1e-10


def elasticities(
    output: Output,
    scenario: Scenario | Model,
    *,
    parameters: str | Sequence[str] | None = None,
    rebalance: bool = True,
) -> xr.Dataset:
    """The exact derivatives of an output, and its elasticities, d ln(output) / d ln(parameter).

    Args:
        output: A JAX function from a scenario to an array, a dict of arrays, or a result.
        scenario: The point at which to differentiate.
        parameters: Their names. By default every finite one, but for the derived rates while
            they follow their formulas. A list gives each of its entries.
        rebalance: Whether the derived rates and the starting state follow a change, so that
            health stays steady. `False` asks what the change does to a patient.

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
    scenario = held(scenario, rebalance)
    formulas = derived(scenario)
    if parameters is None:
        values = scenario.parameters.items()
        parameters = [n for n, x in values if n not in formulas and np.isfinite(x).all()]
    parameters = [parameters] if isinstance(parameters, str) else list(parameters)
    if not parameters:
        raise InputError("parameters is empty. Name some, or leave it out for all of them.")
    distinct(scenario, parameters)
    # Each number to report: the whole parameter that holds it, its place there, and its value.
    entries: dict[str, tuple[str, Any, Any]] = {}
    for name in parameters:
        whole, _, index = canonical(scenario, name).rstrip("]").partition("[")
        given = np.asarray(scenario[whole])
        places = [(int(index),)] if index else list(np.ndindex(given.shape))
        entries |= {f"{whole}{list(i)}" if i else name: (whole, i, given[i]) for i in places}

    # A derived rate that is given a value no longer follows the others, so it goes by itself.
    wholes, slopes = dict.fromkeys(whole for whole, _, _ in entries.values()), dict[str, Any]()
    for names in ([n for n in wholes if n not in formulas], [n for n in wholes if n in formulas]):
        if names:
            arrays, columns, labels = _derivatives(output, scenario, names)
            slopes |= {name: [each[j] for each in columns] for j, name in enumerate(names)}

    def gathered(k: int) -> np.ndarray:
        return np.stack([slopes[whole][k][..., *place] for whole, place, _ in entries.values()])

    variables = list(enumerate(labels.variables.items()))
    value = stacked({n: xr.DataArray(arrays[k], dims=v.dims) for k, (n, v) in variables})
    slope = stacked(
        {n: xr.DataArray(gathered(k), dims=(PARAMETER, *v.dims)) for k, (n, v) in variables}
    )
    slope, at = (
        slope.transpose(PARAMETER, ...),
        xr.DataArray([x for *_, x in entries.values()], dims=PARAMETER),
    )
    response = slope * at.where(np.isfinite(at), 0)
    defined = (at != 0) & np.isfinite(at) & (abs(value) > _ZERO * abs(response).max(PARAMETER))
    elasticity = (response / value.where(value != 0)).where(defined)
    return xr.Dataset(
        {"elasticity": elasticity, "derivative": slope, "defined": defined, "value": value},
        {PARAMETER: list(entries), "parameter_value": at, **labels.coords},
        {**labels.attrs, "scenario": scenario_text(scenario), "rebalance": int(rebalance)},
    )


def _derivatives(output: Output, scenario: Scenario, names: list[str]) -> tuple[Any, Any, Labels]:
    found: list[Labels] = []

    def work(scenario: Scenario) -> Any:
        *results, labels = differentiate(output, scenario, names)
        found.append(labels)
        return results

    arrays, slopes, status = jax.device_get(_apply(*trace(work, scenario), scenario))
    if status := int(status):
        output(scenario)  # with plain values, a failed solve raises and names its cause
        raise SolveError(
            f"The output cannot be differentiated: {Status(status).message}.", Status(status)
        )
    return arrays, slopes, found[0]


_apply = jax.jit(Traced.__call__, static_argnums=0)
