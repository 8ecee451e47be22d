"""From what each header could mean to what it does mean, given the rest of the table.

- A synonym yields to a proper name, and two synonyms for one role are an error.
- A *plain* table, with the proper names `observable` and `value`, needs no guesses. Only its arms,
  units and limits are looked for under other names.
- In a wide table a header such as `N` or `Dose` is an observable after all, if the user names it
  as one or if nothing else in the table bears the guess out.
"""

import re
from collections.abc import Iterable

import numpy as np

from bonejax.errors import InputError
from bonejax.io.tables.cells import is_missing, is_number, is_text
from bonejax.io.tables.measured.headers import (
    CONTROL_ARM,
    Rank,
    Role,
    as_name,
    classify,
    is_time_word,
    split_unit,
)
from bonejax.io.tables.measured.layouts import Layout
from bonejax.io.tables.measured.naming import Naming
from bonejax.io.tables.measured.readings import is_annotated
from bonejax.io.tables.measured.stacks import Header
from bonejax.io.tables.sheets import Sheet, key
from bonejax.io.tables.times import DAYS_PER_UNIT, bare_unit

# The roles of the columns that say more about a value in the same row.
_COMPANIONS: tuple[Role, ...] = (
    *("sigma", "count", "error_bar", "unit"),
    *("censored", "lloq", "uloq", "limit"),
)
_NONMEM_ID = re.compile(r"[#@]?id")
_NONMEM_DV = re.compile(r"dv")
_MONOLIX_AMOUNT = re.compile(r"amount")
# NONMEM gives its observables numbers. Under any other header, numbers are values.
_CODED_OBSERVABLES = ("dvid", "ytype", "obsid", "cmt")


def settle_roles(sheet: Sheet, header: Header, naming: Naming) -> Layout:
    """The layout of a sheet, in which every column has its final role."""
    return _DraftLayout(sheet, header, naming).settled()


class _DraftLayout(Layout):
    """A layout whose guesses are still to be confirmed or withdrawn."""

    def __init__(self, sheet: Sheet, header: Header, naming: Naming) -> None:
        super().__init__(sheet, header.columns, np.arange(header.depth, len(sheet.rows)))
        self._renames = naming.renames

    def settled(self) -> Layout:
        """Take each decision in turn. The later ones rest on the earlier."""
        self._settle_by_cells()
        if self.is_plain:
            self._drop_guesses()
        else:
            self._follow_renames()
        self._settle_monolix_amount()
        self.is_nonmem = self._looks_like_nonmem()
        self.is_long = self._settle_values()
        if self.is_nonmem and not self.is_plain:
            self._take_id_for_condition()
        if not self.is_long:
            self._settle_wide()
        self._settle_time()
        self._keep_surest("condition")
        self._check_values()
        return self

    def _settle_by_cells(self) -> None:
        """Decide the synonyms whose cells show what they are."""
        for index in self._guesses("unit"):
            units = set(map(bare_unit, self._distinct(index)))
            if units and units <= DAYS_PER_UNIT.keys() and not self.having("time_unit"):
                self._set(index, role="time_unit")
        for index in self._guesses("sigma"):
            # "CTX (SD)" over "0.9 (0.1)" heads the values too.
            column = self.columns[index]
            if column.observable and any(text.endswith(")") for text in self._distinct(index)):
                self._set(index, role="name")
        if not self.has_proper("value"):
            for index in self._guesses("observable"):
                is_coded = key(self.columns[index].title) in _CODED_OBSERVABLES
                if not is_coded and not any(map(is_text, self._distinct(index))):
                    self.columns[index] = as_name(self.columns[index])

    def _drop_guesses(self) -> None:
        """Leave out what a table with proper names does not need."""
        self._leave_out(self._guesses("sigma"))
        for index in self._guesses("condition"):
            if len(self._distinct(index)) <= 1:  # there is nothing to keep apart
                self._set(index, role="unread")

    def _follow_renames(self) -> None:
        """Take the user's word that a header is an observable's name."""
        has_column_of_names = any(
            self._renames.get(key(self.columns[index].title), "") is not None
            for index in self.having("observable")
        )
        for index, column in enumerate(self.columns):
            is_guess = column.rank < Rank.PROPER and column.role not in ("name", "value", "blank")
            if not is_guess or key(column.title) not in self._renames:
                continue
            if self._renames[key(column.title)] is None:
                self._set(index, role="ignored")
            elif not has_column_of_names and column.role not in ("ignored", "unread"):
                self.columns[index] = as_name(column)

    def _settle_monolix_amount(self) -> None:
        """Beside `ID` and a column of values, `AMOUNT` holds doses, as in Monolix."""
        amount = self._nonmem_column(_MONOLIX_AMOUNT)
        has_id = self._nonmem_column(_NONMEM_ID) is not None
        if amount is None or not has_id or self.is_plain or self._is_chosen(amount):
            return
        if self.having("value"):
            self._set(amount, role="amount", observable="")

    def _looks_like_nonmem(self) -> bool:
        has_id = self._nonmem_column(_NONMEM_ID) is not None
        has_dv = self._nonmem_column(_NONMEM_DV) is not None
        has_amount = bool(self.having("amount"))
        if self.having("event") or (has_dv and has_amount):
            return True
        return not self.is_plain and has_id and (has_dv or has_amount)

    def _nonmem_column(self, name: re.Pattern[str]) -> int | None:
        """The column with a header of NONMEM's, whatever the user has mapped it to."""
        for index, text in enumerate(self.sheet.header):
            if name.fullmatch(key(text)) and self.columns[index].role != "ignored":
                return index
        return None

    def _take_id_for_condition(self) -> None:
        """Each subject has their own doses, and so their own scenario."""
        subject = self._nonmem_column(_NONMEM_ID)
        if subject is None and not self.having("condition"):  # as `read_arms` takes "Subject"
            subject = next(iter(self.having("subject")), None)
        if subject is None or self.has_proper("condition"):
            return
        if self.columns[subject].role == "subject":  # and the user has not mapped it
            self._set(subject, role="condition", rank=Rank.PROPER)

    def _settle_values(self) -> bool:
        """Find the one column of values if the table is long, and say whether it is."""
        bare = [index for index in self.having("value") if not self.columns[index].observable]
        has_column_of_names = self._keep_surest("observable") is not None
        if has_column_of_names and self._has_arms_across(bare):
            for index, column in enumerate(self.columns):
                self._set(index, condition=column.condition or column.observable, observable="")
            return False

        others = [index for index in self.having("name", "value") if index not in bare]
        chosen = [index for index in others if self._is_chosen(index)]
        has_dv = self._nonmem_column(_NONMEM_DV) is not None
        if self.is_nonmem and chosen and has_dv and not has_column_of_names:
            # The user has picked the observables from among the covariates.
            self._leave_out(set(others) - set(chosen))
            return False
        if not bare or not (has_column_of_names or self.is_nonmem or self.has_proper("value")):
            return False
        self._leave_out(others)
        self._keep_surest("value")
        return True

    def _is_chosen(self, index: int) -> bool:
        """Whether an option makes an observable of a column."""
        title = self.columns[index].title
        return title != self.sheet.header[index] or bool(self._renames.get(key(title)))

    def _has_arms_across(self, bare: list[int]) -> bool:
        """Whether a table with a column of observables has a column of values for each arm."""
        if any(self.columns[index].condition for index in bare):
            return True
        named = [self.columns[index] for index in self.having("name", "value")]
        # Not for a single "Drug Mean", which has the form of "Geometric Mean".
        has_several_means = sum(column.role == "value" for column in named) > 1
        has_arms = any(each.condition or CONTROL_ARM.search(each.observable) for each in named)
        return not bare and (has_several_means or has_arms)

    def _settle_wide(self) -> None:
        """Make a column of values of each name, and of each guess that nothing bears out."""
        for index in self.having("name", "value"):
            observable = self._observable_of(index)
            is_named = observable or self.having("observable")
            self._set(index, role="value" if is_named else "unread", observable=observable)
        for index in self._guesses(*_COMPANIONS, "subject", "dose", "amount"):
            if self._is_observable_after_all(index):
                self.columns[index] = as_name(self.columns[index])._replace(role="value")
        self._take_replicates()

    def _observable_of(self, index: int) -> str:
        column = self.columns[index]
        if self.having("observable"):
            return ""
        has_companion = any(
            self.columns[other].observable == column.observable
            for other in self.having(*_COMPANIONS)
        )
        # A model may well have an observable called `x_mean`.
        is_plain_name = column.is_mean and column.title.isidentifier() and not has_companion
        is_one_cell = classify(column.title).observable == column.observable
        return column.title if is_plain_name and is_one_cell else column.observable or column.title

    def _is_observable_after_all(self, index: int) -> bool:
        """Whether a guess has a sigma of its own, belongs to nothing, or is the only candidate."""
        column = self.columns[index]
        if any(self.columns[other].observable == column.title for other in self.having("sigma")):
            return True
        if column.role == "sigma":
            return False
        if column.observable:
            names = {key(split_unit(self.columns[value].observable)[0]) for value in self.values}
            is_orphan = key(split_unit(column.observable)[0]) not in names
            return is_orphan and column.title.isidentifier()
        if not self.values:
            return column.role != "subject"
        return column.role == "count" and not self._is_sample_size(index)

    def _is_sample_size(self, index: int) -> bool:
        """Whether `N` counts subjects, and is not a model's state of that name."""
        counts = self._distinct(index)
        is_summary = any(each.is_mean or each.spread in ("sd", "se") for each in self.columns)
        if not all(re.fullmatch(r"\d+(\.0*)?", count) for count in counts if is_number(count)):
            return False
        return is_summary or len(counts) <= 1

    def _take_replicates(self) -> None:
        """Continue each title over the columns without a header to its right, as Prism writes."""
        if not self.values:
            return
        *earlier, last = self.values
        runs = {value: self._unnamed_after(value, margin=len(self.columns)) for value in earlier}
        widths = [run[-1] - value for value, run in runs.items() if run]
        # If the earlier titles have no replicates, what follows the last is a note in the margin.
        if widths or not earlier:
            runs[last] = self._unnamed_after(last, margin=last + 1 + max(widths, default=0))
        for value, run in runs.items():
            for index in run:
                self.columns[index] = self.columns[value]
            if run:
                numbers = ", ".join(map(self.sheet.label, run))
                title = self.columns[value].title
                self.notes.append(f"read as replicates of {title!r} the unnamed columns: {numbers}")

    def _unnamed_after(self, value: int, margin: int) -> list[int]:
        """The columns of numbers that follow a column, up to the next header.

        A column of words or signs, such as `±`, ends them too. So does one that is half empty,
        from the index `margin` on.
        """
        run: list[int] = []
        for index in range(value + 1, len(self.columns)):
            if self.columns[index].role != "blank":
                return run
            texts = [text for text in self.sheet.texts(index, self.body) if not is_missing(text)]
            # Prism stars a value that is excluded. That is refused later, and not passed over here.
            readings = sum(is_annotated(text.removesuffix("*")) for text in texts)
            is_sparse = index >= margin and 2 * len(texts) <= self._count_filled(value)
            if is_sparse or (texts and 2 * readings <= len(texts)):
                return run
            if texts and not _are_row_numbers(texts):
                run.append(index)
        return run

    def _settle_time(self) -> None:
        proper = [index for index in self.having("time") if self.columns[index].rank == Rank.PROPER]
        if not all(is_time_word(self.columns[index]) for index in proper):
            self._leave_out([index for index in proper if is_time_word(self.columns[index])])
        if self._keep_surest("time") is None:
            raise self._lacks("time")

    def _check_values(self) -> None:
        """Refuse a table without values, or one that would pool unlike values."""
        if not self.values or (self.having("observable") and not self._has_arms_or_is_long()):
            raise self._lacks("value")
        value = self.columns[self.values[0]]
        is_named = self.is_nonmem or key(value.title) in self._renames
        if self.is_long and not self.having("observable") and not is_named:
            raise self._lacks("observable")

        first_of_kind: dict[tuple[str, str], int] = {}
        for index in self.values:
            column = self.columns[index]
            first = first_of_kind.setdefault((column.condition, key(column.observable)), index)
            if self.columns[first].is_mean != column.is_mean:
                raise self.both_hold("value", [first, index])

    def _has_arms_or_is_long(self) -> bool:
        return self.is_long or all(self.columns[index].condition for index in self.values)

    # Helpers

    def _set(self, index: int, **changes: object) -> None:
        self.columns[index] = self.columns[index]._replace(**changes)  # type: ignore[arg-type]

    def _leave_out(self, indices: Iterable[int]) -> None:
        for index in indices:
            self._set(index, role="unread")

    def _guesses(self, *roles: Role) -> list[int]:
        return [index for index in self.having(*roles) if self.columns[index].rank < Rank.PROPER]

    def _distinct(self, index: int) -> set[str]:
        return set(self.sheet.texts(index, self.body)) - {""}

    def _count_filled(self, index: int) -> int:
        return sum(not is_missing(text) for text in self.sheet.texts(index, self.body))

    def _keep_surest(self, role: Role) -> int | None:
        """The one column with the best claim to a role. The others are left out."""
        surest = max((self.columns[index].rank for index in self.having(role)), default=None)
        self._leave_out([each for each in self.having(role) if self.columns[each].rank != surest])
        return self.find(role)

    def _lacks(self, role: Role) -> InputError:
        present = ", ".join(filter(None, self.sheet.header))
        return InputError(
            f"{self.sheet.source} has no {role} column among {present}. "
            "Map one with the columns option."
        )


def _are_row_numbers(texts: Iterable[str]) -> bool:
    numbers = [int(text) if text.isdecimal() else np.nan for text in texts]
    return len(numbers) > 1 and numbers[0] in (0, 1, 2) and bool(np.all(np.diff(numbers) == 1))
