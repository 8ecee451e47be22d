"""From a command's names and flags to its scenarios: one, several to compare, or a trial's arms."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import bonejax as bj
from bonejax.errors import select, unknown
from bonejax.io.scenario_file import load_scenario
from bonejax.io.tables.sheets import key
from bonejax_cli.common import Repeated, say
from bonejax_cli.parsing import Setting, parse_arms, parse_pairs, parse_settings
from bonejax_cli.tables import DoseFlags

_PRESETS: dict[str, Callable[[], bj.Scenario]] = {
    "healthy": lambda: bj.Scenario(bj.Buenzli2012()),
    "prostate-cancer": lambda: bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer()),
    # 400 pM/day is the paper's point C.
    "continuous-pth": lambda: bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=400)),
    "postmenopausal": lambda: bj.Scenario(bj.Postmenopausal()),
    # The usual regimens for osteoporosis: every six months for three years, and daily for two.
    "denosumab": lambda: bj.Scenario(
        bj.Postmenopausal(), denosumab=bj.Denosumab(start=0, stop=1095, every=182.5, mg=60)
    ),
    "teriparatide": lambda: bj.Scenario(
        bj.Postmenopausal(), teriparatide=bj.Teriparatide(start=0, stop=730, every=1, ug=20)
    ),
}


def open_scenario(
    name: str, settings: Repeated = None, from_steady_state: bool = False
) -> bj.Scenario:
    """A preset or a TOML file, with each `--set` applied."""
    if name in _PRESETS:
        scenario = _PRESETS[name]()
    elif Path(name).suffix or os.path.exists(name):
        scenario = load_scenario(name)
    else:
        raise bj.InputError(f"{unknown('scenario', name, _PRESETS)} Or give a TOML file.")
    if from_steady_state:
        scenario = scenario.from_steady_state()
    return scenario.replace(parse_settings(settings))


def with_settings(
    scenarios: Mapping[str, bj.Scenario], settings: Repeated
) -> dict[str, bj.Scenario]:
    """The scenarios, with each `--set` applied to those that have its parameter."""
    changes: dict[str, dict[str, Setting]] = {label: {} for label in scenarios}
    for name, value in parse_settings(settings).items():
        owners = [label for label, scenario in scenarios.items() if name in scenario]
        # If none has it, `replace` is to refuse it. Those with its drug can best suggest a name.
        part = name.partition(".")[0]
        with_part = [label for label, each in scenarios.items() if part in each.interventions]
        for label in owners or with_part or scenarios:
            changes[label][name] = value
    return {label: scenario.replace(changes[label]) for label, scenario in scenarios.items()}


def with_rivals(
    scenarios: Mapping[str, bj.Scenario], against: Repeated, from_steady_state: bool = False
) -> dict[str, bj.Scenario]:
    """Some scenarios, and then each that `--against` names."""
    compared = dict(scenarios)
    for name in against or ():
        if name in compared:
            raise bj.InputError(
                f"--against {name} is in the comparison already. To compare it with itself at "
                "other values, write one of the two to a file with bonejax export --out FILE.toml."
            )
        compared[name] = open_scenario(name, from_steady_state=from_steady_state)
    return compared


def choose_names(only: Repeated, known: Collection[str]) -> list[str]:
    """The arms that `--only` chooses, or without it all."""
    patterns = parse_arms(only, known)
    return list(known) if patterns is None else select(patterns, known, "condition")


def open_arms(
    base: bj.Scenario,
    label: str,
    dosing: DoseFlags,
    only: Repeated,
    drugs: Mapping[str, bj.Intervention] | None = None,
) -> dict[str, bj.Scenario]:
    """The arms of `--doses` on a base scenario, or with no such table the base under its label."""
    if dosing.doses is None:
        if only:
            raise bj.InputError("--only chooses among the arms of a table. Give it with --doses.")
        return {label: base}
    chosen = parse_arms(only, dosing.arm_names()) if only else None
    arms = dosing.read(base, chosen, drugs=drugs)
    # A table with no column of arms is one arm without a name.
    return {name or dosing.doses.name: arm for name, arm in arms.items()}


# The conditions of a fit


class Conditions(NamedTuple):
    """The arguments `scenario` and `conditions` of `bonejax.fit`."""

    scenarios: bj.Scenario | dict[str, bj.Scenario]
    wanted: list[str] | None


def open_conditions(
    default: str,
    conditions: Repeated,
    settings: Repeated,
    tables: Sequence[pd.DataFrame],
    dosing: DoseFlags,
    only: Repeated = None,
    from_steady_state: bool = False,
) -> Conditions:
    """One scenario, or one for each condition: in the flags, in the doses, or in the data."""
    named = parse_pairs("--condition", conditions, example="treated=drug.toml")
    if not (named or only or dosing.doses):
        return Conditions(open_scenario(default, settings, from_steady_state), None)

    base = open_scenario(default, from_steady_state=from_steady_state)
    in_data = {condition for table in tables for condition in table["condition"]}
    in_doses = dosing.arm_names()
    _require_shared_arm(in_data, in_doses, dosing)
    for name in named:
        if key(name) in map(key, in_doses):
            raise bj.InputError(
                f"The condition {name!r} has a scenario from --condition, and doses in "
                f"{dosing.doses}. Remove one of the two."
            )

    # As in `fit`, the data may spell an arm with other capitals or spaces than its scenario has.
    has_scenario = set(map(key, [*in_doses, *named]))
    if dosing.doses:
        # Data that name no arm are not untreated. `fit` gives them the only arm, or refuses them.
        has_scenario.add("")
    others = sorted(name for name in in_data if key(name) not in has_scenario)
    known = [*in_doses, *named, *others]
    chosen = set(choose_names(only, known))
    others = [name for name in others if name in chosen]

    scenarios = dict.fromkeys(others, base)
    # An arm that was not chosen is not built, since it may have a drug that is not known.
    from_table = [*others, *(name for name in in_doses if name in chosen)]
    if dosing.doses and from_table:
        scenarios = dosing.read(base, from_table, untreated=others)
    for name, source in named.items():
        scenarios[name] = open_scenario(source, from_steady_state=from_steady_state)
    if others:
        listed = ", ".join(map(repr, others))
        reason = f", which have no row in {dosing.doses}, without its drugs" if dosing.doses else ""
        say(f"Using {default} for the conditions {listed}{reason}")
    return Conditions(with_settings(scenarios, settings), parse_arms(only, known))


def _require_shared_arm(in_data: set[str], in_doses: Sequence[str], dosing: DoseFlags) -> None:
    """Refuse two tables that name their arms differently, or all data would count as untreated."""
    if not (in_data and in_doses) or set(map(key, in_data)) & set(map(key, in_doses)):
        return
    if in_data == {""} and len(in_doses) == 1:
        return
    raise bj.InputError(
        f"No arm of {dosing.doses}, such as {in_doses[0]!r}, is a condition of the data, such as "
        f"{min(in_data)!r}. Give the arms the same names in both, or say which columns hold them "
        "with --column HEADER=condition and --dose-column HEADER=condition."
    )
