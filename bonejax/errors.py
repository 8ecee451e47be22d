"""The errors that bonejax raises."""

import difflib
from collections.abc import Iterable

from bonejax.status import Status


class InputError(ValueError):
    """A value, name or file that cannot be used. The message gives the cause and the remedy."""


class SolveError(RuntimeError):
    """A solve that failed. `status` says why."""

    def __init__(self, message: str, status: Status) -> None:
        super().__init__(message, status)
        self.status = status

    def __str__(self) -> str:
        return self.args[0]


class UnknownName(InputError, KeyError):
    """A failed look-up, which is also a `KeyError` so that results behave as mappings."""

    def __str__(self) -> str:
        return self.args[0]


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> UnknownName:
    """An error for a misspelt name that suggests the nearest one, or lists the choices."""
    names = list(known)
    text = str(name).lower()

    def likeness(candidate: str) -> float:
        forms = (candidate.lower(), candidate.lower().rpartition(".")[2])
        return max(difflib.SequenceMatcher(None, text, form).ratio() for form in forms)

    nearest = max(names, key=likeness, default=None)
    if nearest is not None and likeness(nearest) >= 0.6:
        remedy = f"Did you mean {nearest!r}?"
    else:
        remedy = f"Choose from: {', '.join(names)}." if names else "There are none."
    return UnknownName(f"Unknown {kind} {name!r}{where}. {remedy}")
