"""Which of a result's observables to draw, and which of them can share an axis."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bonejax.core.layout import resolve
from bonejax.errors import InputError
from bonejax.plot.style import label, unit_of, with_unit

Group = list[xr.DataArray]

_FEW = 6
# Beside a series this many times as large, a linear axis shows only a flat line.
_WIDE = 100.0


def choose(data: xr.Dataset, observe: str | Sequence[str] | None, usual: Sequence[str]) -> Group:
    """The observables asked for. By default all of a few, else the usual ones, else the first."""
    known = [str(name) for name in data.data_vars if name != "status"]
    if observe is not None:
        asked = [observe] if isinstance(observe, str) else observe
        names = [resolve(name, known) for name in asked]
    elif len(known) > _FEW and len(present := [name for name in usual if name in known]) > 1:
        names = present
    else:
        names = known[:_FEW]  # a result lists its states first
    if not names:
        raise InputError(f"There is nothing to plot. The observables are: {', '.join(known)}.")
    return [data[name] for name in dict.fromkeys(names)]


def by_unit(variables: Group) -> list[Group]:
    """The variables, grouped by their unit."""
    groups: dict[str, Group] = {}
    for variable in variables:
        groups.setdefault(unit_of(variable), []).append(variable)
    return list(groups.values())


def group_label(group: Group) -> str:
    """The label for an axis that variables of one unit share."""
    if len(group) == 1:
        return label(group[0])
    names = ", ".join(str(variable.name) for variable in group)
    return with_unit(names if len(names) <= 24 else "value", unit_of(group[0]))


def peak(variable: xr.DataArray) -> float:
    """The largest finite magnitude, or zero if there is none."""
    return float(np.abs(variable.values[np.isfinite(variable.values)]).max(initial=0))


def needs_log(group: Group) -> bool:
    """Whether the variables differ so much in size that only a logarithmic axis shows them all."""
    peaks = [peak(variable) for variable in group]
    signed = any((variable.values < 0).any() for variable in group)
    return not signed and 0 < _WIDE * min(peaks) < max(peaks)
