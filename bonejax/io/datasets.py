"""Labelled results on disk, as NetCDF, CSV or Zarr."""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.csv_files import load_csv, save_csv
from bonejax.io.scenario_file import scenario_text
from bonejax.io.versions import check_version, stamp

SUFFIXES = (".nc", ".csv", ".zarr")


def provenance(scenario: Scenario) -> dict[str, Any]:
    """The attributes that say what made a result."""
    try:
        text = scenario_text(scenario)
    except InputError:  # a model of the user's that no file can hold is still worth analysing
        text = "".join(f"# {line}\n" for line in repr(scenario).splitlines())
    return {**stamp(), "scenario": text}


def destination(out: files.PathLike) -> Path:
    """Where a dataset is to go, checked before any work is spent on it."""
    path = files.require_file(out, SUFFIXES)
    if path.suffix.lower() == ".zarr" and path.exists():
        raise InputError(
            f"{path} exists, and a Zarr store is never overwritten. Choose a new name."
        )
    return path


def save_dataset(dataset: xr.Dataset, path: files.PathLike) -> None:
    """Write a dataset in the format that the extension names."""
    path, dataset = destination(path), dataset.assign_attrs(stamp())
    if (suffix := path.suffix.lower()) == ".csv":
        save_csv(dataset, path)
        return
    with files.replacing(path) as draft:
        if suffix == ".nc":
            dataset.to_netcdf(draft, engine="h5netcdf")
        else:
            text = [name for name, each in dataset.variables.items() if each.dtype.kind == "U"]
            plain = dataset.assign({name: dataset[name].astype(object) for name in text})
            plain.to_zarr(draft, consolidated=False)
            consolidate(draft)


def consolidate(store: Path) -> None:
    """Gather a Zarr store's metadata, without which xarray warns as it opens the store."""
    import zarr  # noqa: PLC0415 - slow to import

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # not yet in Zarr's standard
        zarr.consolidate_metadata(store)


def load_dataset(path: Path) -> xr.Dataset:
    """Open a stored dataset. A Zarr store is read lazily."""
    suffix = path.suffix.lower()
    options: dict[str, Any] = {"decode_timedelta": False, "decode_times": False}
    try:
        if suffix == ".csv":
            dataset = load_csv(path)
        elif suffix == ".nc":
            dataset = xr.load_dataset(path, engine="h5netcdf", **options)
        else:
            dataset = xr.open_zarr(path, chunks=None, consolidated=False, **options)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or bonejax did not write it: {error}") from None
    check_version(dataset.attrs.get("format_version"), path)
    return dataset
