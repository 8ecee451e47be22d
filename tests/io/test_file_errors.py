"""A file that cannot be used raises an `InputError` that is also Python's usual error."""

import errno
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import xarray as xr

import bonejax as bj
from bonejax.io.datasets import save_dataset
from bonejax.numerics.kernel import cache

DATASET = xr.Dataset({"x": 1.0})
SCENARIO = bj.Scenario(bj.Buenzli2012())


def check(error, usual, number):
    for each in (error, pickle.loads(pickle.dumps(error))):
        assert isinstance(each, bj.InputError)
        assert isinstance(each, usual)
        assert (each.errno, str(each), each.filename) == (number, str(error), error.filename)
    assert not str(error).startswith("[Errno")


@pytest.mark.parametrize(
    ("action", "usual", "number"),
    [
        (lambda: bj.load("absent.nc"), FileNotFoundError, errno.ENOENT),
        (lambda: bj.load("folder.toml/absent"), FileNotFoundError, errno.ENOENT),
        (lambda: bj.load("bare.csv"), FileNotFoundError, errno.ENOENT),
        (lambda: bj.read_measurements("absent.csv"), FileNotFoundError, errno.ENOENT),
        (lambda: bj.load("folder.toml"), IsADirectoryError, errno.EISDIR),
        (lambda: SCENARIO.save("folder.toml"), IsADirectoryError, errno.EISDIR),
        (lambda: bj.load("bare.csv/run.nc"), NotADirectoryError, errno.ENOTDIR),
        (lambda: SCENARIO.save("bare.csv/deep/case.toml"), NotADirectoryError, errno.ENOTDIR),
        (lambda: save_dataset(DATASET, "taken.zarr"), FileExistsError, errno.EEXIST),
        (lambda: SCENARIO.save("x" * 300 + ".toml"), OSError, errno.ENAMETOOLONG),
        (lambda: bj.load("x" * 300 + ".nc"), OSError, errno.ENAMETOOLONG),
    ],
)
def test_a_bad_path(tmp_path, monkeypatch, action, usual, number):
    monkeypatch.chdir(tmp_path)
    Path("bare.csv").write_text("a\n1\n")
    Path("folder.toml").mkdir()
    Path("taken.zarr").mkdir()
    with pytest.raises(bj.InputError) as caught:
        action()
    check(caught.value, usual, number)


def test_an_unreadable_dataset_is_not_called_damaged(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    save_dataset(DATASET, tmp_path / "run.nc")
    monkeypatch.setattr(xr, "load_dataset", refuse)
    with pytest.raises(bj.InputError, match="Cannot read") as caught:
        bj.load(tmp_path / "run.nc")
    check(caught.value, PermissionError, errno.EACCES)


@pytest.mark.parametrize("write", [lambda x: SCENARIO.save(x / "case.toml"), bj.tune])
def test_an_unwritable_folder_on_windows_is_tried_once(tmp_path, monkeypatch, write):
    """There `os.access` says that it is writable, and `tempfile` then tries name after name."""
    attempts = []

    def refuse(path, *_, **__):
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(cache, "_choice", [])
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        patch.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt"}))
        patch.setattr(tempfile, "TMP_MAX", 5)
        with pytest.raises(bj.InputError, match="Cannot write in the folder") as caught:
            write(tmp_path)
    check(caught.value, PermissionError, errno.EACCES)
    assert len(attempts) == 1


FILLING = """
import resource, signal, numpy as np, xarray as xr, bonejax as bj
from bonejax.io.datasets import save_dataset
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for name in ("run.nc", "run.csv"):
    save_dataset(xr.Dataset({"x": 1.0}), name)
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
for size in (2, 100_000):  # the first runs out of room in what describes it, the second in its data
    dataset = xr.Dataset({"x": ("t", np.random.random(size))}, attrs={"note": "n" * 4000})
    for name in ("run.nc", "run.csv", "run.zarr"):
        try:
            save_dataset(dataset, name)
        except bj.InputError as error:
            print(error.errno)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of a file")
def test_running_out_of_room_crashes_nothing_and_keeps_the_old_files(tmp_path):
    """In a new process, where a limit on a file's size makes the system's own writes fail."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    options = {"cwd": tmp_path, "env": environment, "text": True, "timeout": 120}
    printed = subprocess.check_output([sys.executable, "-c", FILLING], **options)
    assert printed.split() == [str(errno.EFBIG)] * 6
    assert sorted(each.name for each in tmp_path.iterdir()) == ["run.csv", "run.csv.json", "run.nc"]
    assert [bj.load(tmp_path / name)["x"].item() for name in ("run.nc", "run.csv")] == [1, 1]
