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


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(
            f"level = {level!r:.40} is not allowed. Give one between 0 and 1, as 0.95."
        )


def scaled_pair(given: Any) -> tuple[float, float, bool | None] | None:
    """Two numbers, and whether a last word says "log" or "linear". None for anything else."""
    scales = {(): None, ("log",): True, ("linear",): False}
    if isinstance(given, str):
        return None
    try:
        first, second, *word = given
        return float(first), float(second), scales[tuple(word)]
    except (TypeError, ValueError, KeyError):
        return None
