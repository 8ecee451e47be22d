"""Machine code kept on disk between runs.

Whoever can write this folder can run code as the user. So an entry is read only from a folder and a
file that nobody else can write, and only if its checksum holds. Anything amiss is a miss, and the
entry is then written again. JAX keeps XLA's entries itself, and they are only checked here.
"""

import contextlib
import hashlib
import importlib
import os
import stat
import uuid
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"  # how a Zstandard frame starts (RFC 8878, section 3.1.1)
_OWNER_ONLY_FOLDER = 0o700
_OWNER_ONLY_FILE = 0o600

# The folder that was chosen, or None for no cache. The list is empty until a choice is made.
_choice: list[Path | None] = []


def choose(folder: Path | None) -> None:
    """Keep code in this folder, or nowhere. Until this is called, `$BONEJAX_CACHE` decides."""
    _choice[:] = [folder]


def private_folder(name: str) -> Path | None:
    """A folder in the cache, made if need be. None if there is no cache, or others can write it."""
    base = _choice[0] if _choice else os.environ.get("BONEJAX_CACHE")
    if not base:
        return None
    try:
        folder = Path(base).expanduser() / name
        folder.parent.mkdir(parents=True, exist_ok=True, mode=_OWNER_ONLY_FOLDER)
        folder.mkdir(exist_ok=True, mode=_OWNER_ONLY_FOLDER)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # the second is for a home folder that cannot be found
        return None


def _is_private(status: os.stat_result) -> bool:
    """Whether this user owns a file or a folder, and nobody else may write it."""
    if not hasattr(os, "geteuid"):  # Windows, where a user's cache folder is private already
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


# Kernels. An entry is a checksum, and then the object code.


def read(key: str) -> bytes | None:
    """The code that was stored under a key, if it is there and sound."""
    folder = private_folder("kernels")
    if folder is None:
        return None
    try:
        with (folder / key).open("rb") as file:
            # The open file is checked, and not its path, which could be swapped in between.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            code = file.read()
    except OSError:
        return None
    return code if checksum == _checksum(key, code) else None


def write(key: str, code: bytes) -> None:
    """Store code under a key, whole or not at all. A full disk costs only time."""
    folder = private_folder("kernels")
    if folder is None:
        return
    # A rename is atomic, so another process never reads half an entry.
    draft = folder / f"{uuid.uuid4().hex}.draft"
    try:
        with open(draft, "xb", opener=_open_privately) as file:
            file.write(_checksum(key, code) + code)
        draft.replace(folder / key)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags, _OWNER_ONLY_FILE)


def _checksum(key: str, code: bytes) -> bytes:
    """It covers the key, so that one entry cannot stand in for another."""
    return hashlib.sha256(key.encode() + code).digest()


# XLA's entries


def remove_damaged_xla_entries(folder: Path) -> None:
    """Delete the entries of JAX's compilation cache that do not decompress, so that they heal.

    JAX writes an entry in place and never replaces one. So an entry that a kill or a full disk cut
    short would be warned of, and compiled again, in every later run. To keep the start quick, a
    list remembers the sound entries, and each is read only when it is new or has changed.
    """
    record = folder / ".checked"
    sound_before: set[bytes] = set()
    with contextlib.suppress(OSError):
        sound_before = set(record.read_bytes().splitlines())
    sound = set()
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be doing the same
            status = entry.stat()
            stamp = os.fsencode(f"{entry.name} {status.st_size} {status.st_mtime_ns}")
            if stamp in sound_before or _decompresses(entry.read_bytes()):
                sound.add(stamp)
            else:
                entry.unlink()
    if sound != sound_before:
        with contextlib.suppress(OSError):
            record.write_bytes(b"\n".join(sound))


def _decompresses(entry: bytes) -> bool:
    """Whether one of XLA's entries is whole, as far as this environment can tell."""
    # JAX compresses with Zstandard if Python or a package has it, and otherwise with zlib.
    is_zstandard = entry.startswith(_ZSTANDARD_MAGIC)
    libraries = ("compression.zstd", "zstandard") if is_zstandard else ("zlib",)
    for library in libraries:
        try:
            importlib.import_module(library).decompress(entry)
        except ImportError:
            continue
        except Exception:  # each library has an error class of its own
            return False
        return True
    return True  # it belongs to another environment, which shares the folder
