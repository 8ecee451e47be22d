"""Bins of time, each with enough measurements to have percentiles.

Samples cluster around a study's visits, and a bin should hold one visit. Bins of equal counts would
cut through them. So by default the times are cut at their widest gaps, for as long as each side
keeps enough rows.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from bonejax.core.arrays import numbers
from bonejax.errors import InputError, require_int

# A number of bins, their edges in days, or None to choose them.
Bins: TypeAlias = int | Sequence[float] | np.ndarray | None

# With fewer rows than this, a bin's outer percentiles say little.
_LEAST_ROWS = 10
# Cutting the times into more bins than this makes a ragged picture.
_MOST_BINS = 20
# So few distinct times are a study's planned visits, however few rows each has.
_FEW_TIMES = 12
# So are up to this many, if each has enough rows. More are the days on which subjects turned up.
_MOST_VISITS = 40
# A gap is clear if it is this many times as wide as the widest that chance would leave.
_CLEAR_GAP = 3


def parse_bins(given: Bins) -> Bins:
    """Check `bins` as the user gave it. Edges become an array."""
    if given is None:
        return None
    if np.ndim(given) == 0:
        return require_int("bins", given, 1)
    edges = numbers("bins", given)
    if edges.ndim > 1 or len(edges) < 2 or not np.all(edges[1:] > edges[:-1]):
        raise InputError(
            f"bins = {given!r:.60} is not allowed. Give a number of bins, or two or more edges in "
            "ascending order."
        )
    return edges


def bin_times(times: np.ndarray, bins: Bins) -> np.ndarray:
    """The bin of each time, counted from 0 in order. No bin is empty."""
    if bins is None:
        labels = np.searchsorted(_automatic_starts(np.sort(times)), times, side="right")
    elif isinstance(bins, int):
        # Equal times share the rank of the first of them, and so share a bin.
        ranks = np.searchsorted(np.sort(times), times)
        labels = ranks * min(bins, len(times)) // len(times)
    else:
        # As in a histogram, the last bin includes its end. Times beyond the edges form bins too.
        labels = np.searchsorted(bins, times, side="right") - (times == bins[-1])
    return np.unique(labels, return_inverse=True)[1]


def _automatic_starts(times: np.ndarray) -> np.ndarray:
    """The first time of each bin, for times that are in order."""
    distinct, counts = np.unique(times, return_counts=True)
    if len(distinct) <= (_MOST_VISITS if counts.min() >= _LEAST_ROWS else _FEW_TIMES):
        return distinct

    least_rows = max(_LEAST_ROWS, len(times) // _MOST_BINS)
    gap_before = np.diff(times, prepend=-np.inf, append=np.inf)
    starts = []
    pending = [(0, len(times))]
    while pending:
        start, stop = pending.pop()
        cuts = np.arange(start + least_rows, stop - least_rows + 1)
        cuts = cuts[gap_before[cuts] > 0]
        cut = int(cuts[np.argmax(gap_before[cuts])]) if cuts.size else None
        if cut is None or _is_one_visit(times[start:stop], gap_before[[start, cut, stop]]):
            starts.append(times[start])
        else:
            pending += [(start, cut), (cut, stop)]
    return np.sort(starts)


def _is_one_visit(times: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether some times stand apart from all others, and have no clear gap among themselves.

    `gaps` are the one before them, the widest at which they could be cut, and the one after them.
    """
    before, within, after = gaps
    span = times[-1] - times[0]
    # The widest gap between n random times is about log(n) / n of their span.
    is_chance = within < _CLEAR_GAP * span * np.log(len(times)) / len(times)
    return is_chance and span < min(before, after) < np.inf
