"""Derivative-based global sensitivity measures (DGSM), which bound Sobol's total indices.

With x the coordinates in the unit box, a parameter's measure is its mean squared derivative. By the
Poincaré inequality for a uniform variable, it bounds the total index (Sobol and Kucherenko 2009):

    νᵢ = E[(∂f/∂xᵢ)²],        STᵢ ≤ νᵢ / (π² Var(f)).

Both ν and the variance are estimated over one Sobol sequence of n points. The derivatives are
exact, and one gradient serves every parameter, where `sobol` needs a solve for each. A small bound
shows that a parameter does not matter. A large one does not show that it does: a fast ripple has a
large derivative and little variance.

Sobol and Kucherenko (2009), Derivative based global sensitivity measures and their link with global
    sensitivity indices. Math. Comput. Simul. 79, 3009.
"""

from collections.abc import Hashable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.io.files import PathLike
from bonejax.outputs import Labels, Output, differentiate, labels_of
from bonejax.ranges import Box, proportions, sample_unit_box
from bonejax.sensitivity.base_case import BaseCase
from bonejax.sensitivity.noise import Effects
from bonejax.sensitivity.results import stack_variables
from bonejax.sensitivity.study import Noise, Study, half_width
from bonejax.sweeps.design import POINT
from bonejax.sweeps.running import Execution
from bonejax.sweeps.workers import DaskClient, Executor

# The dimension that holds the output itself, and then its derivative in each parameter.
_TERM = "value or derivative"


def dgsm(
    output: Output,
    scenario: Scenario | Model,
    *,
    ranges: Mapping[str, object] | float,
    n: int = 1024,
    rebalance: bool = True,
    balance_bone: bool = False,
    seed: int = 0,
    level: float = 0.95,
    out: PathLike | None = None,
    executor: Executor | DaskClient | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Derivative-based measures, which bound every total index from one gradient at each point.

    The arguments are those of `sobol`. The bound holds for an output that has no jumps.

    Returns:
        Over `parameter`, `dgsm`, the mean squared derivative for the whole of a range, and
        `ST_bound`, which is `dgsm / (π² variance)`, with its half interval `ST_bound_conf`.
        Also the output's `variance`. Where it varies only by numerical error it is `constant`, and
        the bounds are NaN. A derivative that is only such error is zero.

    >>> def total(s):
    ...     return 2 * s["D_OPG"] + s["D_PTH"]
    >>> found = bj.dgsm(total, bj.Buenzli2012(), ranges={"D_OPG": (1, 2), "D_PTH": (1, 2)})
    >>> found["ST_bound"].values.round(2).tolist()
    [0.97, 0.24]
    """
    base_case = BaseCase(scenario, rebalance, balance_bone)
    execution = Execution(executor, chunk_size, progress)
    study = Study(base_case, ranges, execution, seed=seed, level=level, out=out)
    output = base_case.balanced(output)

    with_derivatives = _with_derivatives(output, study)
    coordinates = sample_unit_box("sobol", n, len(study.ranges), seed)
    sample = study.sample(with_derivatives, coordinates)
    labels = labels_of(output, study.scenario)
    box = Box.of(study.ranges.values())

    def arrange(sample: xr.Dataset, coordinates: np.ndarray) -> np.ndarray:
        return _in_unit_box(_stack(sample, labels).values, box, coordinates)

    rows = np.arange(len(coordinates))
    noise = study.find_noise(
        with_derivatives,
        coordinates,
        sample,
        variation=Effects.among(rows),
        effects=[Effects.derivatives(rows, i) for i in range(len(study.ranges))],
        arrange=arrange,
    )

    stacked = _stack(sample, labels)
    outputs = stacked.isel({_TERM: 0})
    derivatives = _in_unit_box(stacked.values, box, coordinates)[:, 1:]
    measures = _measures(outputs.values, derivatives, noise, level)
    return study.finish(measures, outputs, sample.attrs | labels.attrs | {"n": len(coordinates)})


def _with_derivatives(output: Output, study: Study) -> Output:
    """An output to sweep: each array of the user's, stacked with its derivative in each range."""
    names = list(study.ranges)
    # One number is drawn for a whole list. This is how far each of its entries moves with that.
    weights = [proportions(study.scenario[name]) if name in study.scaled else 1.0 for name in names]

    def stack(array: jax.Array, derivatives: list[jax.Array]) -> jax.Array:
        weighted = [
            derivative * weight for derivative, weight in zip(derivatives, weights, strict=True)
        ]
        # The chain rule sums over a list's entries. A single number is taken as a list of one.
        summed = [by_entry.reshape(*array.shape, -1).sum(-1) for by_entry in weighted]
        return jnp.stack([array, *summed])

    def with_derivatives(scenario: Scenario) -> list[jax.Array]:
        found = differentiate(output, scenario, names)
        stacks = list(map(stack, found.arrays, found.derivatives))
        # The sweep sees only bare arrays, so a failure has to show as NaN.
        return [jnp.where(found.status == 0, array, jnp.nan) for array in stacks]

    return with_derivatives


def _stack(sample: xr.Dataset, labels: Labels) -> xr.DataArray:
    """A sample of `_with_derivatives` as one array, with the labels of the user's own output."""
    variables: dict[Hashable, xr.DataArray] = {}
    for name, sampled in zip(labels.variables, sample.data_vars.values(), strict=True):
        dims = (POINT, _TERM, *labels.variables[name].dims)
        variables[name] = xr.DataArray(sampled.values, dims=dims)
    return stack_variables(variables).transpose(POINT, _TERM, ...).assign_coords(labels.coords)


def _in_unit_box(values: np.ndarray, box: Box, coordinates: np.ndarray) -> np.ndarray:
    """Turn a stack's derivatives in the parameters into derivatives in their coordinates.

    Each is then the change for the whole of a range, and has the unit of the output itself.
    """
    for_output = np.ones(len(coordinates))
    factors = np.column_stack([for_output, box.slopes(coordinates)])
    # Transposing lets the factors broadcast over the output's own axes.
    return (values.T * factors.T).T


def _measures(
    outputs: np.ndarray, derivatives: np.ndarray, noise: Noise, level: float
) -> dict[str, np.ndarray]:
    """The variables of the result. `derivatives` has an axis of parameters after that of points."""
    squares = np.where(noise.has_no_effect, 0.0, derivatives) ** 2
    variance = outputs.var(axis=0)
    variance_or_nan = np.where(noise.is_constant, np.nan, variance)
    bound_terms = squares / (np.pi**2 * variance_or_nan)
    bound = bound_terms.mean(axis=0)
    # The bound is a ratio of two means, so by the delta method the variance's error counts too.
    variance_terms = (outputs - outputs.mean(axis=0)) ** 2 / variance_or_nan
    return {
        "dgsm": squares.mean(axis=0),
        "ST_bound": bound,
        "ST_bound_conf": half_width(bound_terms - bound * variance_terms[:, None], level),
        "variance": variance,
        "constant": noise.is_constant,
    }
