"""The stages that the global methods share. Each of them brings only a design and an estimator.

1. `Study` checks the arguments.
2. The method lays out its design as coordinates in the unit box, which has an axis from 0 to 1 for
   each parameter's range.
3. `Study.sample` sweeps the output over them.
4. `Study.find_noise` says which effects in the sample are only numerical error.
5. The method estimates its measures, and their intervals with `half_width`.
6. `Study.finish` labels them, and saves them.
"""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bonejax import machine
from bonejax.core.scenario import address
from bonejax.errors import InputError, SolveError, check_level
from bonejax.io.datasets import destination
from bonejax.io.files import PathLike
from bonejax.outputs import Output
from bonejax.ranges import (
    BYTES_PER_COORDINATE,
    as_points,
    parse_ranges,
    scaled_names,
    warn_if_flattened,
)
from bonejax.sensitivity import noise
from bonejax.sensitivity.base_case import BaseCase
from bonejax.sensitivity.noise import Effects
from bonejax.sensitivity.results import global_dataset, save_if_asked, stack_variables
from bonejax.status import Status
from bonejax.sweeps.design import POINT, LazyDesign
from bonejax.sweeps.numerical_error import with_scaled_tolerances
from bonejax.sweeps.running import Execution, Swept, prepare_sweep, run_sweep

# Turns a sample and its coordinates into the `values` that `noise.py` describes.
Arrange = Callable[[xr.Dataset, np.ndarray], np.ndarray]


class Noise(NamedTuple):
    """What in a sample is only numerical error.

    Attributes:
        is_constant: For each entry of the output, whether all its variation is.
        has_no_effect: For each parameter and each entry, whether that parameter's effect is.
    """

    is_constant: np.ndarray
    has_no_effect: np.ndarray


def stack_sample(sample: xr.Dataset) -> xr.DataArray:
    """A sampled output as one array, whose first axis is for the points."""
    return stack_variables(sample.data_vars).transpose(POINT, ...)


def _without_derivatives(sample: xr.Dataset, _coordinates: np.ndarray) -> np.ndarray:
    return stack_sample(sample).values[:, None]


class Study:
    """A scenario, and the ranges over which its parameters vary. It takes `sobol`'s arguments.

    Attributes:
        scenario: That of the base case.
        ranges: By name, in the order of the columns of any coordinates.
        scaled: The lists among them that a factor scales, and whose values are their means.
    """

    def __init__(
        self,
        base_case: BaseCase,
        ranges: object,
        execution: Execution,
        *,
        seed: int,
        level: float,
        out: PathLike | None,
    ) -> None:
        check_level(level)
        self.scenario = base_case.scenario
        self.ranges = parse_ranges(self.scenario, ranges, base_case.followers)
        base_case.require_free(self.ranges)
        self.scaled = scaled_names(self.ranges)
        unscaled = [name for name in self.ranges if name not in self.scaled]
        addresses = {address(self.scenario, name): name for name in unscaled}
        warn_if_flattened(self.scenario, addresses, stacklevel=3)

        self._execution = execution
        self._path = None if out is None else destination(out)
        self._attrs: dict[Hashable, object] = {"seed": seed, "level": level}
        self._attrs.update(base_case.attrs.items())

    def require_room(self, point_count: int) -> None:
        """Refuse a design of this many points if its coordinates would not fit in memory."""
        size = BYTES_PER_COORDINATE * point_count * len(self.ranges)
        machine.require_memory(size, "The design", "Use a smaller n.")

    def sample(self, output: Output, coordinates: np.ndarray) -> xr.Dataset:
        """The output's variables at some points of the unit box.

        Any failure raises. Failures gather in one part of the ranges, so indices that left them out
        would be biased.
        """
        swept = self._sweep(output, coordinates, self._execution)
        if swept.failures:
            raise self._failure_error(swept, coordinates)
        return self._output_variables(swept)

    def find_noise(
        self,
        output: Output,
        coordinates: np.ndarray,
        sample: xr.Dataset,
        *,
        variation: Effects,
        effects: Sequence[Effects],
        arrange: Arrange = _without_derivatives,
    ) -> Noise:
        """Find what in a sample is only numerical error, and warn if all of it is.

        Args:
            output: What was sampled.
            coordinates: Where it was sampled.
            sample: What `sample` gave.
            variation: The differences that show whether the output varies at all.
            effects: Those of each parameter.
            arrange: For an output that returns derivatives too, how to find them in a sample.
        """
        quietly = self._execution._replace(progress=False)

        def resample(probes: np.ndarray, tolerance_factor: float) -> np.ndarray:
            # A repeat may fail. It is then NaN, which shows no error.
            retuned = with_scaled_tolerances(output, self.scenario, tolerance_factor)
            swept = self._sweep(retuned, probes, quietly)
            return arrange(self._output_variables(swept), probes)

        arranged = noise.Sample(coordinates, arrange(sample, coordinates), resample)
        verdicts = noise.find_noise(arranged, [variation, *effects])
        found = Noise(is_constant=verdicts[0], has_no_effect=verdicts[1:])
        if np.all(found.is_constant):
            warnings.warn(
                "The output is constant over these ranges, but for the solver's error and "
                "rounding, so no parameter matters to it. A smaller rtol shows smaller effects. "
                "Health stays balanced as parameters change, unless you pass rebalance=False.",
                RuntimeWarning,
                stacklevel=3,  # the caller of the method
            )
        return found

    def finish(
        self,
        arrays: Mapping[str, np.ndarray],
        stacked: xr.DataArray,
        attrs: Mapping[Hashable, object],
    ) -> xr.Dataset:
        """A method's arrays as a dataset that is labelled like its stacked sample, and saved."""
        one_point = stacked.isel({POINT: 0})
        result = global_dataset(arrays, self.ranges, one_point, {**attrs, **self._attrs})
        save_if_asked(result, self._path)
        return result

    def _sweep(self, output: Output, coordinates: np.ndarray, execution: Execution) -> Swept:
        design = LazyDesign({POINT: as_points(self.ranges, coordinates)})
        remedy = "Use a smaller n, or keep fewer observables and times."
        return run_sweep(
            prepare_sweep(
                output, self.scenario, design, execution, scaled=self.scaled, remedy=remedy
            )
        )

    def _output_variables(self, swept: Swept) -> xr.Dataset:
        return swept.dataset.drop_vars(["status", *self.ranges])

    def _failure_error(self, swept: Swept, coordinates: np.ndarray) -> InputError | SolveError:
        """The error for a sample in which some points failed. It names the range to narrow."""
        has_failed = swept.dataset["status"].values != Status.SUCCESS
        if has_failed.all():
            advice = "Check the scenario itself."
        else:
            name = list(self.ranges)[_likeliest_cause(coordinates[has_failed])]
            values = swept.dataset[name].values[has_failed]
            advice = (
                f"They have {name} from {values.min():.4g} to {values.max():.4g}: narrow its "
                f"range, now {self.ranges[name].low:g} to {self.ranges[name].high:g}."
            )
        commonest = max(swept.failures, key=swept.failures.__getitem__)
        message = (
            f"{swept.describe_failures()}, and indices without them would be biased. Mostly, "
            f"{commonest.message}. {advice}"
        )
        if commonest is Status.INVALID_PARAMETER:
            return InputError(message)
        return SolveError(message, commonest)


def _likeliest_cause(failed_coordinates: np.ndarray) -> int:
    """The column of the parameter that is likeliest to have made some points fail.

    Along a parameter that has no part in them, the failures span the whole range and centre on its
    middle. Along the cause they are bunched, and to one side.
    """
    extent = np.ptp(failed_coordinates, axis=0)
    off_centre = np.abs(failed_coordinates.mean(axis=0) - 0.5)
    return int(np.argmin(extent - off_centre))


def half_width(terms: np.ndarray, level: float) -> np.ndarray:
    """Half the confidence interval of a mean over the first axis, by the central limit theorem.

    It takes the terms to be independent. Points of a Sobol sequence are more even than that, so
    for them the interval is on the wide side.
    """
    normal_quantile = ndtri((1 + level) / 2)
    return normal_quantile * terms.std(axis=0, ddof=1) / np.sqrt(len(terms))
