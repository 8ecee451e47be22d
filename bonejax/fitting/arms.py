"""What a fit predicts for: its own conditions, or new scenarios that take the fitted values.

A new scenario is the user's own, but for the free parameters. Three things make that less simple
than setting values by name:

- It may call a drug by another name. So an intervention is matched to one of the fit's by its kind.
- A free parameter may be part of the regimen, such as the dose. A new regimen keeps its own.
- It may differ from the fitted scenarios by oversight, which earns a warning.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from bonejax.core.assembly import (
    MODEL,
    given_initial_values,
    owner_of,
    parts,
    qualified,
    steady_start_of,
)
from bonejax.core.equations import Observable, layout
from bonejax.core.parameters import declarations
from bonejax.core.parts import Model, Part
from bonejax.core.scenario import (
    INITIAL,
    Address,
    Scenario,
    as_scenario,
    value_at,
    with_formulas_frozen,
)
from bonejax.errors import InputError, first_few, unknown
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.labels import UNNAMED_CONDITION
from bonejax.fitting.problem import Bindings, Problem, Readout
from bonejax.ranges import with_values_at

Subject: TypeAlias = Scenario | Model | Mapping[str, Scenario | Model]

# A warning names this many parameters, and counts the rest.
_MOST_NAMED = 4


class Arm(NamedTuple):
    """A scenario to predict for.

    Attributes:
        bindings: What the free parameters set in it.
        known_as: The fit's name for each of its interventions that has a counterpart there.
        concerns: What the user should be warned of.
    """

    scenario: Scenario
    bindings: Bindings
    known_as: Mapping[str, str] = {}
    concerns: Sequence[str] = ()

    def name_in_fit(self, name: str) -> str:
        """What the fit calls one of this arm's observables."""
        owner, _, own_name = name.rpartition(".")
        return qualified(self.known_as.get(owner, owner), own_name)

    @property
    def observables(self) -> dict[str, Observable]:
        """All that can be predicted, by name."""
        return layout(self.scenario).observables

    def at(self, values: np.ndarray) -> Scenario:
        """The scenario at some values of the free parameters."""
        return self.bindings.apply(self.scenario, values)


def fitted_arm(problem: Problem, condition: str) -> Arm:
    """One of the fit's own conditions."""
    return Arm(problem.scenarios[condition], problem.bindings[condition])


def choose_arms(estimate: Estimate, subject: Subject | None, condition: object) -> dict[str, Arm]:
    """The arms that the arguments of `Fit.predict` ask for, by their labels."""
    problem = estimate.problem
    if isinstance(subject, str):
        raise InputError(f"scenario takes a scenario. For a fitted arm, use condition={subject!r}.")
    # `fit` takes any key of a dict as text, such as a subject's number.
    chosen = None if condition is None else str(condition)
    if chosen is not None and chosen not in problem.scenarios:
        raise unknown("condition", chosen, filter(None, problem.scenarios))
    if subject is None:
        conditions = problem.scenarios if chosen is None else [chosen]
        return {each: fitted_arm(problem, each) for each in conditions}

    subjects = subject if isinstance(subject, Mapping) else {UNNAMED_CONDITION: subject}
    if not subjects:
        raise InputError("scenario is an empty dict. Give a scenario for each label.")
    if len(problem.scenarios) == 1:
        (chosen,) = problem.scenarios
    reference = _reference(estimate)
    arms = {}
    for key, each in subjects.items():
        label = str(key)
        its_condition = label if chosen is None and label in problem.scenarios else chosen
        arms[label] = _new_arm(problem, reference, as_scenario(each), its_condition)
    return arms


class _Free(NamedTuple):
    """What a free parameter sets in one of the fit's scenarios.

    Attributes:
        position: The parameter's, among the fitted values.
        only_for: The condition that its name has in front, if any.
    """

    position: int
    only_for: str | None
    source: Scenario
    destination: Address | Readout


class _Known(NamedTuple):
    """One of the fit's scenarios, before and after the search."""

    given: Scenario
    fitted: Scenario


class _Reference(NamedTuple):
    """What new scenarios are compared with, gathered once however many they are.

    Attributes:
        free: A condition's own come last, so that they overwrite the shared ones.
        interventions: One of each name and kind.
        scenarios: For each free parameter, those that it sets.
    """

    free: list[_Free]
    interventions: list[tuple[str, Part]]
    scenarios: list[list[_Known]]


def _reference(estimate: Estimate) -> _Reference:
    problem = estimate.problem
    # One name may stand for parts of several kinds, as `drug.F` can. One of each is enough.
    free = {}
    for position, parsed in enumerate(problem.parsed.values()):
        for reached, destination in parsed.destinations.items():
            source = problem.scenarios[reached]
            only_for = reached if parsed.names_condition else None
            kinds = tuple(map(_kind, source.interventions.values()))
            free[position, destination, kinds] = _Free(position, only_for, source, destination)
    interventions = {
        (name, _kind(part)): (name, part)
        for scenario in problem.scenarios.values()
        for name, part in scenario.interventions.items()
    }
    scenarios: list[list[_Known]] = [[] for _ in problem.free]
    for condition, fitted in estimate.scenarios.items():
        for position in problem.bindings[condition].addresses.values():
            scenarios[position].append(_Known(problem.scenarios[condition], fitted))
    return _Reference(
        free=sorted(free.values(), key=lambda each: each.only_for is not None),
        interventions=list(interventions.values()),
        scenarios=scenarios,
    )


def _new_arm(
    problem: Problem, reference: _Reference, scenario: Scenario, condition: str | None
) -> Arm:
    """A new scenario, bound to the shared free parameters and to those of any `condition`."""
    _require_fitted_model(problem, scenario)
    free = [each for each in reference.free if each.only_for in (None, condition)]
    known_as = _match_interventions(scenario, reference.interventions, free)
    readouts: dict[Readout, int] = {}
    reached: dict[Address, _Free] = {}
    for each in free:
        if isinstance(each.destination, Readout):
            readouts[each.destination] = each.position
            continue
        for where in _counterparts(each.destination, each.source, scenario, known_as):
            reached[where] = each

    spans = list(problem.free.values())
    addresses: dict[Address, int] = {}
    starts: dict[Address, jax.Array] = {}
    concerns = []
    for where, (position, _, source, destination) in reached.items():
        assert isinstance(destination, Address)
        known = reference.scenarios[position]
        is_changed = _is_changed(scenario, where, destination, known)
        is_regimen = _is_regimen(scenario, where)
        if is_changed and is_regimen:
            concerns.append(
                f"The new scenario keeps its own {where.name}, which is part of its regimen. "
                f"The fitted value of {destination.name} is not used."
            )
            continue
        if is_changed:
            concerns.append(
                f"The new scenario's own {where.name} is replaced by the fitted value. To run it "
                "as it is, use simulate."
            )
        addresses[where] = position
        if not is_regimen:
            starts[where] = value_at(source, destination)
        if spans[position].scales_list:
            scenario = _with_list_as_given(scenario, where, destination, known)

    scaled = tuple(where for where, position in addresses.items() if spans[position].scales_list)
    arm = Arm(scenario, Bindings(addresses, scaled, readouts), known_as)
    if condition is None:
        concerns += _unused_own_values(problem, reference, arm)
    if not problem.rebalance:
        # The fit froze its formulas at the values that it started from, and so must this.
        frozen = with_formulas_frozen(with_values_at(scenario, starts, scaled=()))
        arm = arm._replace(scenario=frozen)
    concerns += _lost_settings(problem, arm, condition)
    concerns += _lost_start(problem, scenario, condition)
    return arm._replace(concerns=concerns)


def _require_fitted_model(problem: Problem, scenario: Scenario) -> None:
    fitted = tuple({type(each.model): None for each in problem.scenarios.values()})
    if not isinstance(scenario.model, fitted):
        names = " and ".join(model.__name__ for model in fitted)
        raise InputError(
            f"The fit is of {names}, and says nothing of the parameters of "
            f"{type(scenario.model).__name__}. Build the new scenario on the fitted model."
        )


# Matching interventions


def _kind(part: Part) -> tuple[object, ...]:
    """A part's class, and its static fields, such as the ligand of an infusion."""
    static = (field.name for field in dataclasses.fields(part) if field.metadata.get("static"))
    return type(part), *(getattr(part, name) for name in static)


def _is_like(part: Part, fitted: Part) -> bool:
    """Whether a part is of a fitted one's kind. A subclass may add static fields to it."""
    _, *settings = _kind(part)
    _, *fitted_settings = _kind(fitted)
    return isinstance(part, type(fitted)) and settings[: len(fitted_settings)] == fitted_settings


def _match_interventions(
    scenario: Scenario, fitted: Sequence[tuple[str, Part]], free: Sequence[_Free]
) -> dict[str, str]:
    """The fit's name for each intervention: the same name, or else the only one of its kind."""
    free_owners = {
        _owner(each.destination) for each in free if isinstance(each.destination, Address)
    }
    known_as = {}
    for name, part in scenario.interventions.items():
        alike = {its_name: None for its_name, other in fitted if _is_like(part, other)}
        if name in alike:
            known_as[name] = name
        elif len(alike) == 1:
            (known_as[name],) = alike
        elif free_owners.intersection(alike):
            raise InputError(
                f"The new scenario's {name} could stand for the fit's {' or '.join(alike)}, which "
                "do not share their fitted values. Give it one of those names."
            )
    return known_as


def _owner(where: Address) -> str:
    """The part that an address belongs to. An initial value belongs to that of its state."""
    return owner_of(where.field) if where.owner == INITIAL else where.owner


def _counterparts(
    fitted: Address, source: Scenario, scenario: Scenario, known_as: Mapping[str, str]
) -> Iterator[Address]:
    """Where a new scenario has what a scenario of the fit has at an address."""
    owner = _owner(fitted)
    if owner == MODEL:
        if fitted.name in scenario:
            yield fitted
        return
    for name, part in scenario.interventions.items():
        if known_as.get(name) != owner or not _is_like(part, source.interventions[owner]):
            continue
        if fitted.owner == INITIAL:
            where = fitted._replace(field=name + fitted.field.removeprefix(owner))
        else:
            where = fitted._replace(owner=name)
        # A second course of a drug has the drug's properties, but is not the course that was given.
        is_second_course = name != owner and list(known_as.values()).count(owner) > 1
        if not (is_second_course and (where.owner == INITIAL or _is_regimen(scenario, where))):
            yield where


# What the user has set


def _is_regimen(scenario: Scenario, where: Address) -> bool:
    """Whether a value says when or how much is given, and so is no property of a drug or bone."""
    if where.owner in (MODEL, INITIAL):
        return False
    declared = declarations(type(scenario.interventions[where.owner]))[where.field]
    has_no_default = declared.default is ...
    return declared.many or has_no_default or where.field in ("start", "stop")


def _given_value(scenario: Scenario, where: Address) -> np.ndarray | None:
    """The whole value that a scenario holds, or None if it has none or follows a formula."""
    if where.owner == INITIAL:
        value = given_initial_values(scenario).get(where.field)
    else:
        value = getattr(parts(scenario).get(where.owner), where.field, None)
    return None if value is None else np.asarray(value)


def _is_default(scenario: Scenario, where: Address) -> bool:
    value = _given_value(scenario, where)
    if value is None or where.owner == INITIAL:
        return value is None
    default = declarations(type(parts(scenario)[where.owner]))[where.field].default
    return np.array_equal(value, default)


def _is_same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second)


def _is_changed(
    scenario: Scenario, where: Address, fitted: Address, known: Sequence[_Known]
) -> bool:
    """Whether the user has chosen a value that none of some known scenarios has."""
    value = _given_value(scenario, where)
    if value is None or (not _is_regimen(scenario, where) and _is_default(scenario, where)):
        return False
    for other in itertools.chain.from_iterable(known):
        theirs = _given_value(other, fitted)
        if theirs is None:
            continue
        # More doses of one size are the same dose, unless one entry is meant. Of several sizes,
        # they would have another mean, and the mean is what was fitted.
        sizes = np.unique(theirs)
        is_one_size = len(sizes) == 1 and np.array_equal(np.unique(value), sizes)
        if (is_one_size and where.entry is None) or np.array_equal(value, theirs):
            return False
    return True


def _with_list_as_given(
    scenario: Scenario, where: Address, fitted: Address, known: Sequence[_Known]
) -> Scenario:
    """The scenario with a fitted list put back to the one that the fit scaled.

    If an entry was free too, the fitted list has other proportions, and must not be scaled again.
    """
    for each in known:
        if _is_same(_given_value(scenario, where), _given_value(each.fitted, fitted)):
            return with_values_at(scenario, {where: value_at(each.given, fitted)}, scaled=())
    return scenario


def _unused_own_values(problem: Problem, reference: _Reference, arm: Arm) -> list[str]:
    """A warning for what the scenario has that was fitted only for one condition."""
    bound = {*arm.bindings.addresses, *arm.bindings.readouts}
    names = list(problem.free)
    unused = []
    for position, only_for, source, destination in reference.free:
        places: list[Address | Readout] = [destination]
        if isinstance(destination, Address):
            found = _counterparts(destination, source, arm.scenario, arm.known_as)
            places = [where for where in found if not _is_regimen(arm.scenario, where)]
        if only_for is not None and not bound.issuperset(places):
            unused.append(names[position])
    if not unused:
        return []
    return [
        "The new scenario does not get what was fitted for one condition only: "
        f"{first_few(unused, _MOST_NAMED)}. "
        "Give condition= (--condition) as well, to use that condition's values."
    ]


def _lost_settings(problem: Problem, arm: Arm, condition: str | None) -> list[str]:
    """A warning for what is at its default in a new scenario, but in none that was fitted."""
    scenario = arm.scenario
    fitted = problem.scenarios.values() if condition is None else [problem.scenarios[condition]]
    candidates = [
        Address(owner, field)
        for owner, part in parts(scenario).items()
        for field in declarations(type(part))
    ]
    candidates += [Address(INITIAL, state) for state in given_initial_values(next(iter(fitted)))]

    lost = []
    for where in candidates:
        is_settled = where in arm.bindings.addresses or _is_regimen(scenario, where)
        if is_settled or where.name not in scenario or not _is_default(scenario, where):
            continue
        owner = where.owner if where.owner in (MODEL, INITIAL) else arm.known_as.get(where.owner)
        if owner is None:
            continue
        # A placebo arm has no value for a drug's parameter, and so no say in it.
        with_part = (each for each in fitted if owner == INITIAL or owner in parts(each))
        theirs = (_given_value(each, where._replace(owner=owner)) for each in with_part)
        value = _given_value(scenario, where)
        agreements = (_is_same(each, value) for each in theirs)
        first_agrees = next(agreements, True)  # if none has the part, nothing is lost
        if not first_agrees and not any(agreements):
            lost.append(where.name)
    if not lost:
        return []
    return [
        f"The new scenario has the default {first_few(lost, _MOST_NAMED)}, unlike the scenarios "
        "that were fitted. Only the free parameters are carried over, so build it from the same "
        "model and settings."
    ]


def _lost_start(problem: Problem, scenario: Scenario, condition: str | None) -> list[str]:
    """A warning if a new scenario starts in health, and every fitted one from a steady state."""
    fitted = problem.scenarios.values() if condition is None else [problem.scenarios[condition]]
    if steady_start_of(scenario) or not all(map(steady_start_of, fitted)):
        return []
    return [
        "The new scenario starts in health, but those that were fitted start from their steady "
        "state. Build it on one that does, from from_steady_state() (--from-steady-state)."
    ]
