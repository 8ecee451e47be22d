"""Names of variables and dimensions that a file's format cannot hold, and what stands for them.

A name is kept wherever it can be, so that other programs find it. Otherwise a plain one stands in,
and an attribute of the dataset records which. Zarr lists its variables in any order, so there the
attribute is always written, to give the order too.
"""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import xarray as xr

from bonejax.io.csv_files import escape_formula

# The dataset's attribute that holds the record: a JSON object from each name to the stored one.
ATTRIBUTE = "stored_names"

# Control characters, and the halves of surrogate pairs, which UTF-8 cannot encode.
_UNPRINTABLE = r"[\x00-\x1f\x7f\ud800-\udfff]"
# Patterns of the names that each format cannot hold. Zarr keeps each variable in a folder.
_NOT_A_FOLDER = [
    _UNPRINTABLE,
    r'[<>:"/\\|?*]',  # Windows forbids these
    r"^ |[ .]$",  # and drops these
    r"^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)",  # and keeps these for devices
    r"~[0-9]",  # and may know another folder by such a short name
    r"^(\.|__|zarr\.json$)",  # Zarr keeps these for itself
]
_NOT_IN_HDF5 = [
    _UNPRINTABLE,
    "/",  # a name is a path within the file
    r"^\.\.?$",
    "^_nc4_non_coord_",  # netCDF keeps this prefix for itself, and strips it
]
_NOT_A_HEADER = [_UNPRINTABLE, "^\ufeff"]  # a reader takes that for a byte order mark
# Long enough to recognise the name by, and with its number well within every format's limit.
_MAX_STEM_LENGTH = 40


class _NameRules(NamedTuple):
    """What names a format holds.

    Attributes:
        forbidden: Patterns that no name may match, in any letter case.
        max_bytes: The longest name, in UTF-8.
        key: Two names with the same key would be taken for each other.
    """

    forbidden: list[str]
    max_bytes: float
    key: Callable[[str], str]

    def allows(self, name: str) -> bool:
        """Whether the format can hold a name, if no other clashes with it."""
        if not name or re.search("|".join(self.forbidden), name, re.IGNORECASE):
            return False
        return len(name.encode()) <= self.max_bytes


def _as_file_systems_compare(name: str) -> str:
    """A name as Windows and macOS compare it, whatever its case or its coding of accents."""
    return unicodedata.normalize("NFD", name.upper().casefold())


_RULES = {
    # Windows allows 260 characters in a whole path, so a name must leave room for its folders.
    ".zarr": _NameRules(_NOT_A_FOLDER, max_bytes=100, key=_as_file_systems_compare),
    # The longest that netCDF's C library reads.
    ".nc": _NameRules(_NOT_IN_HDF5, max_bytes=255, key=str),
    ".csv": _NameRules(_NOT_A_HEADER, max_bytes=math.inf, key=escape_formula),
}


def stored_names(names: Iterable[Hashable], suffix: str) -> dict[str, str]:
    """For each name, in order, the one that it has in a file with this extension."""
    rules = _RULES[suffix]
    stored = {str(name): str(name) for name in names}
    taken_keys: set[str] = set()
    to_replace = []
    # Every sweep has a status, which keeps its name beside an output that is called `Status`.
    status_first = sorted(stored, key=lambda name: name != "status")
    for name in status_first:
        if not rules.allows(name) or rules.key(name) in taken_keys:
            to_replace.append(name)
        taken_keys.add(rules.key(name))
    # Stand-ins are chosen last, so that none takes a name that could have been kept.
    for name in to_replace:
        stored[name] = _stand_in(name, rules, taken_keys)
        taken_keys.add(rules.key(stored[name]))
    return stored


def _stand_in(name: str, rules: _NameRules, taken_keys: set[str]) -> str:
    """A name's ASCII letters and digits, and the first number that makes them unique."""
    stem = re.sub("[^0-9A-Za-z]+", "_", name).strip("_")[:_MAX_STEM_LENGTH] or "variable"
    number = 1
    while rules.key(f"{stem}_{number}") in taken_keys:
        number += 1
    return f"{stem}_{number}"


def as_stored(dataset: xr.Dataset, stored: dict[str, str], suffix: str) -> xr.Dataset:
    """A dataset under its stored names, with the record of them if it needs one."""
    if suffix != ".zarr" and all(name == stand_in for name, stand_in in stored.items()):
        return dataset
    return _renamed(dataset, stored).assign_attrs({ATTRIBUTE: json.dumps(stored)})


def recorded_names(dataset: xr.Dataset) -> dict[str, str]:
    """What `as_stored` recorded. It is empty if there is no record, or none that can be read."""
    try:
        record = json.loads(dataset.attrs[ATTRIBUTE])
        return {name: str(stand_in) for name, stand_in in record.items()}
    except (KeyError, ValueError, TypeError, AttributeError):
        return {}


def as_given(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `as_stored`. Variables that another program has added since come last."""
    stored = recorded_names(dataset)
    if not stored:
        return dataset
    dataset = _renamed(dataset, {stand_in: name for name, stand_in in stored.items()})
    recorded = [name for name in stored if name in dataset.variables]
    added = [name for name in dataset.variables if name not in stored]
    ordered = dataset[[*recorded, *added]]
    ordered.attrs = {key: value for key, value in dataset.attrs.items() if key != ATTRIBUTE}
    return ordered


def _renamed(dataset: xr.Dataset, new_names: dict[str, str]) -> xr.Dataset:
    present = {*dataset.variables, *dataset.dims}
    changes = {old: new for old, new in new_names.items() if old in present and old != new}
    return dataset.rename(changes)
