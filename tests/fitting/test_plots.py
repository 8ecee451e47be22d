import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PolyCollection
from scipy import optimize

import bonejax as bj
from bonejax.fitting.result import estimate_of
from bonejax.plot import fits, style
from tests.common import Decay
from tests.fitting import problems as p


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_the_curve_and_band_include_the_scale_and_offset():
    best = p.trial_fit()
    values, errors = p.numbers(best.values), p.numbers(best.standard_errors)
    ax = bj.plot.fit(best, condition="low")
    days, curve = max((line.get_data() for line in ax.lines), key=lambda xy: len(xy[0]))
    assert curve == pytest.approx(p.trial_curve(values, "low", days), rel=1e-4)
    (band,) = (each for each in ax.collections if isinstance(each, PolyCollection))
    x, y = band.get_paths()[0].vertices.T
    # The delta method, on the closed form.
    slopes = errors * optimize.approx_fprime(values, lambda v: p.trial_curve(v, "low", days[-1]))
    width = 2 * 1.96 * np.sqrt(slopes @ best.correlations.to_numpy() @ slopes)
    assert np.ptp(y[x == days[-1]]) == pytest.approx(width, rel=1e-3)
    assert ax.get_ylabel() == "x (as measured)"


def test_each_arm_has_its_data_and_then_its_curve_among_the_lines():
    best = p.trial_fit()
    _divider, data, curve = bj.plot.fit(best, condition="low").lines[:3]
    rows = best.residuals.query("condition == 'low'")
    assert list(data.get_ydata()) == list(rows["value"])
    assert curve.get_label() == "low"


@pytest.mark.parametrize("plot", ["fit", "residuals"])
def test_users_names_stay_text_on_the_axes_given(plot):
    ax = pyplot.subplots()[1]
    assert getattr(bj.plot, plot)(p.trial_fit(), ax) is ax
    last = ax.get_legend().get_texts()[-1]
    assert last.get_text().startswith("$5 to $10")
    assert not last.get_parse_math()


def test_the_band_takes_a_level_and_noise():
    ax = bj.plot.fit(p.trial_fit(), condition="low", level=0.8, noise=True)
    (band,) = (each for each in ax.collections if isinstance(each, PolyCollection))
    x, y = band.get_paths()[0].vertices.T
    expected = p.trial_fit().predict(9, condition="low", level=0.8, noise=True)
    assert np.unique(y[x == 9]) == pytest.approx(
        expected[["x_low", "x_high"]].to_dataarray().values
    )


def colours(ax):
    """The colour of each line that has a label, by the arm that it names."""
    lines = [line for panel in ax.figure.axes for line in panel.lines]
    return {line.get_label().partition(":")[0]: line.get_color() for line in lines}


def test_an_arm_keeps_its_colour():
    best = p.trial_fit()
    drawn = [
        bj.plot.fit(best),
        bj.plot.fit(best, condition="low"),
        bj.plot.residuals(best),
        bj.plot.prediction(best.predict([1, 2]).sel(condition=["low", "none"])),
        bj.plot.prediction({"low": best.predict([1, 2], condition="low")}),
    ]
    assert {colours(ax)["low"] for ax in drawn} == {style.colour(1)}


def test_predictions_are_drawn_in_order_with_their_bands():
    best = p.trial_fit()
    found = best.predict([5, np.inf, 1], p.DOSED, "low")
    ax = bj.plot.prediction({"new": found, "none": best.predict([0, 5], condition="none")})
    (line,) = (line for line in ax.lines if line.get_label() == "new")
    assert line.get_xydata() == pytest.approx(np.column_stack([[1, 5], found["x"][[2, 0]]]))
    assert line.get_color() == style.colour(3)  # after the fit's three
    band = next(each for each in ax.collections if isinstance(each, PolyCollection))
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(found["x_high"][[0, 2]].max())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["new", "none"]


def many_arms(count):
    arms = {f"arm {number}": bj.Scenario(Decay()) for number in range(count)}
    data = pd.concat([p.decay_data(condition=arm, sigma=0.1) for arm in arms])
    return arms, bj.fit(arms, data, free=p.DECAY)


def test_many_arms_get_columns_and_are_all_named():
    arms, best = many_arms(14)
    for plot in (bj.plot.fit, bj.plot.residuals):
        legends = [ax.get_legend() for ax in plot(best).figure.axes]
        assert [text.get_text() for each in legends for text in each.get_texts()] == list(arms)
        assert [len({line.get_color() for line in each.get_lines()}) for each in legends] == [7, 7]


def test_censored_rows_are_open_triangles_at_their_limits(monkeypatch):
    best = p.trial_fit()
    rows = best.residuals.assign(censored=0)
    rows.loc[[4, 5], "censored"] = [-1, 1]
    monkeypatch.setitem(vars(estimate_of(best)), "residuals", rows)
    lines = bj.plot.fit(best, condition="none").lines
    open_ones = {line.get_marker(): line.get_xydata() for line in lines if line.get_mfc() == "none"}
    assert open_ones["^"].tolist() == [[8, rows["value"][4]]]
    assert open_ones["v"].tolist() == [[16, rows["value"][5]]]


def test_a_curve_follows_each_dose_unless_they_are_daily():
    doses = 182.5 * np.arange(16)
    days = fits._curve_days(np.array([2922.0]), doses, is_crowd=False)
    assert np.isin(doses, days).all()
    assert (days[np.searchsorted(days, doses) + 1] - doses).max() < 0.5
    troughs = fits._curve_days(np.array([700.0]), np.arange(730.0), is_crowd=False)
    assert (troughs % 1 == 0).all()


def test_targets_alone_get_a_panel_each_or_share_one():
    targets = [bj.Target(p.line, p.LINE, 0.4), bj.Target(lambda s: s["k"], below=2)]
    best = bj.fit(Decay(), targets, free=p.WIDE)
    assert [ax.get_ylabel() for ax in bj.plot.fit(best).figure.axes] == ["line", "output"]
    alone = bj.plot.fit(best, observe="line")
    assert (alone.get_ylabel(), alone.get_legend()) == ("line", None)
    assert bj.plot.fit(best, pyplot.subplots()[1]).get_ylabel() == "relative to peak"
    drawn = np.concatenate([line.get_ydata() for line in bj.plot.residuals(best).lines[1:]])
    assert drawn == pytest.approx(best.residuals["residual"].to_numpy())


def test_the_waterfall_shows_both_optima_and_counts_failures():
    ax = bj.plot.waterfall(p.fit_wells(-4.5, starts=17))
    worse = optimize.minimize_scalar(lambda k: (k**2 - 4) ** 2 + (k - 2) ** 2 / 4, bounds=(-3, -1))
    assert ax.lines[0].get_ydata()[[0, -1]] == pytest.approx([0, worse.fun], abs=1e-3)
    assert "3 failed" in ax.get_xlabel()


def test_a_profile_with_an_open_end():
    ax = bj.plot.profile(p.fit_line(free=p.WIDE | {"k": (0, 0.7)}).profile("k"))
    assert ax.get_xlabel() == "k (1/day)"
    assert ax.get_legend().get_texts()[0].get_text().endswith("to no limit")


def test_refusals():
    best = p.fit_line()
    for plot in (
        bj.plot.fit,
        bj.plot.residuals,
        bj.plot.waterfall,
        bj.plot.profile,
        bj.plot.prediction,
    ):
        with pytest.raises(bj.InputError, match="This plot takes"):
            plot(best.values)
    with pytest.raises(bj.InputError, match="Did you mean 'line'"):
        bj.plot.fit(best, observe="lines")
    with pytest.raises(bj.InputError, match="Unknown condition"):
        bj.plot.fit(best, condition="treated")
