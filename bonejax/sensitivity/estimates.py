"""What every estimate from samples needs: its interval, and a test that anything varies."""

import warnings

import numpy as np
from scipy.special import ndtri

# An output that varies by less than these, absolutely or relatively, varies only by rounding.
_ROUNDING, _RELATIVE_ROUNDING = 1e-13, 1e-10


def is_constant(values: np.ndarray) -> np.ndarray:
    """Which entries of an output do not vary over its first axis. Warns if none does."""
    constant = values.std(axis=0) <= _ROUNDING + _RELATIVE_ROUNDING * np.abs(values.mean(axis=0))
    if np.all(constant):
        warnings.warn(
            "The output is constant over these ranges, so no parameter matters to it. Health "
            "stays balanced as parameters change, unless you pass rebalance=False.",
            RuntimeWarning,
            stacklevel=3,
        )
    return constant


def half_width(terms: np.ndarray, level: float) -> np.ndarray:
    """Half the confidence interval of a mean over the first axis."""
    return ndtri((1 + level) / 2) * terms.std(axis=0, ddof=1) / np.sqrt(len(terms))
