"""A table of doses, as one scenario for each arm of a trial.

The files of `doses/` read the table's rows into regimens. This one chooses the arms, lays out each
arm's doses day by day, and adds them to the base scenario.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bonejax.core.parts import Intervention, Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError, expect, select
from bonejax.interventions.schedules import MAX_DOSES, amounts_field
from bonejax.io import files
from bonejax.io.tables.doses.formulary import DrugSpec, Entry, Formulary
from bonejax.io.tables.doses.headers import HeaderOptions, assign_roles
from bonejax.io.tables.doses.records import Records, dose_records, find_records, is_placebo
from bonejax.io.tables.doses.regimens import Options, Regimens, read_regimens
from bonejax.io.tables.doses.table import DoseTable
from bonejax.io.tables.doses.timing import Clock
from bonejax.io.tables.sheets import tidy
from bonejax.io.tables.sources import read_sheet
from bonejax.io.tables.times import Origin

_LOG = logging.getLogger("bonejax")
_HEADER_NEEDS = (
    "a column of times and one of amounts. Name them start and amount, or TIME and AMT, or map "
    "them with the columns option."
)
# A few short rows can ask for any amount of memory. At these limits the arms take under a gigabyte.
_MAX_ARMS = 100_000
_MAX_TOTAL_DOSES = 20_000_000
# In days. Two doses that are closer than this differ only by rounding.
_SAME_TIME = 1e-9


def read_arms(
    source: files.PathLike | pd.DataFrame,
    scenario: Scenario | Model,
    *,
    drug: str | None = None,
    drugs: Mapping[str, DrugSpec] | None = None,
    unit: str | None = None,
    conditions: str | Sequence[str] | None = None,
    untreated: str | Sequence[str] = (),
    columns: Mapping[str, str | None] | None = None,
    ignore: str | Sequence[str] = (),
    time_unit: str | None = None,
    time_origin: Origin = 0,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, Scenario]:
    """Read a table of doses from a CSV, TSV or xlsx file, or a DataFrame: a scenario for each arm.

    The columns are `condition`, `drug`, `start` and `amount`, and perhaps `unit`, `stop` and
    `every`; or NONMEM's `ID`, `TIME` and `AMT`, and perhaps `II`, `ADDL` and `EVID`. Whatever is
    left out or assumed is reported through the `bonejax` logger. The limits are a million rows,
    100,000 arms and 20 million doses.

    Args:
        source: The file or the DataFrame.
        scenario: The model, or a scenario whose interventions and start every arm keeps. If it
            has a drug under the name that the table gives, the table replaces that drug's doses.
        drug: The drug of rows that name none.
        drugs: More drugs, by their names in the table. Each is a class, an instance whose doses
            are to be replaced, or the name of a known drug.
        unit: The unit of amounts that state none. By default, each drug's own.
        conditions: The arms to read. `*` stands for any text. By default, all.
        untreated: Arms to add that have no row, such as a placebo.
        columns: From a header to what it holds: a name above, or `None` to leave it out.
        ignore: Headers to leave out. `*` stands for any text.
        time_unit: From `"minutes"` to `"years"`. By default the header's, or else days. It is
            also the unit of an interval that states none.
        time_origin: The time of day 0, in the file's unit, or its date.
        sheet: The sheet, if a workbook has a table on several.
        decimal: `"."` or `","`, if the file's numbers do not show which.
        encoding: The text's encoding, if its legacy code page is guessed wrongly.

    Returns:
        The scenarios by condition, in the table's order, as `fit` takes them. In each, a drug goes
        by its lower-case name.

    >>> from pathlib import Path
    >>> _ = Path("doses.csv").write_text(
    ...     "arm,drug,start,stop,dose,every\\nA,Prolia,0,365,60 mg,Q6M\\nB,placebo,,,,\\n"
    ... )
    >>> arms = bj.read_arms("doses.csv", bj.Buenzli2012())
    >>> arms["A"]["denosumab.days"].tolist(), arms["B"].interventions
    ([0.0, 182.625], {})
    """
    base = as_scenario(scenario)
    formulary = Formulary(base, drugs or {})
    default_drug = None if drug is None else formulary.require(drug, "drug")
    table = _open(source, columns, ignore, sheet, decimal, encoding)
    records = find_records(table)
    if "drug" not in table.columns and _are_drugs(records.arms, formulary):
        table.columns["drug"] = table.columns["condition"]
    given = _drugs_given(table, records, formulary, default_drug)
    formulary.check_base(given)

    names = _choose_arms(table, records, _as_names(untreated), conditions)
    is_chosen = pd.Index(records.arms, object).isin(names)
    doses, amounts = dose_records(table, records.where(is_chosen))
    _refuse_dosed(table, doses, _as_names(untreated))

    arms = dict.fromkeys(names, _without_doses(base, given))
    if len(amounts):
        options = Options(default_drug, unit, Clock(time_unit, time_origin))
        regimens = read_regimens(table, doses.positions, amounts, formulary, options)
        for name, its_drugs in _drugs_by_arm(table, doses, regimens, given).items():
            arms[name] = Scenario(arms[name], **its_drugs)

    for line in [*table.report, *_closing_report(table, base, given)]:
        _LOG.warning("%s: %s", table.sheet.source, line)
    return arms


def arm_names(source: files.PathLike, **options: Any) -> list[str]:
    """The arms of a table, whatever their drugs. `options` are those of `_open`."""
    records = find_records(_open(source, **options))
    return list(dict.fromkeys(records.arms.tolist()))


def _open(
    source: files.PathLike | pd.DataFrame,
    columns: Mapping[str, str | None] | None,
    ignore: str | Sequence[str],
    sheet: str | None,
    decimal: str | None,
    encoding: str | None,
) -> DoseTable:
    """The table whose header has a time and an amount."""
    expect(columns or {}, Mapping, 'columns takes a dict, such as {"Gruppe": "condition"}')
    header_options = HeaderOptions(columns or {}, _as_names(ignore))

    def is_header(row: list[str]) -> bool:
        return {"start", "amount"} <= {each.role for each in assign_roles(row, header_options)}

    cells = read_sheet(source, is_header, _HEADER_NEEDS, sheet, encoding)
    return DoseTable(cells, header_options, decimal)


def _as_names(names: object) -> list[str]:
    """One name or several, as a table's cells would give them. A subject's may be a number."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(map(tidy, names))
    return [] if names is None else [tidy(names)]


# Which arms, and which drugs


def _are_drugs(arms: np.ndarray, formulary: Formulary) -> bool:
    """Whether the arms are named for their drugs, as in a table whose one label is `Treatment`."""
    treated = [name for name in pd.unique(arms) if not is_placebo(name)]
    return bool(treated) and all(map(formulary.find, treated))


def _drugs_given(
    table: DoseTable, records: Records, formulary: Formulary, default: Entry | None
) -> list[Entry]:
    """The known drugs that the table names, in any arm, so that no choice of arms changes one."""
    written = pd.unique(table.texts("drug", records.positions))
    found = [formulary.find(name) if name else default for name in written]
    return list({entry.name: entry for entry in found if entry is not None}.values())


def _choose_arms(
    table: DoseTable, records: Records, untreated: list[str], conditions: object
) -> list[str]:
    """The names of the arms to build, in the table's order."""
    source = table.sheet.source
    names = list(dict.fromkeys([*records.arms.tolist(), *untreated]))
    if conditions is not None:
        names = select(_as_names(conditions), names, "condition", f" in {source}")
    if len(names) > _MAX_ARMS:
        raise InputError(
            f"{source} has {len(names):,} arms, and the limit is {_MAX_ARMS:,}. "
            "Read some at a time, with the conditions option."
        )
    return names


def _refuse_dosed(table: DoseTable, doses: Records, untreated: list[str]) -> None:
    is_untreated = pd.Index(doses.arms, object).isin(untreated)
    problem = "{} has this dose, but the untreated option names it. Correct one of them."
    table.refuse("condition", doses.positions, is_untreated, problem)


def _without_doses(base: Scenario, given: list[Entry]) -> Scenario:
    """An untreated arm. A drug that the table sets stays, since other parts may refer to it."""
    none = np.empty(0)
    emptied = {x.name: x.with_doses(none, none) for x in given if x.name in base.interventions}
    return Scenario(base, **emptied) if emptied else base


# From regimens to drugs


def _drugs_by_arm(
    table: DoseTable, doses: Records, regimens: Regimens, given: list[Entry]
) -> dict[str, dict[str, Intervention]]:
    """Each treated arm's drugs.

    They are in order of name, so that arms with the same drugs have one structure, and share
    their compiled code.
    """
    keys = pd.DataFrame({"arm": doses.arms, "drug": regimens.drug}, dtype=object)
    groups = keys.groupby(["drug", "arm"])
    _check_sizes(table, doses, regimens.doses, groups.ngroup().to_numpy())

    entries = {entry.name: entry for entry in given}
    by_arm: dict[str, dict[str, Intervention]] = {}
    is_coincident = np.zeros(len(doses.positions), bool)
    # Most subjects of a study share their regimens, and building a drug is half an arm's cost.
    built: dict[tuple[str, bytes], Intervention] = {}
    numbers = np.column_stack([regimens.amount, regimens.start, regimens.every, regimens.doses])
    for (drug, arm), rows in sorted(groups.indices.items()):
        days, row_of_dose = _lay_out(regimens, rows)
        is_coincident[row_of_dose[1:][np.diff(days) < _SAME_TIME]] = True
        key = (drug, numbers[rows].tobytes())
        if key not in built:
            built[key] = entries[drug].with_doses(days, regimens.amount[row_of_dose])
        by_arm.setdefault(arm, {})[drug] = built[key]

    what = "added up the doses of rows that repeat an earlier row's arm, drug and time"
    table.report_rows(what, doses.positions[is_coincident])
    return by_arm


def _check_sizes(table: DoseTable, doses: Records, counts: np.ndarray, groups: np.ndarray) -> None:
    """Refuse too many doses, before any is laid out. `groups` numbers each row's arm and drug."""
    capped = np.minimum(counts, MAX_DOSES + 1)  # a running sum cannot take infinity
    so_far = pd.Series(capped).groupby(groups).cumsum().to_numpy()
    problem = (
        f"with this row, the arm has more doses of one drug than the limit of {MAX_DOSES:,}. "
        "Check the row's interval, and its stop or number of doses."
    )
    ends = [role for role in ("addl", "count", "stop") if role in table.columns]
    table.refuse(ends[0] if ends else "amount", doses.positions, so_far > MAX_DOSES, problem)
    if counts.sum() > _MAX_TOTAL_DOSES:
        raise InputError(
            f"{table.sheet.source} has {counts.sum():,.0f} doses, and the limit is "
            f"{_MAX_TOTAL_DOSES:,}. Read some arms at a time, with the conditions option."
        )


def _lay_out(regimens: Regimens, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days of some regimens' doses, in order, and the regimen that each comes from."""
    counts = regimens.doses[rows].astype(int)
    row_of_dose = np.repeat(rows, counts)
    doses_before_row = np.repeat(np.cumsum(counts) - counts, counts)
    index_in_row = np.arange(len(row_of_dose)) - doses_before_row
    days = regimens.start[row_of_dose] + regimens.every[row_of_dose] * index_in_row
    order = np.argsort(days, kind="stable")
    return days[order], row_of_dose[order]


def _closing_report(table: DoseTable, base: Scenario, given: list[Entry]) -> list[str]:
    """The columns that were not read, and what became of the base scenario's own doses."""
    lines = []
    if table.unread:
        labels = ", ".join(map(table.sheet.label, table.unread))
        lines.append(f"left out the columns {labels}; map them or ignore them")
    replaced = {entry.name for entry in given}
    for name, intervention in base.interventions.items():
        if amounts_field(type(intervention)) and base[f"{name}.days"].size:
            if name in replaced:
                lines.append(f"replaced the scenario's own doses of {name}, in every arm")
            else:
                lines.append(f"kept the scenario's own doses of {name}, in every arm")
    return lines
