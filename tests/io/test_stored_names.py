"""Any name, and the order of the variables, comes back from any format."""

import unicodedata

import numpy as np
import pytest
import xarray as xr
import zarr

import bonejax as bj
from bonejax.io.datasets import save_dataset
from tests.sweeps.functions import Knobs

NAMES = [
    *("z", r"$\Delta$BV", "OBp@0:364:7", "BV/TV", "BV:TV", "BV_TV_1", "../up", 'a "b", <c>?|*'),
    *("Z", "A", "Status", "\u00e9", "e\u0301", "CON", "nul.txt", "com1", "drug.mg[2]"),
    *(
        ".",
        "..",
        "end.",
        " ",
        "zarr.json",
        "ZARR.JSON",
        ".zattrs",
        "__x",
        "c",
        "x" * 300,
        "µ" * 200,
    ),
    *("two\nlines", "\0", "\udc80", "=x", "'=x", "NA", "self", "_nc4_non_coord_x"),
]
DEVICES = {"CON", "PRN", "AUX", "NUL", *(f"{x}{i}" for x in ("COM", "LPT") for i in range(10))}


def every_name(s):
    """Each of the first few has an axis, which is named after it."""
    return {name: s["a"] + (np.array([i]) if i < 6 else i) for i, name in enumerate(NAMES)}


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".csv"])
def test_a_sweeps_names_and_their_order_come_back(tmp_path, suffix):
    path = tmp_path / f"map{suffix}"
    options = {"grid": {"a": [100, 200]}, "points": {"b": [2]}}
    in_memory = bj.sweep(every_name, Knobs(), **options)
    bj.sweep(every_name, Knobs(), **options, out=path)
    loaded = bj.load(path)
    assert list(loaded) == [*NAMES, "status"]
    assert [loaded[name].values.flat[1] - 200 for name in NAMES] == list(range(len(NAMES)))
    assert list(loaded.coords) == ["a", "b"]
    xr.testing.assert_equal(loaded, in_memory)
    assert set(loaded.attrs) - {"sweep_id"} == set(in_memory.attrs)
    assert [each for each in tmp_path.iterdir() if not each.name.startswith("map")] == []
    if suffix == ".zarr":
        check_folders_suit_windows(path)
        xr.testing.assert_equal(bj.sweep(every_name, Knobs(), **options, out=path), in_memory)


def check_folders_suit_windows(path):
    names = [each.name for each in path.iterdir()]
    assert len({unicodedata.normalize("NFC", name.upper()) for name in names}) == len(names)
    for name in names:
        assert name.isprintable()
        assert not set(name) & set('<>:"/\\|?*')
        assert not name.endswith((".", " "))
        assert name.partition(".")[0].upper() not in DEVICES
        assert len(name) <= 100


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".csv"])
def test_any_other_datasets_names_come_back(tmp_path, suffix):
    dataset = xr.Dataset(
        {"z": ("a/b", [1.0, 2]), "self": ("a/b", ["=p", "q"]), "m:n": 3.0, "b": 4.0},
        {"a/b": [5.0, 6], "A/B": ("a/b", [7.0, 8])},
    )
    save_dataset(dataset, path := tmp_path / f"result{suffix}")
    loaded = bj.load(path)
    assert (list(loaded), list(loaded.coords)) == (["z", "self", "m:n", "b"], ["a/b", "A/B"])
    xr.testing.assert_equal(loaded, dataset)


def test_a_name_that_can_be_kept_is_kept_for_other_programs(tmp_path):
    dataset = xr.Dataset({"OBp@365": 1.0, "drug.mg[2]": 2.0, "Δ BV": 3.0})
    save_dataset(dataset, tmp_path / "result.zarr")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.zarr"), dataset)


def test_a_folder_that_the_first_release_named_with_a_backslash_is_found(tmp_path):
    save_dataset(xr.Dataset(coords={"nu": [0.1, 0.2]}), path := tmp_path / "map.zarr")
    options = {"dimension_names": ["nu"], "attributes": {"units": "%"}}
    zarr.create_array(path / r"$\Delta$BV", data=np.array([3.0, 4.0]), **options)
    found = bj.load(path)[r"$\Delta$BV"]
    assert (found.sel(nu=0.2), found.units) == (4, "%")
