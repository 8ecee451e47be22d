"""`population`: subjects whose parameters are log-normal around a scenario's.

A subject's value is the scenario's times a factor exp(eta), where eta is normal with mean zero and
variance log(1 + CV²). That is the exponential model of between-subject variability, as NONMEM has
it. A subject who breaks any rule of the scenario is passed over (rejection sampling), which
truncates the joint distribution exactly. Clipping would pile subjects up on the bounds.

Candidates come from one stream and are kept in order, so a larger population extends a smaller.
"""

import functools
import logging
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from bonejax.core.parts import Model
from bonejax.core.preparation import is_valid
from bonejax.core.scenario import Address, Scenario, address, as_scenario, replace_at, value_at
from bonejax.errors import InputError, require_int, unknown
from bonejax.machine import require_memory
from bonejax.ranges import BYTES_PER_COORDINATE, require_distinct

Correlations: TypeAlias = Mapping[tuple[str, str], float] | pd.DataFrame

_LOG = logging.getLogger("bonejax")

_MOST_SUBJECTS = 10**7
# A CV of this or more, which is 500 %, is surely a percentage.
_CV_AS_PERCENTAGE = 5
# Candidates are checked this many at a time, so that one compilation serves every `n`. The first
# block also shows what truncation does, with medians to about 0.01 of a standard deviation.
_BLOCK = 2**14
# Below this share of allowed candidates, what is left has little to do with what was asked for.
_LEAST_ALLOWED_SHARE = 1e-3
# Drawing more random numbers than this would take minutes.
_MOST_NUMBERS_DRAWN = 2e9
# Losing this share to one bound moves the median by 0.06 standard deviations and narrows the
# distribution by a tenth, which is worth a word.
_NOTABLE_LOST_SHARE = 0.05
# How far rounding may take a correlation matrix from symmetric and positive semidefinite.
_MATRIX_TOLERANCE = 1e-8


def population(
    scenario: Scenario | Model,
    cvs: Mapping[str, float],
    n: int = 1000,
    seed: int = 0,
    *,
    correlations: Correlations | None = None,
) -> pd.DataFrame:
    """Draw subjects whose parameters are log-normal, with the scenario's values as their medians.

    The distribution is truncated to the parameters' allowed ranges. A warning is logged if that
    removes over 5 % of it.

    Args:
        scenario: The typical subject.
        cvs: By name, each parameter's coefficient of variation (CV): 0.3 for 30 %. Its logarithm
            has the variance log(1 + CV²). A list is scaled as a whole.
        n: The number of subjects, up to ten million.
        seed: The same seed gives the same subjects, and a larger `n` adds to them.
        correlations: Those of the logarithms, as `{("a", "b"): 0.5}` or as a DataFrame with the
            names on both axes, such as `Fit.correlations`. Any that is not given is zero.

    Returns:
        The `points` of a `sweep`: a row for each subject and a column for each name. A list whose
        entries differ has its mean in that column, and a further column for each entry.

    >>> people = bj.population(bj.Buenzli2012(), {"k_res": 0.3}, n=500)
    >>> people.shape, bool(190 < people["k_res"].median() < 210)
    ((500, 1), True)
    """
    variability = parse_variability(cvs, correlations)
    count = require_int("n", n, 1, _MOST_SUBJECTS)
    drawn = draw_subjects(as_scenario(scenario), variability, count, require_int("seed", seed))
    if drawn.truncation:
        _LOG.warning("%s", drawn.truncation)
    return drawn.subjects


# How subjects differ


class Variability(NamedTuple):
    """The CV of each parameter that varies, and the correlation matrix of their logarithms."""

    cvs: dict[str, float]
    correlations: pd.DataFrame

    def of(self, names: list[str]) -> "Variability":
        """That of some of the parameters."""
        cvs = {name: self.cvs[name] for name in names}
        return Variability(cvs, self.correlations.loc[names, names])

    def mixing_matrix(self) -> np.ndarray:
        """What turns a row of independent standard normals into a row of etas."""
        # Unlike Cholesky's factor, the symmetric square root exists for a correlation of 1 too.
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlations.to_numpy())
        root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
        sigmas = np.sqrt(np.log1p(np.square(list(self.cvs.values()))))
        return root * sigmas


def parse_variability(cvs: object, correlations: object) -> Variability:
    """Check CVs and correlations, as users write them."""
    if isinstance(cvs, pd.Series):
        cvs = cvs.to_dict()
    if not isinstance(cvs, Mapping) or not cvs:
        raise InputError(
            f'A population takes a dict of CVs, such as {{"k_res": 0.3}}, not {cvs!r:.60}.'
        )
    checked = {name: _checked_cv(name, cv) for name, cv in cvs.items()}
    return Variability(checked, _correlation_matrix(correlations, list(checked)))


def _checked_cv(name: str, given: object) -> float:
    cv = _as_number(given)
    if _CV_AS_PERCENTAGE <= cv < np.inf:
        raise InputError(
            f"The CV of {name} is {cv:g}, which is {100 * cv:,g} %. A CV is a fraction below "
            f"{_CV_AS_PERCENTAGE}: for {cv:g} %, give {cv / 100:g}."
        )
    if not 0 <= cv < np.inf:
        raise InputError(
            f"The CV of {name}, {given!r:.40}, is not allowed. Give a number of at least 0, such "
            "as 0.3 for 30 %."
        )
    return cv


def _as_number(given: object) -> float:
    """One number as a float, and anything else as NaN, which is in no range."""
    if isinstance(given, np.ndarray | jax.Array) and not given.ndim:
        given = given.item()
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    return float(given) if is_number else np.nan  # type: ignore[arg-type]


def _correlation_matrix(given: object, names: list[str]) -> pd.DataFrame:
    """The whole matrix, with a row and a column for each name."""
    matrix = pd.DataFrame(np.eye(len(names)), names, names)
    if given is None:
        return matrix
    pairs = _pairs_in(given, names) if isinstance(given, pd.DataFrame) else given
    if not isinstance(pairs, Mapping) or not all(map(_is_pair, pairs)):
        raise InputError(
            'correlations takes pairs of names, as {("a", "b"): 0.5}, or a DataFrame with the '
            f"names on both axes, not {given!r:.60}."
        )

    for (first, second), value in pairs.items():
        for name in (first, second):
            if name not in names:
                raise unknown("parameter with a CV", name, names, " among the correlations")
        correlation = _as_number(value)
        subject = f"The correlation of {first} with {second}"
        if first == second and not abs(correlation - 1) <= _MATRIX_TOLERANCE:
            raise InputError(f"{subject} is {value}. Give correlations, which are 1 there.")
        if not abs(correlation) <= 1 + _MATRIX_TOLERANCE:
            raise InputError(f"{subject} is {value}. Give a number from -1 to 1.")
        mirrored = _as_number(pairs.get((second, first), value))
        if abs(correlation - mirrored) > _MATRIX_TOLERANCE:
            raise InputError(f"{subject} is both {value} and {mirrored}. Make the two agree.")
        matrix.loc[first, second] = correlation
        matrix.loc[second, first] = correlation

    if np.linalg.eigvalsh(matrix.to_numpy()).min() < -_MATRIX_TOLERANCE:
        raise InputError(
            "These correlations cannot all hold at once: their matrix is not positive "
            "semidefinite. Weaken them, or give the pairs that were left out, which count as 0."
        )
    return matrix


def _is_pair(key: object) -> bool:
    return isinstance(key, tuple) and len(key) == 2


def _pairs_in(table: pd.DataFrame, names: list[str]) -> dict[tuple[str, str], object]:
    """The entries of a labelled matrix for the names that vary. A fit's may have others too."""
    labels = list(table.columns)
    if set(table.index) != set(labels) or not (table.index.is_unique and table.columns.is_unique):
        raise InputError(
            "A DataFrame of correlations needs the same names on both axes, once each."
        )
    shared = [name for name in names if name in labels]
    missing = [name for name in names if name not in labels]
    if missing and len(shared) < 2:
        raise unknown("parameter", missing[0], map(str, labels), " among the correlations")
    if missing and len(shared) < len(labels):  # one of the other labels may be a misspelling
        _LOG.warning("The correlations have no %s, taken as uncorrelated.", ", ".join(missing))
    return {(first, second): table.at[first, second] for first in shared for second in shared}


# Drawing them


class Drawn(NamedTuple):
    """Some subjects, and in words what truncation did to their distribution, if it did much."""

    subjects: pd.DataFrame
    truncation: str


def can_vary(scenario: Scenario, name: str) -> bool:
    """Whether a parameter's value, or a list's mean, can be the median of a log-normal."""
    value = np.asarray(scenario[name])
    return bool(value.size and 0 < value.mean() < np.inf)


def draw_subjects(scenario: Scenario, variability: Variability, count: int, seed: int) -> Drawn:
    """The first `count` candidates who keep every rule of the scenario."""
    names = list(variability.cvs)
    require_distinct(scenario, names)
    for name, cv in variability.cvs.items():
        if not (can_vary(scenario, name) or (cv == 0 and scenario[name].size)):
            raise InputError(
                f"{name} is {scenario[name]} in this scenario, and the median of a log-normal "
                "must be positive and finite. Give it such a value, or leave it out."
            )
    addresses = tuple(address(scenario, name) for name in names)
    columns = _columns(scenario, names, addresses)
    size = BYTES_PER_COORDINATE * count * len(columns)
    require_memory(size, f"Drawing {count:,} subjects", "Use a smaller n.")

    random = np.random.default_rng(seed)
    mixing = variability.mixing_matrix()

    def allowed_of_next_block() -> np.ndarray:
        factors = np.exp(random.standard_normal((_BLOCK, len(names))) @ mixing)
        return factors[np.asarray(_are_allowed(scenario, addresses, factors))]

    blocks = [allowed_of_next_block()]
    _require_enough_allowed(len(blocks[0]) / _BLOCK, count, names)
    found = len(blocks[0])
    while found < count:
        blocks.append(allowed_of_next_block())
        found += len(blocks[-1])

    factors = np.concatenate(blocks)[:count]
    values = {name: median * factors[:, position] for name, (median, position) in columns.items()}
    return Drawn(pd.DataFrame(values), _describe_truncation(variability, blocks[0]))


class _Column(NamedTuple):
    """A column of the subjects: the scenario's value, and which of their factors scales it."""

    median: float
    position: int


def _columns(
    scenario: Scenario, names: Sequence[str], addresses: Sequence[Address]
) -> dict[str, _Column]:
    """A column for each name, and then those for the entries of uneven lists.

    A sweep gives a list's one number to every entry, and then sets the entries that are named.
    """
    named = {}
    entries = {}
    for position, (name, where) in enumerate(zip(names, addresses, strict=True)):
        value = np.ravel(value_at(scenario, where))
        is_even = np.all(value == value[0])
        named[name] = _Column(value[0] if is_even else value.mean(), position)
        if is_even:
            continue
        for index, median in enumerate(value):
            entry = where._replace(entry=index)
            if entry not in addresses:  # one with a CV of its own keeps its own values
                entries[entry.name] = _Column(median, position)
    return named | entries


@functools.partial(jax.jit, static_argnums=1)
def _are_allowed(
    scenario: Scenario, addresses: tuple[Address, ...], factors: jax.Array
) -> jax.Array:
    """For each row of factors, whether the scaled scenario passes the check that a solve makes."""

    def is_allowed(row: jax.Array) -> jax.Array:
        scaled = zip(addresses, row, strict=True)
        values = {where: factor * value_at(scenario, where) for where, factor in scaled}
        return is_valid(replace_at(scenario, values))

    return jax.vmap(is_allowed)(factors)


def _require_enough_allowed(share: float, count: int, names: Sequence[str]) -> None:
    if share < _LEAST_ALLOWED_SHARE:
        raise InputError(
            f"Fewer than 1 in {1 / _LEAST_ALLOWED_SHARE:,.0f} subjects would have "
            f"{', '.join(names):.200} within the allowed ranges. Use smaller CVs, or values "
            "that are further from their limits."
        )
    if count / share * len(names) > _MOST_NUMBERS_DRAWN:
        raise InputError(
            f"Drawing {count:,} subjects would take too long, with {100 * share:.2g} % of "
            f"candidates within the allowed ranges. Use a smaller n, or smaller CVs."
        )


def _describe_truncation(variability: Variability, allowed: np.ndarray) -> str:
    """What became of the parameter that changed most, given the allowed factors of one block."""
    lost_share = 1 - len(allowed) / _BLOCK
    if lost_share < _NOTABLE_LOST_SHARE:
        return ""
    sigmas = np.linalg.norm(variability.mixing_matrix(), axis=0)
    varies = sigmas > 0
    standardised = np.log(allowed[:, varies]) / sigmas[varies]
    changes = np.abs(standardised.mean(axis=0)) + np.abs(standardised.std(axis=0) - 1)
    position = np.flatnonzero(varies)[np.argmax(changes)]
    name, asked_cv = list(variability.cvs.items())[position]
    factors = allowed[:, position]
    return (
        f"The allowed ranges cut off {100 * lost_share:.0f} % of this population. So {name} has a "
        f"median of {np.median(factors):.2f} times the scenario's value, and a CV of "
        f"{factors.std() / factors.mean():.2g} in place of {asked_cv:g}."
    )
