import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bonejax as bj
from bonejax.paper import reproduce

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "prostate_cancer.csv")


def python(code, **environment):
    options = {"capture_output": True, "text": True, "env": os.environ | environment}
    return subprocess.run([sys.executable, "-c", code], check=True, timeout=120, **options).stdout


def test_help_does_not_load_jax():
    code = (
        "import sys, bonejax_cli as c; c.main(['simulate', '--help']); print('jax' in sys.modules)"
    )
    assert python(code).split()[-1] == "False"


def test_help_shows_its_text_as_written(command):
    assert "OUTPUT<VALUE" in command("fit --help")[1]


def test_import_changes_only_float64_and_tune_respects_the_user(tmp_path):
    code = """
import os, jax
config, environment = dict(jax.config.values), dict(os.environ)
import bonejax
print([k for k in config if config[k] != jax.config.values[k]], environment == dict(os.environ))
bonejax.tune()
print(os.environ["XLA_FLAGS"], jax.config.jax_compilation_cache_dir)
"""
    flags = "--xla_backend_extra_options=mine=1"
    printed = python(code, XLA_FLAGS=flags, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert printed.splitlines() == ["['jax_enable_x64'] True", f"{flags} {tmp_path}"]


def test_simulate_writes_a_table_and_a_figure(command):
    status, printed, _ = command(
        "simulate prostate-cancer --days 364 --every 7 --out run.csv --plot run.png"
    )
    assert (status, printed) == (0, "")
    assert pd.read_csv("run.csv").BV_change.values == pytest.approx(
        REFERENCE.BV_change[:53], abs=1e-5
    )
    assert "ProstateCancer" in bj.load("run.csv").scenario
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_steady_prints_health(command):
    status, printed, _ = command("steady healthy")
    assert status == 0
    assert "-1.664132" in printed
    assert ["formation", "0.02", "%/day"] in [line.split() for line in printed.splitlines()]


def test_parameters_follow_set(command):
    bj.Scenario(bj.Buenzli2012(P_OBp=1)).save("case.toml")
    _, printed, _ = command("parameters case.toml --set nu=0.25 --set P_OBp=none")
    (row,) = (line for line in printed.splitlines() if line.startswith("P_OBp"))
    assert row.split()[:3] == ["P_OBp", "0.033011364", "1/day"]


@pytest.mark.parametrize(("holds", "status"), [(True, 0), (False, 1)])
def test_reproduce_fails_with_a_claim(command, monkeypatch, holds, status):
    claims = [reproduce.Claim("Bone is lost first", "-0.5", holds)]
    monkeypatch.setattr(reproduce, "reproduce", lambda *_, **__: claims)
    assert command("reproduce --out figures")[0] == status


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate helthy", "Did you mean 'healthy'"),
        ("simulate absent.toml", "Cannot read absent.toml"),
        ("simulate healthy --set nu=2", "at most 1"),
        ("simulate healthy --set nu", "like --set nu=0.6"),
        ("simulate healthy --set nu=0,5", "decimal point"),
        ("simulate healthy --days -1", "at least 0"),
        ("simulate healthy --days x", "--days"),
        ("simulate healthy --every 1e-9", "limit"),
        ("simulate healthy --observe OBP", "Did you mean 'OBp'"),
        ("simulate healthy --out run.txt", ".csv"),
        ("simulate healthy --out taken/run.csv", "Cannot write"),
        ("reproduce --out taken/figures", "Cannot write"),
        ("steady healthy --set nu=1 --set OBp_sat=0.06", "unstable"),
    ],
)
def test_bad_input_exits_2_with_one_line(command, line, message):
    Path("taken").write_text("a file where a folder should be")
    status, printed, errors = command(line)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
