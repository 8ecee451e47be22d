"""Labelled results (xarray datasets) on disk, as NetCDF, CSV or Zarr.

The file's extension picks the format. Whichever it is, a dataset is stamped with the format version
and put under names that the format can hold (see `stored_names`), and loading undoes the renaming.
"""

import contextlib
import errno
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypedDict

import xarray as xr

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, file_error
from bonejax.io import files
from bonejax.io.csv_files import load_csv, save_csv
from bonejax.io.scenario_file import scenario_text
from bonejax.io.stored_names import as_given, as_stored, stored_names

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

SUFFIXES = (".nc", ".csv", ".zarr")


class _Decoding(TypedDict):
    decode_timedelta: bool
    decode_times: bool


# Days are plain numbers, which xarray would turn into dates or durations by their unit.
_DAYS_AS_NUMBERS = _Decoding(decode_timedelta=False, decode_times=False)


# Saving


def provenance(scenario: Scenario) -> dict[str, int | str]:
    """The attributes that say what made a result: the release, and the scenario as TOML."""
    try:
        text = scenario_text(scenario)
    except InputError:
        # A user's model that no file can hold is still worth analysing. Describe it in comments.
        text = "".join(f"# {line}\n" for line in repr(scenario).splitlines())
    return {**files.stamp(), "scenario": text}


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
    names_in_file = stored_names([*dataset.variables, *dataset.dims], suffix)
    stored = as_stored(dataset.assign_attrs(files.stamp()), names_in_file, suffix)
    if suffix == ".csv":
        save_csv(stored, path)
    elif suffix == ".nc":
        _save_netcdf(stored, path)
    else:
        _save_zarr(stored, path)


def _save_netcdf(dataset: xr.Dataset, path: Path) -> None:
    # The file is unbuffered, so that a full disk shows in the write that meets it.
    with files.replacing(path) as draft, draft.open("w+b", buffering=0) as file:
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

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer).cast("B")
        content = self._file.read(len(target))
        target[: len(content)] = content
        return len(content)

    def write(self, content: "ReadableBuffer") -> int:
        all_bytes = memoryview(content).cast("B")
        written = 0
        while written < len(all_bytes):  # the system may take only a part
            try:
                written += self._file.write(all_bytes[written:])
            except OSError as error:
                self._move_to_memory(error)
        return written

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


def _save_zarr(dataset: xr.Dataset, path: Path) -> None:
    # Zarr's standard has text of any length, which Python's strings become, but not NumPy's text
    # of a fixed width.
    text_names = [name for name, array in dataset.variables.items() if array.dtype.kind == "U"]
    storable = dataset.assign({name: dataset[name].astype(object) for name in text_names})
    with files.replacing(path) as draft:
        storable.to_zarr(draft, consolidated=False)
        consolidate(draft)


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


# Loading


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
            dataset = xr.load_dataset(path, engine="h5netcdf", **_DAYS_AS_NUMBERS)
        else:
            dataset = _open_zarr(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        # The libraries also raise OSError for content that they cannot read, but with no errno.
        if isinstance(error, OSError) and error.errno:
            raise files.unreadable(path, error) from None
        raise InputError(f"{path} is damaged, or bonejax did not write it: {error}") from None
    files.check_version(dataset.attrs.get("format_version"), path)
    return dataset


def _open_zarr(path: Path) -> xr.Dataset:
    import zarr  # noqa: PLC0415 - slow to import

    with _quiet_zarr():
        dataset = xr.open_zarr(path, chunks=None, consolidated=False, **_DAYS_AS_NUMBERS)
    # The first release let a backslash into a folder's name. Zarr takes it for a separator, and so
    # finds that array only by its own path.
    for metadata_file in sorted(path.glob("*/zarr.json")):
        folder = metadata_file.parent
        if "\\" in folder.name:
            array = zarr.open_array(folder, mode="r")
            dims = array.metadata.dimension_names  # type: ignore[union-attr]  # it is Zarr 3
            dataset[folder.name] = (dims, array[...], dict(array.attrs))
    return dataset
