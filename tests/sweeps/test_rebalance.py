"""What follows a swept value: the derived rates and a steady start, unless `rebalance=False`."""

import numpy as np
import pytest

import bonejax as bj
from tests.common import Decay

DISEASE = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=3, stop=5)).from_steady_state()
RATES = {"pth.rate": [3.0, 6.0]}


def start(s):
    return s["initial.x"]


def apoptosis(s):
    return s["A_OBa"]


def test_a_derived_rate_follows_unless_it_is_held():
    model = bj.Buenzli2012()
    grid = {"D_OBp": [model.D_OBp, 2 * model.D_OBp]}
    followed = bj.sweep(apoptosis, model, grid=grid)
    held = bj.sweep(apoptosis, model, grid=grid, rebalance=False)
    np.testing.assert_allclose(followed["apoptosis"], [0.21127, 2 * 0.21127], rtol=1e-4)
    np.testing.assert_allclose(held["apoptosis"], 0.21127, rtol=1e-4)
    assert "rebalance" not in followed.attrs
    assert held.attrs["rebalance"] == 0


def test_so_does_a_steady_start():
    followed = bj.sweep(start, DISEASE, grid=RATES)
    np.testing.assert_allclose(followed["start"], [10, 20])
    assert "[from_steady_state]" in followed.attrs["scenario"]
    np.testing.assert_allclose(bj.sweep(start, DISEASE, grid=RATES, rebalance=False)["start"], 10)


@pytest.mark.parametrize(("rebalance", "expected"), [(True, [1, -1]), (False, [0, 0])])
def test_sensitivities_treat_it_alike(rebalance, expected):
    found = bj.elasticities(start, DISEASE, parameters=["pth.rate", "k"], rebalance=rebalance)
    np.testing.assert_allclose(found["elasticity"], expected)


def test_a_parameter_that_only_set_what_is_held_is_warned_of():
    grid = {"nu": [0.2], "D_OBp": [0.2], "OBa_bar": [5e-4], "P_OBp": [0.1], "k_form": [40]}
    with pytest.warns(UserWarning, match="Sweeping nu, OBa_bar has no effect") as caught:
        bj.sweep(apoptosis, bj.Buenzli2012(), grid=grid, rebalance=False)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("rebalance", [True, False])
def test_a_store_resumes_only_with_its_own_setting(tmp_path, rebalance):
    options = {"grid": RATES, "out": tmp_path / "starts.zarr"}
    for _ in range(2):
        bj.sweep(start, DISEASE, rebalance=rebalance, **options)
    with pytest.raises(bj.InputError, match=f"begun with rebalance={rebalance}"):
        bj.sweep(start, DISEASE, rebalance=not rebalance, **options)


def test_another_start_is_another_sweep(tmp_path):
    """Even for an output whose trace does not show the start, since the store describes it."""
    options = {"grid": RATES, "out": tmp_path / "losses.zarr"}
    bj.sweep(lambda s: s["k"], DISEASE, **options)
    for other in (DISEASE.from_health(), DISEASE.from_steady_state(under=[])):
        with pytest.raises(bj.InputError, match="different sweep"):
            bj.sweep(lambda s: s["k"], other, **options)
