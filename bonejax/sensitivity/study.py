"""What the global verbs share: their arguments, the sweep of their design, and its labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bonejax.errors import InputError, SolveError, check_level
from bonejax.io.datasets import destination
from bonejax.outputs import Output
from bonejax.ranges import Box, as_points, parse_ranges, scaled_names, warn_if_flattened
from bonejax.sensitivity.holding import Holding
from bonejax.sensitivity.noise import Effects, noise_in_design, with_scaled_tolerances
from bonejax.sensitivity.results import PARAMETER, saved, stacked
from bonejax.status import Status
from bonejax.sweeps.design import POINT, Design
from bonejax.sweeps.running import Running, describe_failures, run_sweep


def as_array(sample: xr.Dataset) -> xr.DataArray:
    """A sampled output as one array, with a row for each point."""
    return stacked(sample.data_vars).transpose(POINT, ...)


def _without_slopes(sample: xr.Dataset, _points: np.ndarray) -> np.ndarray:
    return as_array(sample).values[:, None]


class Study:
    """A scenario, and the ranges over which its parameters vary."""

    def __init__(
        self,
        holding: Holding,
        ranges: Any,
        seed: int,
        level: float,
        out: Any,
        running: Running,
    ) -> None:
        check_level(level)
        self.scenario, self.running = holding.scenario, running
        self.ranges = parse_ranges(self.scenario, ranges, holding.followers)
        holding.require_free(self.ranges)
        self.scaled = scaled_names(self.ranges)
        unscaled = [name for name in self.ranges if name not in self.scaled]
        warn_if_flattened(self.scenario, unscaled, stacklevel=3)
        self.out = None if out is None else destination(out)
        self.attrs = {"seed": seed, "level": level, **holding.attrs}

    def sample(self, output: Output, unit: np.ndarray) -> xr.Dataset:
        """The output at rows of the unit box. Leaving a failure out would bias, so it raises."""
        result, counts = self._sweep(output, unit, self.running)
        if counts[1:].any():
            raise self._refusal(result, unit, counts)
        return result.drop_vars(["status", *self.ranges])

    def find_noise(
        self,
        output: Output,
        unit: np.ndarray,
        values: np.ndarray,
        groups: Sequence[Effects],
        arrange: Callable[[xr.Dataset, np.ndarray], np.ndarray] = _without_slopes,
    ) -> np.ndarray:
        """Which groups of effects in a sample are only numerical error, for each entry.

        `arrange` turns a sample and its points into `values`, laid out as `Effects` reads them.
        """
        quietly = self.running._replace(progress=False)

        def solve(points: np.ndarray, factor: float) -> np.ndarray:
            retuned = with_scaled_tolerances(output, self.scenario, factor)
            result, _ = self._sweep(retuned, points, quietly)
            return arrange(result.drop_vars(["status", *self.ranges]), points)

        return noise_in_design(solve, unit, values, groups)

    def result(self, arrays: Mapping[str, Any], like: xr.DataArray, attrs: Any) -> xr.Dataset:
        """A dataset of arrays, each with up to two axes of parameters and then the output's own."""
        own, names = like.isel({POINT: 0}), list(self.ranges)
        variables = {
            name: ((*(PARAMETER, "partner")[: np.ndim(array) - own.ndim], *own.dims), array)
            for name, array in arrays.items()
        }
        sides = Box.of(self.ranges.values())._asdict().items()
        coords = {PARAMETER: names, **{side: (PARAMETER, x) for side, x in sides}}
        result = xr.Dataset(variables, {**coords, **own.coords}, attrs | self.attrs)
        if "partner" in result.dims:
            result = result.assign_coords(partner=names)
        return saved(result, self.out)

    def _sweep(
        self, output: Output, unit: np.ndarray, running: Running
    ) -> tuple[xr.Dataset, np.ndarray]:
        points = Design({POINT: as_points(self.ranges, unit)})
        remedy = "Use a smaller n, or keep fewer observables and times."
        return run_sweep(output, self.scenario, points, None, running, remedy, self.scaled)

    def _refusal(self, result: xr.Dataset, unit: np.ndarray, counts: np.ndarray) -> Exception:
        failed, status = result["status"].values != 0, Status(int(np.argmax(counts[1:])) + 1)
        # The parameter whose failures are furthest from being spread over its whole range.
        spans = np.ptp(unit[failed], axis=0) - np.abs(unit[failed].mean(axis=0) - 0.5)
        name, span = list(self.ranges.items())[int(np.argmin(spans))]
        values = result[name].values[failed]
        cause = (
            f"They have {name} from {values.min():.4g} to {values.max():.4g}: narrow its range, "
            f"now {span.low:g} to {span.high:g}."
        )
        message = (
            f"{describe_failures(counts)}, and indices without them would be biased. Mostly, "
            f"{status.message}. {'Check the scenario itself.' if failed.all() else cause}"
        )
        if status is Status.INVALID_PARAMETER:
            return InputError(message)
        return SolveError(message, status)
