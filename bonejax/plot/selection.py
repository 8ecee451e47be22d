"""Which of a result's observables and conditions to draw, and which of them can share an axis."""

import functools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bonejax.errors import InputError, resolve, unknown
from bonejax.models.buenzli2012 import Buenzli2012
from bonejax.models.lemaire2004 import Lemaire2004
from bonejax.models.postmenopausal import Postmenopausal
from bonejax.plot.layout import MOST_PANELS
from bonejax.plot.style import label, series_label, unit_of, with_unit

# Variables that have one unit, and so can share an axis.
Group = list[xr.DataArray]

_LOG = logging.getLogger("bonejax")


class _Usual(NamedTuple):
    """What is drawn of a result that holds every observable of a model."""

    model: type[Postmenopausal | Lemaire2004 | Buenzli2012]
    of_run: tuple[str, ...]
    of_steady_state: tuple[str, ...]


_CELLS = ("OBp", "OBa", "OCa")
_TURNOVER = ("resorption", "formation")
# The first that matches is used, so each comes before any whose observables it includes.
_USUAL = (
    _Usual(Postmenopausal, ("BMD", "CTX", "P1NP"), ("CTX", "P1NP", "BSAP", *_TURNOVER)),
    _Usual(Lemaire2004, (*_CELLS, "BV_change"), (*_CELLS, *_TURNOVER)),
    _Usual(Buenzli2012, (*_CELLS, "BV_change"), (*_CELLS, *_TURNOVER)),
)

# A series cannot be read on an axis that is this many times its own size, or its own range.
_SIZE_RATIO = 30.0
# Nor beside one that changes this many times as much, each relative to its size. A few percent of
# BMD matter as much as a doubling of CTX.
_CHANGE_RATIO = 3.0
# A series that changes by less than this share of its size is constant, to the solver's accuracy.
_CONSTANT = 1e-6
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


def default_names(known: Sequence[str]) -> list[str]:
    """What to draw unless told: all that a result holds, since all of it was asked for.

    But a solve that was not told what to keep has dozens of observables. Those of a built-in
    model are cut down to its usual few.
    """
    names = list(known)
    # An output that returns several results gives each a prefix, as in "treated.OCa".
    for prefix in [name.removesuffix("OCa") for name in known if name.rpartition(".")[2] == "OCa"]:
        names = _with_usual_only(names, prefix)
    if len(names) > MOST_PANELS:
        report_left_off(names[MOST_PANELS:], "a figure has no room for more")
    return names[:MOST_PANELS]


def _with_usual_only(names: list[str], prefix: str) -> list[str]:
    """The names, with any complete result under this prefix cut down."""
    own = {name.removeprefix(prefix) for name in names if name.startswith(prefix)}
    for model, of_run, of_steady_state in _USUAL:
        # A steady state lacks the accumulators, of which BMD is one.
        if set(model.observables) - {"BMD"} <= own:
            usual = of_run if own >= set(of_run) else of_steady_state
            of_interventions = {name for name in own if "." in name}
            of_solve = {prefix + name for name in _observables_of(model) | of_interventions}
            place = next(index for index, name in enumerate(names) if name in of_solve)
            later = [name for name in names[place:] if name not in of_solve]
            return [*names[:place], *(prefix + name for name in usual if name in own), *later]
    return names


@functools.cache
def _observables_of(model: type[Postmenopausal | Lemaire2004 | Buenzli2012]) -> set[str]:
    return {*model().states(), *model.observables}


def choose_names(
    observe: str | Sequence[str] | None, known: Sequence[str], kind: str = "observable"
) -> list[str]:
    """The full names of what was asked for, or else the default ones."""
    return named(default_names(known) if observe is None else observe, known, kind)


def choose_outputs(
    observe: str | Sequence[str] | None, known: Sequence[str], has_one_panel: bool
) -> list[str]:
    """As `choose_names`, for a plot in which each output needs a panel of its own."""
    names = choose_names(observe, known, "output")
    if observe is None and has_one_panel:
        report_left_off(names[1:], "one Axes takes one output")
        return names[:1]
    return names


def choose_rows(
    rows: pd.DataFrame, observe: str | Sequence[str] | None, column: str, only: object, kind: str
) -> pd.DataFrame:
    """The rows of some observables that have one name in a column. None stands for all."""
    if only is not None:
        known = list(rows[column].unique())
        name = str(only)  # a subject may be given as a number
        if name not in known:
            raise unknown(column, name, filter(None, known))
        rows = rows[rows[column] == name]
    if observe is not None:
        names = named(observe, list(rows["observable"].unique()), kind)
        rows = rows[rows["observable"].isin(names)]
    return rows


class Condition(NamedTuple):
    """One condition of a dataset, and its label in a legend."""

    name: str
    label: str
    data: xr.Dataset


def split_conditions(data: xr.Dataset, key: str) -> list[Condition]:
    """Each condition of a dataset, which may be under a `key` in a user's dict of them."""
    if "condition" not in data.coords or data["condition"].dims not in ((), ("condition",)):
        return [Condition("", key, data)]
    if "condition" not in data.dims:  # one has been selected
        name = str(data["condition"].item())
        return [Condition(name, key or name, data)]
    names = [str(name) for name in data["condition"].values]
    is_key_enough = bool(key) and len(names) == 1
    return [
        Condition(name, key if is_key_enough else series_label(key, name), data.isel(condition=row))
        for row, name in enumerate(names)
    ]


def report_left_off(names: Sequence[str], reason: str) -> None:
    """Say which outputs a plot does not show, so that none goes missing unnoticed."""
    if names:
        _LOG.warning("The plot leaves off %.200s: %s. See observe.", ", ".join(names), reason)


def group_alike(variables: Sequence[xr.DataArray]) -> list[Group]:
    """The variables in groups that can share an axis, on which none of them looks flat."""
    groups: list[Group] = []
    for variable in variables:
        home = next((group for group in groups if _can_share([*group, variable])), None)
        if home is None:
            groups.append([variable])
        else:
            home.append(variable)
    return groups


def _can_share(group: Group) -> bool:
    """Whether some variables are alike in unit, in size, and in how much they change."""
    if len(set(map(unit_of, group))) > 1:
        return False
    finite = [each.values[np.isfinite(each.values)].astype(float) for each in group]
    nonzero = [values for values in finite if values.any()]  # zero shows on any axis
    if not nonzero:
        return True
    sizes = np.array([np.abs(values).max() for values in nonzero])
    if sizes.max() > _SIZE_RATIO * sizes.min():
        return False

    ranges = np.array([np.ptp(values) for values in nonzero])
    changes = ranges / sizes
    varies = changes > _CONSTANT
    if not varies.any():
        return True
    axis_range = np.ptp(np.concatenate(finite))
    are_visible = axis_range <= _SIZE_RATIO * ranges[varies].min()
    return bool(are_visible and changes.max() <= _CHANGE_RATIO * changes[varies].min())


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
    if len(names) > _MAX_LABEL_LENGTH:
        names = "value"
    # Meanings such as "CTX, as a ratio to baseline" end in what stands for their unit.
    endings = {str(variable.attrs.get("long_name", "")).partition(", ")[2] for variable in group}
    ending = endings.pop() if len(endings) == 1 else ""
    return with_unit(f"{names}, {ending}" if ending else names, unit_of(group[0]))


def peak(variable: xr.DataArray) -> float:
    """The largest finite magnitude, or zero if there is none."""
    finite = variable.values[np.isfinite(variable.values)]
    return float(np.abs(finite).max(initial=0))


def needs_log(group: Group) -> bool:
    """Whether the variables differ so much in size that only a logarithmic axis shows them all."""
    peaks = [peak(variable) for variable in group]
    has_negatives = any((variable.values < 0).any() for variable in group)
    return not has_negatives and 0 < _LOG_SCALE_RATIO * min(peaks) < max(peaks)
