"""A problem's data as the arrays that the likelihood reads: the table's rows, then the priors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.fitting.data import censoring, has_noise_model, is_least_squares
from bonejax.fitting.problem import Problem

# Noise is never estimated below this fraction of the data, which is about the solver's error.
# Without a floor, the likelihood of a perfect match would be infinite.
_LEAST_RELATIVE_SIGMA = 1e-6
# This keeps the floor above zero where the data are all zero.
_LEAST_VARIANCE = 1e-200


class Rows(NamedTuple):
    """What the predictions are compared with.

    A fit by least squares has None for the last three, so that it pays nothing for them.

    Attributes:
        low: The least prediction that costs nothing, or a censored row's limit. It may have a first
            axis, to give each point its own data.
        high: The greatest, likewise.
        log: Whether the noise is that of the logarithm.
        sigma: The given sigma, or NaN where it is estimated.
        membership: For each row and each observable, whether the row is of that observable.
        variance_floor: For each observable, the least variance to estimate.
        censored: 1 below a limit, -1 above one, and otherwise 0. It has the shape of `low`.
        is_proportional: For each observable, whether its estimated noise is proportional.
        is_combined: Likewise for combined noise. It is None if no observable has that.
    """

    low: np.ndarray
    high: np.ndarray
    log: np.ndarray
    sigma: np.ndarray
    membership: np.ndarray
    variance_floor: np.ndarray
    censored: np.ndarray | None = None
    is_proportional: np.ndarray | None = None
    is_combined: np.ndarray | None = None

    @property
    def mean_squares(self) -> np.ndarray:
        """The mean square of each observable's values, which is never quite zero."""
        return self.variance_floor / _LEAST_RELATIVE_SIGMA**2

    def for_points(self, chosen: np.ndarray) -> "Rows":
        """The rows for some of the points, if each has its own data."""
        if self.low.ndim == 1:
            return self
        censored = None if self.censored is None else self.censored[chosen]
        return self._replace(low=self.low[chosen], high=self.high[chosen], censored=censored)


def rows_of(problem: Problem) -> Rows:
    """A problem's rows. The observables are in the order in which its table first has them."""
    table = problem.table
    priors = problem.priors.values()
    means = np.array([prior.mean for prior in priors], float)
    table_codes, observables = pd.factorize(table["observable"])
    # A prior's sigma is never estimated, so it does not matter which observable it is put with.
    codes = np.append(table_codes, np.zeros(len(priors), int))
    rows = Rows(
        low=np.append(table["low"], means),
        high=np.append(table["high"], means),
        log=np.append(table["log"], np.array([prior.log for prior in priors], bool)),
        sigma=np.append(table["sigma"], [prior.sd for prior in priors]),
        membership=codes[:, None] == np.arange(len(observables)),
        variance_floor=variance_floor(table).to_numpy(),
    )
    if is_least_squares(table):
        return rows

    def observables_with(model: str) -> np.ndarray:
        return rows.membership[: len(table)][has_noise_model(table, model)].any(axis=0)

    is_combined = observables_with("combined")
    return rows._replace(
        censored=np.append(censoring(table), np.zeros(len(priors), int)),
        is_proportional=observables_with("proportional"),
        is_combined=is_combined if is_combined.any() else None,
    )


def variance_floor(table: pd.DataFrame) -> pd.Series:
    """For each observable, in the order of the table, the least variance to estimate."""
    # Log noise is relative already, so its rows count as having a size of one.
    squares = (table["value"].fillna(0) ** 2).mask(table["log"], 1.0)
    mean_squares = squares.groupby(table["observable"], sort=False).mean()
    return _LEAST_RELATIVE_SIGMA**2 * mean_squares + _LEAST_VARIANCE
