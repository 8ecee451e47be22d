"""Results as labelled datasets."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bonejax.core.arrays import is_traced
from bonejax.errors import InputError
from bonejax.solve.angle import pth_angle
from bonejax.solve.results import Result, Run
from bonejax.status import Status

if TYPE_CHECKING:
    import xarray as xr

TIME_ATTRIBUTES = {"units": "day", "long_name": "time"}
STATUS_ATTRIBUTES = {
    "long_name": "outcome of the solve; zero is success",
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def attributes(unit: str, meaning: str) -> dict[str, str]:
    """A variable's attributes, under the names that the CF conventions give them."""
    return {key: text for key, text in (("units", unit), ("long_name", meaning)) if text}


class KnownOutput(NamedTuple):
    """One of our own verbs that gives a bare array."""

    function: Callable[..., Any]
    attrs: dict[str, str]


# A command, a dataset and a saved fit all know these by name.
OUTPUTS = {"pth_angle": KnownOutput(pth_angle, attributes("degree", "PTH angle"))}


def known_name(output: Callable[..., Any]) -> str | None:
    """An output's name, if it is one of `OUTPUTS`."""
    return next((name for name, known in OUTPUTS.items() if known.function is output), None)


def result_dataset(result: Result) -> "xr.Dataset":
    """A result as a dataset. Any axes that `vmap` added are `batch`, `batch_1` and so on."""
    import xarray as xr  # noqa: PLC0415 - slow to import

    if is_traced(result.status):
        raise InputError("A traced result has no values to label. Convert it outside jit or vmap.")
    batch = [f"batch_{i}" if i else "batch" for i in range(result.status.ndim)]
    dims, coords = list(batch), dict[str, Any]()
    if isinstance(result, Run):
        times = np.asarray(result.times)
        first = times[(0,) * len(batch)]
        dims += ["time"] * first.ndim
        if np.all(times == first):
            coords["time"] = (dims[len(batch) :], first, TIME_ATTRIBUTES)
        else:
            coords["day"] = (dims, times, TIME_ATTRIBUTES)
    variables: dict[str, Any] = {
        label: (dims, np.asarray(result[label]), attributes(observable.unit, observable.meaning))
        for label, observable in result._columns
    }
    variables["status"] = (batch, np.asarray(result.status), STATUS_ATTRIBUTES)
    return xr.Dataset(variables, coords, dict(result._solver))
