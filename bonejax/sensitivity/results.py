"""The datasets that the sensitivity methods return: their layout, their ranking and their files.

A measure has the dimension `parameter`, then `partner` if it is of pairs, then `output` if the
output has several variables, and then the output's own dimensions, such as `time`. What describes
the output alone, such as its variance, lacks the first two.

The plots and the command line import this file, so it imports none of the methods.
"""

from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from bonejax.io.datasets import save_dataset
from bonejax.ranges import Box, Range

PARAMETER = "parameter"
PARTNER = "partner"
OUTPUT = "output"

# Each measure's name in a dataset, and in words. The first that a result has ranks its parameters.
MEASURES = {
    "elasticity": "elasticity",
    "ST": "total index",
    "S1": "first-order index",
    "mu_star": "mean size of effect",
    "ST_bound": "bound on the total index",
}


def stack_variables(variables: Mapping[Hashable, xr.DataArray]) -> xr.DataArray:
    """An output's variables as one array, so that a method treats every entry alike.

    Several lie along `output`, and are broadcast against each other. One adds no dimension, and
    keeps its name in a scalar coordinate.
    """
    if len(variables) > 1:
        return xr.Dataset(variables).to_dataarray(OUTPUT)
    ((name, only),) = variables.items()
    return only.assign_coords({OUTPUT: name})


def global_dataset(
    arrays: Mapping[str, np.ndarray],
    ranges: Mapping[str, Range],
    one_point: xr.DataArray,
    attrs: Mapping[Hashable, object],
) -> xr.Dataset:
    """The result of a global method, with each parameter's range among its coordinates.

    Args:
        arrays: Each has no, one or two axes of parameters, and then the axes of `one_point`.
        ranges: The parameters, in the order of those axes.
        one_point: The stacked output at any one point. Only its labels are used.
        attrs: The dataset's attributes.
    """
    variables = {}
    for name, array in arrays.items():
        parameter_dims = (PARAMETER, PARTNER)[: np.ndim(array) - one_point.ndim]
        variables[name] = ((*parameter_dims, *one_point.dims), array)

    box = Box.of(ranges.values())
    coords = {
        PARAMETER: list(ranges),
        "low": (PARAMETER, box.low),
        "high": (PARAMETER, box.high),
        "log": (PARAMETER, box.log),
        **one_point.coords,
    }
    result = xr.Dataset(variables, coords, attrs)
    if PARTNER in result.dims:
        result = result.assign_coords({PARTNER: list(ranges)})
    return result


def importance(result: xr.Dataset) -> xr.DataArray:
    """Each parameter's largest measure, in size, over all the entries of the output.

    It is -1 where none is defined, so that such a parameter ranks below one with no effect.
    """
    measure = result[next(name for name in MEASURES if name in result)]
    output_dims = [dim for dim in measure.dims if dim != PARAMETER]
    return abs(measure).fillna(-1).max(output_dims)


def save_if_asked(result: xr.Dataset, path: Path | None) -> None:
    """Write a result to the file that the user named as `out`, if there is one."""
    if path is not None:
        save_dataset(result, path)
