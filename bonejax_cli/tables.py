"""The flags that say how to read a user's tables, which several commands share.

Cyclopts spreads each record's fields among a command's own flags, and takes their help from its
docstring.
"""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cyclopts import Parameter

from bonejax_cli.common import Repeated

if TYPE_CHECKING:
    import pandas as pd

    from bonejax import Intervention, Scenario

# One such file may hold the doses and the data as two tables.
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
# The readers' messages speak of "the time unit option". The fields here are named for those
# options, but in the singular where a flag is repeated.
_OPTION = re.compile(r"\bthe (?P<option>\w+( \w+)?) option\b")
_OPTION_OF_FIELD = {"column": "columns", "observable": "observables"}


@Parameter(name="*", group="Reading the data")
@dataclasses.dataclass(frozen=True, kw_only=True)
class DataFlags:
    """How to read the measurements.

    Args:
        column: HEADER=NAME, to say what a column holds.
        ignore: A header to leave out. * stands for any text.
        observable: NAME=NEW, to rename an observable in the data.
        time_unit: The data's unit of time, from minutes to years.
        time_origin: The time of day 0, in that unit, or its date, as 2024-01-31.
        drop_earlier: Leave out the rows before the origin.
        percent_change: The values are percent changes from baseline.
        lloq: The limit for cells such as BLQ: a number, or OBSERVABLE=NUMBER.
        petab_observables: PEtab's table of observables, which says what the noise means.
        sheet: The workbook's sheet.
        decimal: The decimal mark, if the data do not show it.
        encoding: The data's text encoding, if it is guessed wrongly.
    """

    column: Repeated = None
    ignore: Repeated = None
    observable: Repeated = None
    time_unit: str | None = None
    time_origin: float | str = 0
    drop_earlier: bool = False
    percent_change: bool = False
    lloq: Repeated = None
    petab_observables: Path | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def beside(self, path: Path, dosing: "DoseFlags") -> "DataFlags":
        """These flags, for one file. If it holds the doses too, what is said of those holds."""
        if not dosing.is_table_in(path):
            return self
        return dataclasses.replace(
            self,
            time_unit=self.time_unit or dosing.dose_time_unit,
            time_origin=self.time_origin or dosing.dose_time_origin or 0,
            decimal=self.decimal or dosing.dose_decimal,
            encoding=self.encoding or dosing.dose_encoding,
        )

    def read(self, path: Path) -> "pd.DataFrame":
        """The measurements in one file."""
        import bonejax as bj
        from bonejax_cli.parsing import parse_limits, parse_pairs

        with _naming_flags(self):
            return bj.read_measurements(
                path,
                columns=parse_pairs("--column", self.column, example="average=value"),
                ignore=self.ignore or (),
                observables=parse_pairs("--observable", self.observable, example="OB_tot=OBa"),
                time_unit=self.time_unit,
                time_origin=self.time_origin,
                drop_earlier=self.drop_earlier,
                percent_change=self.percent_change,
                lloq=parse_limits(self.lloq),
                petab_observables=self.petab_observables,
                sheet=self.sheet,
                decimal=self.decimal,
                encoding=self.encoding,
            )


@Parameter(name="*", group="Reading the doses")
@dataclasses.dataclass(frozen=True, kw_only=True)
class DoseFlags:
    """A table of doses, and how to read it.

    Args:
        doses: A CSV, TSV or xlsx table of each arm's doses, which are given on top of SCENARIO.
        drug: The drug of rows that name none, as in NONMEM's tables.
        dose_unit: The unit of amounts that state none. By default, the drug's own.
        dose_column: HEADER=NAME, to say what a column holds.
        dose_ignore: A header to leave out. * stands for any text.
        dose_time_unit: The table's unit of time, from minutes to years.
        dose_time_origin: The time of day 0, in that unit, or its date.
        dose_sheet: The workbook's sheet.
        dose_decimal: The decimal mark, if the table does not show it.
        dose_encoding: The table's text encoding, if it is guessed wrongly.
    """

    doses: Path | None = None
    drug: str | None = None
    dose_unit: str | None = None
    dose_column: Repeated = None
    dose_ignore: Repeated = None
    dose_time_unit: str | None = None
    dose_time_origin: float | str | None = None
    dose_sheet: str | None = None
    dose_decimal: str | None = None
    dose_encoding: str | None = None

    def check(self) -> None:
        """Refuse a flag that would be ignored, since there is no table for it to apply to."""
        from bonejax.errors import InputError

        given = [name for name, value in vars(self).items() if value is not None]
        if given and self.doses is None:
            flag = "--" + given[0].replace("_", "-")
            raise InputError(f"{flag} says how to read a table of doses. Give that with --doses.")

    def is_table_in(self, path: Path) -> bool:
        """Whether the doses are in the very table that a file of data holds."""
        is_workbook = path.suffix.lower() in _WORKBOOK_SUFFIXES
        return self.doses is not None and self.doses.resolve() == path.resolve() and not is_workbook

    def beside(self, data: Sequence[Path], reading: DataFlags) -> "DoseFlags":
        """These flags, for a fit whose data have flags of their own.

        A NONMEM table holds both doses and data, so what is said of the one holds for the other.
        Two tables may well keep different times, so there nothing is assumed.
        """
        from bonejax.errors import InputError

        if self.doses is None:
            return self
        if any(map(self.is_table_in, data)):
            origin = self.dose_time_origin
            return dataclasses.replace(
                self,
                dose_time_unit=self.dose_time_unit or reading.time_unit,
                dose_time_origin=reading.time_origin if origin is None else origin,
                dose_decimal=self.dose_decimal or reading.decimal,
                dose_encoding=self.dose_encoding or reading.encoding,
            )
        if reading.time_unit is not None and self.dose_time_unit is None:
            raise InputError(
                f"--time-unit is that of the data. Give the unit of the times in {self.doses} "
                f"too, as --dose-time-unit {reading.time_unit} or --dose-time-unit days."
            )
        if reading.time_origin != 0 and self.dose_time_origin is None:
            raise InputError(
                f"--time-origin is that of the data. Give day 0 of {self.doses} too, with "
                "--dose-time-origin: 0 if its times count from there already."
            )
        return self

    def arm_names(self) -> list[str]:
        """The arms that the table has, or none if there is no table."""
        from bonejax.io.tables.arms import arm_names

        if self.doses is None:
            return []
        with _naming_flags(self):
            return arm_names(self.doses, **self._table_options())

    def read(
        self,
        base: "Scenario",
        conditions: Sequence[str] | None,
        *,
        drugs: Mapping[str, "Intervention"] | None = None,
        untreated: Sequence[str] = (),
    ) -> dict[str, "Scenario"]:
        """A scenario for each arm, or for some of them."""
        import bonejax as bj

        assert self.doses is not None
        with _naming_flags(self):
            return bj.read_arms(
                self.doses,
                base,
                drug=self.drug,
                drugs=drugs,
                unit=self.dose_unit,
                conditions=conditions,
                untreated=untreated,
                time_unit=self.dose_time_unit,
                time_origin=self.dose_time_origin or 0,
                **self._table_options(),
            )

    def _table_options(self) -> dict[str, Any]:
        from bonejax_cli.parsing import parse_pairs

        return {
            "columns": parse_pairs("--dose-column", self.dose_column, example="Gruppe=condition"),
            "ignore": self.dose_ignore or (),
            "sheet": self.dose_sheet,
            "decimal": self.dose_decimal,
            "encoding": self.dose_encoding,
        }


@contextlib.contextmanager
def _naming_flags(flags: DataFlags | DoseFlags) -> Iterator[None]:
    """Have a reader's errors and reports name each of its options by its flag."""
    from bonejax.errors import InputError

    flag_of = {"conditions": "--only"}
    for field in vars(flags):
        name = field.removeprefix("dose_")
        flag_of[_OPTION_OF_FIELD.get(name, name)] = "--" + field.replace("_", "-")

    def flag(found: re.Match[str]) -> str:
        return flag_of.get(found["option"].replace(" ", "_"), found[0])

    def reword(record: logging.LogRecord) -> bool:
        record.msg = _OPTION.sub(flag, record.getMessage())
        record.args = ()
        return True

    logger = logging.getLogger("bonejax")
    logger.addFilter(reword)
    try:
        yield
    except InputError as error:
        raise InputError(_OPTION.sub(flag, str(error))) from error
    finally:
        logger.removeFilter(reword)


# What a command has when none of these flags is given.
NO_DATA_FLAGS = DataFlags()
NO_DOSE_FLAGS = DoseFlags()
