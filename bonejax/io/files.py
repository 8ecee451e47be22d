"""Reading text as people save it, and writing files so that a failure loses nothing."""

import codecs
import contextlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import charset_normalizer

from bonejax.errors import InputError

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 1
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


def as_path(path: Any) -> Path:
    """A path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"{path!r:.80} is not a path. Give a file's name.")
    return Path(path).expanduser()


def check_version(version: Any, path: PathLike) -> None:
    """Refuse a file that is not in a format that this release knows."""
    if isinstance(version, bool) or version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!r}, and this bonejax reads version "
            f"{FORMAT_VERSION}. If a later release wrote it, upgrade bonejax."
        )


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
