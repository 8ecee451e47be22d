"""Sweeps: an output at many parameter values, as a labelled dataset."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bonejax.analysis.batches import Batches
from bonejax.analysis.design import design
from bonejax.analysis.outputs import Output
from bonejax.core.model import Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.io.scenario_file import scenario_text
from bonejax.solve.labels import STATUS_ATTRIBUTES


def sweep(
    output: Output,
    scenario: Scenario | Model,
    *,
    grid: Mapping[str, Any] | None = None,
    points: Any = None,
) -> xr.Dataset:
    """Evaluate an output over a grid, or at a list of points."""
    scenario = as_scenario(scenario)
    plan = design(scenario, grid, points)
    batches = Batches(output, scenario, plan.names, None)
    *arrays, status = batches(plan.rows(tuple(slice(0, n) for n in plan.shape)))
    variables = {
        name: ((*plan.axes, *v.dims), array.reshape(*plan.shape, *v.shape), v.attrs)
        for (name, v), array in zip(batches.labels.variables.items(), arrays, strict=True)
    }
    variables["status"] = (tuple(plan.axes), status.reshape(plan.shape), STATUS_ATTRIBUTES)
    if failed := np.count_nonzero(status):
        warnings.warn(
            f"{failed} of {plan.size} points failed and are NaN.", RuntimeWarning, stacklevel=2
        )
    attrs = {**batches.labels.attrs, "scenario": scenario_text(scenario)}
    return xr.Dataset(variables, plan.coords(scenario) | batches.labels.coords, attrs)
