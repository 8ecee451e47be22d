"""Plots of runs."""

import dataclasses
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib import colors, pyplot

import bonejax as bj
from bonejax.io.datasets import provenance
from tests.common import Bolus, Decay


@pytest.fixture(scope="module")
def run():
    scenario = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    return bj.simulate(scenario, np.arange(0, 365, 7))


def dataset(times, **variables):
    columns = {name: ("time", values, {"units": "mg"}) for name, values in variables.items()}
    return xr.Dataset(columns, {"time": ("time", times, {"units": "day"})})


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def panels(ax):
    return [entries(panel) for panel in ax.figure.axes]


def marks(ax):
    return [row.get_offsets()[:, 0].tolist() for row in ax.collections]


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


def test_very_different_sizes_get_their_own_panels_or_else_a_log_axis(run):
    assert panels(bj.plot.trajectory(run, observe=["OPG", "TGFb"])) == [["OPG"], ["TGFb"]]
    for names, scale in {("OPG", "TGFb"): "log", ("OBp", "OBa"): "linear"}.items():
        assert bj.plot.trajectory(run, pyplot.subplots()[1], observe=names).get_yscale() == scale


@pytest.mark.parametrize("gain", [0.01, 0.05, 0.15])
def test_a_small_change_is_not_drawn_beside_a_large_one(gain):
    markers = dataset([0, 1], CTX=[1, 0.2], BMD=[1, 1 + gain], P1NP=[1, 0.4])
    assert panels(bj.plot.trajectory(markers)) == [["CTX", "P1NP"], ["BMD"]]


def test_all_that_a_run_was_asked_to_keep_is_drawn(run):
    names = list(run)[:9]
    for ax in (None, pyplot.subplots()[1]):
        drawn = panels(bj.plot.trajectory(run.to_xarray()[names], ax))
        assert {entry.split()[0] for panel in drawn for entry in panel} == set(names)


def test_a_whole_run_of_a_trial_shows_what_trials_measure():
    model = bj.Postmenopausal()
    names = [*model.states(), *model.observables, "denosumab.C"]
    whole = dataset([0, 1], **{name: [1, 2] for name in names})
    assert panels(bj.plot.trajectory(whole)) == [["BMD", "CTX", "P1NP"]]


def test_several_runs_share_panels_and_keep_their_colours():
    name = r"_$\nonsense$"
    runs = {
        "placebo": dataset([0, 9], x=[1, 1]),
        name: dataset([0, 1, 2], C=[0, 5, 1], x=[1, 2, 3]),
    }
    ax = bj.plot.trajectory(runs)
    ax.figure.draw_without_rendering()
    assert panels(ax) == [["placebo", name], [name]]
    (placebo, treated), (drug,) = (panel.lines for panel in ax.figure.axes)
    assert treated.get_xydata().tolist() == [[0, 1], [1, 2], [2, 3]]
    assert drug.get_color() == treated.get_color() != placebo.get_color()
    assert ax.get_xlim()[1] > 9
    together = bj.plot.trajectory(runs, pyplot.subplots()[1])
    assert entries(together) == ["placebo: x", f"{name}: x", f"{name}: C"]


def test_one_name_with_two_units_gets_two_panels():
    other = dataset([0, 1], C=[0, 1])
    other["C"].attrs["units"] = "pg/mL"
    assert panels(bj.plot.trajectory({"a": dataset([0, 1], C=[0, 1]), "b": other})) == [
        ["a"],
        ["b"],
    ]


def test_a_long_run_is_in_years_and_stays_so_under_a_shorter_one():
    ax = bj.plot.trajectory(dataset([0, 1826.25], x=[0, 1]))
    bj.plot.trajectory(dataset([0, 10], x=[0, 1]), ax)
    assert ax.get_xlabel() == "time (year)"
    assert ax.xaxis.get_major_formatter()(730.5) == "2"


DOSED = bj.Scenario(Decay(), drug=Bolus(days=[0, 2, 4, 99], mg=[1, 0, 1, 1]))


def test_the_doses_that_a_run_was_given_are_marked():
    run = bj.simulate(DOSED, [0.0, 9.0], observe="x")
    assert marks(bj.plot.trajectory(run)) == [[0, 4]]
    assert marks(bj.plot.trajectory(run.to_xarray())) == []
    assert marks(bj.plot.trajectory(run.to_xarray(), scenario=DOSED)) == [[0, 4]]
    ax = bj.plot.trajectory({"placebo": dataset([0, 9], x=[1, 1]), "treated": run}, observe="x")
    dose_colour = ax.collections[0].get_facecolor()[0]
    assert colors.same_color(dose_colour, bj.plot.style.colour(1))


def test_a_saved_scenario_gives_the_doses_and_daily_ones_are_a_bar():
    days = [*range(200), 300, *range(400, 500)]
    scenario = bj.Scenario(Decay(), drug=Bolus(days=days, mg=[1] * len(days)))
    stored = dataset([0, 450], x=[1, 2]).assign_attrs(provenance(scenario))
    bars, _ = bj.plot.trajectory(stored).collections
    assert [bar[:, 0].tolist() for bar in bars.get_segments()] == [[0, 199], [300, 300], [400, 450]]
    stored.attrs["scenario"] = stored.attrs["scenario"].replace("Bolus", "NotDefinedHere")
    assert marks(bj.plot.trajectory(stored)) == []


class Weighted(Bolus):
    """Its `doses` needs a JAX array, which a plain field is only in a solve."""

    weights: np.ndarray = dataclasses.field(kw_only=True)

    def doses(self):
        return {"depot": (self.days, self.weights.at[0].set(0))}


def test_a_users_doses_are_found_as_in_a_solve():
    scenario = bj.Scenario(Decay(), drug=Weighted([1, 2], [1, 1], weights=np.ones(2)))
    assert marks(bj.plot.trajectory(dataset([0, 9], x=[1, 1]), scenario=scenario)) == [[2]]


def test_each_condition_of_a_file_is_a_run_with_its_own_doses():
    runs = [dataset([0, 9], x=[1, 1], C=[np.nan] * 2), dataset([0, 9], x=[1, 3], C=[0, 1])]
    scenarios = {"placebo": bj.Scenario(Decay()), "treated": DOSED}
    texts = {name: provenance(each)["scenario"] for name, each in scenarios.items()}
    stored = xr.concat(runs, "condition").assign_coords(condition=list(scenarios))
    stored.attrs["scenarios"] = json.dumps(texts)
    ax = bj.plot.trajectory(stored)
    assert panels(ax) == [["placebo", "treated"], ["treated"]]
    assert [line.get_ydata()[-1] for line in ax.figure.axes[0].lines] == [1, 3]
    assert marks(ax) == marks(bj.plot.trajectory(stored.sel(condition="treated"))) == [[0, 4]]
    assert panels(bj.plot.trajectory({"old": stored}, observe="C")) == [["old: treated"]]
    joined_by_hand = stored.assign_attrs(scenarios="two arms", scenario=texts["treated"])
    assert marks(bj.plot.trajectory(joined_by_hand)) == []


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
    with pytest.raises(bj.InputError, match="'b', a list,"):
        bj.plot.trajectory({"a": run, "b": []})
    with pytest.raises(bj.InputError, match="Did you mean 'treated'"):
        bj.plot.trajectory({"treated": run}, scenario={"treted": DOSED})
    assert not pyplot.get_fignums()
