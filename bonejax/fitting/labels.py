"""What the labels of a table stand for in a fit, and which of its conditions are fitted.

People spell names their own way, so letter case and spaces count only where they tell two apart.

A table often holds more arms than a fit is given scenarios for. Those arms are left out and
reported, unless that may hide a slip. A misspelt scenario would have no data, and a label that is
mistyped in the table would be on one row, so either of those is an error.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, as_patterns, first_few, select, unknown
from bonejax.fitting.target import Target
from bonejax.io.tables.sheets import key

_LOG = logging.getLogger("bonejax")

# The name of the only condition, in a fit that was given one scenario and not a dict.
UNNAMED_CONDITION = ""
# A message lists this many names, so that a table of many subjects does not fill the screen.
_MOST_NAMES_LISTED = 12


def known_spelling(name: str, known: Iterable[str]) -> str:
    """The one known name that differs only in case or spaces, or else the name as it is."""
    spellings: set[str] = set()
    for full_name in known:
        short_name = full_name.rpartition(".")[2]
        spellings.update((full_name, short_name))
    if name in spellings:
        return name
    alike = [spelling for spelling in spellings if key(spelling) == key(name)]
    return alike[0] if len(alike) == 1 else name


def source_of(table: pd.DataFrame) -> str:
    """What to call a table in a message."""
    return table.attrs.get("source", "The DataFrame")


def error_in_cell(table: pd.DataFrame, row: int, column: str, reason: str) -> InputError:
    """An error that points into the user's own file, by what `read_measurements` noted of it."""
    headers = table.attrs.get("headers", {})
    if column == "unit" and headers and column not in headers:
        column = "value"  # whose header, or the row under it, states the unit
    if column in headers:
        header = headers[column]
    elif headers and column != "condition":
        # The file is in wide form: a value stands in the column that is named for its observable.
        header = table["observable"].iloc[row]
    else:
        header = column
    return InputError(f"{source_of(table)}, row {table.index[row]}, column {header!r}: {reason}")


# Conditions


class Conditions(NamedTuple):
    """The conditions that are fitted.

    Attributes:
        scenarios: The scenario of each, with or without data.
        condition_of: The condition that each label stands for. A label that is left out has none.
    """

    scenarios: dict[str, Scenario]
    condition_of: dict[str, str]

    def of_target(self, target: Target) -> list[str]:
        """The conditions that a target is on."""
        if target.condition is None:
            return list(self.scenarios)
        label = str(target.condition)
        return [self.condition_of[label]] if label in self.condition_of else []


def choose_conditions(
    scenarios: Mapping[str, Scenario],
    tables: Sequence[pd.DataFrame],
    targets: Sequence[Target],
    wanted: str | Iterable[str] | None,
) -> Conditions:
    """Match the labels of the data to the scenarios, and keep the `wanted` conditions, or all."""
    patterns = None if wanted is None else as_patterns(wanted)
    labels = list(dict.fromkeys(label for table in tables for label in table["condition"].unique()))
    of_targets = [str(target.condition) for target in targets if target.condition is not None]
    if list(scenarios) == [UNNAMED_CONDITION]:
        kept = _labels_of_one_scenario(tables, labels, of_targets, patterns)
        return Conditions(dict(scenarios), dict.fromkeys(kept, UNNAMED_CONDITION))

    names = {label: _condition_name(label, scenarios) for label in [*labels, *of_targets]}
    if "" in labels and names[""] not in scenarios:
        reason = f"A measurement has no condition. Give one of: {', '.join(scenarios)}."
        raise _error_at_label(tables, "", reason)
    fitted = dict(scenarios)
    if patterns is not None:
        known = dict.fromkeys([*scenarios, *(names[label] for label in labels)])
        left_out = set(known).difference(select(patterns, known, "condition"))
        names = {label: name for label, name in names.items() if name not in left_out}
        fitted = {name: scenario for name, scenario in fitted.items() if name not in left_out}

    strays = [label for label, name in names.items() if name not in scenarios]
    for label in strays:
        if label in of_targets:
            raise unknown("condition", label, scenarios)
    if strays:
        all_have_data = bool(fitted) and set(fitted) <= set(names.values())
        slips = _likely_slips(tables, strays, patterns or ()) if all_have_data else strays
        if slips:
            reason = (
                f"{unknown('condition', slips[0], scenarios)} If it is no slip, give it a "
                "scenario, or name the conditions to fit with conditions= (--only)."
            )
            raise _error_at_label(tables, slips[0], reason)
        _report_left_out(tables, strays)
    for name in sorted(set(patterns or ()).intersection(fitted).difference(names.values())):
        _LOG.warning("The condition %r was asked for, but the data have no row of it.", name)
    return Conditions(fitted, {label: name for label, name in names.items() if name in fitted})


def _condition_name(label: str, scenarios: Mapping[str, Scenario]) -> str:
    """The condition that a label stands for, or else the label. A blank one is the only one."""
    if label in scenarios:
        return label
    if not label and len(scenarios) == 1:
        return next(iter(scenarios))
    name = known_spelling(label, scenarios)
    return name if name in scenarios else label


def _labels_of_one_scenario(
    tables: Sequence[pd.DataFrame],
    labels: Sequence[str],
    of_targets: Sequence[str],
    patterns: Sequence[str] | None,
) -> list[str]:
    """The labels that a lone scenario is fitted to: the blank one, and those of one condition.

    Several are pooled only if their reader has said that they need not be arms.
    """
    remedy = (
        "Give a scenario for each condition, in a dict or with --condition NAME=SCENARIO, choose "
        "one with conditions= (--only), or ignore that column."
    )
    named = [label for label in labels if label]
    for label in of_targets:
        if label and label not in named:
            raise InputError(f"Unknown condition {label!r} in a target. {remedy}")
    if patterns is not None:
        chosen = set(map(key, select(patterns, named, "condition")))
        named = [label for label in named if key(label) in chosen]
    if len(set(map(key, named))) > 1:
        labelled = [table for table in tables if table["condition"].isin(named).any()]
        if not all(table.attrs.get("may_pool") for table in labelled):
            reason = f"Unknown condition {named[0]!r}: there is one scenario for {_listed(named)}."
            raise _error_at_label(tables, named[0], f"{reason} {remedy}")
        _LOG.warning(
            "%s: pooled %s, since there is one scenario for them all. %s",
            source_of(labelled[0]),
            _listed(named),
            remedy,
        )
    return ["", *named]


def _likely_slips(
    tables: Sequence[pd.DataFrame], labels: Sequence[str], patterns: Iterable[str]
) -> list[str]:
    """Of some labels with no scenario, those that are on one row only, or are asked for by name."""
    counts: Counter[str] = Counter()
    for table in tables:
        rows = table[table["condition"].isin(labels)]
        # A row of a wide file gives several measurements, which share its number and its time.
        distinct = set(zip(rows["condition"], rows.index, rows["time"], strict=True))
        counts.update(label for label, _, _ in distinct)
    asked_for = set(map(key, patterns))
    return [label for label in labels if counts[label] == 1 or key(label) in asked_for]


def _error_at_label(tables: Sequence[pd.DataFrame], label: str, reason: str) -> InputError:
    """An error that points at the first row with a label."""
    table = next(table for table in tables if (table["condition"] == label).any())
    return error_in_cell(table, int(np.argmax(table["condition"] == label)), "condition", reason)


def _report_left_out(tables: Sequence[pd.DataFrame], labels: Sequence[str]) -> None:
    for table in tables:
        conditions = table["condition"][table["condition"].isin(labels)]
        if len(conditions):
            _LOG.warning(
                "%s: left out %d measurements of conditions that have no scenario: %s. To fit "
                "them, add their scenarios, or for arms with no doses use "
                "read_arms(untreated=...). Or name the conditions to fit with conditions=.",
                source_of(table),
                len(conditions),
                _listed(conditions.unique().tolist()),
            )


def _listed(names: Sequence[str]) -> str:
    return first_few(list(map(repr, names)), _MOST_NAMES_LISTED)
