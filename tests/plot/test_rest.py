"""Plots of steady states."""

import pytest
import xarray as xr
from matplotlib import pyplot

import bonejax as bj


@pytest.fixture(scope="module")
def rest():
    return bj.steady_state(bj.Buenzli2012())


def widths(ax):
    return [bar.get_width() for bar in ax.patches]


def test_each_unit_gets_a_labelled_panel(rest):
    cells, rates = bj.plot.steady_state(rest).figure.axes
    assert widths(cells) == pytest.approx([1e-3, 5e-4, 1e-4])
    assert cells.get_xlabel().endswith("(pM)")
    assert rates.get_xlabel().endswith("(%/day)")


def test_very_different_sizes_get_their_own_panels(rest):
    figure = bj.plot.steady_state(rest, observe=["OBp", "OPG", "OBa"]).figure
    assert [len(ax.patches) for ax in figure.axes] == [2, 1]


def test_mixed_units_on_given_axes_keep_their_values_in_the_labels(rest):
    _, ax = pyplot.subplots()
    assert bj.plot.steady_state(rest, ax) is ax
    assert widths(ax) == pytest.approx([1, 0.5, 0.1, 1, 1])
    assert ax.get_yticklabels()[-1].get_text() == "formation = 0.02 %/day"


def test_any_names_are_shown_as_written():
    ax = bj.plot.steady_state(xr.Dataset({"_x": 1.0, r"$\nonsense$": -2.0}))
    ax.figure.canvas.draw()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["_x = 1", r"$\nonsense$ = -2"]


def test_runs_and_batches_are_refused():
    with pytest.raises(bj.InputError, match=r"plot\.trajectory"):
        bj.plot.steady_state(xr.Dataset({"x": ("time", [1.0])}, {"time": [0.0]}))
    with pytest.raises(bj.InputError, match=r"isel\(batch=0\)"):
        bj.plot.steady_state(xr.Dataset({"x": ("batch", [1.0, 2.0])}))
