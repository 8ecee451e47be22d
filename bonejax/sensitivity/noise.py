"""Which of the effects in a global method's sample are only numerical error.

An index is a ratio to the output's variance, so it makes any variation look large. Left alone, a
parameter that only changes the solver's steps could get a total index near 1.

`sweeps/numerical_error.py` measures an error by computing a number again. Doing that for a whole
sample would multiply its cost, so only a few probes are repeated: the largest effects of each
parameter. If those are noise, then so are the smaller ones.

An entry is one number of the output, such as one observable on one day. Each is judged by itself.
The `values` of a sample have these axes:

1. Its points.
2. The output itself, and then its derivative in each parameter if the method takes them.
3. The output's own, which index its entries.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bonejax.sweeps.numerical_error import (
    LOOSER,
    TIGHTER,
    estimate_error,
    is_noise,
    least_jump,
    scatter,
)

# A change of this share of a number is in its last three bits, and needs no probe to be rounding.
_LAST_BITS = 8 * np.finfo(float).eps
# How many effects of each group are computed again. More would be surer, and each costs six solves.
_PROBES_PER_GROUP = 8
# A probe is nudged by moving it these shares of the way to the centre of the unit box. Unlike a
# factor on its values, that cannot take it out of its ranges.
_NUDGES = (1e-7, 3.7e-7)
_CENTRE = 0.5
# How far the noise in a whole sample may exceed the errors that its probes happen to show.
_UNPROBED_MARGIN = 10.0

# Gives the `values` at some coordinates in the unit box, for a factor on the solver's tolerances.
Resample = Callable[[np.ndarray, float], np.ndarray]


class Effects(NamedTuple):
    """A group of effects in a sample, such as all those of one parameter. It holds their places.

    Attributes:
        rows: The points that each effect is read from. Its shape is `(effects, 2)` for differences
            between two points, and `(effects, 1)` for derivatives.
        parameter: For derivatives, the position of the parameter that they are taken in.
    """

    rows: np.ndarray
    parameter: int | None = None

    @classmethod
    def between(cls, before: np.ndarray, after: np.ndarray) -> "Effects":
        """The changes in the output from some points to others."""
        return cls(np.column_stack([before, after]))

    @classmethod
    def among(cls, rows: np.ndarray) -> "Effects":
        """The output's whole variation over some points, as the changes from each to the next."""
        return cls.between(rows[:-1], rows[1:])

    @classmethod
    def derivatives(cls, rows: np.ndarray, parameter: int) -> "Effects":
        """The derivatives in one parameter at some points."""
        return cls(rows[:, None], parameter)

    def select(self, positions: np.ndarray) -> "Effects":
        """Some of the effects."""
        return self._replace(rows=self.rows[positions])

    def read(self, values: np.ndarray) -> np.ndarray:
        """Each effect on each entry of the output."""
        if self.parameter is not None:
            return values[self.rows[:, 0], 1 + self.parameter]
        return values[self.rows[:, 1], 0] - values[self.rows[:, 0], 0]

    def output_size(self, values: np.ndarray) -> np.ndarray:
        """The size of the output where each effect starts."""
        return np.abs(values[self.rows[:, 0], 0])


class Sample(NamedTuple):
    """A sample of an output, and the means to compute more of it.

    Attributes:
        coordinates: Its points in the unit box, a row each.
        values: What was found there.
    """

    coordinates: np.ndarray
    values: np.ndarray
    resample: Resample


def find_noise(sample: Sample, groups: Sequence[Effects]) -> np.ndarray:
    """For each group of effects and each entry of the output, whether all are numerical error."""
    sizes = [np.abs(group.read(sample.values)) for group in groups]
    is_in_last_bits = [
        np.all(size <= _LAST_BITS * group.output_size(sample.values), axis=0)
        for group, size in zip(groups, sizes, strict=True)
    ]

    probes = [group.select(_most_telling(size)) for group, size in zip(groups, sizes, strict=True)]
    is_explained, largest_error, largest_scatter = _probe(sample, probes)

    # The entries share those probes, which may all have missed a rare effect on one of them, or a
    # rare spike in its error. So each verdict is checked against the size of the entry's largest
    # effect. Where the two disagree, that effect is probed itself, and decides.
    largest_effect = np.array([size.max(axis=0) for size in sizes])
    is_small = largest_effect <= _UNPROBED_MARGIN * largest_error
    is_in_doubt = is_explained != is_small
    doubted = [index for index in range(len(groups)) if is_in_doubt[index].any()]
    if doubted:
        probes = [_largest(groups[index], sizes[index], is_in_doubt[index]) for index in doubted]
        second_verdict = _probe(sample, probes, largest_scatter).is_explained
        is_explained[doubted] = np.where(
            is_in_doubt[doubted], second_verdict, is_explained[doubted]
        )

    return is_explained | np.array(is_in_last_bits)


def _most_telling(sizes: np.ndarray) -> np.ndarray:
    """The positions of the few effects that are the largest share of all those on some entry.

    Shares, unlike sizes, can be compared between entries that have different units.
    """
    by_entry = sizes.reshape(len(sizes), -1)
    totals = by_entry.sum(axis=0)
    shares = by_entry / np.where(totals > 0, totals, 1)
    largest_first = np.argsort(-shares.max(axis=1), kind="stable")
    return largest_first[:_PROBES_PER_GROUP]


def _largest(group: Effects, sizes: np.ndarray, is_wanted: np.ndarray) -> Effects:
    """A group's largest effect on each of the entries that are wanted."""
    largest_of_entry = sizes.argmax(axis=0)
    return group.select(np.unique(largest_of_entry[is_wanted]))


class _Probed(NamedTuple):
    """What computing some effects again has shown.

    Attributes:
        is_explained: For each group and each entry, whether error accounts for the effects.
        largest_error: For each entry, in any of the effects.
        largest_scatter: For each entry, of the output or any derivative among nudged repeats.
    """

    is_explained: np.ndarray
    largest_error: np.ndarray
    largest_scatter: np.ndarray


def _probe(
    sample: Sample, probes: Sequence[Effects], known_scatter: np.ndarray | float = 0.0
) -> _Probed:
    """Compute some groups of effects again. `known_scatter` is that of any earlier probes."""
    rows = np.unique(np.concatenate([probe.rows.ravel() for probe in probes]))
    original = sample.values[rows]
    at_other_tolerances = _at_other_tolerances(sample.resample, sample.coordinates[rows])
    at_nudges = _at_nudges(sample.resample, sample.coordinates[rows])
    largest_scatter = np.maximum(scatter(np.stack(at_nudges)).max(axis=(0, 1)), known_scatter)

    errors = []
    is_explained = []
    for probe in probes:
        # The arrays above hold only the probed rows, so the probe is renumbered to match.
        renumbered = probe._replace(rows=np.searchsorted(rows, probe.rows))
        effects = renumbered.read(original)
        error = estimate_error(
            effects,
            renumbered.read(at_other_tolerances),
            np.stack([renumbered.read(repeat) for repeat in at_nudges]),
            least_jump(renumbered.output_size(original), largest_scatter),
        )
        errors.append(error)
        # The sums are compared, since by chance any one effect may come out much the same again.
        is_explained.append(is_noise(np.abs(effects).sum(axis=0), error.sum(axis=0)))
    return _Probed(np.array(is_explained), np.concatenate(errors).max(axis=0), largest_scatter)


def _at_other_tolerances(resample: Resample, coordinates: np.ndarray) -> np.ndarray:
    """The values at tighter tolerances, or at looser ones wherever that solve fails."""
    tighter = resample(coordinates, TIGHTER)
    has_failed = np.isnan(tighter)
    if not has_failed.any():
        return tighter
    return np.where(has_failed, resample(coordinates, LOOSER), tighter)


def _at_nudges(resample: Resample, coordinates: np.ndarray) -> list[np.ndarray]:
    """The values after each nudge. One sweep computes them all."""
    moved = np.vstack([coordinates + nudge * (_CENTRE - coordinates) for nudge in _NUDGES])
    return np.split(resample(moved, 1.0), len(_NUDGES))
