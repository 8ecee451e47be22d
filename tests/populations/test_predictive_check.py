"""Visual predictive checks of a decay, whose synthetic subjects have a closed form."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import bonejax as bj
from bonejax.populations import predictive_check
from bonejax.populations.bins import bin_times, parse_bins
from tests.common import Decay
from tests.fitting.problems import TRIAL_DAYS, trial_curve, trial_fit

DAYS = np.array([0.0, 1, 2, 4])
CVS = {"x0": 0.3}
SIGMA = np.sqrt(np.log(1 + 0.3**2))


def study(count=101, x0=2.0, seed=0, **columns):
    """A row for each subject and day. `condition` is the subject, unless it is given."""
    first = stats.lognorm(SIGMA, scale=x0).rvs(count, random_state=seed)
    table = {
        "condition": np.repeat(np.arange(count), len(DAYS)).astype(str),
        "observable": "x",
        "time": np.tile(DAYS, count),
        "value": np.outer(first, np.exp(-0.3 * DAYS)).ravel(),
    }
    return pd.DataFrame(table | columns)


def test_the_bands_are_those_of_order_statistics():
    data = study()
    table = bj.vpc(Decay(), data, CVS, replicates=4000).percentiles
    # Of 101 subjects, percentile p is the one of rank p + 1, whose probability is a beta variable.
    rank = table["percentile"] + 1
    for column, share in {"low": 0.025, "simulated": 0.5, "high": 0.975}.items():
        first = stats.lognorm(SIGMA, scale=2).ppf(stats.beta(rank, 102 - rank).ppf(share))
        np.testing.assert_allclose(table[column], first * np.exp(-0.3 * table["time"]), rtol=0.025)
    measured = data.groupby("time")["value"].quantile([0.05, 0.5, 0.95])
    np.testing.assert_allclose(table["measured"], measured)
    assert not table["outside"].any()


@pytest.mark.parametrize(("x0", "cv", "outside"), [(2.6, 0.3, {5, 50, 95}), (2, 0.6, {5, 95})])
def test_a_shifted_or_wider_population_is_found_out(x0, cv, outside):
    table = bj.vpc(Decay(x0=x0), study(), {"x0": cv}).percentiles
    assert set(table["percentile"][table["outside"]]) == outside


def test_arms_are_apart_and_subjects_are_pooled_or_grouped():
    arms = {"low": Decay(), "high": Decay(x0=20)}
    data = pd.concat([study(condition="low"), study(x0=20, condition="high")])
    by_arm = bj.vpc(arms, data, CVS).percentiles.query("percentile == 50 and time == 0")
    assert by_arm["group"].tolist() == ["low", "high"]
    assert by_arm["simulated"].tolist() == pytest.approx([2, 20], rel=0.02)
    assert set(bj.vpc(arms, data, CVS, pool=True).percentiles["count"]) == {202}

    groups = {subject: "odd" if subject % 2 else "even" for subject in range(101)}
    grouped = bj.vpc(Decay(), study(), CVS, pool=groups).percentiles
    assert dict(zip(grouped["group"], grouped["count"], strict=True)) == {"even": 51, "odd": 50}


def test_a_subject_is_the_same_one_throughout_a_bin():
    # With no decay, a subject's four rows are equal, and say no more than one of them would.
    def width(data):
        table = bj.vpc(Decay(k=0), data, CVS, bins=1, percentiles=50, replicates=2000).percentiles
        return (table["high"] - table["low"]).item()

    assert width(study()) / width(study(condition="")) == pytest.approx(2, rel=0.15)


def test_subjects_may_be_given_and_a_placebo_lacks_the_drug():
    arms = {"placebo": Decay(), "pth": bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=1))}
    people = pd.DataFrame({"x0": [5.0], "pth.rate": [1.5]})  # which stays at 5
    data = pd.concat([study(3, condition=name) for name in arms])
    table = bj.vpc(arms, data, people, percentiles=50).percentiles
    np.testing.assert_allclose(table["simulated"], [*5 * np.exp(-0.3 * DAYS), 5, 5, 5, 5], 1e-5)


@pytest.mark.parametrize(
    ("options", "columns", "upper"),
    [
        ({}, {}, 2),
        ({}, {"sigma": 0.2}, 2.2),
        ({"sigma": 0}, {"sigma": 0.2}, 2),
        ({"sigma": {"x": (0.3, 0.2)}}, {}, 2.5),
        ({"sigma": 0.5, "noise": "log"}, {}, 2 * np.exp(0.5)),
    ],
)
def test_noise_is_added_as_asked(options, columns, upper):
    one_sigma = 100 * stats.norm.cdf(1)
    check = bj.vpc(Decay(), study(**columns), {"x0": 0}, percentiles=one_sigma, **options)
    assert check.percentiles["simulated"][0] == pytest.approx(upper, rel=0.02)


def test_a_fit_brings_its_scenarios_scales_and_noise(caplog):
    best = trial_fit()
    table = bj.vpc(best, {"k": 0}, pool=False, percentiles=50, replicates=4000).percentiles
    values = list(best.values.values())
    for arm, rows in table.groupby("group"):
        curve = trial_curve(values, arm, rows["time"])
        np.testing.assert_allclose(rows["simulated"], curve, atol=0.01)
    assert set(table["group"]) == set(TRIAL_DAYS)
    single = table[table["count"] == 1]
    np.testing.assert_allclose(single["high"] - single["low"], 2 * 1.96 * 0.1, rtol=0.06)
    assert "leaves out 3 rows of steady states" in caplog.text


@pytest.mark.parametrize("side", [1, -1])
def test_censored_rows_keep_their_rank(side):
    values = stats.norm.rvs(size=101, random_state=0)
    limit = -0.5 * side
    is_beyond = side * values < side * limit
    rows = pd.DataFrame({"value": np.where(is_beyond, limit, values), "censored": side * is_beyond})
    expected = np.percentile(values, [5, 50, 95])
    expected[0 if side > 0 else 2] = np.nan
    found = predictive_check._measured_percentiles(rows, np.array([5, 50, 95]))
    np.testing.assert_array_equal(found, expected)


def test_a_table_with_censored_rows_gives_the_percentiles_that_are_known():
    data = study(sigma=np.nan)
    true = data.groupby("time")["value"].quantile([0.05, 0.5, 0.95]).to_numpy()
    limited = data.assign(value=data["value"].clip(1.0), censored=(data["value"] < 1).astype(int))
    check = bj.vpc(Decay(), limited, CVS)
    np.testing.assert_allclose(check.percentiles["measured"], np.where(true < 1, np.nan, true))
    assert "below the limit" in [line.get_label() for line in bj.plot.vpc(check).lines]


def test_automatic_bins_are_the_visits():
    visits = np.repeat([0, 7, 14, 30, 90, 180, 365], 40)
    times = visits + np.random.default_rng(0).uniform(0, 3, len(visits))
    np.testing.assert_array_equal(bin_times(times, None), np.repeat(range(7), 40))
    counts = np.bincount(bin_times(np.random.default_rng(0).uniform(0, 100, 300), None))
    assert 15 <= counts.min() <= counts.max() < 30


@pytest.mark.parametrize(
    ("bins", "expected"), [(2, [0, 0, 0, 0, 1, 1]), ([1, 2, 5], [0, 1, 2, 2, 2, 3])]
)
def test_bins_are_counted_or_have_edges(bins, expected):
    assert bin_times(np.array([0.0, 1, 2, 2, 5, 9]), parse_bins(bins)).tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": None}, "dict of CVs"),
        ({"population": {"x00": 0.3}}, "Did you mean 'x0'"),
        ({"data": CVS}, "come the measurements"),
        ({"noise": 0.1}, "size as sigma"),
        ({"sigma": -1}, "at least 0"),
        ({"sigma": {"y": 1}}, "measured observable"),
        ({"percentiles": (0.05, 0.5, 0.95)}, "from 0 to 100"),
        ({"bins": [3, 1]}, "ascending"),
        ({"pool": {"0": "a"}}, "no group for the condition '1'"),
        ({"replicates": 1e9}, "to 100,000"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.vpc(Decay(), **{"data": study(3), "population": CVS} | options)


def test_the_plot_draws_the_numbers_with_a_panel_for_each_arm():
    arms = {"a": Decay(), r"$\nonsense$": Decay(x0=3)}
    data = pd.concat([study(condition=name) for name in arms])
    check = bj.vpc(arms, data, CVS)
    figure = bj.plot.vpc(arms, data, CVS).figure
    figure.draw_without_rendering()
    assert [ax.get_title() for ax in figure.axes] == list(arms)
    for ax, (_, rows) in zip(
        figure.axes, check.percentiles.groupby("group", sort=False), strict=True
    ):
        lines = {line.get_label(): line.get_ydata() for line in ax.lines}
        median = rows[rows["percentile"] == 50]
        np.testing.assert_array_equal(lines["measured median"], median["measured"])
        assert set(ax.collections[1].get_paths()[0].vertices[:, 1]) == {
            *median["low"],
            *median["high"],
        }
        assert len(lines.get("outside its band", ())) == rows["outside"].sum()

    _, ax = pyplot.subplots()
    with pytest.raises(bj.InputError, match="2 panels"):
        bj.plot.vpc(check, ax=ax)
    assert bj.plot.vpc(check, ax=ax, group="a") is ax
