import errno
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

import bonejax as bj
from bonejax.analysis.batches import Batches
from tests.analysis.functions import Knobs, mixed

GRID = {"a": np.arange(300.0), "c": np.linspace(0, 1, 70)}


@pytest.fixture(scope="module")
def expected():
    return bj.sweep(mixed, Knobs(), grid=GRID)


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".csv"])
def test_what_is_stored_is_the_sweep(tmp_path, expected, suffix):
    bj.sweep(mixed, Knobs(), grid=GRID, out=(path := tmp_path / f"map{suffix}"))
    xr.testing.assert_equal(bj.load(path), expected)
    if suffix != ".csv":
        with xr.open_dataset(path) as plain:
            xr.testing.assert_equal(plain, expected)
            assert (plain.format_version, plain.a.units, plain.scenario) == (
                1,
                "m",
                expected.scenario,
            )


def check_resumes(path, expected, monkeypatch):
    partial = bj.load(path).load()
    missing = partial["status"] == bj.Status.NOT_COMPUTED
    assert 0 < missing.sum() < missing.size
    assert (partial["sum"].isnull() | (partial["sum"] == expected["sum"])).all()
    assert not (partial["powers"].isnull() & ~missing).any()
    computed, call = [], Batches.__call__
    monkeypatch.setattr(Batches, "__call__", lambda *a: computed.append(len(a[1])) or call(*a))
    xr.testing.assert_equal(bj.sweep(mixed, Knobs(), grid=GRID, out=path, chunk_size=5), expected)
    assert sum(computed) == missing.sum()


def test_a_killed_sweep_resumes(tmp_path, expected, monkeypatch):
    code = f"""
import itertools, os, zarr
import bonejax as bj
from tests.analysis.test_stores import GRID, Knobs, mixed
write, count = zarr.Array.__setitem__, itertools.count()
def dying(array, *arguments):
    write(array, *arguments)
    if array.ndim > 1 and next(count) == 6:
        os.kill(os.getpid(), {int(signal.SIGKILL)})
zarr.Array.__setitem__ = dying
bj.sweep(mixed, Knobs(), grid=GRID, out={str(tmp_path / "map.zarr")!r})
"""
    root = __file__.rpartition("tests")[0]
    ended = subprocess.run([sys.executable, "-c", code], cwd=root, timeout=120, check=False)
    assert ended.returncode == -signal.SIGKILL
    check_resumes(tmp_path / "map.zarr", expected, monkeypatch)


def test_a_sweep_short_of_disk_resumes(tmp_path, expected, monkeypatch):
    write, room = zarr.Array.__setitem__, iter(range(8))

    def filling(array, *arguments):
        if array.ndim > 1 and next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(array, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", filling)
        with pytest.raises(bj.InputError, match=r"No space left.*resume"):
            bj.sweep(mixed, Knobs(), grid=GRID, out=tmp_path / "map.zarr")
    check_resumes(tmp_path / "map.zarr", expected, monkeypatch)


@pytest.mark.parametrize(
    "change",
    [
        {"scenario": Knobs(b=2.5)},
        {"grid": {"a": [1, 3]}},
        {"output": lambda s: s["a"] * 3},
        {"output": lambda s: s["b"] * 2},
    ],
)
def test_another_sweep_is_refused(tmp_path, change):
    first = {"output": lambda s: s["a"] * 2, "scenario": Knobs(), "grid": {"a": [1, 2]}}
    bj.sweep(**first, out=(path := tmp_path / "map.zarr"))
    with pytest.raises(bj.InputError, match="different sweep"):
        bj.sweep(**first | change, out=path)
    assert bj.load(path)["output"].values.tolist() == [2, 4]


def test_a_sweep_of_other_equations_is_refused(tmp_path):
    def sweep(power):
        class Edited(Knobs):
            def equations(self, t, y, u):
                return bj.Terms({"x": -self.b * y["x"] ** power})

        return bj.sweep(at_one_day, Edited(), grid={"b": [1, 2]}, out=tmp_path / "map.zarr")

    def at_one_day(scenario):
        return bj.simulate(scenario, 1.0)

    xr.testing.assert_equal(sweep(2).load(), sweep(2).load())
    with pytest.raises(bj.InputError, match="different sweep"):
        sweep(3)


def test_a_folder_of_other_things_is_left_alone(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes.txt").write_text("mine")
    with pytest.raises(bj.InputError, match="unchanged"):
        bj.sweep(mixed, Knobs(), grid=GRID, out=tmp_path / "mine.zarr")
    assert [each.name for each in (tmp_path / "mine.zarr").iterdir()] == ["notes.txt"]
