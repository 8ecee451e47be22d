"""What every file format shares, from a user's path to its text and back.

To read, `read_bytes` takes a file within a size limit, `decode` finds its encoding, and
`check_version` refuses a format that this release does not know. To write, `require_file` tests the
path before any work is spent, `stamp` gives the version, and `replacing` puts the new file in place
only once it is whole. Each failure is an `InputError` that names the file and a remedy.
"""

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

import charset_normalizer

from bonejax.errors import FileError, InputError, file_error, make_writable_folder

PathLike = str | os.PathLike[str]

# Every stored file carries this. Raising it takes a migration: see docs/contributing.md.
FORMAT_VERSION = 1

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The legacy encodings to guess among. All keep ASCII as it is, so that a wrong guess can garble a
# name but cannot change a number.
_CODE_PAGES = [
    "cp874",  # Thai
    *("cp932", "cp949", "cp950"),  # Japanese, Korean, traditional Chinese
    *(f"cp{number}" for number in range(1250, 1259)),  # the other Windows code pages
    "gb18030",
    "mac_roman",
]
# How much of a file an encoding is judged by. More would be surer, and slower on a large file.
_UTF16_SAMPLE_BYTES = 200
_LEGACY_SAMPLE_LENGTH = 1_000_000
# A byte that is not valid UTF-8, as the `surrogateescape` error handler leaves it in the text.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def as_path(path: object) -> Path:
    """A user's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"{path!r:.80} is not a path. Give a file's name.")
    return Path(path).expanduser()


# Reading


def read_bytes(path: PathLike, megabytes: int) -> bytes:
    """A file's content, if it is within a size limit."""
    limit = megabytes * 10**6
    try:
        with as_path(path).open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            # A pipe or a device reports no size, so the read has a limit too.
            content = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if too_large or len(content) > limit:
        raise InputError(f"{path} is over the limit of {megabytes} MB. Is it the right file?")
    return content


def unreadable(path: PathLike, error: OSError) -> FileError:
    """The error for a file that the system would not let be read."""
    cause = os.strerror(error.errno) if error.errno else error  # HDF5's own text is a long report
    return file_error(f"Cannot read {path}: {cause}. Check the path.", error, path)


def decode(content: bytes) -> str:
    """Text from any usual encoding, with Unix line ends and no byte order mark."""
    try:
        text = content.decode(_unicode_encoding(content))
    except UnicodeDecodeError:
        text = _decode_legacy(content)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(content: bytes) -> str:
    """The encoding of some content, if it is Unicode at all."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 without a mark, each ASCII character has a zero byte, always on the same side.
    # A few zeros are only padding, so one side must lead in over a quarter of the characters.
    even_bytes = content[0:_UTF16_SAMPLE_BYTES:2]
    odd_bytes = content[1:_UTF16_SAMPLE_BYTES:2]
    lead_of_odd = odd_bytes.count(0) - even_bytes.count(0)
    if abs(lead_of_odd) > len(even_bytes) / 4:
        return "utf-16-le" if lead_of_odd > 0 else "utf-16-be"
    return "utf-8"


def _decode_legacy(content: bytes) -> str:
    """Text that is not valid Unicode: UTF-8 with a few stray bytes, or else a code page."""
    as_utf8 = content.decode("utf-8", errors="surrogateescape")
    beyond_ascii = "".join(re.findall(r"[^\0-\x7f]", as_utf8[:_LEGACY_SAMPLE_LENGTH]))
    if len(_STRAY_BYTE.findall(beyond_ascii)) < len(beyond_ascii) / 2:
        return _STRAY_BYTE.sub(_mend_stray_byte, as_utf8)

    # Accents among ASCII letters are too little to guess from, and are nearly always Western.
    # Another script shows itself by whole words beyond ASCII, or by bytes that are not Western.
    as_western = _decode_western(content)
    if re.search(rb"[\x80-\xff]{3}", content) or "\ufffd" in as_western:
        sample = content[:_LEGACY_SAMPLE_LENGTH]
        guess = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if guess is not None:
            return content.decode(guess.encoding, errors="replace")
    return as_western


def _mend_stray_byte(stray: re.Match[str]) -> str:
    return _decode_western(stray[0].encode(errors="surrogateescape"))


def _decode_western(content: bytes) -> str:
    return content.decode("cp1252", errors="replace")


def check_version(version: object, source: PathLike, newest: int = FORMAT_VERSION) -> None:
    """Refuse a file in a format that this release does not know. Some kinds have a `newest`."""
    if version is None:
        raise InputError(
            f"{source} has no format version, so bonejax did not write it. Open it with xarray."
        )
    if isinstance(version, bool) or version not in range(1, newest + 1):  # True counts as 1
        raise InputError(
            f"{source} has format version {version!r}, and this bonejax reads version "
            f"{newest}. If a later release wrote it, upgrade bonejax."
        )


# Writing


def require_folder(folder: PathLike) -> Path:
    """Make a folder and prove that it can be written, before any work is spent on its content."""
    folder = as_path(folder)
    make_writable_folder(folder)
    return folder


def require_file(path: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Check that a file can be written, and that its extension is one of `suffixes`, if any."""
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffixes and suffix not in suffixes:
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
    if is_folder and suffix != ".zarr":  # a Zarr store is a folder
        message = f"Cannot write {path}: it is a folder. Give a file's name."
        raise file_error(message, errno.EISDIR, path)
    return path


def stamp() -> dict[str, int | str]:
    """The attributes that every stored result carries, for `check_version` and for its reader."""
    release = importlib.metadata.version("bonejax")
    return {"format_version": FORMAT_VERSION, "bonejax_version": release}


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` only once it is whole.

    The draft lies in the same folder, because a rename is atomic only within one file system. It
    may be made a file or a folder.
    """
    final = require_file(path).resolve()  # so that a link's target is replaced, and not the link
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
        # A failure to tidy up must not hide the error that led here.
        shutil.rmtree(draft, ignore_errors=True)
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Replace a file with some text, atomically."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
