"""The errors that bonejax raises, and the look-up of names that most of them come from."""

import difflib
from collections.abc import Iterable
from typing import Any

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


def resolve(name: str, known: Iterable[str], kind: str = "observable") -> str:
    """The full name for `name`, which may leave out a prefix where that is unambiguous."""
    names = list(known)
    if name in names:
        return name
    matches = [full for full in names if full.rpartition(".")[2] == name]
    if len(matches) > 1:
        raise InputError(f"The {kind} {name!r} is ambiguous. Write {' or '.join(matches)}.")
    if not matches:
        raise unknown(kind, name, names)
    return matches[0]


def expect(value: Any, kind: type, need: str) -> None:
    """Refuse a value of another type. `need` is a sentence that says what is wanted."""
    if not isinstance(value, kind):
        if isinstance(value, type) and issubclass(value, kind):
            raise InputError(f"{need}. Add parentheses: {value.__name__}().")
        raise InputError(f"{need}, not {value!r:.80}.")
