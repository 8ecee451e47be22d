"""Reading files within a limit, and writing them so that a failure loses nothing."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bonejax.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    """A path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"{path!r:.80} is not a path. Give a file's name.")
    return Path(path).expanduser()


def read_bytes(path: PathLike, megabytes: int) -> bytes:
    """A file's content, if it is within a size limit."""
    limit = megabytes * 10**6
    try:
        with as_path(path).open("rb") as file:
            small = os.fstat(file.fileno()).st_size <= limit
            content = file.read(limit + 1) if small else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if not small or len(content) > limit:
        raise InputError(f"{path} is over the limit of {megabytes} MB. Is it the right file?")
    return content


def require_folder(folder: PathLike) -> Path:
    """Make a folder and prove that it can be written, before any work is spent on its content."""
    folder = as_path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write in the folder {folder}: {cause}. Choose another.") from None
    return folder


def require_file(path: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Check that a file can be written, and that its extension is one of `suffixes`, if any."""
    path = as_path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell a format for {path}. End its name with {', '.join(suffixes)}."
        )
    require_folder(path.parent)
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise InputError(f"Cannot write {path}: it is a folder. Give a file's name.")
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
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"Cannot write {path}: {cause}. Any earlier file is unchanged.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Replace a file with some text, atomically."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
