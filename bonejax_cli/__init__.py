"""The `bonejax` command. It sits outside the package, so that `--help` need not load JAX."""

import contextlib
import errno
import gc
import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import cyclopts

from bonejax_cli import basics, fit, sensitivity, sweep

app = cyclopts.App(
    name="bonejax",
    help="Simulate bone remodelling. SCENARIO is a TOML file, or one of healthy, prostate-cancer "
    "and continuous-pth.",
    help_format="plaintext",  # as Markdown, the text between < and > would vanish
    version=lambda: importlib.metadata.version("bonejax"),
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)
for command in (
    basics.reproduce,
    basics.parameters,
    basics.simulate,
    basics.steady,
    sweep.sweep,
    fit.fit,
    sensitivity.sensitivity,
    basics.export,
):
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, 130 if interrupted."""
    _choose_encoding()
    try:
        command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
        if not command.__module__.startswith(__name__):  # --help or --version
            command(*bound.args, **bound.kwargs)
            return 0
        return _run(command, bound)
    except cyclopts.CycloptsError as error:
        return _refuse(f"{error} See bonejax --help.")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        _discard_output()  # the reader has gone, as `head` does
        return 0
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        _discard_output()
        return _refuse(f"Cannot write the output: {error.strerror}. Make room, and run it again.")


def _choose_encoding() -> None:
    """Write UTF-8 to a file or a pipe, and to a terminal as much as it can show.

    Python would write a file in the system's code page, which on Windows is not the UTF-8 that an
    SBML file declares, and may have no Greek.
    """
    for stream, errors in ((sys.stdout, "replace"), (sys.stderr, "backslashreplace")):
        if isinstance(stream, io.TextIOWrapper):
            is_content = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_content else None, errors=errors)


def _discard_output() -> None:
    """Python would try to write what is left of it at exit, and complain again."""
    with contextlib.suppress(io.UnsupportedOperation):  # a caller's stream may be no file
        descriptor = sys.stdout.fileno()
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _run(command: Any, bound: Any) -> int:
    os.environ["MPLBACKEND"] = "Agg"  # figures only ever go to files
    # Importing and tracing make millions of objects that all stay, so collecting often is wasted.
    gc.set_threshold(100_000, 50, 100)
    import bonejax as bj

    bj.tune()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            status = command(*bound.args, **bound.kwargs)
        sys.stdout.flush()
    except (bj.InputError, bj.SolveError) as error:
        return _refuse(str(error))
    return status or 0


def _refuse(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 2
