"""Names of variables and dimensions that a file's format cannot hold, and what stands for them.

A name is kept wherever it can be, so that other programs find it. Otherwise a plain one stands in,
and an attribute of the dataset records which. Zarr lists its variables in any order, so there the
attribute is always written, to give the order too.
"""

import json
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import xarray as xr

from bonejax.io.csv_files import as_text

# Its value is a JSON object from each name to the one in the file.
ATTRIBUTE = "stored_names"

# Control characters, and the halves of surrogate pairs, which UTF-8 cannot encode.
_UNPRINTABLE = r"[\x00-\x1f\x7f\ud800-\udfff]"
_NOT_A_FOLDER = [
    _UNPRINTABLE,
    r'[<>:"/\\|?*]',  # Windows forbids these
    r"^ |[ .]$",  # and drops these
    r"^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)",  # and keeps these for devices
    r"~[0-9]",  # and may know another folder by such a short name
    r"^(\.|__|zarr\.json$)",  # Zarr keeps these for itself
]
_NOT_IN_HDF5 = [_UNPRINTABLE, "/", r"^\.\.?$", "^_nc4_non_coord_"]
_NOT_A_HEADER = [_UNPRINTABLE, "^\ufeff"]  # a reader takes that for a byte order mark
_STAND_IN_LENGTH = 40


class _Format(NamedTuple):
    """What names a format holds.

    Attributes:
        key: Two names with the same key would be taken for each other.
    """

    forbidden: list[str]
    most_bytes: float
    key: Callable[[str], str]


def _folded(name: str) -> str:
    """A name as Windows and macOS compare it, whatever its case or its coding of accents."""
    return unicodedata.normalize("NFD", name.upper().casefold())


_FORMATS = {
    ".zarr": _Format(_NOT_A_FOLDER, 100, _folded),  # Windows allows 260 characters in a whole path
    ".nc": _Format(_NOT_IN_HDF5, 255, str),  # as netCDF's C library reads it
    ".csv": _Format(_NOT_A_HEADER, float("inf"), as_text),
}


def stored_names(names: Iterable[Hashable], suffix: str) -> dict[str, str]:
    """For each name, in order, the one that it has in a file with this extension."""
    form = _FORMATS[suffix]
    forbidden = re.compile("|".join(form.forbidden), re.IGNORECASE)
    stored = {str(name): str(name) for name in names}
    taken: set[str] = set()
    unfit = []
    # Every sweep has a status, which keeps its name beside an output that is called `Status`.
    for name in sorted(stored, key=lambda name: name != "status"):
        is_legal = name and not forbidden.search(name) and len(name.encode()) <= form.most_bytes
        if not is_legal or form.key(name) in taken:
            unfit.append(name)
        taken.add(form.key(name))
    for name in unfit:
        stem = re.sub("[^0-9A-Za-z]+", "_", name).strip("_")[:_STAND_IN_LENGTH] or "variable"
        number = 1
        while form.key(f"{stem}_{number}") in taken:
            number += 1
        stored[name] = f"{stem}_{number}"
        taken.add(form.key(stored[name]))
    return stored


def as_stored(dataset: xr.Dataset, stored: dict[str, str], suffix: str) -> xr.Dataset:
    """A dataset under its stored names, with the record of them if it needs one."""
    if suffix != ".zarr" and all(name == stand_in for name, stand_in in stored.items()):
        return dataset
    return _renamed(dataset, stored).assign_attrs({ATTRIBUTE: json.dumps(stored)})


def recorded_names(dataset: xr.Dataset) -> dict[str, str]:
    """What `as_stored` recorded. It is empty if there is no record, or none that can be read."""
    try:
        return {name: str(each) for name, each in json.loads(dataset.attrs[ATTRIBUTE]).items()}
    except (KeyError, ValueError, TypeError, AttributeError):
        return {}


def as_given(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `as_stored`. Variables that another program has added since come last."""
    stored = recorded_names(dataset)
    if not stored:
        return dataset
    dataset = _renamed(dataset, {stand_in: name for name, stand_in in stored.items()})
    names: list[Any] = [name for name in stored if name in dataset.variables]
    ordered = dataset[names + [name for name in dataset.variables if name not in stored]]
    ordered.attrs = {key: value for key, value in dataset.attrs.items() if key != ATTRIBUTE}
    return ordered


def _renamed(dataset: xr.Dataset, new_names: dict[str, str]) -> xr.Dataset:
    present = {*dataset.variables, *dataset.dims}
    return dataset.rename({old: new for old, new in new_names.items() if old in present - {new}})
