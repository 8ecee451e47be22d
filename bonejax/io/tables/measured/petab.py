"""PEtab's table of observables, which says what the noise of each measurement is.

PEtab is the format for parameter estimation problems in systems biology (Schmiester et al., 2021).
The `noiseParameters` of its measurements fill the placeholders in an observable's `noiseFormula`.
A formula is read if it is a product of a number, a placeholder and the observable, or of some of
them. A parameter in the placeholder's place leaves the noise to be estimated.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables.sheets import Sheet, key, tidy
from bonejax.io.tables.sources import read_sheet

ASSUMED = (
    "assumed that PEtab's noise is normal and additive, with any noiseParameters as its sigma; "
    "give the petab_observables option if its observables table may say otherwise"
)
# From observableTransformation to the factor that gives a sigma of the natural logarithm.
_LOG_FACTORS = {"log": 1.0, "log10": math.log(10)}
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


class NoiseFormula(NamedTuple):
    """An observable's noise, and what the model calls it.

    Attributes:
        factor: A constant factor of the sigma, or NaN if the sigma is to be estimated.
        has_placeholder: Whether the measurement's `noiseParameters` is a factor.
        is_relative: Whether the observable is a factor.
        is_log: Whether the sigma is that of the natural logarithm.
        name: The observable's formula if that is one name, and else None.
    """

    factor: float
    has_placeholder: bool
    is_relative: bool
    is_log: bool
    name: str | None

    def sigmas(self, noise_parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sigmas of some measurements, each of which stands in for its own prediction."""
        sigmas = np.full(len(values), self.factor)
        if self.has_placeholder:
            sigmas *= noise_parameters
        return sigmas * np.abs(values) if self.is_relative else sigmas


class ObservablesTable:
    """The rows of an observables table. Only those that are asked for need to be readable."""

    def __init__(self, source: files.PathLike | pd.DataFrame) -> None:
        def is_header(row: list[str]) -> bool:
            return {"observableid", "noiseformula"} <= set(map(key, row))

        self._sheet: Sheet = read_sheet(source, is_header, "observableId and noiseFormula.")
        self._columns = {key(name): index for index, name in enumerate(self._sheet.header)}
        positions = range(len(self._sheet.rows))
        self._positions = {self._cell(position, "observableid"): position for position in positions}

    def formula(self, observable: str) -> NoiseFormula:
        """What the table says of one observable."""
        if observable not in self._positions:
            raise InputError(f"{self._sheet.source} has no row for {observable!r}. Add one.")
        position = self._positions[observable]
        scale = self._scale(position)
        own_formula = self._cell(position, "observableformula") or observable
        declared = self._cell(position, "noiseplaceholders")  # in PEtab 2
        placeholder = declared or f"noiseParameter1_{observable}"

        factors = [each.strip("() ") for each in self._cell(position, "noiseformula").split("*")]
        numbers = [float(each) for each in factors if _NUMBER.fullmatch(each)]
        names = [each for each in factors if not _NUMBER.fullmatch(each)]
        own = [name for name in names if name in (observable, own_formula)]
        others = [name for name in names if name not in own]
        is_product = all(map(str.isidentifier, names)) and len(own) <= 1 and len(others) <= 1
        is_estimated = bool(others) and others != [placeholder]
        if not is_product or (own and (is_estimated or scale in _LOG_FACTORS)):
            raise self.refusal(observable, "noiseformula")
        return NoiseFormula(
            factor=math.nan if is_estimated else math.prod(numbers) * _LOG_FACTORS.get(scale, 1.0),
            has_placeholder=others == [placeholder],
            is_relative=bool(own),
            is_log=scale in _LOG_FACTORS,
            name=own_formula if own_formula.isidentifier() else None,
        )

    def refusal(self, observable: str, column: str) -> InputError:
        """The error for a cell that asks for what the reader cannot give."""
        position = self._positions[observable]
        remedy = "Leave out the petab_observables option, and give fit the noise model."
        if column == "observableformula":
            remedy = "Add it to the model, and give its name there in the observables option."
        problem = f"{self._cell(position, column)!r} is not supported. {remedy}"
        return self._sheet.error(position, self._columns[column], problem)

    def _scale(self, position: int) -> str:
        """The scale on which the noise is normal: "lin", "log" or "log10"."""
        observable = self._cell(position, "observableid")
        scale = self._cell(position, "observabletransformation") or "lin"
        if scale not in ("lin", *_LOG_FACTORS):
            raise self.refusal(observable, "observabletransformation")
        # PEtab 2 has no transformation, and writes "log-normal".
        prefix, _, distribution = self._cell(position, "noisedistribution").rpartition("-")
        if distribution not in ("", "normal") or prefix not in ("", *_LOG_FACTORS):
            raise self.refusal(observable, "noisedistribution")
        return prefix or scale

    def _cell(self, position: int, column: str) -> str:
        index = self._columns.get(column)
        return "" if index is None else tidy(self._sheet.rows[position][index])
