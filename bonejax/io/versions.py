"""The format version that everything stored carries."""

import importlib.metadata
from typing import Any

from bonejax.errors import InputError

FORMAT_VERSION = 1


def stamp() -> dict[str, Any]:
    """The attributes that every stored result carries."""
    version = importlib.metadata.version("bonejax")
    return {"format_version": FORMAT_VERSION, "bonejax_version": version}


def check_version(version: Any, source: object) -> None:
    """Refuse a file that is not in a format that this release knows."""
    if version is None:
        raise InputError(
            f"{source} has no format version, so bonejax did not write it. Open it with xarray."
        )
    if isinstance(version, bool) or version != FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version!r}, and this bonejax reads version "
            f"{FORMAT_VERSION}. If a later release wrote it, upgrade bonejax."
        )
