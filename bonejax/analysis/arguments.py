"""Checks on the plain arguments that several verbs take."""

import numbers
from typing import Any

from bonejax.errors import InputError


def whole(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    """A whole number within limits."""
    real: Any = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value % 1 == 0):
        need = f"of at least {least}" if most == 2**63 - 1 else f"from {least} to {most:,}"
        raise InputError(
            f"{name} = {value!r:.40} is not allowed: it must be a whole number {need}."
        )
    return int(value)
