"""Reading files within a limit, and writing them so that a failure loses nothing."""

import codecs
import contextlib
import errno
import importlib.metadata
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import charset_normalizer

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


_CODE_PAGES = [
    *(f"cp{number}" for number in (874, 932, 949, 950, *range(1250, 1259))),
    *("gb18030", "mac_roman"),
]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as the surrogateescape handler leaves one
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes) -> str:
    """Text from any usual encoding, with Unix line ends."""
    marked = [name for mark, name in _MARKS if content.startswith(mark)]
    even, odd = content[:200:2], content[1:200:2]
    # In UTF-16 about every other byte is zero. A few zeros are only padding.
    if not marked and abs(odd.count(0) - even.count(0)) > len(even) / 4:
        marked = ["utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"]
    try:
        text = content.decode(marked[0] if marked else "utf-8")
    except UnicodeDecodeError:
        text = _legacy(content)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _legacy(content: bytes) -> str:
    """Text that is not valid Unicode: UTF-8 with a few stray bytes, or else a code page."""
    mixed = content.decode("utf-8", errors="surrogateescape")
    beyond_ascii = re.findall(r"[^\0-\x7f]", mixed[:1_000_000])
    if 2 * len(_STRAY_BYTE.findall("".join(beyond_ascii))) < len(beyond_ascii):
        return _STRAY_BYTE.sub(lambda m: _western(m[0].encode(errors="surrogateescape")), mixed)
    # Accents among ASCII letters are too little to guess from, and are nearly always Western.
    western = _western(content)
    if re.search(rb"[\x80-\xff]{3}", content) or "\ufffd" in western:
        # Only code pages that keep ASCII as it is, so that a wrong guess cannot change a number.
        guess = charset_normalizer.from_bytes(content[:1_000_000], cp_isolation=_CODE_PAGES).best()
        if guess is not None:
            return content.decode(guess.encoding, errors="replace")
    return western


def _western(content: bytes) -> str:
    return content.decode("cp1252", errors="replace")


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
