import jax
import numpy as np
import pytest

import bonejax as bj
from tests.sweeps.functions import Knobs, mixed

TUMOUR = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())


def lesion(s, **settings):
    return bj.simulate(s, [35, 365], observe="BV_change", **settings)


def test_every_elasticity_matches_differences_of_diffraxs_kvaerno5():
    result = bj.elasticities(lesion, TUMOUR)
    assert result["elasticity"].dims == ("parameter", "time")
    assert result.sizes["parameter"] == 46
    for name in result["parameter"].values[:-1]:
        ends = (TUMOUR.replace({name: TUMOUR[name] * np.exp(h)}) for h in (1e-4, -1e-4))
        up, down = (lesion(s, method="kvaerno5", rtol=1e-12)["BV_change"] for s in ends)
        np.testing.assert_allclose(
            result["elasticity"].sel(parameter=name), np.log(up / down) / 2e-4, atol=1e-5, rtol=0
        )
    start = result.sel(parameter="cancer.start")
    assert not start["defined"].any()
    assert start["elasticity"].isnull().all()
    assert start["derivative"][1] < 0


def test_what_is_held_fixed():
    def lifetime(s):
        return 1 / s["A_OBa"]

    names = ["D_OBp", "A_OBa"]
    for rebalance, expected in ((True, [-1, -1]), (False, [0, -1])):
        found = bj.elasticities(lifetime, bj.Buenzli2012(), parameters=names, rebalance=rebalance)
        np.testing.assert_allclose(found["elasticity"], expected, atol=1e-14)


def test_a_zero_output_has_only_a_derivative():
    found = bj.elasticities(lambda s: s["a"] + s["b"] - s["c"], Knobs(a=0.1, b=0.2, c=0.3))
    assert found["derivative"].values.tolist() == [1, 1, -1]
    assert not found["defined"].any()


def test_a_dict_of_arrays():
    found = bj.elasticities(mixed, Knobs())["elasticity"]
    np.testing.assert_allclose(found.sel(output="powers", parameter="c"), [0, 1, 2])
    np.testing.assert_allclose(found.sel(output="sum")[:, 0], [1 / 21, 20 / 21, 0])


def test_the_mode_follows_the_shapes(monkeypatch):
    monkeypatch.setattr(jax, "jacfwd", None)
    assert bj.elasticities(lambda s: s["nu"], bj.Buenzli2012())["elasticity"][0] == 1
    monkeypatch.undo()
    monkeypatch.setattr(jax, "jacrev", None)
    assert bj.elasticities(mixed, Knobs())["defined"].all()


def test_a_failure_raises():
    with pytest.raises(bj.SolveError, match="not finite"):
        bj.elasticities(lambda s: 1 / s["a"], Knobs(a=0))
