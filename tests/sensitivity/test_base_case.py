"""Ranking with healthy formation held equal to resorption."""

import numpy as np
import pytest

import bonejax as bj
from bonejax_cli import main
from tests.sweeps.functions import Knobs

TURNOVER = dict.fromkeys(["k_res", "OBa_bar", "OCa_bar"], 1.5)


def healthy_rates(s):
    formation = s["k_form"] * s["OBa_bar"]
    return {"formation": formation, "drift": formation - s["k_res"] * s["OCa_bar"]}


@pytest.mark.parametrize(
    ("verb", "index"), [(bj.sobol, "ST"), (bj.morris, "mu_star"), (bj.dgsm, "ST_bound")]
)
def test_formation_follows_resorption(verb, index):
    found = verb(healthy_rates, bj.Buenzli2012(), ranges=TURNOVER, n=64, balance_bone=True)
    assert found["constant"].values.tolist() == [False, True]
    assert (found[index].sel(output="formation") > 0).values.tolist() == [True, False, True]
    assert found.attrs["balance_bone"] == 1

    by_default = verb(healthy_rates, bj.Buenzli2012(), ranges=TURNOVER, n=64)
    assert (by_default[index].sel(output="drift") > 0).all()


def test_elasticities_follow_it_too():
    found = bj.elasticities(healthy_rates, bj.Postmenopausal(k_form=55), balance_bone=True)
    assert "k_form" not in found["parameter"]
    formation = found["elasticity"].sel(output="formation").to_series()
    assert formation[formation != 0].to_dict() == pytest.approx({"OCa_bar": 1, "k_res": 1})
    assert not found["defined"].sel(output="drift").any()


def test_a_model_that_is_always_in_balance_is_unchanged():
    found = bj.morris(lambda s: s["turnover"], bj.Lemaire2004(), ranges=2, n=2, balance_bone=True)
    assert found["mu"].idxmax() == "turnover"


def test_the_command_line_ranks_the_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bj, "tune", lambda: None)
    line = "sensitivity healthy --output BV_rate --output formation --method morris --factor 1.5"
    assert main([*line.split(), "--n", "4", "--balance-bone", "--out", "found.nc"]) == 0
    found = bj.load("found.nc")
    assert "k_form" not in found["parameter"]
    assert found["constant"].values.tolist() == [True, False]
    matters = found["parameter"][found["mu_star"].sel(output="formation") > 0]
    np.testing.assert_array_equal(matters, ["OCa_bar", "k_res"])


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (bj.Buenzli2012(), {"ranges": {"k_form": 2}}, "k_form follows"),
        (bj.Buenzli2012(), {"parameters": "k_form"}, "k_form follows"),
        (bj.Buenzli2012(), {"rebalance": False}, "without rebalancing"),
        (Knobs(), {}, r"Knobs does not say how.*bone_balance"),
    ],
)
def test_what_cannot_be_held_is_refused(model, arguments, message):
    verb = bj.sobol if "ranges" in arguments else bj.elasticities
    with pytest.raises(bj.InputError, match=message):
        verb(healthy_rates, model, balance_bone=True, **arguments)
