"""Plots of sweeps, from datasets whose values are known."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import bonejax as bj
from bonejax.io.datasets import provenance
from tests.common import Bolus, Decay

A, B, DAYS = np.array([4.0, 1.0, 2.0]), np.array([0.0, 1.0]), np.array([0.0, 5.0])


def swept(values, **coords):
    """A sweep's dataset, in which every dimension but time was swept."""
    result = xr.Dataset({"x": (tuple(coords), values, {"units": "pM"})}, coords)
    return result.assign(status=xr.zeros_like(result["x"].isel(time=0, missing_dims="ignore"), int))


def test_one_parameter_gives_a_sorted_line_on_its_own_scale():
    result = swept(10 * A, a=A)
    ax = bj.plot.sweep(result.assign(y=-result["x"]), observe="y")
    assert ax.lines[0].get_xydata().tolist() == [[1, -10], [2, -20], [4, -40]]
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "a")


def test_two_parameters_give_a_map_with_failures_masked():
    values = np.add.outer(A, B)
    values[0, 1] = np.nan
    ax = bj.plot.sweep(swept(values, a=A, b=B))
    assert ax.collections[0].get_array().tolist() == [[1, 2, 4], [2, 3, None]]
    assert ax.get_legend().get_texts()[0].get_text() == "no value at 1 of 6 points"


def test_the_shorter_side_of_a_signed_map_has_its_own_ticks():
    ax = bj.plot.sweep(swept([[-0.9, 0], [3, 5], [8, 13]], a=A, b=B))
    assert ax.collections[0].colorbar.get_ticks() == pytest.approx([-0.8, -0.4, 0, 4, 8, 12])


def test_the_labels_along_a_cliff_do_not_cover_each_other():
    steps = np.arange(60.0)
    ax = bj.plot.sweep(swept(np.add.outer(steps > 30, 0 * steps), a=steps, b=steps))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert 0 < len(boxes) < len(ax.texts)
    assert not any(text.get_clip_on() for text in ax.texts)  # cut at the edge, 10 would read as 0
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_few_values_get_their_own_colours_and_a_legend():
    ax = bj.plot.sweep(swept(np.outer(A, DAYS), a=[4, 1, 1.00001], time=DAYS))
    assert [line.get_ydata()[-1] for line in ax.lines] == [20, 5, 10]
    assert len({line.get_color() for line in ax.lines}) == 3
    assert (ax.get_legend().get_title().get_text(), entries(ax)) == ("a", ["4", "1", "1.00001"])
    assert ax.figure.axes == [ax]


def test_many_values_get_a_colour_bar():
    values = np.arange(50.0)
    (lines,) = bj.plot.sweep(swept(np.outer(values, DAYS), a=values, time=DAYS)).collections
    assert [curve[-1, 1] for curve in lines.get_segments()] == list(5 * values)
    assert lines.get_array().tolist() == list(values)
    assert lines.colorbar is not None


def test_every_output_is_drawn_or_named_as_left_off(caplog):
    result = swept(np.outer(A, DAYS), a=A, time=DAYS)
    result = result.assign(last=result["x"].isel(time=-1, drop=True), y=-result["x"])
    result["cube"] = result["x"].expand_dims(z=2)
    ax = bj.plot.sweep(result)
    assert ax is ax.figure.axes[0]
    assert [panel.lines[0].get_ydata()[-1] for panel in ax.figure.axes] == [20, 20, -20]
    assert "leaves off cube" in caplog.text
    bj.plot.sweep(result, pyplot.subplots()[1])
    assert "leaves off last, y, cube" in caplog.text
    with pytest.raises(bj.InputError, match="Leave out ax"):
        bj.plot.sweep(result, ax, observe=["x", "y"])


def test_a_whole_run_is_cut_down_but_what_is_beside_it_is_not():
    model = bj.Buenzli2012()
    names = [f"run.{name}" for name in (*model.states(), *model.observables, "cancer.PSA")]
    result = swept(A, a=A)
    result = result.assign(dict.fromkeys(names, result["x"]))
    labels = [ax.get_ylabel() for ax in bj.plot.sweep(result).figure.axes]
    assert labels == [f"{x} (pM)" for x in ("x", "run.OBp", "run.OBa", "run.OCa", "run.BV_change")]


@pytest.mark.parametrize(
    ("name", "unit", "rows"), [("drug.mg", "mg", 1), ("drug.days[1]", "day", 0)]
)
def test_a_long_sweep_is_in_years_with_the_doses_that_it_does_not_move(name, unit, rows):
    result = swept(np.outer(A, DAYS), **{name: A, "time": 300 * DAYS})
    result["time"].attrs["units"] = "day"
    result[name].attrs["units"] = unit
    scenario = bj.Scenario(Decay(), drug=Bolus(days=[0, 2, 4, 99], mg=[1, 0, 1, 1]))
    ax = bj.plot.sweep(result.assign_attrs(provenance(scenario)))
    assert ax.get_xlabel() == "time (year)"
    assert [row.get_offsets()[:, 0].tolist() for row in ax.collections] == [[0, 4, 99]] * rows


def test_a_population_at_a_few_values_gives_a_band_for_each():
    values = np.multiply.outer(np.outer(A, np.arange(101)), [1, 2])
    result = swept(values, a=A, point=np.arange(101), time=DAYS)
    ax = bj.plot.sweep(result)
    assert entries(ax) == ["4", "1", "2"]
    assert [line.get_ydata()[-1] for line in ax.lines] == [400, 100, 200]
    at_one_time = bj.plot.sweep(result.isel(time=0))
    assert at_one_time.lines[0].get_xydata().tolist() == [[1, 50], [2, 100], [4, 200]]


def test_an_ensemble_gives_bands_and_counts_its_failures():
    values = np.outer([*range(101), np.nan], [1, 2])
    ax = bj.plot.sweep(swept(values, point=np.arange(102), time=DAYS))
    assert ax.lines[0].get_ydata().tolist() == [50, 100]
    assert ax.lines[0].get_label() == "median of 101, without 1 that failed"
    heights = [band.get_paths()[0].vertices[:, 1] for band in ax.collections]
    np.testing.assert_allclose([(h.min(), h.max()) for h in heights], [(2.5, 195), (25, 150)])


def test_what_no_plot_shows_is_refused():
    with pytest.raises(bj.InputError, match=r"result\.sel"):
        bj.plot.sweep(swept(np.zeros((3, 2, 2)), a=A, b=B, c=B))
    with pytest.raises(bj.InputError, match="'z'"):
        bj.plot.sweep(swept(A, a=A), observe="z")
