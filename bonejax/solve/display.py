"""How a result shows itself: as text at a prompt, and as a table in a notebook.

A repr must never raise, and a result is a pytree that JAX may rebuild around any leaves at all:
tracers, shapes, None or derivatives. So its numbers are shown only if they are plainly numbers.
"""

import html
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from bonejax.core.arrays import is_traced
from bonejax.core.scenario import Scenario
from bonejax.status import Status

# A longer table would push the heading off a small terminal. The others are listed by name.
_MOST_ROWS = 16
# The text of a scenario with many doses or changed parameters is cut to this many characters.
_LONGEST_SCENARIO = 300
# The table's first columns, the name and the unit, are text. The others are numbers.
_TEXT_COLUMNS = 2
_STATUS_NAMES = {int(status): status.name for status in Status}


class Summary(NamedTuple):
    """What is shown of a result.

    Attributes:
        heading: Its kind, its status and any span of days.
        notes: What was run, and why it failed.
        table: A header, and then a row for each observable.
    """

    heading: str
    notes: list[str]
    table: list[list[str]]

    def as_text(self) -> str:
        """The heading, the notes, and the table in aligned columns."""
        shown = self.table[: 1 + _MOST_ROWS]
        widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
        lines = [f"<{self.heading}>", *self.notes]
        for row in shown:
            cells = [
                cell.ljust(width) if position < _TEXT_COLUMNS else cell.rjust(width)
                for position, (cell, width) in enumerate(zip(row, widths, strict=True))
            ]
            lines.append("  ".join(cells).rstrip())
        if others := self.table[len(shown) :]:
            lines.append(f"and {len(others)} more: {', '.join(row[0] for row in others)}")
        return "\n".join(lines)

    def as_html(self) -> str:
        """The same for a notebook. The rows past the first few are there too, folded away."""
        header, *rows = self.table
        parts = [f"<p><strong>{html.escape(self.heading)}</strong></p>"]
        parts += [f"<p><code>{html.escape(note)}</code></p>" for note in self.notes]
        parts.append(_html_table(header, rows[:_MOST_ROWS]))
        if others := rows[_MOST_ROWS:]:
            folded = _html_table(header, others)
            parts.append(f"<details><summary>{len(others)} more</summary>{folded}</details>")
        # These classes keep Jupyter's MathJax from reading "$5 to $10" as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def html_row(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(html_row(row, "td") for row in rows)
    return f"<table><thead>{html_row(header, 'th')}</thead><tbody>{body}</tbody></table>"


def summarise(
    kind: str,
    scenario: Scenario | None,
    units: Mapping[str, str],
    values: object,
    status: object,
    times: object = None,
) -> Summary:
    """The summary of a result.

    Args:
        kind: Its class's name.
        scenario: What was solved, if that is known.
        units: Each observable's, by name.
        values: The observables' arrays, in the same order.
        status: That of the solve, or of each in a batch.
        times: A run's days.
    """
    codes = _known(status)
    days = _known(times)
    heading = f"{kind} {_describe_status(codes)}"
    if days is not None:
        heading += f": {_describe_days(days)}"

    notes = []
    if scenario is not None:
        text = repr(scenario)
        notes.append(text if len(text) <= _LONGEST_SCENARIO else f"{text[:_LONGEST_SCENARIO]}...")
    is_single = codes is not None and not codes.ndim
    if codes is not None and is_single and codes and codes.item() in _STATUS_NAMES:
        notes.append(f"Failed: {Status(codes.item()).message}.")

    columns = {"observable": list(units), "unit": list(units.values())}
    arrays = [array for array in map(_known, jax.tree.leaves(values)) if array is not None]
    if len(arrays) == len(units):
        for title, numbers in _statistics(arrays, days if is_single else None).items():
            columns[title] = [f"{number:.4g}" for number in numbers]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Summary(heading, notes, [list(columns), *rows])


def _known(leaf: object) -> np.ndarray | None:
    """A leaf's values, if it is an array of at least one real number that can be looked at."""
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic) or is_traced(leaf):
        return None
    array = np.asarray(leaf)
    return array if array.dtype.kind in "fiu" and array.size else None


def _describe_status(codes: np.ndarray | None) -> str:
    if codes is None:
        return "without values"
    distinct, counts = np.unique(codes, return_counts=True)
    names = [_STATUS_NAMES.get(code, f"status {code}") for code in distinct.tolist()]
    if not codes.ndim:
        return names[0]
    tally = ", ".join(f"{count:,} {name}" for count, name in zip(counts, names, strict=True))
    return f"batch of {' × '.join(map(str, codes.shape))} ({tally})"


def _describe_days(days: np.ndarray) -> str:
    first = days.min()
    last = days.max()
    if first == last:
        return f"day {first:g}"
    return f"{len(np.unique(days)):,} times from day {first:g} to {last:g}"


def _statistics(arrays: Sequence[np.ndarray], days: np.ndarray | None) -> dict[str, list[float]]:
    """The table's numbers, by their column's title. `days` are those of a single run."""
    if all(array.size == 1 for array in arrays):
        return {"value": [array.item() for array in arrays]}
    statistics = {}
    if days is not None and all(array.shape == days.shape for array in arrays):
        for index in (days.argmin(), days.argmax()):
            statistics[f"day {days.flat[index]:g}"] = [array.flat[index] for array in arrays]
    # These pass over the NaN of a failed run in a batch, and unlike `nanmin` never warn.
    statistics["min"] = [np.fmin.reduce(array, axis=None) for array in arrays]
    statistics["max"] = [np.fmax.reduce(array, axis=None) for array in arrays]
    return statistics
