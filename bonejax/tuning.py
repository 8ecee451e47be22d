"""Process-wide settings that pay, which importing bonejax does not make."""

import os
import sys
import tempfile
from pathlib import Path

import jax

_LOOP_OPTION = "--xla_backend_extra_options"


def tune(cache: str | os.PathLike[str] | bool = True) -> None:
    """Keep compiled code between runs, and on JAX 0.10 compile a single solve to one kernel.

    Call it straight after the import, before JAX computes anything. The command line does. It
    leaves alone any of these settings that you have made yourself.

    Args:
        cache: A folder for compiled code, or `False` for none. By default it is
            `$BONEJAX_CACHE`, or `bonejax` in your cache folder. Deleting it is always safe.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if _LOOP_OPTION not in flags and jax.__version_info__ < (0, 11):
        threshold = "xla_cpu_small_while_loop_byte_threshold=1000000000"
        os.environ["XLA_FLAGS"] = f"{flags} {_LOOP_OPTION}={threshold}".strip()
    if cache is False or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = _cache_folder() if cache is True else Path(cache).expanduser()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        if cache is True:
            return  # a read-only home costs time, but is no reason to stop
        raise
    jax.config.update("jax_compilation_cache_dir", str(folder))
    shortest = "jax_persistent_cache_min_compile_time_secs"
    if shortest.upper() not in os.environ and jax.config.values[shortest] == 1:
        jax.config.update(shortest, 0.0)


def _cache_folder() -> Path:
    if chosen := os.environ.get("BONEJAX_CACHE"):
        return Path(chosen).expanduser()
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "bonejax"
