"""Process-wide settings that pay, which importing bonejax does not make."""

import os
from pathlib import Path

import jax
import platformdirs

from bonejax.errors import make_writable_folder
from bonejax.numerics.kernel import cache as kernel_cache

# By default JAX keeps only what took this many seconds to compile. Ours are many and quicker.
_JAX_SHORTEST_CACHED = 1


def tune(cache: str | os.PathLike[str] | bool = True) -> None:
    """Keep compiled code between runs: bonejax's kernels, and what XLA compiles around them.

    Call it straight after the import, before JAX computes anything. The command line does. It
    leaves alone any of JAX's settings that you have made yourself.

    Args:
        cache: A folder for compiled code, or `False` for none. By default it is
            `$BONEJAX_CACHE`, or `bonejax` in your cache folder. Deleting it is always safe.
    """
    kernel_cache.choose(None)
    if cache is False:
        return
    try:
        folder = _cache_folder() if cache is True else Path(cache).expanduser()
        make_writable_folder(folder, mode=0o700)
    except (OSError, RuntimeError):
        if cache is True:
            return  # a read-only home costs time, but is no reason to stop
        raise
    kernel_cache.choose(folder)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    # XLA's entries are machine code too, so they also go where only the user can write.
    if private := kernel_cache.private_folder("xla"):
        kernel_cache.remove_damaged_xla_entries(private)
        jax.config.update("jax_compilation_cache_dir", str(private))
        shortest = "jax_persistent_cache_min_compile_time_secs"
        is_default = jax.config.values[shortest] == _JAX_SHORTEST_CACHED
        if is_default and shortest.upper() not in os.environ:
            jax.config.update(shortest, 0.0)


def _cache_folder() -> Path:
    if chosen := os.environ.get("BONEJAX_CACHE"):
        return Path(chosen).expanduser()
    return platformdirs.user_cache_path("bonejax", appauthor=False, opinion=False)
