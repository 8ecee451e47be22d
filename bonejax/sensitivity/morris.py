"""Morris's method of elementary effects: a cheap screening of many parameters.

Each range is cut into a grid of four levels. A trajectory starts at a random point of the grid and
moves each parameter once, in a random order, by two levels: up from the lower half, and down from
the upper. In the unit box that is Δ = ±2/3, and each move gives one elementary effect,

    EEᵢ = (f(x + Δ eᵢ) − f(x)) / Δ.

Over n trajectories, `mu` is the mean of a parameter's effects and `sigma` their standard deviation
(Morris 1991). Effects of opposite signs cancel in `mu`, so the ranking is by `mu_star`, the mean of
their sizes (Campolongo et al. 2007). The trajectories are independent: that paper's search for a
well-spread set of them is not used.

Morris (1991), Factorial sampling plans for preliminary computational experiments. Technometrics
    33, 161.
Campolongo, Cariboni and Saltelli (2007), An effective screening design for sensitivity analysis of
    large models. Environ. Model. Softw. 22, 1509.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.errors import require_int
from bonejax.io.files import PathLike
from bonejax.outputs import Output
from bonejax.sensitivity.base_case import BaseCase
from bonejax.sensitivity.noise import Effects
from bonejax.sensitivity.study import Study, half_width, stack_sample
from bonejax.sweeps.running import Execution
from bonejax.sweeps.workers import DaskClient, Executor

# With an even number of levels and a move of half of them, every level is equally likely (Morris
# 1991). Four is the usual choice, and SALib's default.
_LEVELS = 4
_LEVELS_PER_MOVE = _LEVELS // 2


def morris(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Mapping[str, object] | float,
    n: int = 128,
    rebalance: bool = True,
    balance_bone: bool = False,
    seed: int = 0,
    level: float = 0.95,
    out: PathLike | None = None,
    executor: Executor | DaskClient | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Morris's screening: `n` paths on a grid of four levels, each moving every parameter once.

    The arguments are those of `sobol`, but `n` may be any number.

    Returns:
        Over `parameter`, the mean effect `mu`, its mean size `mu_star` with the half interval
        `mu_star_conf`, and its standard deviation `sigma`, which shows curvature or interaction.
        An effect is the output's change for the whole of a range. One that is only numerical error
        is zero. An output that varies only by such error is `constant`.

    >>> def total(s):
    ...     return 2 * s["D_OPG"] - s["D_PTH"]
    >>> found = bj.morris(total, bj.Buenzli2012(), ranges={"D_OPG": (1, 2), "D_PTH": (1, 4)})
    >>> found["mu"].values.round(9).tolist()
    [2.0, -3.0]
    """
    base_case = BaseCase(scenario, rebalance, balance_bone)
    execution = Execution(executor, chunk_size, progress)
    study = Study(base_case, ranges, execution, seed=seed, level=level, out=out)
    output = base_case.balanced(output)
    n = require_int("n", n, 2)  # a standard deviation needs two
    random = np.random.default_rng(require_int("seed", seed))
    parameter_count = len(study.ranges)

    study.require_room(n * (parameter_count + 1))
    trajectories = _draw_trajectories(random, n, parameter_count)
    coordinates = trajectories.coordinates()
    sample = study.sample(output, coordinates)

    noise = study.find_noise(
        output,
        coordinates,
        sample,
        variation=Effects.among(np.arange(len(coordinates))),
        effects=[Effects.between(rows, rows + 1) for rows in trajectories.rows_before_moves().T],
    )

    stacked = stack_sample(sample)
    effects = trajectories.elementary_effects(stacked.values)
    effects = np.where(noise.has_no_effect | noise.is_constant, 0.0, effects)
    measures = {
        "mu": effects.mean(axis=0),
        "mu_star": np.abs(effects).mean(axis=0),
        "mu_star_conf": half_width(np.abs(effects), level),
        "sigma": effects.std(axis=0, ddof=1),
        "constant": noise.is_constant,
    }
    return study.finish(measures, stacked, sample.attrs | {"n": n})


class _Trajectories(NamedTuple):
    """Morris's design. Each array has a row for each trajectory and a column for each parameter.

    Attributes:
        start: The parameter's first level, from 0.
        move: The levels by which it moves, up or down.
        turn: How many other parameters move before it.
    """

    start: np.ndarray
    move: np.ndarray
    turn: np.ndarray

    def coordinates(self) -> np.ndarray:
        """The points in the unit box: each trajectory's start, and then one after each move."""
        parameter_count = self.start.shape[1]
        moves_made = np.arange(parameter_count + 1)
        has_moved = self.turn[:, None] < moves_made[:, None]  # by trajectory, point and parameter
        levels = self.start[:, None] + self.move[:, None] * has_moved
        return levels.reshape(-1, parameter_count) / (_LEVELS - 1)

    def rows_before_moves(self) -> np.ndarray:
        """For each trajectory and parameter, the row of `coordinates` from which it moves."""
        count, parameter_count = self.start.shape
        first_rows = (parameter_count + 1) * np.arange(count)
        return first_rows[:, None] + self.turn

    def elementary_effects(self, values: np.ndarray) -> np.ndarray:
        """For each trajectory and parameter, its effect, from the output at `coordinates`."""
        count, parameter_count = self.start.shape
        by_trajectory = values.reshape(count, parameter_count + 1, *values.shape[1:])
        changes_by_turn = np.diff(by_trajectory, axis=1)
        changes = changes_by_turn[np.arange(count)[:, None], self.turn]
        # Δ is move / (levels − 1). Transposing lets it broadcast over the output's own axes.
        return (changes.T * (_LEVELS - 1) / self.move.T).T


def _draw_trajectories(
    random: np.random.Generator, count: int, parameter_count: int
) -> _Trajectories:
    start = random.integers(_LEVELS, size=(count, parameter_count))
    # Only one direction stays on the grid.
    move = np.where(start < _LEVELS_PER_MOVE, _LEVELS_PER_MOVE, -_LEVELS_PER_MOVE)
    in_order = np.tile(np.arange(parameter_count), (count, 1))
    return _Trajectories(start, move, turn=random.permuted(in_order, axis=1))
