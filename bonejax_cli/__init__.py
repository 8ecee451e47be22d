"""The `bonejax` command. It sits outside the package, so that `--help` need not load JAX."""

import gc
import importlib.metadata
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
        # The reader has gone, as `head` does. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _run(command: Any, bound: Any) -> int:
    os.environ["MPLBACKEND"] = "Agg"  # figures only ever go to files
    # Importing and tracing make millions of objects that all stay, so collecting often is wasted.
    gc.set_threshold(100_000, 50, 100)
    import bonejax as bj

    bj.tune()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a legacy console has no Greek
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
