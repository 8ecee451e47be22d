"""A table's layout: which columns hold values, and where each fact about a value comes from.

A value has a time, an observable, a condition, and perhaps a sigma, a unit and a limit. Each fact
comes either from the value's header or from another column. A *long* table has a column that names
the observable; a *wide* one names it in each header. PEtab's and NONMEM's tables are long.
"""

import functools

import numpy as np

from bonejax.errors import InputError
from bonejax.io.tables.measured.changes import is_percent
from bonejax.io.tables.measured.headers import Column, Rank, Role, Spread, classify, split_unit
from bonejax.io.tables.measured.naming import original_header
from bonejax.io.tables.sheets import Sheet, key


class Layout:
    """The roles of a sheet's columns, as `roles` settles them. A column is known by its index.

    Attributes:
        sheet: The sheet.
        columns: What each column holds.
        body: The positions of the rows under the last level of the header.
        is_plain: Whether the table has both `observable` and `value` under proper names.
        is_long: Whether there is one column of values, and any unknown header is left out.
        is_nonmem: Whether the table is NONMEM's, which has rows for doses too.
        notes: What was assumed, for the report.
    """

    def __init__(self, sheet: Sheet, columns: list[Column], body: np.ndarray) -> None:
        self.sheet = sheet
        self.columns = list(columns)
        self.body = body
        self.is_plain = self.has_proper("observable") and self.has_proper("value")
        self.is_long = False
        self.is_nonmem = False
        self.notes: list[str] = []

    @property
    def values(self) -> list[int]:
        """The columns of measured values."""
        return self.having("value")

    @functools.cached_property
    def observables(self) -> set[str]:
        """The names that the headers of those columns give."""
        return {self.columns[index].observable for index in self.values}

    @property
    def time(self) -> int:
        """The column of times."""
        return self.having("time")[0]

    def has_proper(self, role: Role) -> bool:
        """Whether a column has a role by its proper name, or by the user's mapping."""
        return any(self.columns[index].rank == Rank.PROPER for index in self.having(role))

    def having(self, *roles: Role) -> list[int]:
        """The columns that have any of some roles."""
        return [index for index, column in enumerate(self.columns) if column.role in roles]

    def find(self, role: Role) -> int | None:
        """The one column that has a role, if any does."""
        found = self.having(role)
        if len(found) > 1:
            raise self.both_hold(role, found)
        return found[0] if found else None

    def numeric_columns(self) -> list[int]:
        """The columns whose numbers may show the decimal mark."""
        others = [] if self.is_long else self.having("count", "error_bar", "dose", "blank")
        return self.having("time", "value", "sigma") + others

    def companion(self, value: int, role: Role) -> int | None:
        """The column that gives a column's values their sigmas, say, if one does.

        A proper name comes first, and then one that names the observable or the arm. If there are
        as many as there are columns of values, and they alternate, each goes with its neighbour.
        """
        found = [index for index in self.having(role) if self._belongs(index, value)]
        if not found:
            return None
        most_specific = max(map(self._specificity, found))
        found = [index for index in found if self._specificity(index) == most_specific]
        owners = [index for index in self.values if self._belongs(found[0], index)]
        if len(owners) == 1 and self.columns[value].is_mean:
            # A summary may give an SD and a standard error. The second is the noise of its mean.
            found = [index for index in found if self.columns[index].spread == "se"] or found

        if len(found) == 1:
            if not self.columns[found[0]].observable and owners[0] < found[0] < owners[-1]:
                raise self.whose(role, found[0])
            return found[0]
        is_owner = [index in owners for index in sorted(found + owners)]
        if len(found) != len(owners) or not all(np.diff(is_owner)):
            raise self.both_hold(role, found)
        return found[owners.index(value)]

    def sample_size(self, value: int) -> int | None:
        """The column of N, if a value's spread is to become the standard error, SD / sqrt(N)."""
        is_asked = self.has_proper("count") and self._spread_of(value) != "se"
        return self.companion(value, "count") if is_asked or self.has_sample_sd(value) else None

    def has_sample_sd(self, value: int) -> bool:
        """Whether a value's spread is an SD among subjects, which any sample size is to divide.

        It is not if the table calls it the value's own sigma: beside `observable` and `value`, as
        `CTX SD` beside `CTX`, or as the one `SD` at a wide table's edge. Those have always been
        used as they stand, and programs rely on that.
        """
        sigma = self.companion(value, "sigma")
        if self._spread_of(value) != "sd":
            return False
        if sigma is None or self.columns[sigma].rank < Rank.PROPER:
            return True
        if self.is_long:
            return not self.is_plain
        bare = [
            index
            for index in self.having("sigma")
            if not classify(original_header(self.columns[index].title)).observable
        ]
        if sigma not in bare:
            return False
        others = self.having("value", "count")
        return len(bare) > 1 or others[0] < sigma < others[-1]

    def _spread_of(self, value: int) -> Spread:
        sigma = self.companion(value, "sigma")
        return self.columns[value if sigma is None else sigma].spread

    # Which column belongs to which

    def _belongs(self, companion: int, value: int) -> bool:
        own = self.columns[companion]
        owner = self.columns[value]
        name, unit = split_unit(owner.observable)
        unit = owner.unit or unit
        if own.condition and own.condition != owner.condition:
            return False
        if own.role == "sigma" and own.unit:
            is_alike = key(own.unit) == key(unit) if unit else not is_percent(own.unit)
            # "SD (%)" beside anything but a percentage may be relative.
            if not (is_alike or (owner.percentage and is_percent(own.unit))):
                return False
        if own.role in ("lloq", "uloq") and own.unit:
            values_unit = "%" if owner.percentage else unit
            if values_unit and key(own.unit) != key(values_unit):
                return False
        names = {"", key(owner.observable), key(owner.title)}
        if own.unit or own.role != "sigma":
            names.add(key(name))
        return key(own.observable) in names

    def _specificity(self, index: int) -> tuple[Rank, bool, bool]:
        column = self.columns[index]
        return column.rank, bool(column.observable), bool(column.condition)

    def both_hold(self, role: Role, found: list[int]) -> InputError:
        """The error for several columns with one role."""
        first, second = map(self.sheet.label, found[:2])
        return InputError(
            f"{self.sheet.source}: {first} and {second} both hold the {role}. Ignore one with "
            "the ignore option, or map the right one with the columns option."
        )

    def whose(self, role: Role, index: int) -> InputError:
        """The error for a column that could go with any of several observables."""
        before = [value for value in self.values if value < index] or self.values[:1]
        neighbour = self.sheet.header[before[-1]]
        word = "N" if role == "count" else role
        remedy = "" if role == "censored" else ", or put it last if it holds for every observable"
        return InputError(
            f"{self.sheet.source}, column {self.sheet.label(index)}: it is not clear whose "
            f"{word} this is. Name it '{neighbour} {word}'{remedy}."
        )
