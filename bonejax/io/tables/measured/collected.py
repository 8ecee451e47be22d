"""All of a table's measurements together, and the steps that need to see them so.

A limit may come from another row, and a baseline is known only by its time. The steps run in the
order of their methods, since limits and sigmas are given in the file's units, and not as ratios.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables.measured.changes import (
    RATIO_AT_ZERO,
    is_own_change,
    is_percent,
    split_percentage,
)
from bonejax.io.tables.measured.headers import split_unit
from bonejax.io.tables.measured.petab import ASSUMED, ObservablesTable
from bonejax.io.tables.measured.quantities import Quantity, Table
from bonejax.io.tables.measured.readings import BELOW
from bonejax.io.tables.measured.report import Report
from bonejax.io.tables.measured.values import BAD_SIGMA, Series
from bonejax.io.tables.sheets import key

# The user's `lloq` option.
Limits = float | Mapping[str, float] | None

# The unit of the built-in models' densities. A table that is wholly in it has nothing to convert,
# so it keeps the five columns that programs rely on, and its unit goes in its attributes.
_USUAL_UNIT = "pM"


class Collected:
    """Every series of a table, end to end.

    Attributes:
        rows: As in `Series`, and then also `time` and `condition`.
        quantities: What the rows are of.
    """

    def __init__(self, table: Table, all_series: list[Series], report: Report) -> None:
        self._table = table
        self._sheet = table.sheet
        self._report = report
        self.quantities: list[Quantity] = []
        frames = []
        for series in all_series:
            if not series.rows.empty:
                offset = len(self.quantities)
                frames.append(series.rows.assign(quantity=series.rows["quantity"] + offset))
            self.quantities += series.quantities
        if not frames:
            raise InputError(
                f"{self._sheet.source} has no data: no row under its header holds a value."
            )
        self.rows = pd.concat(frames)

    @property
    def positions(self) -> np.ndarray:
        """Each row's position in the sheet."""
        return self.rows.index.to_numpy()

    @property
    def columns(self) -> np.ndarray:
        """The column of each row's value."""
        return self._by_row([each.column for each in self.quantities], int)

    @property
    def observables(self) -> np.ndarray:
        """Each row's observable."""
        return self._by_row([each.observable for each in self.quantities], object)

    def fill_limits(self, lloq: Limits) -> None:
        """Give each censored row that lacks a limit the user's, or the only one of its kind."""
        censored = self.rows["censored"].to_numpy()
        values = self.rows["value"].to_numpy().copy()
        given = self._by_row([_limit_of(each, lloq) for each in self.quantities], float)
        values = np.where(np.isnan(values) & (censored == BELOW), given, values)

        if np.isnan(values).any():
            kinds = [f"{each.observable} {each.unit}" for each in self.quantities]
            beyond = np.flatnonzero(censored)
            kind = self._by_row(kinds, object)[beyond]
            for _, indices in pd.Series(beyond).groupby([kind, censored[beyond]], sort=False):
                self._share_limit(values, indices.to_numpy())
        self.rows["value"] = values

    def _share_limit(self, values: np.ndarray, indices: np.ndarray) -> None:
        """Among the rows of one observable that are censored on one side, fill in the limit."""
        lacking = indices[np.isnan(values[indices])]
        if not len(lacking):
            return
        limits = np.unique(values[np.setdiff1d(indices, lacking)])
        first = self.rows.iloc[lacking[0]]
        quantity = self.quantities[int(first["quantity"])]
        if len(limits) != 1:
            found = "has several" if len(limits) else "gives none"
            remedy = (
                "Set the lloq option, add a column LLOQ, or write the limit, as in <0.05."
                if first["censored"] == BELOW
                else "Add a column ULOQ, or write the limit, as in >100."
            )
            problem = (
                f"this value is beyond a limit of quantification, but the table {found} for "
                f"{quantity.observable}. {remedy}"
            )
            raise self._sheet.error(self.positions[lacking[0]], quantity.column, problem)
        values[lacking] = limits[0]
        what = f"took {limits[0]:g}, the only limit shown for {quantity.observable}, for rows"
        self._report.note_rows(what, self.positions[lacking])

    def apply_petab(self, source: files.PathLike | pd.DataFrame | None) -> dict[str, str]:
        """Set sigmas and names by PEtab's observables, and return which have log noise."""
        if source is None:
            if not {"observableid", "noiseparameters"}.isdisjoint(map(key, self._sheet.header)):
                self._report.note(ASSUMED)
            return {}
        observables = ObservablesTable(source)
        sigmas = self.rows["sigma"].to_numpy().copy()
        values = self.rows["value"].to_numpy()
        scales = {}
        for index, rows in self.rows.groupby("quantity").indices.items():
            quantity = self.quantities[index]
            formula = observables.formula(quantity.name_in_file)
            name = quantity.observable
            if key(quantity.name_in_file) not in self._table.renames:
                name = formula.name
            if name is None:
                raise observables.refusal(quantity.name_in_file, "observableformula")
            self.quantities[index] = quantity._replace(observable=name)

            sigmas[rows] = formula.sigmas(sigmas[rows], values[rows])
            if formula.is_relative:
                if np.isnan(sigmas[rows]).any() or (values[rows] == 0).any():
                    raise observables.refusal(quantity.name_in_file, "noiseformula")
                self._report.note(f"took the relative noise of {name} from its measured values")
            if formula.is_log:
                scales[name] = "log"
        if scales:
            self._report.note(f"some noise is that of the logarithm: fit with noise={scales}")
        self.rows["sigma"] = sigmas
        return scales

    def convert_percentages(self) -> None:
        """Turn percentages of baseline into ratios, with their sigmas and limits."""
        offsets = [RATIO_AT_ZERO.get(each.percentage, np.nan) for each in self.quantities]
        at_zero = self._by_row(offsets, float)
        is_percentage = ~np.isnan(at_zero)
        values = self.rows["value"].to_numpy()
        sigmas = self.rows["sigma"].to_numpy()
        # In this order, -85 gives exactly the 0.15 that one would type.
        ratios = (100 * at_zero + values) / 100
        problem = "{} would be a negative ratio to baseline. Check that it is a percent change."
        self._refuse(is_percentage & (ratios < 0), self.columns, problem)
        self.rows["value"] = np.where(is_percentage, ratios, values)
        self.rows["sigma"] = np.where(is_percentage, sigmas / 100, sigmas)
        for title in self._table.titles:
            if is_percentage.any() and split_percentage(title)[1]:
                self._report.note(f"converted percentages to ratios, as the table says {title!r}")

    def note_unconverted_percentages(self) -> None:
        """Say so where a cell's format or a renamed header has the only percent sign."""
        positions = self.positions
        for index, rows in self.rows.groupby("quantity").indices.items():
            quantity = self.quantities[index]
            if quantity.is_in_percent:
                continue
            if is_percent(split_unit(self._sheet.header[quantity.column])[1]):
                how = "as it stands, though its header has %"
            elif self._sheet.shows_percent(quantity.column, positions[rows]).any():
                how = "as it is stored, with 5% as 0.05"
            else:
                continue
            remedy = "if it holds percent changes, set the percent change option"
            self._report.note(f"read {quantity.observable} {how}; {remedy}")

    def drop_early(self) -> None:
        """Leave out the rows before the origin."""
        is_early = self.rows["time"].to_numpy() < 0
        if is_early.all():
            source = self._sheet.source
            raise InputError(f"{source} has no data from the origin on. Move the origin.")
        self._drop(is_early, "rows before the origin")

    def drop_baselines(self) -> None:
        """Leave out the baselines that are exact by definition, and refuse any other sigma of 0.

        A ratio to baseline is 1 on day 0 for every subject. That says nothing about the model,
        and no sigma for it would be true.
        """
        is_exact = self.rows["sigma"].to_numpy() == 0
        if not is_exact.any():
            return
        values = self.rows["value"].to_numpy()
        names = [split_unit(each.observable or "")[0] for each in self.quantities]
        is_change = self._by_row(list(map(is_own_change, names)), bool)
        is_reference = np.where(is_change, values == 0, np.isin(values, (1, 100)))
        is_baseline = is_exact & is_reference & (self.rows["time"].to_numpy() == 0)

        layout = self._table.layout
        sigma_columns = [
            each.column if (column := layout.companion(each.column, "sigma")) is None else column
            for each in self.quantities
        ]
        # With nothing but baselines there would be nothing left.
        is_bad = is_exact if is_baseline.all() else is_exact & ~is_baseline
        self._refuse(is_bad, self._by_row(sigma_columns, int), BAD_SIGMA)
        self._drop(
            is_baseline, "baselines that are exact by definition, with a spread of 0, in rows"
        )

    def to_frame(self) -> pd.DataFrame:
        """The table that `read_measurements` returns."""
        rows = self.rows
        frame = rows[["time", "value", "sigma", "condition"]].copy()
        frame.insert(1, "observable", self.observables)
        if rows["censored"].any():
            frame["censored"] = rows["censored"].to_numpy(int)
        units = {self.quantities[index].unit for index in rows["quantity"].unique()}
        if any(units):
            frame["unit"] = self._by_row([each.unit for each in self.quantities], object)
            # By these a fit can tell that a program has since converted the values itself.
            extremes = frame.groupby("unit")["value"].agg(["min", "max"])
            frame.attrs["ranges"] = dict(zip(extremes.index, extremes.values.tolist(), strict=True))
        if units == {_USUAL_UNIT}:
            del frame["unit"]
            frame.attrs["unit"] = _USUAL_UNIT
        row_numbers = [self._sheet.row_numbers[position] for position in self.positions.tolist()]
        frame.index = pd.Index(row_numbers, name="row")
        return frame

    def _by_row(self, by_quantity: list, dtype: type) -> np.ndarray:
        return np.array(by_quantity, dtype)[self.rows["quantity"].to_numpy()]

    def _refuse(self, is_bad: np.ndarray, columns: np.ndarray, problem: str) -> None:
        self._sheet.refuse(columns[np.argmax(is_bad)], self.positions, is_bad, problem)

    def _drop(self, is_dropped: np.ndarray, what: str) -> None:
        if is_dropped.any():
            self._report.leave_out_rows(what, self.positions[is_dropped])
            self.rows = self.rows[~is_dropped]


def _limit_of(quantity: Quantity, lloq: Limits) -> float:
    if not isinstance(lloq, Mapping):
        return np.nan if lloq is None else lloq
    return next((limit for name, limit in lloq.items() if key(name) in quantity.spellings), np.nan)
