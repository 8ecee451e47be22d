"""Columns that were left out, though they tell apart rows that would be fitted as replicates.

Most columns that a fit does not use are harmless, such as a weight or a plate. But one of doses,
of arms under an unknown header, of statistics, or a second one of times says that two values of
one observable, arm and time are not of the same thing.
"""

import re

import pandas as pd

from bonejax.io.tables.measured.collected import Collected
from bonejax.io.tables.measured.headers import CONTROL_ARM, REMARKS, classify, is_time_word
from bonejax.io.tables.measured.layouts import Layout
from bonejax.io.tables.measured.report import Report
from bonejax.io.tables.sheets import key

_LIKE_ARMS = re.compile(r"genotype|regimen|drug|intervention")
# What a NONMEM table may call the kind of an observation, besides DVID.
_LIKE_DVID = re.compile(r"flag|type")
_SUMMARY = re.compile(r"mean|average|sd|stdev|sem", re.IGNORECASE)


def check_pooling(layout: Layout, collected: Collected, report: Report) -> None:
    """Refuse a table that would pool unlike rows, or say so if it names what is to be read."""
    sheet = layout.sheet
    positions = collected.positions
    rows = collected.rows[["condition", "time"]].assign(observable=collected.observables)
    if not rows.duplicated().any():
        return
    for column in layout.having("unread", "subject", "dose"):
        remedy = _remedy(layout, column)
        if not remedy:
            continue
        texts = sheet.texts(column, positions)
        labelled = rows.assign(text=texts)[texts != ""]
        is_second = labelled.duplicated(list(rows)) & ~labelled.duplicated()
        if not is_second.any():
            continue
        # Programs rely on such tables being read, and the column may only name a batch.
        if layout.is_plain or is_time_word(classify(sheet.header[column])):
            report.note(f"pooled rows that differ in the column {sheet.label(column)}. {remedy}")
        else:
            kind = "dose" if classify(sheet.header[column]).role == "dose" else "entry"
            problem = f"{{}} is not the only {kind} at its time, so unlike rows would be pooled. "
            sheet.refuse(column, labelled.index.to_numpy(), is_second, problem + remedy)


def _remedy(layout: Layout, column: int) -> str:
    """What to do if a column tells rows apart, or nothing if that would be harmless."""
    header = layout.sheet.header[column]
    if not header or REMARKS.fullmatch(header):
        return ""
    role = classify(header).role
    if role == "time" and (key(header) != "date" or _dates_must_agree(layout)):
        return "If the times count from it, give them from one origin; if not, ignore it."
    if layout.is_nonmem and _LIKE_DVID.fullmatch(key(header)):
        return "If it numbers the observables, map it to observable; if not, ignore it."
    texts = pd.unique(layout.sheet.texts(column, layout.body))
    if any(map(_SUMMARY.fullmatch, texts)):
        return "Keep either the single values, or means with their spreads in another column."
    lacks_arms = not any(each.condition or each.role == "condition" for each in layout.columns)
    is_control = {bool(CONTROL_ARM.search(text)) for text in texts if text}
    names_arms = _LIKE_ARMS.fullmatch(key(header)) or is_control == {True, False}
    if role == "dose" or (lacks_arms and names_arms):
        return "If it holds arms, map it to condition with the columns option; if not, ignore it."
    return ""


def _dates_must_agree(layout: Layout) -> bool:
    """Subjects reach one study day on different dates. But one subject does not, nor a clock."""
    times = layout.sheet.texts(layout.time, layout.body)
    return layout.is_nonmem or any(":" in text for text in times)
