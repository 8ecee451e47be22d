"""Results as labelled datasets."""

from typing import Any

import numpy as np
import xarray as xr

from bonejax.core.declaration import is_traced
from bonejax.errors import InputError
from bonejax.solve.results import Result, Run
from bonejax.status import Status

TIME_ATTRIBUTES = {"units": "day", "long_name": "time"}
STATUS_ATTRIBUTES = {
    "long_name": "outcome of the solve; zero is success",
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def attributes(unit: str, meaning: str) -> dict[str, str]:
    """A variable's attributes, under the names that the CF conventions give them."""
    return {key: text for key, text in (("units", unit), ("long_name", meaning)) if text}


def result_dataset(result: Result) -> xr.Dataset:
    """A result as a dataset. Any axes that `vmap` added are `batch`, `batch_1` and so on."""
    if is_traced(result.status):
        raise InputError("A traced result has no values to label. Convert it outside jit or vmap.")
    batch = ["batch" + f"_{i}" * (i > 0) for i in range(result.status.ndim)]
    dims, coords = list(batch), dict[str, Any]()
    if isinstance(result, Run):
        times = np.asarray(result.times)
        first = times[(0,) * len(batch)]
        dims += ["time"] * first.ndim
        shared = bool(np.all(times == first))
        coords["time" if shared else "day"] = (
            (dims[len(batch) :], first, TIME_ATTRIBUTES)
            if shared
            else (dims, times, TIME_ATTRIBUTES)
        )
    variables: dict[str, Any] = {
        label: (dims, np.asarray(result[label]), attributes(observable.unit, observable.meaning))
        for label, observable in result._columns
    }
    variables["status"] = (batch, np.asarray(result.status), STATUS_ATTRIBUTES)
    return xr.Dataset(variables, coords, dict(result._solver))
