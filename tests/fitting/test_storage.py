import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bonejax as bj
from tests.common import Decay
from tests.fitting import problems as p


def test_a_saved_fit_opens_as_it_was_and_its_scenario_runs(tmp_path):
    best = bj.fit(Decay(), p.decay_data(), free=p.DECAY, noise="log")
    best.profile("k")
    best.save(tmp_path / "fit")
    loaded = bj.load(tmp_path / "fit")
    assert str(loaded) == str(best)
    assert (loaded.values, loaded.standard_errors) == (best.values, best.standard_errors)
    for name in ("residuals", "starts", "correlations"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(best, name))
    for name in ("k", "x0"):  # one was saved, and the other is found from the saved problem
        xr.testing.assert_identical(loaded.profile(name), best.profile(name))
    run = bj.simulate(bj.load(tmp_path / "fit" / "scenario.toml"), p.DAYS)
    assert np.asarray(run["x"]) == pytest.approx(best.residuals["predicted"].to_numpy(), rel=1e-5)


def test_a_fit_that_the_first_release_pickled_can_be_printed_and_saved(tmp_path):
    best = bj.fit(Decay(), p.decay_data(), free=p.DECAY, noise="log")
    old = copy.copy(best)
    vars(old)["_problem"] = copy.copy(best._problem)
    del vars(old)["_jacobian"], vars(old)["_improvements"], vars(old._problem)["borrowed"]
    loaded = pickle.loads(pickle.dumps(old))
    assert "standard error" in str(loaded)
    assert loaded.standard_errors == pytest.approx(best.standard_errors)
    loaded.save(tmp_path)
    assert bj.load(tmp_path).values == best.values


def test_each_condition_gets_a_file_with_a_safe_name(tmp_path):
    (best := p.trial_fit()).save(tmp_path)
    assert bj.load(tmp_path / "fit.json").values == best.values
    saved = bj.load(tmp_path / "scenario-_5_to__10.toml")
    assert saved["pth.rate"] == best.values["$5 to $10:pth.rate"]
    assert saved["initial.x"] == best.values["initial.x"]


def test_the_file_is_strict_json_with_a_version(tmp_path):
    p.fit_line(sigma=1000).save(tmp_path)
    path = tmp_path / "fit.json"
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert document["format_version"] == 1
    assert document["standard_errors"] == {"k": "inf", "x0": "inf"}
    assert bj.load(path).unidentifiable == ("k", "x0")
    with pytest.raises(bj.InputError, match="function of your own"):
        bj.load(path).profile("k")
    for damaged in (document | {"format_version": 99}, document | {"problem": {}}, []):
        path.write_text(json.dumps(damaged))
        with pytest.raises(bj.InputError, match=r"fit\.json"):
            bj.load(path)
