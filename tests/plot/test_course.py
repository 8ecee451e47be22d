"""Plots of runs."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import bonejax as bj


@pytest.fixture(scope="module")
def run():
    scenario = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    return bj.simulate(scenario, np.arange(0, 365, 7))


def dataset(times, **variables):
    columns = {name: ("time", values, {"units": "mg"}) for name, values in variables.items()}
    return xr.Dataset(columns, {"time": ("time", times, {"units": "day"})})


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("convert", [lambda run: run, bj.Run.to_xarray])
def test_each_unit_gets_a_labelled_panel(run, convert):
    ax = bj.plot.trajectory(convert(run))
    cells, bone = ax.figure.axes
    assert ax is bone
    assert entries(cells) == ["OBp", "OBa", "OCa"]
    assert cells.get_ylabel().endswith("(pM)")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (day)", "change in bone volume (%)")
    np.testing.assert_array_equal(ax.lines[0].get_data(), [run.times, run["BV_change"]])


def test_mixed_units_on_given_axes_are_relative_to_their_peaks(run):
    _, ax = pyplot.subplots()
    assert bj.plot.trajectory(run, ax, observe=["OBp", "BV_change"]) is ax
    peak = float(run["BV_change"].max())
    np.testing.assert_allclose(ax.lines[1].get_ydata() * peak, run["BV_change"])
    assert entries(ax)[1] == f"BV_change (1 = {peak:.3g} %)"
    assert len(pyplot.get_fignums()) == 1


def test_a_second_plot_adds_to_the_first(run):
    ax = bj.plot.trajectory(run, observe="PSA")
    bj.plot.trajectory(run, ax, observe="Wnt")
    assert entries(ax) == ["cancer.PSA", "cancer.Wnt"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_only_very_different_sizes_get_a_log_axis(run):
    assert bj.plot.trajectory(run, observe=["OPG", "TGFb"]).get_yscale() == "log"
    assert bj.plot.trajectory(run, observe=["OBp", "OBa"]).get_yscale() == "linear"


def test_any_names_are_shown_as_written():
    names = ["_hidden", r"$\nonsense$"]
    ax = bj.plot.trajectory(dataset([0, 1], **{name: np.ones(2) for name in names}))
    ax.figure.canvas.draw()
    assert entries(ax) == names


def test_unsorted_times_are_drawn_in_order():
    ax = bj.plot.trajectory(dataset([2, 0, 1], x=[20, 0, 10]))
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[0, 1, 2], [0, 10, 20]])


def test_a_single_time_is_visible(run):
    assert bj.plot.trajectory(run.to_xarray().isel(time=3)).lines[0].get_marker() == "o"


def test_a_batch_with_a_failed_run_shares_one_legend_entry():
    batch = xr.concat([dataset([0, 1], x=[1, 2]), dataset([0, 1], x=[np.nan] * 2)], "batch")
    ax = bj.plot.trajectory(batch)
    assert (len(ax.lines), entries(ax)) == (2, ["x"])


def test_bad_input_is_refused_before_a_figure_opens(run):
    with pytest.raises(bj.InputError, match="Did you mean 'BV_change'"):
        bj.plot.trajectory(run, observe="BV_chnage")
    with pytest.raises(bj.InputError, match="nothing to plot"):
        bj.plot.trajectory(run, observe=[])
    with pytest.raises(bj.InputError, match="takes a run"):
        bj.plot.trajectory(bj.Buenzli2012())
    with pytest.raises(bj.InputError, match="one Matplotlib Axes"):
        bj.plot.trajectory(run, "OBp")
    assert not pyplot.get_fignums()
