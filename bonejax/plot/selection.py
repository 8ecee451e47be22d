"""Which of a result's observables to draw, and which of them can share an axis."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bonejax.errors import InputError, resolve
from bonejax.plot.style import label, unit_of, with_unit

Group = list[xr.DataArray]

_FEW = 6
# Beside a series this many times as large, a linear axis shows only a flat line.
_WIDE = 100.0


def named(
    observe: str | Sequence[str], known: Sequence[str], kind: str = "observable"
) -> list[str]:
    """The full names for one name or several, each once."""
    asked = [observe] if isinstance(observe, str) else observe
    if not (names := list(dict.fromkeys(resolve(name, known, kind) for name in asked))):
        raise InputError(f"There is nothing to plot. Choose from: {', '.join(known)}.")
    return names


def choose(data: xr.Dataset, observe: str | Sequence[str] | None, usual: Sequence[str]) -> Group:
    """The observables asked for. By default all of a few, else the usual ones, else the first."""
    known = [str(name) for name in data.data_vars if name != "status"]
    if observe is None:
        present = [name for name in usual if name in known]
        # A result lists its states first.
        observe = present if len(known) > _FEW and len(present) > 1 else known[:_FEW]
    return [data[name] for name in named(observe, known)]


def only(observe: str | None, known: Sequence[str]) -> str:
    """The one name that a plot draws: by default, the first."""
    first, *others = named(known[:1] if observe is None else observe, known, "output")
    if others:
        raise InputError(f"This plot draws one output at a time. Give one, as observe={first!r}.")
    return first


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
