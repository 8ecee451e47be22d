"""From the arguments of `fit` to a problem, with every check on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bonejax.core.scenario import Scenario, as_scenario, declaration
from bonejax.errors import InputError, unknown
from bonejax.fitting.data import tabulate
from bonejax.fitting.problem import READOUTS, Prior, Problem, Use, uses_of
from bonejax.ranges import (
    Range,
    check_allowed,
    parse_pair,
    parse_range,
    scales_list,
    warn_if_flattened,
)

# A range that spans this ratio is searched on a log scale.
_DECADES = 100


def define(
    subject: Any, data: Any, free: Any, noise: Any, priors: Any, rtol: float
) -> tuple[Problem, np.ndarray]:
    """Check a fit's inputs. Returns its problem, and the free parameters' current values."""
    several = subject if isinstance(subject, Mapping) else {"": subject}
    scenarios = {str(condition): as_scenario(each) for condition, each in several.items()}
    if not scenarios or not isinstance(free, Mapping) or not free:
        raise InputError('A fit needs a scenario, and parameters such as free={"nu": (0, 0.9)}.')
    if not isinstance(priors, Mapping | None):
        raise InputError(f'priors takes a dict such as {{"nu": (0.5, 0.1)}}, not {priors!r:.80}.')
    table, targets = tabulate(scenarios, data, noise)
    ranges, current = {}, []
    for name, given in free.items():
        condition, readout, bare = uses_of(name, scenarios, table)[0]
        current.append(
            READOUTS[readout] if readout else np.asarray(scenarios[condition][bare]).mean()
        )
        ranges[name] = parse_range(name, given, current[-1], _DECADES)
        if not readout:
            uses = uses_of(name, scenarios, table)
            ranges[name] = _checked(name, given, ranges[name], uses, scenarios)
    beliefs = {name: _prior(name, given, ranges) for name, given in (priors or {}).items()}
    problem = Problem(scenarios, table, targets, ranges, beliefs, rtol)
    if idle := [name for i, name in enumerate(ranges) if i not in problem.uses().values()]:
        raise InputError(f"{idle[0]} sets nothing that another free name does not. Leave it out.")
    _check_noise(table, len(ranges))
    return problem, np.array(current)


def _checked(
    name: str, given: Any, span: Range, uses: list[Use], scenarios: Mapping[str, Scenario]
) -> Range:
    """A free parameter's range, once it is known to suit every condition's value."""
    values = [scenarios[use.condition][use.name] for use in uses]
    span = span._replace(scales_list=any(scales_list(given, value) for value in values))
    for use, value in zip(uses, values, strict=True):
        check_allowed(name, span, declaration(scenarios[use.condition], use.name), value)
        if not span.scales_list:
            warn_if_flattened(scenarios[use.condition], [use.name], stacklevel=4)
    return span


def _prior(name: str, given: Any, ranges: Mapping[str, Range]) -> Prior:
    if name not in ranges:
        raise unknown("free parameter", name, ranges, " among the priors")
    if pair := parse_pair(given):
        mean, sd, log = pair
        positive = min(mean, ranges[name].low) > 0
        if np.isfinite(mean) and 0 < sd < np.inf and (positive or not log):
            return Prior(mean, sd, bool(log))
    raise InputError(
        f"The prior {given!r:.80} of {name} cannot be used. Give (mean, sd) with sd above 0, or "
        '(median, sd, "log") for a parameter whose range is positive.'
    )


def _check_noise(table: pd.DataFrame, free: int) -> None:
    """Refuse to estimate noise from so few rows that the fit could pass through them all."""
    counts = table["observable"][table["sigma"].isna()].value_counts()
    if len(counts) and (counts.min() < 2 or len(table) <= free):
        raise InputError(
            f"There are too few measurements of {counts.idxmin()} ({counts.min()}) to estimate "
            f"their noise as well as {free} free parameters. Give a sigma column."
        )
