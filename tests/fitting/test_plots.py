import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import PolyCollection
from scipy import optimize

import bonejax as bj
from tests.common import Decay
from tests.fitting import problems as p


@pytest.fixture(autouse=True)
def drawn_and_closed(monkeypatch):
    monkeypatch.setattr("bonejax.fitting.bands.sweep", p.one_by_one)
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
    assert np.ptp(y[x == days[-1]]) == pytest.approx(width, rel=0.1)
    assert ax.get_ylabel() == "x (as measured)"


@pytest.mark.parametrize("plot", ["fit", "residuals"])
def test_users_names_stay_text_on_the_axes_given(plot):
    ax = pyplot.subplots()[1]
    assert getattr(bj.plot, plot)(p.trial_fit(), ax) is ax
    last = ax.get_legend().get_texts()[-1]
    assert last.get_text().startswith("$5 to $10")
    assert not last.get_parse_math()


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
    for plot in (bj.plot.fit, bj.plot.residuals, bj.plot.waterfall, bj.plot.profile):
        with pytest.raises(bj.InputError, match="This plot takes"):
            plot(best.values)
    with pytest.raises(bj.InputError, match="Did you mean 'line'"):
        bj.plot.fit(best, observe="lines")
    with pytest.raises(bj.InputError, match="Unknown condition"):
        bj.plot.fit(best, condition="treated")
