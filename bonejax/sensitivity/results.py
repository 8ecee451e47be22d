"""The datasets that the sensitivity verbs return: their layout, their ranking and their files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from bonejax.io.datasets import save_dataset
from bonejax.outputs import Output, name_of

PARAMETER = "parameter"
# What each verb measures. The first of these that a result has ranks its parameters.
MEASURES = {
    "elasticity": "elasticity",
    "ST": "total index",
    "S1": "first-order index",
    "mu_star": "mean size of effect",
    "ST_bound": "bound on the total index",
}


def named_like(output: Output, wrapper: Output) -> Output:
    """A function that wraps an output, named so that its results are labelled as the output's."""
    wrapper.__name__ = name_of(output)
    return wrapper


def stacked(variables: Mapping[Any, xr.DataArray]) -> xr.DataArray:
    """An output's variables as one array, along `output` if there are several."""
    if len(variables) == 1:
        ((name, only),) = variables.items()
        return only.assign_coords(output=name)
    return xr.Dataset(variables).to_dataarray("output")


def importance(result: xr.Dataset) -> xr.DataArray:
    """Each parameter's largest measure, in size. It is -1 where none is defined."""
    first = result[next(name for name in MEASURES if name in result)]
    return abs(first).fillna(-1).max([dim for dim in first.dims if dim != PARAMETER])


def saved(result: xr.Dataset, out: Path | None) -> xr.Dataset:
    """The result, once it has been written to `out`, if there is one."""
    if out is not None:
        save_dataset(result, out)
    return result
