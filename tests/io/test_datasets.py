import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bonejax as bj
from bonejax.io import files
from bonejax.io.datasets import save_dataset

DATASET = xr.Dataset(
    {
        "=x": (("label", "time"), [[0.1, np.nan], [1 / 3, 1e-300]], {"units": "pM"}),
        "status": ("label", np.array([3, 0], np.int32)),
    },
    {"label": ["=1+1", "NA"], "time": ("time", [7.0, 0.0], {"units": "day"})},
    {"rtol": 1e-6},
)


@pytest.mark.parametrize("suffix", [".nc", ".csv", ".zarr"])
def test_a_dataset_comes_back_whole(tmp_path, suffix):
    save_dataset(DATASET, tmp_path / f"result{suffix}")
    loaded = bj.load(tmp_path / f"result{suffix}")
    xr.testing.assert_equal(loaded, DATASET)
    assert (loaded.format_version, loaded.rtol, loaded["=x"].units) == (1, 1e-6, "pM")


def test_text_in_a_table_is_no_formula(tmp_path):
    save_dataset(DATASET, tmp_path / "result.csv")
    table = pd.read_csv(tmp_path / "result.csv")
    assert list(table) == ["label", "time", "'=x", "status"]
    assert table.label[0] == "'=1+1"


def test_a_table_that_was_sorted_is_not_misread(tmp_path):
    save_dataset(DATASET, path := tmp_path / "result.csv")
    pd.read_csv(path, keep_default_na=False).sort_values("time").to_csv(path, index=False)
    with pytest.raises(bj.InputError, match="order"):
        bj.load(path)


def test_a_later_format_is_refused(tmp_path):
    DATASET.assign_attrs(format_version=2).to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    with pytest.raises(bj.InputError, match="upgrade"):
        bj.load(tmp_path / "later.nc")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    files.write_text(path := tmp_path / "kept.txt", "old")

    def half_write():
        with files.replacing(path) as draft:
            draft.write_text("half")
            raise OSError(28, "No space left on device")

    with pytest.raises(bj.InputError, match="No space left"):
        half_write()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_another_programs_file_is_named_as_such(tmp_path):
    DATASET.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    with pytest.raises(bj.InputError, match="bonejax did not write it"):
        bj.load(tmp_path / "theirs.nc")
