"""A fit's problem, from the arguments of `fit`: its scenarios, data, free parameters and priors.

A free parameter's name takes one of these forms:

    nu             a value in the scenario of every condition that has it
    treated:nu     that value in one condition, where it outranks a plain `nu`
    scale.CTX      a readout: measured = scale * model + offset. It too may have a condition.
    offset.CTX

Each name is parsed once, into a `FreeName`. In the search, a free parameter is a position in the
vector of fitted values, and each condition's `Bindings` say what that position sets.
"""

import contextlib
import dataclasses
import functools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.core.parts import Model
from bonejax.core.scenario import (
    Address,
    Scenario,
    address,
    as_scenario,
    declaration_at,
    value_at,
    with_formulas_frozen,
)
from bonejax.errors import InputError, resolve, unknown
from bonejax.fitting.data import (
    Data,
    censoring,
    has_noise_model,
    is_measurement,
    median_sigmas,
    tabulate,
)
from bonejax.fitting.labels import UNNAMED_CONDITION
from bonejax.fitting.measured import NoiseModels
from bonejax.fitting.target import Target
from bonejax.ranges import (
    Box,
    Range,
    check_allowed,
    parse_pair,
    parse_range,
    proportions,
    scales_list,
    warn_if_flattened,
    with_values_at,
)

# What an observable's scale and offset are unless they are fitted.
READOUT_DEFAULTS = {"scale": 1.0, "offset": 0.0}
# A range whose ends are in this ratio or more is searched on a log scale. On a linear one, all but
# its top decade would be squeezed into a tenth of the side.
_LOG_SCALE_RATIO = 100


class Prior(NamedTuple):
    """A normal distribution of a parameter, or of its logarithm around that of `mean`."""

    mean: float
    sd: float
    log: bool = False


class Readout(NamedTuple):
    """One of the two numbers that map an observable to its measurements."""

    kind: str  # a key of READOUT_DEFAULTS
    observable: str


class FreeName(NamedTuple):
    """A free parameter's name, parsed.

    Attributes:
        destinations: What it stands for in each condition that it reaches.
        names_condition: Whether it has a condition in front, as `treated:nu` has.
    """

    destinations: dict[str, Address | Readout]
    names_condition: bool


class Bindings(NamedTuple):
    """What the free parameters set in one condition, by their positions among the fitted values.

    Attributes:
        addresses: The position that sets each value of the scenario.
        scaled: Those of the addresses that are lists, whose means are fitted.
        readouts: The position that sets each fitted scale and offset.
    """

    addresses: dict[Address, int]
    scaled: tuple[Address, ...]
    readouts: dict[Readout, int]

    def scale_and_offset(
        self, observable: str, values: np.ndarray | Sequence[float]
    ) -> tuple[float, float]:
        """An observable's readouts at some values of the free parameters, or their defaults."""

        def value_of(kind: str) -> float:
            position = self.readouts.get(Readout(kind, observable))
            return READOUT_DEFAULTS[kind] if position is None else values[position]

        return value_of("scale"), value_of("offset")

    def apply(self, scenario: Scenario, values: np.ndarray | Sequence[float]) -> Scenario:
        """A scenario at some values of the free parameters."""
        changes = {where: values[position] for where, position in self.addresses.items()}
        return with_values_at(scenario, changes, self.scaled)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All that defines a fit's objective.

    Attributes:
        scenarios: Each condition's scenario, as it was given. It need not have any rows.
        table: What is to be matched. `bonejax.fitting.data` describes its columns.
        targets: The targets, to which the table refers by position.
        free: Each free parameter's range, in the order of the fitted values.
        parsed: Each free parameter's parsed name.
        priors: The prior of each free parameter that has one.
        rtol: The solver's tolerance.
        borrowed: The sigma that each observable's blank rows took from its other rows, if they did.
        rebalance: Whether derived rates follow the free parameters. If not, `scenarios` have been
            through `with_formulas_frozen`, and so must any other scenario that takes the values.
    """

    scenarios: dict[str, Scenario]
    table: pd.DataFrame
    targets: list[Target]
    free: dict[str, Range]
    parsed: dict[str, FreeName]
    priors: dict[str, Prior]
    rtol: float
    borrowed: dict[str, float] = dataclasses.field(default_factory=dict)
    rebalance: bool = True

    def __getstate__(self) -> dict[str, object]:
        # A pickle holds the names only as text, as fit.json does, so that their records may change.
        stored = ["scenarios", "table", "targets", "free", "priors", "rtol", "borrowed"]
        if not self.rebalance:  # otherwise the class's default serves, as it does for old pickles
            stored.append("rebalance")
        return {name: getattr(self, name) for name in stored}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        vars(self).setdefault("borrowed", {})  # the first release's pickles lack it
        vars(self)["parsed"] = parse_names(self.free, self.scenarios, self.table)

    @functools.cached_property
    def bindings(self) -> dict[str, Bindings]:
        """What the free parameters set in each condition."""
        return {condition: self._bind(condition) for condition in self.scenarios}

    def _bind(self, condition: str) -> Bindings:
        names = list(self.parsed.values())
        # A condition's own names come last, so that they overwrite the shared ones.
        positions = sorted(range(len(names)), key=lambda position: names[position].names_condition)
        addresses: dict[Address, int] = {}
        readouts: dict[Readout, int] = {}
        for position in positions:
            destination = names[position].destinations.get(condition)
            if isinstance(destination, Address):
                addresses[destination] = position
            elif isinstance(destination, Readout):
                readouts[destination] = position
        spans = list(self.free.values())
        scaled = [where for where, position in addresses.items() if spans[position].scales_list]
        return Bindings(addresses, tuple(scaled), readouts)

    @property
    def box(self) -> Box:
        """The free parameters' ranges."""
        return Box.of(self.free.values())

    @property
    def value_count(self) -> int:
        """The number of values to match. A limit is not one."""
        return int(self.table["value"].count())

    @property
    def estimates_noise(self) -> bool:
        """Whether any row came without a sigma."""
        return bool(self.table["sigma"].isna().any())

    def scenarios_at(self, values: np.ndarray | Sequence[float]) -> dict[str, Scenario]:
        """Each condition's scenario at some values of the free parameters."""
        return {
            condition: self.bindings[condition].apply(scenario, values)
            for condition, scenario in self.scenarios.items()
        }

    def sweep_points(self, condition: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """Rows of free values, as the `points` of a sweep over one condition's scenario."""
        bindings = self.bindings[condition]
        columns = {where: values[:, position] for where, position in bindings.addresses.items()}
        # A sweep would give a list's mean to every entry, so the entries are spelt out beside it.
        # One that is free itself keeps its own values.
        for where in bindings.scaled:
            shares = np.asarray(proportions(value_at(self.scenarios[condition], where)))
            for entry, share in enumerate(shares):
                columns.setdefault(where._replace(entry=entry), share * columns[where])
        return {where.name: column for where, column in columns.items()}

    def with_borrowed_sigmas(self, observables: Collection[str]) -> "Problem":
        """With the blank sigmas of these observables set to the median of their given ones."""
        table = self.table
        medians = median_sigmas(table[table["observable"].isin(observables)])
        filled = table["sigma"].fillna(table["observable"].map(medians).astype(float))
        borrowed = self.borrowed | medians.to_dict()
        return dataclasses.replace(self, table=table.assign(sigma=filled), borrowed=borrowed)


# From the arguments of `fit`


def define_problem(
    subject: Scenario | Model | Mapping[str, Scenario | Model],
    data: Data,
    free: object,
    noise: NoiseModels,
    priors: object,
    rtol: float,
    *,
    conditions: str | Iterable[str] | None = None,
    rebalance: bool = True,
) -> tuple[Problem, np.ndarray]:
    """Check a fit's inputs. Returns its problem, and the free parameters' current values."""
    subjects = subject if isinstance(subject, Mapping) else {UNNAMED_CONDITION: subject}
    scenarios = {str(condition): as_scenario(each) for condition, each in subjects.items()}
    if not scenarios or not isinstance(free, Mapping) or not free:
        raise InputError('A fit needs a scenario, and parameters such as free={"nu": (0, 0.9)}.')
    if priors is None:
        priors = {}
    if not isinstance(priors, Mapping):
        raise InputError(f'priors takes a dict such as {{"nu": (0.5, 0.1)}}, not {priors!r:.80}.')
    scenarios, table, targets = tabulate(scenarios, data, noise, free, conditions)
    if not rebalance:
        scenarios = {name: with_formulas_frozen(each) for name, each in scenarios.items()}

    parsed = {}
    ranges = {}
    current_values = []
    for name, given in free.items():
        parsed[name] = _parse_name(name, scenarios, table)
        current = _current_value(parsed[name], scenarios)
        span = parse_range(name, given, current, log_from=_LOG_SCALE_RATIO)
        ranges[name] = _checked_range(name, given, span, parsed[name], scenarios)
        current_values.append(current)

    problem = Problem(
        scenarios=scenarios,
        table=table,
        targets=targets,
        free=ranges,
        parsed=parsed,
        priors={name: _parse_prior(name, given, ranges) for name, given in priors.items()},
        rtol=rtol,
        rebalance=bool(rebalance),
    )
    _require_every_name_used(problem)
    _require_enough_rows_for_noise(problem)
    return problem, np.array(current_values)


def parse_names(
    names: Collection[str], scenarios: Mapping[str, Scenario], table: pd.DataFrame
) -> dict[str, FreeName]:
    """Parse the free names of a problem that was stored, and so has been checked before."""
    return {name: _parse_name(name, scenarios, table) for name in names}


def _parse_name(name: object, scenarios: Mapping[str, Scenario], table: pd.DataFrame) -> FreeName:
    if not isinstance(name, str):
        raise InputError(f"A parameter's name is text, such as 'nu', not {name!r:.80}.")
    # A condition's name is the user's own, and may hold a colon too.
    prefix, colon, bare_name = name.rpartition(":")
    if colon and prefix not in scenarios:
        raise unknown("condition", prefix, filter(None, scenarios), f" in {name!r}")
    reached = {prefix: scenarios[prefix]} if colon else scenarios
    return FreeName(_destinations(bare_name, reached, table), names_condition=bool(colon))


def _destinations(
    name: str, scenarios: Mapping[str, Scenario], table: pd.DataFrame
) -> dict[str, Address | Readout]:
    """What a name stands for in each of these conditions that has it. At least one must."""
    # The scenarios are asked first, since an intervention may be called `scale` or `offset`.
    addresses: dict[str, Address | Readout] = {}
    for condition, scenario in scenarios.items():
        with contextlib.suppress(InputError):
            addresses[condition] = address(scenario, name)
    if addresses:
        return addresses

    kind, _, observable = name.partition(".")
    if kind in READOUT_DEFAULTS:
        rows = table["condition"].isin(list(scenarios)) & is_measurement(table)
        measured = sorted(set(table["observable"][rows]))
        observable = resolve(observable, measured, "measured observable")
        return dict.fromkeys(scenarios, Readout(kind, observable))

    if len(scenarios) == 1:
        (scenario,) = scenarios.values()
        address(scenario, name)  # raises the scenario's own reason, such as an index too large
    known: set[str] = set()
    for scenario in scenarios.values():
        known.update(scenario.parameters)
    raise unknown("parameter", name, sorted(known))


def _current_value(parsed: FreeName, scenarios: Mapping[str, Scenario]) -> float:
    """A free parameter's value in the first condition that it reaches. A list gives its mean."""
    condition, destination = next(iter(parsed.destinations.items()))
    if isinstance(destination, Readout):
        return READOUT_DEFAULTS[destination.kind]
    return np.asarray(value_at(scenarios[condition], destination)).mean()


def _checked_range(
    name: str, given: object, span: Range, parsed: FreeName, scenarios: Mapping[str, Scenario]
) -> Range:
    """A free parameter's range, once it is known to suit the value in every condition."""
    addresses = {
        condition: where
        for condition, where in parsed.destinations.items()
        if isinstance(where, Address)  # a readout may take any value
    }
    values = {
        condition: value_at(scenarios[condition], where) for condition, where in addresses.items()
    }
    span = span._replace(scales_list=any(scales_list(given, value) for value in values.values()))
    for condition, where in addresses.items():
        scenario = scenarios[condition]
        check_allowed(name, span, declaration_at(scenario, where), values[condition])
        if not span.scales_list:
            # Past this function, `define_problem` and `fit` lies the user's own line.
            warn_if_flattened(scenario, {where: where.name}, stacklevel=4)
    return span


def _parse_prior(name: str, given: object, ranges: Mapping[str, Range]) -> Prior:
    if name not in ranges:
        raise unknown("free parameter", name, ranges, " among the priors")
    pair = parse_pair(given)
    if pair is not None:
        mean, sd, log = pair
        has_logarithm = min(mean, ranges[name].low) > 0
        if np.isfinite(mean) and 0 < sd < np.inf and (has_logarithm or not log):
            return Prior(mean, sd, bool(log))
    raise InputError(
        f"The prior {given!r:.80} of {name} cannot be used. Give (mean, sd) with sd above 0, or "
        '(median, sd, "log") for a parameter whose range is positive.'
    )


def _require_every_name_used(problem: Problem) -> None:
    """Refuse a name that others outrank in every condition, since it could have no effect."""
    used: set[int] = set()
    for bindings in problem.bindings.values():
        used.update(bindings.addresses.values(), bindings.readouts.values())
    for position, name in enumerate(problem.free):
        if position not in used:
            raise InputError(f"{name} sets nothing that another free name does not. Leave it out.")


def _require_enough_rows_for_noise(problem: Problem) -> None:
    """Refuse to estimate noise from so few rows that the fit could pass through them all."""
    table = problem.table
    is_blank = table["sigma"].isna().to_numpy()
    observables = table["observable"].to_numpy()
    # Limits alone say next to nothing about noise, so censored rows do not count.
    is_uncensored = censoring(table) == 0
    counts = Counter(observables[is_blank & is_uncensored])
    with_two_terms = set(observables[has_noise_model(table, "combined")])
    for name in sorted(dict.fromkeys(observables[is_blank]), key=counts.__getitem__):
        if not counts[name]:
            raise InputError(
                f"Every measurement of {name} is censored, so its noise cannot be estimated. "
                "Give those rows a sigma, or leave them out."
            )
        term_count = 2 if name in with_two_terms else 1
        if counts[name] <= term_count or is_uncensored.sum() <= len(problem.free):
            kind = "measurements" if is_uncensored.all() else "uncensored measurements"
            raise InputError(
                f"There are too few {kind} of {name} ({counts[name]}) to estimate their noise as "
                f"well as {len(problem.free)} free parameters. Give a sigma column."
            )
