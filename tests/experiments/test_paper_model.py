"""The experiments on the 2012 model, each at a small size."""

import numpy as np
import pytest

from experiments import (
    angle_map,
    bistability,
    compare_models,
    lesion_turning_point,
    pth_pulse_length,
    rank_parameters,
)


def test_angle_map(tmp_path):
    np.testing.assert_allclose(angle_map.main(tmp_path, 8)["pth_angle"][0], -4.663, atol=5e-4)


def test_lesion_turning_point(tmp_path):
    result = lesion_turning_point.main(tmp_path, 3)["after_a_year"]
    assert result[0].max() < 0 < result[-1, -1]


def test_bistability(tmp_path):
    ratio = bistability.main(tmp_path, 6)["ratio"]
    np.testing.assert_allclose(ratio[0], 1, rtol=1e-4)
    assert ratio.min() < 0.1


def test_pth_pulse_length(tmp_path):
    assert pth_pulse_length.main(tmp_path, 3)["BV_change"].max() < 0


def test_rank_parameters(tmp_path):
    table = rank_parameters.main(tmp_path, 64)
    assert table.loc["cancer.t_Wnt", "day_35"] < table.loc["nu", "day_365"]
    assert "k_form" not in table.index
    assert table["angle"].nlargest(3).index.sort_values().tolist() == ["OBp_bar", "OBp_sat", "nu"]


def test_compare_models(tmp_path):
    found = compare_models.main(tmp_path, 3, list(compare_models.LEVERS)[1:])
    loss, gain = found["Buenzli2012", "proliferation"]
    assert gain > -3 * loss > 0
    assert found["Pivonka2008", "OCa"][1] == pytest.approx(1, abs=0.05)
    assert found["Buenzli2012", "OCa"][1] > 1.1
