"""What `predict` predicts for: a saved fit's own arms, a new scenario, or a table's new doses."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

import bonejax as bj
from bonejax.core.assembly import with_only
from bonejax.core.parts import replace_unchecked
from bonejax.errors import unknown
from bonejax.fitting.arms import Subject, choose_arms
from bonejax.fitting.estimate import Estimate
from bonejax.interventions.schedules import amounts_field
from bonejax_cli.common import Repeated
from bonejax_cli.scenarios import choose_names, open_arms, open_scenario, with_rivals, with_settings
from bonejax_cli.tables import DoseFlags

# The label of a fit's only scenario, which has no name, beside others.
_UNNAMED_LABEL = "fitted"


def open_subject(
    estimate: Estimate,
    scenario: str | None,
    condition: str | None,
    *,
    dosing: DoseFlags,
    only: Repeated,
    against: Repeated,
    settings: Repeated,
    from_steady_state: bool,
) -> Subject | None:
    """The `scenario` argument of `Fit.predict`, which is None for the fit's own as they are."""
    if from_steady_state and scenario is None and not against:
        raise bj.InputError(
            "--from-steady-state is for a new SCENARIO. The fit's keep their start."
        )
    if not (scenario or dosing.doses or only or against or settings):
        return None

    # New doses go to the scenarios as they were given. As fitted, they would pass on what was
    # fitted for one arm only, which is for `Fit.predict` to hand out.
    given = estimate.problem.scenarios
    chosen = _of_condition(given, condition)
    if scenario is not None:
        base = open_scenario(scenario, from_steady_state=from_steady_state)
        drugs = _drugs_to_lend(base, chosen, given) if dosing.doses else None
        arms = open_arms(base, scenario, dosing, only, drugs)
    elif dosing.doses is not None:
        base = _untreated(chosen)
        arms = open_arms(base, "", dosing, only, _drugs_to_lend(base, chosen, given))
    else:
        names = choose_names(only, chosen)
        fitted = estimate.scenarios  # which builds them all, each time that it is read
        arms = {name or _UNNAMED_LABEL: fitted[name] for name in names}
    scenarios = with_settings(with_rivals(arms, against, from_steady_state), settings)

    # A lone scenario has no label, and its table no column of conditions, as in `simulate`.
    is_labelled = len(scenarios) > 1 or dosing.doses or only
    return scenarios if is_labelled else next(iter(scenarios.values()))


def as_predicted(
    estimate: Estimate, subject: Subject | None, condition: str | None
) -> dict[str, bj.Scenario]:
    """The scenarios that a prediction runs, with the fitted values in them."""
    values = np.array(list(estimate.values.values()))
    arms = choose_arms(estimate, subject, condition)
    return {label: arm.at(values) for label, arm in arms.items()}


def _of_condition(
    scenarios: Mapping[str, bj.Scenario], condition: str | None
) -> Mapping[str, bj.Scenario]:
    if condition is None:
        return scenarios
    if condition not in scenarios:
        raise unknown("condition", condition, filter(None, scenarios))
    return {condition: scenarios[condition]}


def _untreated(scenarios: Mapping[str, bj.Scenario]) -> bj.Scenario:
    """What some arms have in common but for their drugs, to give new doses to."""
    untreated = []
    for scenario in scenarios.values():
        parts = scenario.interventions
        no_drugs = [name for name, part in parts.items() if not amounts_field(type(part))]
        untreated.append(with_only(scenario, no_drugs))
    if not eqx.tree_equal(*untreated):
        raise bj.InputError(
            "The fit's arms differ in more than their drugs, so it is not clear which is to get "
            f"the new doses. Choose one with --condition, such as {next(iter(scenarios))}."
        )
    return untreated[0]


def _drugs_to_lend(
    base: bj.Scenario, chosen: Mapping[str, bj.Scenario], given: Mapping[str, bj.Scenario]
) -> dict[str, bj.Intervention]:
    """The fit's drugs that `base` lacks, so that new doses of them keep their other parameters.

    They are those of the `chosen` arms, or where those have none, as a placebo, of all arms.
    """
    own = _drugs_in({"": base})
    lent = {}
    for name, drugs in (_drugs_in(given) | _drugs_in(chosen)).items():
        if name in own:
            continue
        if not eqx.tree_equal(*drugs):
            raise bj.InputError(
                f"The fit has {name} with several sets of parameters, so it is not clear which is "
                "to get the new doses. Choose an arm with --condition, or give a SCENARIO with it."
            )
        lent[name] = drugs[0]
    return lent


def _drugs_in(scenarios: Mapping[str, bj.Scenario]) -> dict[str, list[bj.Intervention]]:
    """Every drug of some scenarios, without its doses, by the name that a table gives it."""
    none = np.empty(0)
    drugs: dict[str, list[bj.Intervention]] = {}
    for scenario in scenarios.values():
        for part in scenario.interventions.values():
            if amounts := amounts_field(type(part)):
                undosed = replace_unchecked(part, {"days": none, amounts: none})
                drugs.setdefault(type(part).__name__.lower(), []).append(undosed)
    return drugs
