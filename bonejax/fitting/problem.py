"""A fit's definition: its scenarios, data, free parameters and priors."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bonejax.analysis.ranges import Box, Range, check_allowed, parse_range
from bonejax.core.layout import resolve
from bonejax.core.scenario import Scenario, as_scenario, canonical, declaration
from bonejax.errors import InputError, unknown
from bonejax.fitting.data import tabulate
from bonejax.fitting.target import Target

# What an observable's scale and offset are unless they are fitted.
READOUTS = {"scale": 1.0, "offset": 0.0}
# A range that spans this ratio is searched on a log scale.
_DECADES = 100


class Prior(NamedTuple):
    """A normal distribution of a parameter, or of its logarithm around that of `mean`."""

    mean: float
    sd: float
    log: bool = False


class Use(NamedTuple):
    """Where a free parameter goes: a name in a condition's scenario, or an observable's readout."""

    condition: str
    readout: str
    name: str


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All that defines an objective. A lone scenario is the condition named `""`."""

    scenarios: dict[str, Scenario]
    table: pd.DataFrame
    targets: list[Target]
    free: dict[str, Range]
    priors: dict[str, Prior]
    rtol: float

    @property
    def box(self) -> Box:
        """The free parameters' ranges."""
        return Box.of(self.free.values())

    def uses(self) -> dict[Use, int]:
        """The free parameter that sets each thing. A condition's own outranks a shared one."""
        found: dict[Use, int] = {}
        ranked = sorted(enumerate(self.free), key=lambda each: ":" in each[1])
        for position, name in ranked:
            found.update(dict.fromkeys(uses_of(name, self.scenarios, self.table), position))
        return found

    def at(self, values: Any) -> dict[str, Scenario]:
        """Each condition's scenario at some values of the free parameters."""
        uses = [(use, i) for use, i in self.uses().items() if not use.readout]
        return {
            condition: scenario.replace(
                {u.name: values[i] for u, i in uses if u.condition == condition}
            )
            for condition, scenario in self.scenarios.items()
        }


def uses_of(name: str, scenarios: Mapping[str, Scenario], table: pd.DataFrame) -> list[Use]:
    """Everything that a free parameter's name addresses."""
    if not isinstance(name, str):
        raise InputError(f"A parameter's name is text, such as 'nu', not {name!r:.80}.")
    only, colon, bare = name.rpartition(":")
    if colon and only not in scenarios:
        raise unknown("condition", only, filter(None, scenarios), f" in {name!r}")
    chosen = [only] if colon else list(scenarios)
    if having := [condition for condition in chosen if bare in scenarios[condition]]:
        return [Use(condition, "", canonical(scenarios[condition], bare)) for condition in having]
    readout, _, observable = bare.partition(".")
    if readout in READOUTS:
        measured = table["observable"][table["condition"].isin(chosen) & (table["target"] < 0)]
        observable = resolve(observable, set(measured), "measured observable")
        return [Use(condition, readout, observable) for condition in chosen]
    if len(chosen) == 1:
        canonical(scenarios[chosen[0]], bare)  # raises, with its own reason
    raise unknown("parameter", bare, {n for c in chosen for n in scenarios[c].parameters})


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
        current.append(READOUTS[readout] if readout else float(np.mean(scenarios[condition][bare])))
        ranges[name] = parse_range(name, given, current[-1], _DECADES)
        if not readout:
            check_allowed(name, ranges[name], declaration(scenarios[condition], bare))
    beliefs = {name: _prior(name, given, ranges) for name, given in (priors or {}).items()}
    problem = Problem(scenarios, table, targets, ranges, beliefs, rtol)
    if idle := [name for i, name in enumerate(ranges) if i not in problem.uses().values()]:
        raise InputError(f"{idle[0]} sets nothing that another free name does not. Leave it out.")
    _check_noise(table, len(ranges))
    return problem, np.array(current)


def _prior(name: str, given: Any, ranges: Mapping[str, Range]) -> Prior:
    if name not in ranges:
        raise unknown("free parameter", name, ranges, " among the priors")
    try:
        mean, sd, *word = given
        prior = Prior(
            float(mean), float(sd), {(): False, ("linear",): False, ("log",): True}[*word,]
        )
        if (
            np.isfinite(prior.mean)
            and 0 < prior.sd < np.inf
            and not (prior.log and min(prior.mean, ranges[name].low) <= 0)
        ):
            return prior
    except (TypeError, ValueError, KeyError):
        pass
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
