"""Plots of runs against time: one run's observables, or several runs on the same panels."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError, unknown
from bonejax.plot import doses, layout, style
from bonejax.plot.selection import (
    default_names,
    group_alike,
    group_label,
    named,
    needs_log,
    peak,
    split_conditions,
    variable_names,
)
from bonejax.solve.results import Run, scenario_of

Runs: TypeAlias = Run | xr.Dataset | Mapping[str, Run | xr.Dataset]
Scenarios: TypeAlias = Scenario | Model | Mapping[str, Scenario | Model]


class _Course(NamedTuple):
    """A run, or a batch of them, under the name that the user gave it."""

    name: str
    data: xr.Dataset
    time: xr.DataArray
    scenario: Scenario | None


class _Curve(NamedTuple):
    """One observable of one run, which is known by its position among those that are drawn."""

    run: int
    time: xr.DataArray
    variable: xr.DataArray

    @property
    def quantity(self) -> tuple[str, str]:
        """Its name and its unit. Two drugs under one name have different units."""
        return str(self.variable.name), style.unit_of(self.variable)


def trajectory(
    run: Runs,
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
    scenario: Scenarios | None = None,
) -> Axes:
    """Plot observables against time, with any doses marked. A batch of runs gets a line for each.

    Args:
        run: What `simulate` returned, or its dataset. Or several of those by name, as
            `{"placebo": a, "treated": b}`, which may differ in their times and observables. Each
            `condition` of a dataset is such a run.
        ax: Where to draw. If the units differ, each observable is divided by its peak, which the
            legend gives. By default, a new figure in which only observables of like unit, size and
            range share a panel. With several runs, each observable has its own.
        observe: What to draw. By default, all that the run was asked to keep. Of a run that kept
            everything, the cell densities and bone volume, or BMD, CTX and P1NP if it has those.
        scenario: Whose doses to mark, for a run that has been through `jit` or a file and so may
            not know its own. For several runs, it may be a dict by their names.

    Returns:
        The axes. Of several panels it is the lowest, and `ax.figure.axes` lists them all.
    """
    is_dict = isinstance(run, Mapping) and not isinstance(run, xr.Dataset)
    runs = cast(Mapping[str, Run | xr.Dataset], run if is_dict else {"": run})
    courses = _courses(runs, scenario)
    is_comparison = is_dict or len(courses) > 1
    curves = _curves(courses, observe)
    run_names = [course.name for course in courses] if is_comparison else []
    # A count that goes on from what the axes show gives a second call new colours.
    first_colour = 0 if ax is None else len(style.labelled(style.axes(ax)))

    if ax is None:
        panels = _draw_in_panels(curves, run_names)
    else:
        _draw_together(ax, curves, run_names, first_colour)
        style.legend(ax)
        panels = [ax]
    layout.share_time(panels, courses[0].time)

    marks = []
    for index, course in enumerate(courses, first_colour):
        colour = style.colour(index) if is_comparison else ""
        if course.scenario is None:
            its_marks = doses.stored_marks(course.data, colour)
        else:
            its_marks = doses.marks_of(course.scenario, colour)
        marks += doses.within(its_marks, course.time)
    doses.draw_marks(panels, marks)
    return panels[-1]


# What to draw


def _courses(runs: Mapping[str, Run | xr.Dataset], scenario: Scenarios | None) -> list[_Course]:
    if not runs:
        raise InputError('There are no runs to plot. Give some, as {"placebo": a, "treated": b}.')
    courses = [course for key, run in runs.items() for course in _courses_in(str(key), run)]
    if scenario is None:
        return courses
    names = [course.name for course in courses]
    given = scenario if isinstance(scenario, Mapping) else dict.fromkeys(names, scenario)
    by_name = {str(name): as_scenario(each) for name, each in given.items()}
    for name in by_name:
        if name not in names:
            raise unknown("run", name, filter(None, names), " among the scenarios")
    return [each._replace(scenario=by_name.get(each.name, each.scenario)) for each in courses]


def _courses_in(name: str, run: Run | xr.Dataset) -> list[_Course]:
    """A run, or each condition of a dataset."""
    data = run.to_xarray() if isinstance(run, Run) else run
    if not isinstance(data, xr.Dataset) or not ("day" in data.coords or "time" in data.coords):
        culprit = f"{name!r}, a {type(run).__name__}," if name else f"this {type(run).__name__}"
        raise InputError(
            f"trajectory takes a run, a dataset with times, or a dict of those, and {culprit} is "
            "none. Use simulate, or plot.steady_state for a steady state."
        )
    # Runs in a batch that do not share their times keep them under "day".
    time_name = "day" if "day" in data.coords else "time"
    if "time" not in data.dims:  # a run of one day
        data = data.expand_dims("time")

    scenario = scenario_of(run) if isinstance(run, Run) else None
    conditions = split_conditions(data, name)
    recorded = _recorded_scenarios(data)
    courses = []
    for condition, label, own in conditions:
        if condition in recorded:  # the command line pads what a run lacks with NaN
            lacking = [each for each in variable_names(own) if own[each].isnull().all()]
            own = own.drop_vars(lacking).assign_attrs(scenario=recorded[condition])
        elif len(conditions) > 1:
            # `xr.concat` keeps the first's scenario, but the doses may differ.
            own = own.assign_attrs(scenario="")
        courses.append(_Course(label, own, own[time_name], scenario))
    return courses


def _recorded_scenarios(data: xr.Dataset) -> Mapping[str, str]:
    """The text of each condition's scenario file, if the command line wrote this dataset."""
    try:
        recorded = json.loads(data.attrs.get("scenarios", "{}"))
    except (TypeError, ValueError):  # a user's own attribute of that name
        return {}
    return recorded if isinstance(recorded, dict) else {}


def _curves(courses: Sequence[_Course], observe: str | Sequence[str] | None) -> list[_Curve]:
    """Each observable that is to be drawn, in each run that has it."""
    held = [variable_names(course.data) for course in courses]
    if observe is None:
        observe = [name for names in held for name in default_names(names)]
    known = list(dict.fromkeys(name for names in held for name in names))
    return [
        _Curve(index, course.time, course.data[name])
        for name in named(observe, known)
        for index, course in enumerate(courses)
        if name in held[index]
    ]


def _by_quantity(curves: Sequence[_Curve]) -> list[list[_Curve]]:
    groups: dict[tuple[str, str], list[_Curve]] = {}
    for curve in curves:
        groups.setdefault(curve.quantity, []).append(curve)
    return list(groups.values())


# Drawing it. `run_names` is empty for a run that was given alone.


def _draw_in_panels(curves: Sequence[_Curve], run_names: Sequence[str]) -> list[Axes]:
    """A new figure. Colours tell the runs apart if there are several, and else the observables."""
    if run_names:
        groups = _by_quantity(curves)
    else:
        by_name = {curve.variable.name: curve for curve in curves}
        alike = group_alike([curve.variable for curve in curves])
        groups = [[by_name[variable.name] for variable in group] for group in alike]

    panels = layout.grid(len(groups))
    for panel, group in zip(panels, groups, strict=True):
        _draw_together(panel, group, run_names)
        if run_names:
            layout.name_panel(panel, group[0].quantity[0])
    layout.wrap_labels(panels)
    layout.legends_beside(panels)
    return panels


def _draw_together(
    ax: Axes, curves: Sequence[_Curve], run_names: Sequence[str], first_colour: int = 0
) -> None:
    """Curves on one axis. If their units differ, each observable is divided by its peak."""
    quantities = _by_quantity(curves)
    has_one_unit = len({curve.quantity[1] for curve in curves}) == 1
    for index, group in enumerate(quantities):
        subject, unit = group[0].quantity
        divisor = 1.0
        if not has_one_unit:
            divisor = max(peak(curve.variable) for curve in group) or 1.0
            subject = style.relative_label(subject, divisor, unit)
        for run, time, variable in group:
            if not run_names:
                line = style.line_style(first_colour + index)
                label = subject
            elif len(quantities) == 1:
                line = style.line_style(first_colour + run)
                label = run_names[run]
            else:
                line = {"color": style.colour(first_colour + run), "linestyle": style.dashes(index)}
                label = style.series_label(run_names[run], subject)
            _draw_lines(ax, time, variable / divisor, label, line)

    largest = [max((curve.variable for curve in group), key=peak) for group in quantities]
    style.label_axes(ax, y=group_label(largest) if has_one_unit else "relative to peak")
    has_negatives = any((curve.variable.values < 0).any() for curve in curves)
    if has_one_unit and not has_negatives and needs_log(largest):
        ax.set_yscale("log", nonpositive="mask")


def _draw_lines(
    ax: Axes, time: xr.DataArray, variable: xr.DataArray, label: str, line: Mapping[str, Any]
) -> None:
    """One observable, in one style and under one legend entry however many runs there are."""
    days, values = map(_column_per_run, xr.broadcast(time, variable))
    order = np.argsort(days, axis=0, kind="stable")  # a run keeps its days in the order asked for
    lines = ax.plot(
        np.take_along_axis(days, order, axis=0),
        np.take_along_axis(values, order, axis=0),
        marker="o" if (days == days[0]).all() else "",  # a line through one day has no length
        **line,
    )
    lines[0].set_label(label)


def _column_per_run(array: xr.DataArray) -> np.ndarray:
    return array.transpose("time", ...).values.reshape(array.sizes["time"], -1)
