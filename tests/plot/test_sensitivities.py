"""Plots of sensitivities, from datasets whose values are known."""

import numpy as np
import pytest
import xarray as xr

import bonejax as bj

NAMES = ["a", "$b$", "c", "d"]
LOCAL = xr.Dataset(
    {"elasticity": (("output", "parameter"), [[1, -3, np.nan, 2], [4, 0, 0, 0]])},
    {"output": ["x", "y"], "parameter": NAMES},
)


def bars(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()], [b.get_width() for b in ax.patches]


def test_a_tornado_is_ranked_by_size_without_what_is_undefined():
    assert bars(bj.plot.sensitivity(LOCAL)) == (["$b$", "d", "a"], [-3, 2, 1])


def test_an_output_and_a_number_of_bars_are_chosen():
    ax = bj.plot.sensitivity(LOCAL, observe="y", top=1)
    assert (ax.get_title(), *bars(ax)) == ("y", ["a"], [4])


def test_every_output_has_a_panel_even_a_constant_one():
    first, second = bj.plot.sensitivity(LOCAL.where(LOCAL["output"] == "y")).figure.axes
    assert (first.get_title(), first.texts[0].get_text()) == ("x", "zero or constant")
    assert (second.get_title(), bars(second)[1]) == ("y", [4, 0, 0, 0])


def test_a_parameter_keeps_its_colour_over_the_outputs_of_a_long_run():
    time = ("time", [0, 1000], {"units": "day"})
    figure = bj.plot.sensitivity(LOCAL.expand_dims(time=2).assign_coords(time=time)).figure
    first, second = ({x.get_label(): x.get_color() for x in ax.lines} for ax in figure.axes)
    assert first.items() <= second.items()
    assert figure.axes[-1].get_xlabel() == "time (year)"


def test_sobol_indices_are_ranked_by_the_total():
    columns = {"S1": [0.4, 0.1], "ST": [0.5, 0.6], "ST_conf": [0.01, 0.02]}
    result = xr.Dataset({k: ("parameter", x) for k, x in columns.items()}, {"parameter": NAMES[:2]})
    assert bars(bj.plot.sensitivity(result)) == (["$b$", "a"], pytest.approx([0.6, 0.5, 0.1, 0.4]))


def test_a_time_course_is_drawn_over_time():
    result = xr.Dataset(
        {"mu_star": (("parameter", "time"), [[2, 1], [3, 4]])},
        {"parameter": ["a", "b"], "time": [9.0, 0.0]},
    )
    lines = bj.plot.sensitivity(result).lines
    assert {line.get_label(): list(line.get_ydata()) for line in lines} == {
        "a": [1, 2],
        "b": [4, 3],
    }


def test_nothing_to_draw_is_said():
    with pytest.raises(bj.InputError, match="zero or constant"):
        bj.plot.sensitivity(LOCAL * np.nan)
