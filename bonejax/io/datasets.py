"""Labelled results on disk, as NetCDF, CSV or Zarr."""

import contextlib
import errno
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, file_error
from bonejax.io import files
from bonejax.io.csv_files import load_csv, save_csv
from bonejax.io.files import check_version, stamp
from bonejax.io.scenario_file import scenario_text
from bonejax.io.stored_names import as_given, as_stored, stored_names

SUFFIXES = (".nc", ".csv", ".zarr")
# Days are plain numbers, which xarray would turn into dates or durations by their unit.
_AS_NUMBERS: dict[str, Any] = {"decode_timedelta": False, "decode_times": False}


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
        message = f"{path} exists, and a Zarr store is never overwritten. Choose a new name."
        raise file_error(message, errno.EEXIST, path)
    return path


def save_dataset(dataset: xr.Dataset, path: files.PathLike) -> None:
    """Write a dataset in the format that the extension names."""
    path = destination(path)
    suffix = path.suffix.lower()
    stored = stored_names([*dataset.variables, *dataset.dims], suffix)
    dataset = as_stored(dataset.assign_attrs(stamp()), stored, suffix)
    if suffix == ".csv":
        save_csv(dataset, path)
        return
    with files.replacing(path) as draft:
        if suffix == ".nc":
            _save_netcdf(dataset, draft)
        else:
            text = [name for name, each in dataset.variables.items() if each.dtype.kind == "U"]
            plain = dataset.assign({name: dataset[name].astype(object) for name in text})
            plain.to_zarr(draft, consolidated=False)
            consolidate(draft)


def _save_netcdf(dataset: xr.Dataset, path: Path) -> None:
    with path.open("w+b", buffering=0) as file:
        target = _UnfailingFile(file)
        dataset.to_netcdf(target, engine="h5netcdf")  # type: ignore[call-overload]
    if target.error is not None:
        raise target.error


class _UnfailingFile(io.RawIOBase):
    """A file that carries on in memory once a write has failed, and keeps the error for later.

    HDF5 cannot close a file that it has failed to write to, and then crashes Python.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        content = self._file.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def write(self, content: Any) -> int:
        remaining = whole = memoryview(content).cast("B")
        while remaining:  # the system may take only a part
            try:
                remaining = remaining[self._file.write(remaining) :]
            except OSError as error:
                self._move_to_memory(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._move_to_memory(error)
            return self._file.truncate(size)

    def _move_to_memory(self, error: OSError) -> None:
        self.error = error
        position = self._file.tell()
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self._file.seek(position)


def consolidate(store: Path) -> None:
    """Gather a Zarr store's metadata, without which xarray warns as it opens the store."""
    import zarr  # noqa: PLC0415 - slow to import

    with _quiet_zarr():
        zarr.consolidate_metadata(store)


@contextlib.contextmanager
def _quiet_zarr() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # not yet in Zarr's standard
        warnings.filterwarnings("ignore", r"Object at .*\\.* is not recognized")  # see `_open_zarr`
        yield


def load_dataset(path: Path) -> xr.Dataset:
    """Open a stored dataset. A Zarr store is read lazily."""
    return as_given(open_stored(path))


def open_stored(path: Path) -> xr.Dataset:
    """A dataset under the names that its file has."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".csv":
            dataset = load_csv(path)
        elif suffix == ".nc":
            dataset = xr.load_dataset(path, engine="h5netcdf", **_AS_NUMBERS)
        else:
            dataset = _open_zarr(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        # The libraries also raise OSError for content that they cannot read, but with no number.
        if isinstance(error, OSError) and error.errno:
            raise files.unreadable(path, error) from None
        raise InputError(f"{path} is damaged, or bonejax did not write it: {error}") from None
    check_version(dataset.attrs.get("format_version"), path)
    return dataset


def _open_zarr(path: Path) -> xr.Dataset:
    import zarr  # noqa: PLC0415

    with _quiet_zarr():
        dataset = xr.open_zarr(path, chunks=None, consolidated=False, **_AS_NUMBERS)
    # The first release let a backslash into a folder's name. Zarr takes it for a separator, and so
    # finds that array only by its own path.
    for metadata in sorted(path.glob("*/zarr.json")):
        if "\\" in (name := metadata.parent.name):
            array: Any = zarr.open_array(metadata.parent, mode="r")
            dataset[name] = (array.metadata.dimension_names, array[...], dict(array.attrs))
    return dataset
