"""How well a fit matches its data: residuals, information criteria and missed targets."""

from typing import Any

import numpy as np
import pandas as pd

from bonejax.fitting.objective import Point, deviations
from bonejax.fitting.problem import Problem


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
