"""A statement about the model, set against what was computed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Claim(NamedTuple):
    """What is claimed, the value computed, and whether that bears the claim out."""

    claim: str
    value: str
    holds: bool


def listed(values: ArrayLike, spec: str, unit: str = "") -> str:
    """Some numbers in one format, and their unit."""
    text = ", ".join(format(value, spec) for value in np.atleast_1d(values))
    return f"{text}{unit}" if text else "none"


def quoted(claim: str, values: ArrayLike, expected: ArrayLike, decimals: int, unit: str) -> Claim:
    """The claim that values round to those quoted, which replace the `{}` in its text."""
    values, expected = np.atleast_1d(values), np.atleast_1d(expected)
    holds = values.shape == expected.shape and (abs(values - expected) <= 0.5 / 10**decimals).all()
    return Claim(
        claim.format(listed(expected, f".{decimals}f", unit)),
        listed(values, f".{decimals + 1}f", unit),
        bool(holds),
    )
