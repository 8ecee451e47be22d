import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bonejax as bj
from bonejax.fitting.problem import Problem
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


def as_first_release(cls, later):
    """A `__getstate__` that leaves out what was added after the first release."""
    current = cls.__getstate__
    return lambda self: {name: x for name, x in current(self).items() if name not in later}


def test_a_fit_that_the_first_release_pickled_can_be_printed_and_saved(tmp_path, monkeypatch):
    best = bj.fit(Decay(), p.decay_data(), free=p.DECAY, noise="log")
    for cls, later in {bj.Fit: ["_jacobian", "_improvements"], Problem: ["borrowed"]}.items():
        monkeypatch.setattr(cls, "__getstate__", as_first_release(cls, later))
    loaded = pickle.loads(pickle.dumps(best))
    assert "standard error" in str(loaded)
    assert loaded.standard_errors == pytest.approx(best.standard_errors)
    loaded.save(tmp_path)
    assert bj.load(tmp_path).values == best.values


def test_a_pickled_fit_still_knows_what_each_free_name_sets():
    best = p.trial_fit()
    loaded = pickle.loads(pickle.dumps(best))
    assert str(loaded) == str(best)
    assert loaded.scenario["low"]["pth.rate"] == best.values["pth.rate"]
    assert loaded.scenario["$5 to $10"]["pth.rate"] == best.values["$5 to $10:pth.rate"]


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


def test_a_fits_public_fields_can_be_replaced(tmp_path):
    best = bj.fit(Decay(), p.decay_data(), free=p.DECAY, noise="log")
    assert {"converged", "interrupted", "starts"} <= {x.name for x in dataclasses.fields(best)}
    dataclasses.replace(best, converged=False).save(tmp_path)
    assert best.converged
    assert not bj.load(tmp_path).converged
