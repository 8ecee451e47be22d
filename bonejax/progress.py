"""Progress on standard error: a bar on a terminal, and elsewhere a line of text now and then."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress

# Without a terminal there is no bar to redraw. A line is printed this often instead, which leaves
# short work silent and keeps the log of long work small.
_SECONDS_BETWEEN_LINES = 10.0
# In characters. A wider bar would crowd out the text beside it.
_BAR_WIDTH = 20
# The least divisor, since no time may have passed on a coarse clock, and nothing may be done yet.
_TINY = 1e-9


@contextlib.contextmanager
def progress_bar(
    title: str, total: int, items: str, show: bool | None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Show the progress of some work. It gives a function to call with each amount that is done.

    Args:
        title: What the work is, such as "Sweeping".
        total: How many items there are.
        items: What they are called, such as "points".
        show: Whether to show anything. None shows it only on a terminal or in a notebook.
        done: How many were done beforehand, as in a resumed sweep. The rate leaves them out.
    """
    console = Console(stderr=True)
    is_shown = (console.is_terminal or console.is_jupyter) if show is None else show
    draws_bar = console.is_terminal and show is not False
    prints_lines = is_shown and not draws_bar

    columns = ("{task.description}", BarColumn(_BAR_WIDTH), "{task.fields[text]}")
    bar = Progress(*columns, console=console, transient=True, disable=not draws_bar)
    # Nothing can be done before JAX has compiled the work.
    task = bar.add_task(title, total=total, completed=done, text="compiling")

    done_beforehand = done
    started_at = time.monotonic()
    printed_at = started_at

    def advance(amount: int) -> None:
        nonlocal done, printed_at
        done += amount
        now = time.monotonic()
        rate = (done - done_beforehand) / max(now - started_at, _TINY)
        text = _describe(done, total, items, rate)
        bar.update(task, completed=done, text=text)

        # Whoever asked for progress gets a last line, however short the work was.
        is_due = now - printed_at > _SECONDS_BETWEEN_LINES or (show and done == total)
        if prints_lines and is_due:
            print(f"{title}: {text}", file=sys.stderr, flush=True)
            printed_at = now

    with bar if draws_bar else contextlib.nullcontext():
        yield advance


def _describe(done: int, total: int, items: str, rate: float) -> str:
    """Such as "1,200 of 4,000 points, 35 a second, 1:20 left"."""
    minutes, seconds = divmod(round((total - done) / max(rate, _TINY)), 60)
    decimals = 0 if rate > 10 else 1
    return (
        f"{done:,} of {total:,} {items}, {rate:,.{decimals}f} a second, {minutes}:{seconds:02} left"
    )
