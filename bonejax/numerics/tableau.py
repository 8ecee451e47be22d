"""Kvaerno5's coefficients, and a fourth-order interpolant derived from them."""

from collections.abc import Iterable

import diffrax
import numpy as np

Weights = Iterable[float]

_TABLEAU = diffrax.Kvaerno5.tableau
assert _TABLEAU.a_diagonal is not None
assert _TABLEAU.a_predictor is not None

ORDER = 5
GAMMA = float(_TABLEAU.a_diagonal[1])
NODES = [float(c) for c in _TABLEAU.c]
LOWER = _TABLEAU.a_lower
PREDICTORS = _TABLEAU.a_predictor
ERROR = _TABLEAU.b_error
# The first slope counts this many times more in a step than in its error estimate. So the
# estimate understates by as much the error from a kink that comes before the first stage.
KINK_BLINDNESS = float(abs(_TABLEAU.b_sol[0] / ERROR[0]))
# The same for a loop over the stages, with each row's weights at its end.
PADDED = (
    np.array(NODES),
    *(np.array([np.pad(r, (6 - len(r), 0)) for r in w]) for w in (LOWER, PREDICTORS)),
)

_A = np.diag(_TABLEAU.a_diagonal)
_A[1:] += np.array([np.pad(row, (0, 7 - len(row))) for row in LOWER])
_C = _A.sum(axis=1)
# Weights on the seven slopes have order four if they meet these five conditions. The sixth row
# leaves out the sixth slope, which nearly repeats the last. That leaves one more to choose.
_CONDITIONS = np.array([_C**0, _C, _C**2, _C**3, _A @ _C**2, np.eye(7)[5]])


def _interpolant() -> np.ndarray:
    """Weights of the slopes in p0, p1 and p2, as `kvaerno.interpolate` uses them.

    The last condition is that a very stiff state follows a quartic exactly.
    """
    quartic = np.append(0, np.linalg.solve(_A[1:, 1:], _C[1:] ** 4))
    # Each condition asks for a multiple of one power of the step's fraction s.
    powers = [(1, 1), (2, 1 / 2), (3, 1 / 3), (4, 1 / 4), (4, 1 / 12), (1, 0), (4, 1)]
    # s^n = s - s (1 - s) (1 + s + ... + s^(n-2))
    wanted = np.array([[-size * (j < n - 1) for j in range(3)] for n, size in powers])
    weights = np.linalg.solve(np.vstack([_CONDITIONS, quartic]), wanted).T
    return np.where(np.abs(weights) < 1e-12, 0, weights)


INTERPOLANT = _interpolant()
