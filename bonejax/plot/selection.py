"""Which of a result's observables to draw, and which of them can share an axis."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bonejax.errors import InputError, resolve
from bonejax.plot.style import label, unit_of, with_unit

# Variables that have one unit, and so can share an axis.
Group = list[xr.DataArray]

# More observables than this crowd a figure, so unless the user asks for them some are left out.
_MAX_BY_DEFAULT = 6
# Beside a series this many times as large, a linear axis shows only a flat line.
_LOG_SCALE_RATIO = 100.0
# A longer list of names would not fit along a panel's axis.
_MAX_LABEL_LENGTH = 24


def named(
    observe: str | Sequence[str], known: Sequence[str], kind: str = "observable"
) -> list[str]:
    """The full names for one name or several, each once."""
    asked = [observe] if isinstance(observe, str) else observe
    full_names = [resolve(name, known, kind) for name in asked]
    if not full_names:
        raise InputError(f"There is nothing to plot. Choose from: {', '.join(known)}.")
    return list(dict.fromkeys(full_names))


def variable_names(data: xr.Dataset) -> list[str]:
    """The names of what a result holds, apart from its status."""
    return [str(name) for name in data.data_vars if name != "status"]


def choose_observables(
    data: xr.Dataset, observe: str | Sequence[str] | None, usual: Sequence[str]
) -> list[xr.DataArray]:
    """The observables asked for. By default all of a few, else the usual ones, else the first."""
    known = variable_names(data)
    if observe is None:
        usual_present = [name for name in usual if name in known]
        if len(known) > _MAX_BY_DEFAULT and len(usual_present) > 1:
            observe = usual_present
        else:
            observe = known[:_MAX_BY_DEFAULT]  # a result lists its states first
    return [data[name] for name in named(observe, known)]


def choose_output(observe: str | None, known: Sequence[str]) -> str:
    """The one name that a plot draws: by default, the first."""
    first, *others = named(known[:1] if observe is None else observe, known, "output")
    if others:
        raise InputError(f"This plot draws one output at a time. Give one, as observe={first!r}.")
    return first


def group_by_unit(variables: list[xr.DataArray]) -> list[Group]:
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
    return with_unit(names if len(names) <= _MAX_LABEL_LENGTH else "value", unit_of(group[0]))


def peak(variable: xr.DataArray) -> float:
    """The largest finite magnitude, or zero if there is none."""
    finite = variable.values[np.isfinite(variable.values)]
    return float(np.abs(finite).max(initial=0))


def needs_log(group: Group) -> bool:
    """Whether the variables differ so much in size that only a logarithmic axis shows them all."""
    peaks = [peak(variable) for variable in group]
    has_negatives = any((variable.values < 0).any() for variable in group)
    return not has_negatives and 0 < _LOG_SCALE_RATIO * min(peaks) < max(peaks)
