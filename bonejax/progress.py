"""A progress bar on standard error, for work that turns out to be long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress as rich_progress
from rich.console import Console

# Without a terminal there is no bar to redraw, so a line is printed at this interval instead.
_LINE_SECONDS = 10.0


@contextlib.contextmanager
def progress_bar(
    title: str, total: int, unit: str, show: bool | None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done. `show=None` shows it only to a person."""
    console, start, before = Console(stderr=True), time.monotonic(), done
    watched, printed = console.is_terminal or console.is_jupyter, start
    columns = ("{task.description}", rich_progress.BarColumn(20), "{task.fields[text]}")
    hidden = show is False or not console.is_terminal
    bar = rich_progress.Progress(*columns, console=console, transient=True, disable=hidden)
    task = bar.add_task(title, total=total, completed=done, text="compiling")

    def advance(amount: int) -> None:
        nonlocal done, printed
        done, now = done + amount, time.monotonic()
        rate = (done - before) / max(now - start, 1e-9)
        left = round((total - done) / max(rate, 1e-9))
        text = (
            f"{done:,} of {total:,} {unit}, {rate:,.{0 if rate > 10 else 1}f} a second, "
            f"{left // 60}:{left % 60:02} left"
        )
        bar.update(task, completed=done, text=text)
        due = now - printed > _LINE_SECONDS or (show and done == total)
        if hidden and due and (show or (show is None and watched)):
            print(f"{title}: {text}", file=sys.stderr, flush=True)
            printed = now

    with contextlib.nullcontext() if hidden else bar:
        yield advance
