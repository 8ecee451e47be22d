"""The `bonejax` command. It sits outside the package, so that `--help` need not load JAX.

This file runs a command, and turns its errors into a message and an exit status. A command is a
function, from whose signature and docstring Cyclopts makes the flags and the help.

- `basics`: `reproduce`, `parameters`, `steady` and `export`.
- `courses`: `simulate` and `predict`.
- `studies`: `sweep` and `sensitivity`.
- `fitting`: `fit`.
- `common`: the flags, exit statuses and messages that they share.
- `tables`: the flags that say how to read measurements and doses.

Those files are imported for `--help`, so only within their functions do they import `bonejax`, or
these, which load it:

- `parsing`: from the text of flags to numbers, ranges, outputs and targets.
- `scenarios`: from names and flags to scenarios.
- `subjects`: from those and a saved fit to what is predicted.
- `reporting`: from results to tables, files and figures.
"""

import contextlib
import errno
import gc
import importlib.metadata
import inspect
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence

import cyclopts

from bonejax_cli.basics import export, parameters, reproduce, steady
from bonejax_cli.common import EXIT_BAD_INPUT, EXIT_INTERRUPTED, EXIT_OK, PRESET_NAMES, say
from bonejax_cli.courses import predict, simulate
from bonejax_cli.fitting import fit
from bonejax_cli.studies import sensitivity, sweep

# A command returns its exit status, or None for success.
Command = Callable[..., int | None]

_COMMANDS: list[Command] = [
    reproduce,
    parameters,
    simulate,
    steady,
    sweep,
    fit,
    predict,
    sensitivity,
    export,
]
# The disk is full, the user's quota is used up, or the file has reached the system's limit.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Importing and tracing make millions of objects that all stay, so collecting garbage as often as
# Python does by default is wasted. The first is the number of new objects between collections.
_GC_THRESHOLDS = (100_000, 50, 100)

app = cyclopts.App(
    name="bonejax",
    help=f"Simulate bone remodelling. SCENARIO is a TOML file, or {PRESET_NAMES}.",
    help_format="plaintext",  # as Markdown, the text between < and > would vanish
    version=lambda: importlib.metadata.version("bonejax"),
    default_parameter=cyclopts.Parameter(negative=()),  # no --no-FLAG unless a flag asks for it
    result_action="return_value",
)
for _command in _COMMANDS:
    app.command(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, 130 if interrupted."""
    _choose_encoding()
    try:
        command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
        if command in _COMMANDS:
            return _run(command, bound)
        command(*bound.args, **bound.kwargs)  # Cyclopts's own --help or --version
        return EXIT_OK
    except cyclopts.CycloptsError as error:
        return _refuse(f"{error} See bonejax --help.")
    except KeyboardInterrupt:
        say("Interrupted.")
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        _discard_output()  # the reader has gone, as `head` does
        return EXIT_OK
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        _discard_output()
        return _refuse(f"Cannot write the output: {error.strerror}. Make room, and run it again.")


def _run(command: Command, bound: inspect.BoundArguments) -> int:
    """Load bonejax and run one of our commands, with its errors and warnings as plain lines."""
    os.environ["MPLBACKEND"] = "Agg"  # figures only ever go to files
    gc.set_threshold(*_GC_THRESHOLDS)
    import bonejax as bj

    bj.tune()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = command(*bound.args, **bound.kwargs)
        sys.stdout.flush()  # so that a full disk is met here, and not as Python exits
    except (bj.InputError, bj.SolveError) as error:
        return _refuse(str(error))
    return EXIT_OK if status is None else status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}")


def _refuse(message: str) -> int:
    say(f"Error: {message}")
    return EXIT_BAD_INPUT


def _choose_encoding() -> None:
    """Write UTF-8 to a file or a pipe, and to a terminal as much as it can show.

    Python would write a file in the system's code page, which on Windows is not the UTF-8 that an
    SBML file declares, and may have no Greek.
    """
    for stream, errors in ((sys.stdout, "replace"), (sys.stderr, "backslashreplace")):
        if isinstance(stream, io.TextIOWrapper):
            is_redirected = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_redirected else None, errors=errors)


def _discard_output() -> None:
    """Send what is left of the output nowhere, or Python would fail to write it again at exit."""
    with contextlib.suppress(io.UnsupportedOperation):  # a caller's stream may be no file
        descriptor = sys.stdout.fileno()
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
