"""Importing what only an extra installs."""

import importlib
from typing import Any

from bonejax.errors import InputError


class MissingExtra(InputError, ImportError):
    """An optional dependency that is not installed."""


def require(module: str, extra: str) -> Any:
    """A module, or an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {module}, which is optional. Install it with: "
            f"pip install 'bonejax[{extra}]'"
        ) from error
