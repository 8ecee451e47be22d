"""A fit's problem: its scenarios, data, free parameters and priors."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bonejax.core.scenario import Scenario, canonical
from bonejax.errors import InputError, resolve, unknown
from bonejax.fitting.target import Target
from bonejax.ranges import Box, Range, proportions, with_values

# What an observable's scale and offset are unless they are fitted.
READOUTS = {"scale": 1.0, "offset": 0.0}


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
    """All that defines an objective. A lone scenario is the condition named `""`.

    Attributes:
        borrowed: The sigma that each observable's blank rows took from its other rows, if they did.
    """

    scenarios: dict[str, Scenario]
    table: pd.DataFrame
    targets: list[Target]
    free: dict[str, Range]
    priors: dict[str, Prior]
    rtol: float
    borrowed: dict[str, float] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"borrowed": {}} | state)  # the first release's pickles lack it

    @property
    def box(self) -> Box:
        """The free parameters' ranges."""
        return Box.of(self.free.values())

    @property
    def count(self) -> int:
        """The number of values to match. A limit is not one."""
        return int(self.table["value"].count())

    @property
    def estimates_noise(self) -> bool:
        """Whether any row came without a sigma."""
        return bool(self.table["sigma"].isna().any())

    def with_borrowed_sigmas(self, observables: Collection[str]) -> "Problem":
        """With the blank sigmas of these observables set to the median of their given ones."""
        table = self.table
        given = table[table["observable"].isin(observables) & (table["target"] < 0)]
        medians = given.dropna(subset="sigma").groupby("observable")["sigma"].median()
        filled = table["sigma"].fillna(table["observable"].map(medians).astype(float))
        borrowed = self.borrowed | medians.to_dict()
        return dataclasses.replace(self, table=table.assign(sigma=filled), borrowed=borrowed)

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
            condition: with_values(
                scenario,
                {u.name: values[i] for u, i in uses if u.condition == condition},
                self.scaled(condition),
            )
            for condition, scenario in self.scenarios.items()
        }

    def scaled(self, condition: str) -> tuple[str, ...]:
        """The lists in a condition's scenario whose means are free parameters."""
        spans, uses = list(self.free.values()), self.uses().items()
        return tuple(u.name for u, i in uses if u.condition == condition and spans[i].scales_list)

    def points(self, condition: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """Rows of free values as a sweep's points.

        A scaled list's entries follow its mean, except those that are free themselves.
        """
        own = [(u, i) for u, i in self.uses().items() if u.condition == condition and not u.readout]
        columns = {use.name: values[:, i] for use, i in own}
        for name in self.scaled(condition):
            shares = np.asarray(proportions(self.scenarios[condition][name]))
            for k, share in enumerate(shares):
                columns.setdefault(f"{name}[{k}]", share * columns[name])
        return columns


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
