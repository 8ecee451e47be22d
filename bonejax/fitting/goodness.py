"""How well a fit matches its data: residuals, information criteria and missed targets."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bonejax.fitting.objective import Point, deviations, noise_floor
from bonejax.fitting.problem import Problem

# A chi-square is far too large if chance would all but never give it, and it is also this many
# times what is expected. Among many rows, the first alone would fault sigmas that are nearly right.
_RARELY, _TIMES_EXPECTED = 1e-5, 2


class Excess(NamedTuple):
    """Measurements that lie much further from the fit than their sigmas allow."""

    what: str
    chi_square: float
    degrees: float


def residuals(problem: Problem, best: Point) -> pd.DataFrame:
    """The problem's rows, each with its sigma, its prediction and its residual."""
    table = problem.table
    predicted, sigma = best.predicted[: len(table)], best.sigma[: len(table)]
    miss = deviations(predicted, *(table[name].to_numpy() for name in ("low", "high", "log")))
    shown = table[["condition", "observable", "time", "value"]]
    # Taken from zero, so that an exact match is not shown as -0.
    return shown.assign(sigma=sigma, predicted=predicted, residual=0 - miss / sigma)


def deviance(problem: Problem, rows: pd.DataFrame) -> float:
    """-2 log-likelihood, from those residuals."""
    valued = rows.assign(log=problem.table["log"]).dropna(subset="value")
    widths = valued["sigma"] * np.where(valued["log"], valued["value"], 1)
    return float(np.sum(rows["residual"] ** 2) + np.sum(np.log(2 * np.pi * widths**2)))


def excess(problem: Problem, rows: pd.DataFrame, leverage: np.ndarray) -> Excess | None:
    """The chi-square test of the measurements with given sigmas: all, then each observable's.

    Targets are left out, since their sigmas are weights, and `missed` reports on them.
    """
    table = problem.table
    parts = rows.assign(square=rows["residual"] ** 2, spare=1 - leverage[: len(table)])
    given = parts[table["sigma"].notna() & (table["target"] < 0)]
    for what, some in [("the measurements", given), *given.groupby("observable", sort=False)]:
        chi_square = some["square"].sum()
        degrees = max(some["spare"].sum(), 1)
        if chi_square > max(special.chdtri(degrees, _RARELY), _TIMES_EXPECTED * degrees):
            return Excess(str(what), chi_square, degrees)
    return None


def is_noisy(problem: Problem, rows: pd.DataFrame) -> bool:
    """Whether some measured observable is missed by over a thousandth of its size."""
    squares = ((rows["residual"] * rows["sigma"]) ** 2)[problem.table["target"] < 0]
    variances = squares.groupby(rows["observable"]).mean()
    return bool((variances > 1e6 * noise_floor(problem.table)[variances.index]).any())


def missed(problem: Problem, rows: pd.DataFrame) -> tuple[str, ...]:
    """The names of the targets whose residuals are too large."""
    table = problem.table
    allowed: Any = 2.0
    if table["target"].min() >= 0 and problem.count <= len(problem.free):
        share = np.abs(table["value"] / table["sigma"]).to_numpy()
        allowed = 1e-3 * np.where((share > 0) & (share < 1), share, 1)
    rows = rows[(table["target"] >= 0) & (np.abs(rows["residual"]) > allowed)]
    pairs = zip(rows["condition"], rows["observable"], strict=True)
    return tuple(dict.fromkeys(f"{c}:{name}" if c else name for c, name in pairs))
