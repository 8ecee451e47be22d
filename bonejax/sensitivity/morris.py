"""A cheap ranking of many parameters, by Morris's elementary effects."""

from typing import Any

import numpy as np
import xarray as xr

from bonejax import machine
from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.errors import require_int
from bonejax.io.files import PathLike
from bonejax.outputs import Output
from bonejax.sensitivity.estimates import half_width, warn_if_constant
from bonejax.sensitivity.holding import Holding
from bonejax.sensitivity.noise import Effects
from bonejax.sensitivity.study import Study, as_array
from bonejax.sweeps.running import Running

_LEVELS = 4


def morris(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Any,
    n: int = 128,
    rebalance: bool = True,
    balance_bone: bool = False,
    seed: int = 0,
    level: float = 0.95,
    out: PathLike | None = None,
    executor: Any = None,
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
    running = Running(executor, chunk_size, progress)
    holding = Holding(scenario, rebalance, balance_bone)
    study = Study(holding, ranges, seed, level, out, running)
    output = holding.output(output)
    n, p, random = (
        require_int("n", n, 2),
        len(study.ranges),
        np.random.default_rng(require_int("seed", seed)),
    )
    machine.require_memory(24 * n * p * (p + 1), "The design", "Use a smaller n.")
    start = random.integers(_LEVELS, size=(n, p))
    moves = np.where(start < _LEVELS // 2, 1, -1) * (_LEVELS // 2)
    turns = random.permuted(np.tile(np.arange(p), (n, 1)), axis=1)  # when each parameter moves
    levels = start[:, None] + moves[:, None] * (turns[:, None] < np.arange(p + 1)[:, None])
    unit = levels.reshape(-1, p) / (_LEVELS - 1)
    result = study.sample(output, unit)
    like = as_array(result)

    rows_before = (p + 1) * np.arange(n)[:, None] + turns
    groups = [Effects.between(rows, rows + 1) for rows in rows_before.T]
    all_rows = Effects.among(np.arange(len(unit)))
    noise = study.find_noise(output, unit, like.values[:, None], [all_rows, *groups])
    constant = noise[0]
    has_no_effect = noise[1:] | constant
    warn_if_constant(constant)

    changes = np.diff(like.values.reshape(n, p + 1, *like.shape[1:]), axis=1)
    effects = (changes[np.arange(n)[:, None], turns].T * (_LEVELS - 1) / moves.T).T
    effects = np.where(has_no_effect, 0.0, effects)
    arrays = {
        "mu": effects.mean(axis=0),
        "mu_star": np.abs(effects).mean(axis=0),
        "mu_star_conf": half_width(np.abs(effects), level),
        "sigma": effects.std(axis=0, ddof=1),
        "constant": constant,
    }
    return study.result(arrays, like, result.attrs | {"n": n})
