"""Which rows of a dose table belong to an arm, and which of those give a dose.

NONMEM's other kinds of dosing change what a row means. None has a counterpart in a drug's schedule,
so each is refused by name.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io.tables.cells import is_text
from bonejax.io.tables.doses.headers import Role
from bonejax.io.tables.doses.table import DoseTable, map_distinct
from bonejax.io.tables.measured.nonmem import as_code
from bonejax.io.tables.sheets import key, tidy
from bonejax.io.tables.shown import is_merged_copy

_PLACEBO = re.compile(r"placebo|pbo|none|control|vehicle|saline|untreated|no treatment", re.I)
# What starts a comment.
_MARKS = ("#", "@")
_NONMEM_MARKS = (*_MARKS, "C", "c")
# In a plain table `#2` may be an arm's name. NONMEM takes any row that starts so for a comment.
_NUMBERED_NAME = re.compile(r"# ?\d+")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.I)

# NONMEM's event identifiers, EVID.
_OBSERVATION = 0
_DOSE = 1
_OTHER_EVENT = 2
_RESET = 3
_RESET_AND_DOSE = 4

# What a value other than zero asks for in each of these columns, and what to do instead.
_UNSUPPORTED: dict[Role, str] = {
    "ss": "{} asks for dosing at steady state, which is not supported. List the doses that lead "
    "up to it, with ADDL and II.",
    "rate": "{} asks for an infusion, but each dose is given at once. Use Infusion in the "
    "scenario, or ignore this column.",
    "duration": "a duration of {} is not read. For repeated doses give a stop. For an infusion "
    "use Infusion in the scenario, or ignore this column.",
}


class Records(NamedTuple):
    """Some rows, by their positions, and the arm that each belongs to."""

    positions: np.ndarray
    arms: np.ndarray

    def where(self, is_kept: np.ndarray) -> "Records":
        """Some of the rows."""
        return Records(self.positions[is_kept], self.arms[is_kept])


def find_records(table: DoseTable) -> Records:
    """The rows that belong to an arm. Comments, totals and footnotes are reported instead."""
    is_comment = _is_comment(table)
    table.report_rows("left out rows that are comments", table.positions[is_comment])
    positions = table.positions[~is_comment]
    if len(positions) > 1 and _TOTAL.fullmatch(table.sheet.texts(0, positions[-1:])[0]):
        table.report_rows("left out the row of totals", positions[-1:])
        positions = positions[:-1]

    is_remark = _is_remark(table, positions)
    if is_remark.all():
        raise InputError(f"{table.sheet.source} has no doses. Add a row under the header.")
    last_record = positions[~is_remark][-1]
    problem = (
        "this row has neither a time nor an amount. If it heads the rows under it, move that to a "
        "condition column. If it is an untreated arm, give it the drug placebo. If not, delete it."
    )
    table.refuse("start", positions, is_remark & (positions < last_record), problem)
    table.report_rows("left out rows with neither a time nor an amount", positions[is_remark])

    positions = positions[~is_remark]
    is_repeat = _is_merged_repeat(table, positions)
    table.report_rows("left out rows that only continue a merged dose", positions[is_repeat])

    positions = positions[~is_repeat]
    return Records(positions, _arm_names(table, positions))


def _is_comment(table: DoseTable) -> np.ndarray:
    """Whether each row starts with `#` or `@`, or has the C of NONMEM's usual IGNORE=C."""
    first_cells = table.sheet.texts(0, table.positions)
    # Among subjects called A and B, or C1 and C2, a C starts no comment.
    unmarked = [text for text in pd.unique(first_cells) if not text.startswith(_NONMEM_MARKS)]
    c_is_mark = table.is_nonmem and bool(unmarked) and not any(map(is_text, unmarked))

    def starts_comment(text: str) -> bool:
        is_name = not table.is_nonmem and _NUMBERED_NAME.fullmatch(text)
        return text.startswith(_NONMEM_MARKS if c_is_mark else _MARKS) and not is_name

    in_own_column = table.texts("comment", table.positions)
    is_marked = map_distinct(lambda text: text.startswith(_NONMEM_MARKS), in_own_column, bool)
    return is_marked | map_distinct(starts_comment, first_cells, bool)


def _is_remark(table: DoseTable, positions: np.ndarray) -> np.ndarray:
    """Whether each row is a lone piece of text, other than a word for no treatment."""
    is_remark = np.zeros(len(positions), bool)
    lacks_amount = np.flatnonzero(table.names("amount", positions) == "")
    for index in lacks_amount.tolist():
        filled = filter(None, map(tidy, table.sheet.rows[positions[index]]))
        first = next(filled, "")
        is_remark[index] = next(filled, None) is None and not is_placebo(first)
    return is_remark


def _is_merged_repeat(table: DoseTable, positions: np.ndarray) -> np.ndarray:
    """Whether each row shares a merged amount with the row above, and differs in nothing read.

    That is one dose, made taller for a note beside it. With another day or arm it is a new one.
    """
    rows = table.sheet.rows
    amount = table.columns["amount"]
    is_repeat = np.array([is_merged_copy(rows[each][amount]) for each in positions.tolist()], bool)
    for role in table.columns.keys() - {"other", "ignored"}:
        repeats = positions[is_repeat]
        is_repeat[is_repeat] = table.names(role, repeats) == table.names(role, repeats - 1)
    return is_repeat


def _arm_names(table: DoseTable, positions: np.ndarray) -> np.ndarray:
    """Each row's arm. A table with no column for that is one arm, whose name is empty."""
    names = table.names("condition", positions)
    if "condition" in table.columns:
        table.refuse("condition", positions, names == "", "each row needs its arm. Fill it in.")
        _report_lookalikes(table, names)
    elif table.unread:
        raise InputError(
            f"{table.sheet.source} has no condition column, so all its doses would go to one arm. "
            f"If the column {table.sheet.label(table.unread[0])} names the arms, map it to "
            "condition with the columns option. If not, ignore it."
        )
    else:
        table.report.append("gave every dose to one arm, named '', since no column names the arms")
    return map_distinct(as_code, names) if table.is_nonmem else names


def _report_lookalikes(table: DoseTable, names: np.ndarray) -> None:
    """Report arms such as `High` and `high`, which a slip may have made of one."""
    first_spelling: dict[str, str] = {}
    for name in pd.unique(names):
        other = first_spelling.setdefault(key(name).rstrip("."), name)
        if other != name:
            table.report.append(
                f"took {other!r} and {name!r} for two arms; if not, spell both alike"
            )
            return


def dose_records(table: DoseTable, records: Records) -> tuple[Records, np.ndarray]:
    """The rows that give a drug, and the amount in each as it is written."""
    positions = records.positions
    is_active = ~map_distinct(is_placebo, table.names("drug", positions), bool)
    amounts = np.zeros(len(positions))
    amounts[is_active] = table.numbers("amount", positions[is_active])
    problem = "an amount of {} is not allowed. Give a finite one, of at least 0."
    table.refuse("amount", positions, (amounts < 0) | np.isinf(amounts), problem)

    names_no_drug = table.texts("drug", positions) == ""
    is_untreated = names_no_drug & map_distinct(is_placebo, records.arms, bool)
    problem = (
        "the arm's name says that it is untreated, but it has an amount of {}. Name its drug, or "
        "placebo, in a drug column, or set the amount to 0."
    )
    table.refuse("amount", positions, is_untreated & (amounts > 0), problem)
    if table.is_nonmem:
        _check_events(table, records, amounts)
        table.report_rows("passed over rows that give no dose", positions[~(amounts > 0)])
    else:
        problem = "a dose needs its amount. Fill it in, or give an untreated arm the drug placebo."
        table.refuse("amount", positions, np.isnan(amounts) & ~is_untreated, problem)

    is_dose = amounts > 0
    doses = records.where(is_dose)
    _refuse_other_kinds_of_dose(table, doses.positions)
    _refuse_pooled_subjects(table, doses)
    return doses, amounts[is_dose]


def is_placebo(name: str) -> bool:
    """Whether a drug's name, or an arm's, is a word for no treatment."""
    return bool(_PLACEBO.fullmatch(name))


def _check_events(table: DoseTable, records: Records, amounts: np.ndarray) -> None:
    """Refuse an EVID that contradicts its row's amount, or that resets a subject."""
    if "evid" not in table.columns:
        return
    positions = records.positions
    events = np.nan_to_num(table.numbers("evid", positions), nan=_OBSERVATION)
    is_dose = np.isin(events, (_DOSE, _RESET_AND_DOSE))
    is_known = is_dose | np.isin(events, (_OBSERVATION, _OTHER_EVENT, _RESET))
    problem = "{} is not one of NONMEM's events. Give 1 for a dose, and 0 for an observation."
    table.refuse("evid", positions, ~is_known, problem)
    problem = "{} says that this row is no dose, but it has an amount. Correct one of them."
    table.refuse("evid", positions, ~is_dose & (amounts > 0), problem)
    problem = "EVID says that this row is a dose, so it needs its amount. Fill it in."
    table.refuse("amount", positions, is_dose & np.isnan(amounts), problem)

    # A reset in a subject's first row, at time 0, has nothing to undo.
    is_reset = np.isin(events, (_RESET, _RESET_AND_DOSE))
    is_later_row = pd.Index(records.arms).duplicated()[is_reset]
    resets = positions[is_reset]
    problem = (
        "EVID {} resets the subject, which is not supported. Give each occasion an ID of its own, "
        "with its times from 0."
    )
    table.refuse("evid", resets, is_later_row, problem)
    table.refuse("evid", resets, table.numbers("start", resets) != 0, problem)


def _refuse_other_kinds_of_dose(table: DoseTable, positions: np.ndarray) -> None:
    for role, problem in _UNSUPPORTED.items():
        table.refuse(role, positions, table.is_set(role, positions), problem)
    problem = (
        "beside {}, the time may be only that of the day. Give each time from day 0 in one "
        "column, and ignore the other."
    )
    table.refuse("date", positions, table.texts("date", positions) != "", problem)


def _refuse_pooled_subjects(table: DoseTable, doses: Records) -> None:
    """Refuse an arm with the doses of several subjects, since its scenario would get them all."""
    subjects = table.names("subject", doses.positions)
    problem = (
        "{} is a second subject in this arm, whose doses would be added to the first one's. Map "
        "this column to condition, or keep one subject's rows for each arm. If it only numbers "
        "the rows, ignore it."
    )
    table.refuse("subject", doses.positions, _differs_within(doses.arms, subjects), problem)


def check_compartments(table: DoseTable, positions: np.ndarray, drugs: np.ndarray) -> None:
    """Refuse doses of one drug into several compartments, since a drug has only one route."""
    compartments = map_distinct(as_code, table.texts("cmt", positions))
    # NONMEM takes a compartment of 0, or none, for the default one, which is usually the first.
    compartments[~table.is_set("cmt", positions)] = "1"
    problem = (
        "{} is a second compartment for this drug's doses, but a drug has one route. If it is "
        "another drug, add a drug column. If not, drop those rows, or ignore this column."
    )
    table.refuse("cmt", positions, _differs_within(drugs, compartments), problem)
    if np.any(compartments != "1"):
        label = table.sheet.label(table.columns["cmt"])
        table.report.append(f"gave each dose by its drug's own route, whatever {label} says")


def _differs_within(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each value differs from the first of its group."""
    codes, _ = pd.factorize(groups)
    _, first_of_group = np.unique(codes, return_index=True)
    return values != values[first_of_group[codes]]
