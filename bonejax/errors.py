"""The errors that bonejax raises, and the look-ups and checks that many of them come from."""

import difflib
import fnmatch
import importlib
import numbers
import os
import re
import typing
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType

from bonejax.status import Status

# A name is suggested if it is this alike, which is `difflib`'s own cutoff for a close match.
_CLOSE_MATCH = 0.6
_LARGEST_INT64 = 2**63 - 1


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


class TooLarge(InputError, MemoryError):
    """Work that is refused because it would not fit in memory."""


class MissingExtra(InputError, ImportError):
    """An optional dependency that is not installed."""


class FileError(InputError, OSError):
    """A file that cannot be read or written. `errno` is the system's, as `ENOSPC` for a full disk.

    `file_error` makes one, of the subclass that matches what Python itself would raise.
    """

    def __str__(self) -> str:
        return self.args[0]

    def __reduce__(self) -> tuple[object, ...]:
        # OSError pickles its errno only as one of its arguments, and here the message is alone.
        details = {"errno": self.errno, "strerror": self.strerror, "filename": self.filename}
        return type(self), self.args, vars(self) | details


class MissingFile(FileError, FileNotFoundError):
    """A file or a folder that does not exist."""


class ExistingFile(FileError, FileExistsError):
    """A name that is taken by something that is not to be replaced."""


class ForbiddenFile(FileError, PermissionError):
    """A file or a folder that this user may not read, or may not write."""


class IsAFolder(FileError, IsADirectoryError):
    """A folder where a file should be."""


class NotAFolder(FileError, NotADirectoryError):
    """A file where a folder should be."""


class Unreachable(FileError, ConnectionError):
    """A connection that was refused or lost."""


_FILE_ERRORS: dict[type[OSError], type[FileError]] = {
    FileNotFoundError: MissingFile,
    FileExistsError: ExistingFile,
    PermissionError: ForbiddenFile,
    IsADirectoryError: IsAFolder,
    NotADirectoryError: NotAFolder,
    ConnectionError: Unreachable,
}


def file_error(message: str, cause: OSError | int, path: object) -> FileError:
    """An error with this message, which a handler for `cause`, an error or an errno, catches."""
    if isinstance(cause, int):
        cause = OSError(cause, os.strerror(cause))  # Python picks the subclass by the number
    matching = (ours for usual, ours in _FILE_ERRORS.items() if isinstance(cause, usual))
    error = next(matching, FileError)(message)
    error.errno = cause.errno
    error.strerror = cause.strerror
    error.filename = str(path)
    return error


def make_writable_folder(folder: Path, mode: int = 0o777) -> None:
    """Make a folder if need be, and prove that a file can be made in it.

    `tempfile` cannot be the proof. On Windows it takes a refusal for a name that is in use, and
    tries some two thousand million others. Nor can `os.access`, which ignores access lists there.
    """
    probe = folder / f".{os.urandom(6).hex()}.probe"
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
        os.close(os.open(probe, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        probe.unlink()
    except OSError as error:
        is_file = os.path.isfile(folder)
        cause = "it is a file" if is_file else error.strerror or error
        message = f"Cannot write in the folder {folder}: {cause}. Choose another."
        raise file_error(message, error, folder) from None


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> UnknownName:
    """An error for a misspelt name that suggests the nearest one, or lists the choices."""
    names = list(known)
    text = str(name).lower()

    def likeness(candidate: str) -> float:
        forms = (candidate.lower(), candidate.lower().rpartition(".")[2])
        return max(difflib.SequenceMatcher(None, text, form).ratio() for form in forms)

    nearest = max(names, key=likeness, default=None)
    if nearest is not None and likeness(nearest) >= _CLOSE_MATCH:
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


def first_few(names: Sequence[str], most: int) -> str:
    """Some names for a message: the first `most`, and how many more there are."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def as_patterns(given: object) -> list[str]:
    """Several names or patterns, or one, as a list. A subject's number counts as its name."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(each) for each in given]
    return [str(given)]


def matches(pattern: str, name: str) -> bool:
    """Whether a name fits a pattern, in which only `*` is special, and stands for any text."""
    # `fnmatch` gives ? and [ a meaning too, unless they stand in brackets.
    return fnmatch.fnmatchcase(name, re.sub(r"[?[]", r"[\g<0>]", pattern))


def select(patterns: object, known: Iterable[str], kind: str, where: str = "") -> list[str]:
    """The known names that match some patterns, or one, in the order in which they are known.

    In a pattern, `*` stands for any text. Letter case counts only if a name matches exactly.
    """
    names = list(known)
    wanted = as_patterns(patterns)
    if not wanted:
        raise InputError(f"No {kind} is chosen. Name some of: {', '.join(names)}.")
    exact = set(names)
    chosen: set[str] = set()
    for pattern in wanted:
        if pattern in exact:
            chosen.add(pattern)
            continue
        found = [name for name in names if matches(pattern.casefold(), name.casefold())]
        if not found:
            raise unknown(kind, pattern, names, where)
        chosen.update(found)
    return [name for name in names if name in chosen]


def expect(value: object, kind: type, need: str) -> None:
    """Refuse a value of another type. `need` is a sentence that says what is wanted."""
    if not isinstance(value, kind):
        if isinstance(value, type) and issubclass(value, kind):
            raise InputError(f"{need}. Add parentheses: {value.__name__}().")
        raise InputError(f"{need}, not {value!r:.80}.")


def require_extra(module: str, extra: str) -> ModuleType:
    """A module, or an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {module}, which is optional. Install it with: "
            f"pip install 'bonejax[{extra}]'"
        ) from error


def require_int(name: str, value: object, least: int = 0, most: int = _LARGEST_INT64) -> int:
    """A whole number within limits, which may be written as a float, such as 1e6."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = typing.cast(float, value)  # checkers cannot compare the abstract type
        if least <= number <= most and number % 1 == 0:
            return int(number)
    need = f"of at least {least}" if most == _LARGEST_INT64 else f"from {least} to {most:,}"
    raise InputError(f"{name} = {value!r:.40} is not allowed: it must be a whole number {need}.")


def check_level(level: object) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(
            f"level = {level!r:.40} is not allowed. Give one between 0 and 1, as 0.95."
        )
