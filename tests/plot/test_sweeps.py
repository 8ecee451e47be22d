"""Plots of sweeps, from datasets whose values are known."""

import numpy as np
import pytest
import xarray as xr

import bonejax as bj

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


def test_a_time_course_gives_a_line_for_each_value():
    (lines,) = bj.plot.sweep(swept(np.outer(A, DAYS), a=A, time=DAYS)).collections
    assert [curve[-1, 1] for curve in lines.get_segments()] == [20, 5, 10]
    assert lines.get_array().tolist() == [4, 1, 2]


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
