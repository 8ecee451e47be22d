"""Measuring rounding, by nudging values too little to have an effect but enough to round anew."""

from typing import Any

import jax
import numpy as np

# Relative changes of every value, each of some thousand units in the last place. Rounding takes
# few distinct values, so it takes several repeats to be sure of seeing it.
_NUDGES = 1e-13 * np.sqrt([2, 3, 5, 7, 11, 13])
# The factors that nudge down, and those that nudge up. A value on its bound bars one direction.
NUDGE_FACTORS = ((1 - _NUDGES).tolist(), (1 + _NUDGES).tolist())


def nudged(tree: Any, factor: float) -> Any:
    """Every float64 value times one factor, which keeps their signs and their order."""

    def scaled(leaf: Any) -> Any:
        if type(leaf) is float:  # it stays weakly typed, as it was traced
            return factor * leaf
        is_float64 = hasattr(leaf, "dtype") and leaf.dtype == float
        return jax.device_put(factor * np.asarray(leaf)) if is_float64 else leaf

    return jax.tree.map(scaled, tree)


@np.errstate(invalid="ignore")  # a derivative may be infinite
def scatter(repeats: np.ndarray) -> np.ndarray:
    """How far apart repeats are, along the first axis. One that failed is NaN, and is left out."""
    spread = np.fmax.reduce(repeats) - np.fmin.reduce(repeats)
    return np.where(np.isfinite(spread), spread, 0)
