import sys
from pathlib import Path

import numpy as np
import pytest

import bonejax as bj

HUGE_AXES = "--vary nu=0:1:1e8 --vary D_OBp=0.1:1:1e8 --vary OBp_sat=0.01:1:1e8:log"


def test_sweep_writes_a_map_and_draws_it(command):
    vary = "--vary nu=0:0.5:3 --vary OBp_sat=0.005:0.02:3:log"
    status, printed, errors = command(
        f"sweep healthy {vary} --output pth_angle --out map.nc --plot map.png"
    )
    assert (status, printed) == (0, "")
    assert "9 of 9 points" in errors
    result = bj.load("map.nc")
    assert result.OBp_sat.values == pytest.approx([0.005, 0.01, 0.02])
    assert result.pth_angle[[0, 2], 0].values == pytest.approx([-4.663, -3.091], abs=5e-4)
    assert Path("map.png").stat().st_size > 10_000


def test_sensitivity_ranks_the_parameters(command):
    status, printed, _ = command(
        "sensitivity healthy --output pth_angle --method sobol --range nu=0.1:0.15 "
        "--range OBp_sat=0.002:0.04 --n 64 --plot bars.png"
    )
    assert status == 0
    assert [line.split()[0] for line in printed.splitlines()] == ["parameter", "OBp_sat", "nu"]


def test_export_takes_a_drug_from_a_file(command):
    Path("case.toml").write_text(
        '[model]\ntype = "Postmenopausal"\n[interventions.pth]\n'
        'type = "Teriparatide"\nstart = 0\nstop = 3\n'
    )
    assert command("export case.toml --set pth.ug[1]=40 --out model.xml")[0] == 0
    assert 'id="pth_ug_1" value="40"' in Path("model.xml").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep healthy --output pth_angle", "nothing to sweep"),
        ("sweep healthy --output pth_angel --vary nu=0,1", "Did you mean 'pth_angle'"),
        ("sweep healthy --output BV_change --vary nu=0,1", "no steady value"),
        ("sweep healthy --output OBp@-1 --vary nu=0,1", "Cannot read the days"),
        ("sweep healthy --output OBp --vary nu=0:1", "like --vary"),
        ("sweep healthy --output OBp --vary nu=0:1:2.5", "whole number"),
        ("sweep healthy --output OBp --vary nu=0:1:5:log", "above 0"),
        ("sensitivity healthy --output OBp --method sobol", "--range"),
        ("sensitivity healthy --output OBp --method sobol --factor 2 --n 100", "power of two"),
        ("sensitivity healthy --output OBp --range nu=0:1", "--method sobol"),
        (f"sweep healthy --output OBp {HUGE_AXES}", "fewer points"),
        (f"sweep healthy --output OBp {HUGE_AXES} --out map.nc", "fewer points"),
        (f"sweep healthy --output OBp {HUGE_AXES} --out map.zarr", "over the limit"),
        ("export healthy --out model.txt", ".xml"),
    ],
)
def test_bad_input_exits_2_with_one_line(command, monkeypatch, line, message):
    monkeypatch.setattr(np, "linspace", lambda *_: pytest.fail("an axis was made all the same"))
    status, printed, errors = command(line)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_a_cluster_without_the_extra_gives_its_command(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, errors = command("sweep healthy --output OBp --vary nu=0,0.5 --scheduler nowhere")
    assert status == 2
    assert "pip install 'bonejax[dask]'" in errors


def test_outputs_over_days_keep_their_names_and_order_in_a_store(command):
    line = "sweep healthy --vary nu=0,0.5 --output OBp@0:364:7 --output pth_angle --out map.zarr"
    assert command(line)[0] == 0
    result = bj.load("map.zarr")
    assert list(result) == ["OBp@0:364:7", "pth_angle", "status"]
    np.testing.assert_allclose(result["OBp@0:364:7"], np.full((2, 53), 1e-3))
    assert not [path for path in Path("map.zarr").rglob("*") if ":" in path.name]
