"""What every estimate from samples needs: its interval, and a warning if nothing varies."""

import warnings

import numpy as np
from scipy.special import ndtri


def warn_if_constant(constant: np.ndarray) -> None:
    """Warn the caller of a verb if no entry of the output varies."""
    if np.all(constant):
        warnings.warn(
            "The output is constant over these ranges, but for the solver's error and rounding, "
            "so no parameter matters to it. A smaller rtol shows smaller effects. Health stays "
            "balanced as parameters change, unless you pass rebalance=False.",
            RuntimeWarning,
            stacklevel=3,
        )


def half_width(terms: np.ndarray, level: float) -> np.ndarray:
    """Half the confidence interval of a mean over the first axis."""
    return ndtri((1 + level) / 2) * terms.std(axis=0, ddof=1) / np.sqrt(len(terms))
