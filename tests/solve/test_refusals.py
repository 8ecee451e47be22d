"""What `simulate` refuses before it solves anything."""

import diffrax
import numpy as np
import pytest

import bonejax as bj
from tests.common import RICH, Decay


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, -2], r"times\[1\] = -2 .* at least 0"),
        ([np.nan], r"times\[0\] = nan .* finite"),
        (np.inf, r"= inf .* use steady_state"),
        ([], "times is empty.* at least one"),
        ([[1, 2]], r"shape \(1, 2\).* flat list"),
        ("soon", "'soon' is not a number"),
        (None, "None is not a number"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(RICH, times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": "BV_chnage"}, "Did you mean 'BV_change'"),
        ({"observe": ["OBp", "psa"]}, "Did you mean 'cancer.PSA'"),
        ({"observe": []}, "observe is empty"),
        ({"initial": {"Obp": 0}}, "Did you mean 'OBp'"),
        ({"initial": {"OBp": -1}}, "initial.OBp = -1 .* at least 0"),
        ({"method": "kvaerno"}, "Did you mean 'kvaerno5'"),
        ({"method": diffrax.Euler()}, "adaptive"),
        ({"rtol": 0}, "rtol = 0 .* from 1e-14"),
        ({"rtol": np.nan}, "rtol = nan"),
        ({"atol": -1}, "atol = -1 .* from 0"),
        ({"max_steps": 2.5}, "max_steps = 2.5 .* whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(RICH, [1], **options)


def test_a_model_without_turnover_has_no_angle():
    with pytest.raises(bj.InputError, match="Decay has no PTH angle"):
        bj.pth_angle(Decay())
