import errno
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import tomli_w
import xarray as xr
import zarr

import bonejax as bj
from bonejax.sweeps.batches import BatchedOutput
from bonejax.sweeps.stores import ZarrStore
from tests.sweeps.functions import Knobs, mixed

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
    computed, call = [], BatchedOutput.__call__
    monkeypatch.setattr(
        BatchedOutput, "__call__", lambda *a: computed.append(len(a[1])) or call(*a)
    )
    xr.testing.assert_equal(bj.sweep(mixed, Knobs(), grid=GRID, out=path, chunk_size=5), expected)
    assert sum(computed) == missing.sum()


def test_a_killed_sweep_resumes(tmp_path, expected, monkeypatch):
    code = f"""
import itertools, os, zarr
import bonejax as bj
from tests.sweeps.test_stores import GRID, Knobs, mixed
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
        with pytest.raises(bj.InputError, match=r"No space left.*resume") as caught:
            bj.sweep(mixed, Knobs(), grid=GRID, out=tmp_path / "map.zarr")
    assert isinstance(caught.value, OSError)
    assert caught.value.errno == errno.ENOSPC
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


def test_a_block_whose_status_was_cut_short_is_computed_again(tmp_path, expected):
    bj.sweep(mixed, Knobs(), grid=GRID, out=(path := tmp_path / "map.zarr"))
    chunk = path / "status" / "c" / "1" / "0"
    chunk.write_bytes(chunk.read_bytes()[:40])
    xr.testing.assert_equal(bj.sweep(mixed, Knobs(), grid=GRID, out=path), expected)


def test_a_vast_store_asks_only_for_the_blocks_that_it_has(tmp_path, monkeypatch):
    asked, statuses, write = [], ZarrStore.statuses, ZarrStore.write

    def write_one(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(ZarrStore, "statuses", lambda *a: asked.append(a[1]) or statuses(*a))
    monkeypatch.setattr(ZarrStore, "write", write_one)
    grid = dict.fromkeys("ac", np.arange(1e5))
    for blocks_before in (0, 1):
        with pytest.raises(KeyboardInterrupt):
            bj.sweep(mixed, Knobs(), grid=grid, out=tmp_path / "map.zarr")
        assert len(asked) == blocks_before


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def as_the_first_release_left_it(path):
    """Its identity was a bare hash, and it recorded no names."""
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    group.attrs["sweep_id"] = "5a" * 32
    del group.attrs["stored_names"]


def test_an_unfinished_store_of_the_first_release_resumes(tmp_path, expected, monkeypatch):
    bj.sweep(mixed, Knobs(), grid=GRID, out=(path := tmp_path / "map.zarr"))
    as_the_first_release_left_it(path)
    for name in ("sum", "powers", "status"):
        shutil.rmtree(path / name / "c" / "1")
    before = contents(path)

    def other_at_one_point(s):
        is_there = (s["a"] == 7) & (s["c"] == 0)
        return mixed(s) | {"sum": mixed(s)["sum"] + is_there}

    with pytest.raises(bj.InputError, match="different sweep: its values of sum"):
        bj.sweep(other_at_one_point, Knobs(), grid=GRID, out=path)
    with pytest.raises(bj.InputError, match="different sweep: its points"):
        bj.sweep(mixed, Knobs(b=2 + 1e-9), grid=GRID, out=path)
    assert contents(path) == before

    xr.testing.assert_equal(bj.sweep(mixed, Knobs(), grid=GRID, out=path), expected)
    monkeypatch.setattr(BatchedOutput, "__call__", None)  # it has a fingerprint now
    xr.testing.assert_equal(bj.sweep(mixed, Knobs(), grid=GRID, out=path), expected)


def test_a_store_that_the_first_releases_solver_wrote_is_known_again(tmp_path):
    stored = Path(__file__).parents[1] / "release" / "stored" / "version1" / "sweep.zarr"
    path = shutil.copytree(stored, tmp_path / "sweep.zarr")
    with pytest.warns(RuntimeWarning, match="1 of 2"):
        result = bj.sweep(
            lambda s: bj.simulate(s, np.array([0.0, 100]), observe="BV_change"),
            bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer()),
            grid={"nu": [0.5, 2]},
            out=path,
        )
    xr.testing.assert_equal(result, bj.load(stored))


@pytest.mark.parametrize("unit", [1e-30, 1e12])
def test_a_first_releases_store_may_differ_by_rounding_but_not_by_tiny_values(tmp_path, unit):
    def sweep(cancelled, tiny):
        def output(s):
            return {"none": unit * cancelled(s["a"], s["b"]), "tiny": unit * tiny * s["a"]}

        return bj.sweep(output, Knobs(), grid={"a": [0.1, 0.3, 0.7]}, out=tmp_path / "map.zarr")

    def rounded(a, b):
        return (a + b) - b - a

    assert (sweep(lambda a, b: 0 * a, 1e-20)["none"] == 0).all()
    as_the_first_release_left_it(tmp_path / "map.zarr")
    with pytest.raises(bj.InputError, match="its values of tiny"):
        sweep(rounded, 1.001e-20)
    with pytest.raises(bj.InputError, match="its values of none"):
        sweep(lambda a, b: rounded(a, b) + 1e-11, 1e-20)
    assert (sweep(rounded, 1e-20)["none"] == 0).all()


class Extra(bj.Intervention):
    """It has a field of each kind that a later version might add."""

    level: bj.Scalar = bj.parameter(0.5, "1", "a number")
    weights: bj.Scalar = bj.parameter(1.0, "1", "a list with one default for all", many=True)
    knots: bj.Scalar = bj.parameter((1, 2), "1", "a list", many=True)
    mode: str = eqx.field(static=True, default_factory=lambda: "linear")

    def equations(self, t, y, u):
        return bj.Terms()


def sweep_of_a(path, model, **interventions):
    """Only `a` counts, so computing the store again cannot tell one scenario from another."""
    scenario = bj.Scenario(model, **interventions)
    return bj.sweep(lambda s: 2 * s["a"], scenario, grid={"a": [1, 2]}, out=path)


@pytest.fixture
def before_new_fields(tmp_path):
    """An unfinished store of the first release, whose classes lacked `c` and all of `Extra`'s."""
    path = tmp_path / "map.zarr"
    document = tomllib.loads(sweep_of_a(path, Knobs(), x=Extra(), y=Extra()).scenario)
    del document["model"]["c"]
    document["interventions"]["x"] = {"type": "Extra"}
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    group.attrs["scenario"] = tomli_w.dumps(document)
    as_the_first_release_left_it(path)
    for name in ("output", "status"):
        shutil.rmtree(path / name / "c")
    return path


@pytest.mark.parametrize("weights", [1, [1, 1]])
def test_a_field_that_a_first_releases_store_lacks_has_its_default(before_new_fields, weights):
    result = sweep_of_a(before_new_fields, Knobs(), x=Extra(weights=weights), y=Extra())
    assert result["output"].values.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("model", "interventions"),
    [
        ({"c": 3 + 1e-12}, {"x": {}, "y": {}}),
        ({"b": 2.5}, {"x": {}, "y": {}}),
        ({}, {"x": {"level": 0.6}, "y": {}}),
        ({}, {"x": {"weights": [1, 2]}, "y": {}}),
        ({}, {"x": {"knots": [1, 2, 3]}, "y": {}}),
        ({}, {"x": {"mode": "cubic"}, "y": {}}),
        ({}, {"y": {}, "x": {}}),
        ({}, {"x": {}}),
    ],
)
def test_a_store_that_lacks_fields_is_refused_for_other_values(
    before_new_fields, model, interventions
):
    before = contents(before_new_fields)
    parts = {name: Extra(**values) for name, values in interventions.items()}
    with pytest.raises(bj.InputError, match="different sweep: its points, scenario"):
        sweep_of_a(before_new_fields, Knobs(**model), **parts)
    assert contents(before_new_fields) == before


def test_a_first_releases_store_is_resumed_though_it_wrote_a_mixed_tuple_as_text(tmp_path):
    class Mixed(Knobs):
        options: tuple = eqx.field(static=True, default=("linear", 1))

    path = tmp_path / "map.zarr"
    document = tomllib.loads(sweep_of_a(path, Mixed()).scenario)
    document["model"]["options"] = ["linear", "1"]
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    group.attrs["scenario"] = tomli_w.dumps(document)
    as_the_first_release_left_it(path)
    with pytest.raises(bj.InputError, match="different sweep"):
        sweep_of_a(path, Mixed(options=("linear", 2)))
    assert sweep_of_a(path, Mixed())["output"].values.tolist() == [2, 4]


def test_a_first_releases_store_without_its_values_is_not_resumed(tmp_path):
    class Described(Knobs):
        options: tuple = eqx.field(static=True, default=("linear", None))

    bj.sweep(mixed, Described(), grid={"a": [1]}, out=(path := tmp_path / "map.zarr"))
    as_the_first_release_left_it(path)
    with pytest.raises(bj.InputError, match="did not record this scenario's values"):
        bj.sweep(mixed, Described(), grid={"a": [1]}, out=path)


def test_a_store_that_has_lost_a_variable_is_called_damaged(tmp_path):
    bj.sweep(mixed, Knobs(), grid={"a": [1]}, out=(path := tmp_path / "map.zarr"))
    shutil.rmtree(path / "sum")
    with pytest.raises(bj.InputError, match="damaged: it has lost sum"):
        bj.sweep(mixed, Knobs(), grid={"a": [1]}, out=path)
