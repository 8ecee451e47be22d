"""The experiments on fitting, each at a small size."""

import pytest

from experiments import (
    calibrate_angle,
    censored_coverage,
    interval_coverage,
    prediction_coverage,
    recover_tumour,
    small_group_coverage,
)


def test_calibrate_angle(tmp_path):
    assert calibrate_angle.main(tmp_path, 3)["OBp_sat"][1] == pytest.approx(0.00439456, rel=1e-5)


def test_recover_tumour(tmp_path):
    result = recover_tumour.main(tmp_path, 1)
    assert (abs(result["fitted"] - result["truth"]) < 3 * result["error"]).all()


def test_interval_coverage(tmp_path):
    assert interval_coverage.main(tmp_path, 2).to_numpy().mean() >= 70


def test_prediction_coverage(tmp_path):
    assert 90 <= prediction_coverage.main(tmp_path, 8).to_numpy().mean() <= 99


def test_small_group_coverage(tmp_path):
    design = {"shared": small_group_coverage.DESIGNS["shared with 30 rows"]}
    assert small_group_coverage.main(tmp_path, 3, design, samples=40).to_numpy().mean() >= 70


def test_censored_coverage(tmp_path):
    bias = censored_coverage.main(tmp_path, 3, ["linear"])["bias"]
    assert bias["linear", "dropped"] < bias["linear", "censored"] - 2
