"""Reading files within a limit, and writing them so that a failure loses nothing."""

import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bonejax.errors import FileError, InputError, file_error, make_writable_folder

PathLike = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    """A path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"{path!r:.80} is not a path. Give a file's name.")
    return Path(path).expanduser()


def unreadable(path: PathLike, error: OSError) -> FileError:
    """The error for a file that the system would not let be read."""
    cause = os.strerror(error.errno) if error.errno else error  # HDF5's own text is a long report
    return file_error(f"Cannot read {path}: {cause}. Check the path.", error, path)


def read_bytes(path: PathLike, megabytes: int) -> bytes:
    """A file's content, if it is within a size limit."""
    limit = megabytes * 10**6
    try:
        with as_path(path).open("rb") as file:
            small = os.fstat(file.fileno()).st_size <= limit
            content = file.read(limit + 1) if small else b""
    except OSError as error:
        raise unreadable(path, error) from None
    if not small or len(content) > limit:
        raise InputError(f"{path} is over the limit of {megabytes} MB. Is it the right file?")
    return content


def require_folder(folder: PathLike) -> Path:
    """Make a folder and prove that it can be written, before any work is spent on its content."""
    folder = as_path(folder)
    make_writable_folder(folder)
    return folder


def require_file(path: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Check that a file can be written, and that its extension is one of `suffixes`, if any."""
    path = as_path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell a format for {path}. End its name with {', '.join(suffixes)}."
        )
    require_folder(path.parent)
    try:
        is_folder = stat.S_ISDIR(path.stat().st_mode)
    except FileNotFoundError:
        is_folder = False
    except OSError as error:  # such as a name that is too long for the system
        message = f"Cannot write {path}: {error.strerror}. Choose another name."
        raise file_error(message, error, path) from None
    if is_folder and path.suffix.lower() != ".zarr":
        message = f"Cannot write {path}: it is a folder. Give a file's name."
        raise file_error(message, errno.EISDIR, path)
    return path


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` only once it is whole."""
    final = require_file(path).resolve()
    draft = final.with_name(f".{uuid.uuid4().hex[:12]}.part{final.suffix}")
    try:
        yield draft
        if final.is_file():
            shutil.copymode(final, draft)
        draft.replace(final)
    except FileError:  # from another file that is written within, and already explained
        raise
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged."
        raise file_error(message, error, path) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        with contextlib.suppress(OSError):  # it must not hide the error that led here
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Replace a file with some text, atomically."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
