"""Simulated replicates of a study: its measured design, run again on subjects drawn afresh.

Solving every subject of every replicate would repeat most of the work. So conditions with the same
scenario form one *regimen*, which is solved for a pool of subjects at all of its measured times.
Each replicate then takes its subjects from that pool at random.
"""

import logging
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bonejax.core.parts import printable
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, unknown
from bonejax.machine import require_memory
from bonejax.populations.subjects import Variability, can_vary, draw_subjects, parse_variability
from bonejax.solve.simulate import simulate
from bonejax.sweeps.sweep import sweep

# The subjects themselves, or how to draw them.
Population: TypeAlias = pd.DataFrame | Variability

_LOG = logging.getLogger("bonejax")

# A pool's own percentiles are off by chance. With this many in it for each subject of the study,
# that error is a tenth of their standard deviation between replicates.
_POOL_PER_SUBJECT = 100
# A pool for a few subjects is larger than that, so that its tails are filled too.
_LEAST_POOL = 2000
# The replicates, their noise and the work of finding percentiles hold about four arrays of float64.
_BYTES_PER_VALUE = 4 * 8


def parse_population(
    given: object, correlations: object, scenarios: Iterable[Scenario]
) -> Population:
    """Check a DataFrame of subjects, or CVs. Each name must be in at least one scenario."""
    population: Population
    if not isinstance(given, pd.DataFrame):
        population = parse_variability(given, correlations)
        names = list(population.cvs)
    elif correlations is not None:
        raise InputError("These subjects are drawn already. Give the correlations to population.")
    elif given.empty:
        raise InputError("The DataFrame of subjects is empty. Give what population returns.")
    else:
        population = given
        names = list(given.columns)

    scenarios = list(scenarios)
    for name in names:
        having = [scenario for scenario in scenarios if name in scenario]
        if not having:
            known = {each for scenario in scenarios for each in scenario.parameters}
            raise unknown("parameter", name, sorted(known), " in the population")
        needs_median = isinstance(population, Variability) and population.cvs[name] > 0
        if needs_median and not any(can_vary(scenario, name) for scenario in having):
            raise InputError(
                f"{name} is not positive and finite in any condition, as the median of a "
                "log-normal must be. Give it such a value, or leave it out."
            )
    return population


def simulate_replicates(
    scenarios: Mapping[str, Scenario],
    rows: pd.DataFrame,
    population: Population,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The value of each row, without noise, in each of `count` replicates: `(count, len(rows))`.

    `rows` has a `condition`, an `observable`, a `time` and a `subject`. The rows of a condition
    that have the same `subject` are given the same simulated one.
    """
    size = _BYTES_PER_VALUE * count * len(rows)
    require_memory(size, f"{count:,} replicates of {len(rows):,} rows", "Use fewer replicates.")
    regimens = _regimens(scenarios, rows.reset_index(drop=True))
    # Each new number of times would compile again, so all regimens are padded to the same.
    time_count = max(regimen.rows["time"].nunique() for regimen in regimens)

    values = np.empty((count, len(rows)))
    truncations = []
    for scenario, its_rows in regimens:
        subject = its_rows.groupby(["condition", "subject"]).ngroup().to_numpy()
        subject_count = int(subject.max()) + 1
        enough = max(_POOL_PER_SUBJECT * subject_count, _LEAST_POOL)
        pool, truncation = _pool(scenario, population, min(enough, count * subject_count), random)
        truncations.append(truncation)

        observables, observable = np.unique(its_rows["observable"].to_numpy(), return_inverse=True)
        days, day = np.unique(its_rows["time"].to_numpy(), return_inverse=True)
        padded_days = np.pad(days, (0, time_count - len(days)), "edge")
        solved = _solve_pool(scenario, pool, observables.tolist(), padded_days)
        chosen = random.integers(len(solved), size=(count, subject_count))
        values[:, its_rows.index] = solved[chosen[:, subject], observable, day]

    if any(truncations):  # it is much the same in every regimen, so it is said once
        _LOG.warning("%s", next(filter(None, truncations)))
    return values


class _Regimen(NamedTuple):
    """A scenario, and the rows of all the conditions that have it."""

    scenario: Scenario
    rows: pd.DataFrame


def _regimens(scenarios: Mapping[str, Scenario], rows: pd.DataFrame) -> list[_Regimen]:
    alike: dict[Hashable, list[str]] = defaultdict(list)
    for condition in rows["condition"].unique():
        leaves, structure = jax.tree.flatten(scenarios[condition])
        alike[structure, repr(list(map(printable, leaves)))].append(condition)
    return [
        _Regimen(scenarios[conditions[0]], rows[rows["condition"].isin(conditions)])
        for conditions in alike.values()
    ]


def _pool(
    scenario: Scenario, population: Population, size: int, random: np.random.Generator
) -> tuple[pd.DataFrame, str]:
    """Up to `size` subjects, and any word on their truncation.

    They differ only in what this scenario has. A placebo arm has no drug, or a dose of zero.
    """
    if isinstance(population, pd.DataFrame):
        subjects = population[[name for name in population.columns if name in scenario]]
        return subjects.sample(min(size, len(subjects)), random_state=random), ""
    varying = [name for name, cv in population.cvs.items() if cv > 0]
    names = [name for name in varying if name in scenario and can_vary(scenario, name)]
    if not names:
        return pd.DataFrame(), ""
    seed = int(random.integers(np.iinfo(np.int64).max))
    return draw_subjects(scenario, population.of(names), size, seed)


def _solve_pool(
    scenario: Scenario, pool: pd.DataFrame, observables: list[str], days: np.ndarray
) -> np.ndarray:
    """The values of each subject whose run succeeded, by subject, observable and day."""

    def measured(subject: Scenario) -> jax.Array:
        run = simulate(subject, days, observe=observables)
        return jnp.stack([run[name] for name in observables])

    if pool.empty:  # nothing varies, so one subject stands for all
        return np.asarray(measured(scenario))[None]
    swept = sweep(measured, scenario, points=pool)  # it warns of any that fail
    solved = swept[measured.__name__].values[swept["status"].values == 0]
    if not len(solved):
        raise InputError(
            "The run of every simulated subject failed. Check that the scenario runs to day "
            f"{days[-1]:g}, and that the subjects' values are within their allowed ranges."
        )
    return solved
