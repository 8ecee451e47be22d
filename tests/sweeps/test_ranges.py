"""A factor scales a list in every verb, and a range that would flatten one warns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bonejax as bj
from bonejax_cli import main

DAYS, DOSES = np.array([0.0, 1, 2]), np.array([40.0, 20, 0])
TAPER = bj.Scenario(bj.Buenzli2012(), pth=bj.Teriparatide(days=DAYS, ug=DOSES))
HOUR = 1 / 24


def bateman(t, doses):
    """The serum level in pg/mL, from the published pharmacokinetics."""
    ka, ke, since = 4.38 * 24, 0.693 * 24, np.maximum(np.subtract.outer(t, DAYS), 0)
    return 1e3 * 0.95 / 110 * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)) @ doses


def schedule(s):
    return {"C": bj.simulate(s, HOUR)["pth.C"], "ug": s["pth.ug"], "days": s["pth.days"]}


def first_dose(s):
    return s["pth.ug[0]"]


def test_a_factor_near_one_changes_next_to_nothing():
    found = bj.sweep(schedule, TAPER, ranges={"pth.ug": 1.0001, "pth.days": 1.0001}, n=2)
    np.testing.assert_allclose(found["C"], 200.08, rtol=2e-4)
    np.testing.assert_allclose(found["ug"], [DOSES, DOSES], rtol=1e-4)
    np.testing.assert_allclose(found["days"], [DAYS, DAYS], rtol=1e-4)


@pytest.mark.parametrize("suffix", [".nc", ".csv", ".zarr"])
def test_a_sweep_records_the_mean_and_says_so(tmp_path, suffix):
    path = tmp_path / f"scaled{suffix}"
    bj.sweep(schedule, TAPER, ranges={"pth.ug": 2, "pth.days": 2}, n=16, out=path)
    found = bj.load(path)
    means = found["pth.ug"].values
    assert 10 <= means.min() < 11
    assert 36 < means.max() <= 40
    np.testing.assert_allclose(found["ug"], np.outer(means / 20, DOSES))
    np.testing.assert_allclose(found["C"], means / 20 * bateman(HOUR, DOSES), rtol=1e-5)
    assert "pth.ug is the mean of its list" in found.attrs["comment"]
    assert "pth.days is the mean of its list" in found["pth.days"].attrs["comment"]


def test_sensitivities_scale_the_list():
    # The first dose is log-uniform from 20 to 80, where a flattened one would be from 10 to 40.
    ranges, width = {"pth.ug": 2}, np.log(4)
    indices = bj.sobol(first_dose, TAPER, ranges=ranges, n=256)
    assert indices["mean"] == pytest.approx(60 / width, rel=1e-3)
    assert [indices["low"].item(), indices["high"].item()] == [10, 40]
    assert "mean of its list" in indices.attrs["comment"]

    effects = bj.morris(lambda s: s["pth.ug"], TAPER, ranges=ranges, n=8)["mu"][0]
    np.testing.assert_allclose(effects / effects[1], [2, 1, 0])

    bound = bj.dgsm(first_dose, TAPER, ranges=ranges, n=256)
    assert bound["dgsm"].item() == pytest.approx(width * (80**2 - 20**2) / 2, rel=1e-3)

    local = bj.elasticities(lambda s: s["pth.ug"].sum(), TAPER, parameters="pth.ug")
    np.testing.assert_allclose(local["elasticity"], [2 / 3, 1 / 3, np.nan])


@pytest.mark.parametrize(
    ("verb", "arguments"),
    [
        (bj.sweep, {"grid": {"pth.ug": [10, 30]}}),
        (bj.sweep, {"points": {"pth.ug": [10, 30]}}),
        *((v, {"ranges": {"pth.ug": (10, 30)}, "n": 4}) for v in (bj.sweep, bj.sobol, bj.morris)),
    ],
)
def test_one_number_for_an_uneven_list_still_sets_it_and_warns(verb, arguments):
    def last_dose(s):
        return s["pth.ug[2]"]

    with pytest.warns(RuntimeWarning, match=r"pth.ug is a list from 0 to 40.*factor") as caught:
        found = verb(last_dose, TAPER, **arguments)
    assert [warning.filename for warning in caught] == [__file__]
    even = verb(last_dose, TAPER.replace({"pth.ug": 20}), **arguments)
    xr.testing.assert_equal(found, even)


class TestFits:
    TIMES = HOUR + DAYS

    def data(self, doses):
        values = bateman(self.TIMES, doses)
        return pd.DataFrame(
            {"time": self.TIMES, "observable": "pth.C", "value": values, "sigma": 1}
        )

    def test_a_factor_fits_the_scale_of_a_list(self, tmp_path):
        best = bj.fit(TAPER, self.data(1.5 * DOSES), free={"pth.ug": 3})
        best.save(tmp_path / "fit")
        for each in (best, bj.load(tmp_path / "fit")):
            assert each.values["pth.ug"] == pytest.approx(30, rel=1e-4)
            np.testing.assert_allclose(each.scenario["pth.ug"], [60, 30, 0], rtol=1e-4)
            assert "pth.ug is the mean of its list" in str(each)

        samples = best.samples(8, refit=False)
        found = bj.sweep(first_dose, TAPER, points=samples)
        np.testing.assert_allclose(found["first_dose"], 2 * samples["pth.ug"])

    def test_bounds_flatten_it_and_warn(self):
        with pytest.warns(RuntimeWarning, match="pth.ug is a list") as caught:
            best = bj.fit(TAPER, self.data(np.full(3, 25.0)), free={"pth.ug": (5, 50)})
        assert caught[0].filename == __file__
        np.testing.assert_allclose(best.scenario["pth.ug"], 25, rtol=1e-4)

    def test_a_factor_may_not_take_an_entry_past_its_limit(self):
        class Shares(bj.Buenzli2012):
            shares: bj.Scalar = bj.parameter((0.8, 0.1), "1", "shares", at_most=1, many=True)

        with pytest.raises(bj.InputError, match="shares is too wide"):
            bj.fit(Shares(), bj.Target(bj.pth_angle, -4.5), free={"shares": 2})


@pytest.mark.parametrize("command", ["sweep", "sensitivity --method morris"])
def test_the_command_line_says_what_the_value_is(command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bj, "tune", lambda: None)
    TAPER.save("taper.toml")
    line = f"{command} taper.toml --output pth.As@2.01 --range pth.ug=2 --n 4"
    assert main([*line.split(), "--output", "pth.As@0.01", "--out", "found.nc"]) == 0
    assert "pth.ug is the mean of its list" in capsys.readouterr().err
    found = bj.load("found.nc")
    last = found["pth.As@2.01"] if command == "sweep" else found["mu"].sel(output="pth.As@2.01")
    assert abs(last).max() < 1e-6  # the last dose is still zero


def doses(s):
    return s["pth.ug"]


def test_an_entry_is_set_after_its_list_whatever_their_order():
    assert doses(TAPER.replace({"pth.ug[-1]": 5, "pth.ug": [1, 2, 3]})).tolist() == [1, 2, 5]

    found = bj.sweep(doses, TAPER, grid={"pth.ug[2]": [5, 9]}, ranges={"pth.ug": 2}, n=2)
    np.testing.assert_array_equal(found["doses"][..., 2], [[5, 5], [9, 9]])
    np.testing.assert_allclose(found["doses"][0, :, 0], 2 * found["pth.ug"])


@pytest.mark.parametrize("order", [1, -1])
def test_a_fit_of_a_list_and_an_entry_has_samples_of_the_fitted_schedule(order):
    free = dict([("pth.ug[2]", (1, 50)), ("pth.ug", 3)][::order])
    best = bj.fit(TAPER, bj.Target(doses, np.array([60, 30, 5.0]), sigma=0.01), free=free)
    np.testing.assert_allclose(doses(best.scenario), [60, 30, 5], atol=1e-3)
    sampled = bj.sweep(doses, best.scenario, points=best.samples(2, refit=False))
    np.testing.assert_allclose(sampled["doses"], [[60, 30, 5]] * 2, atol=0.1)
