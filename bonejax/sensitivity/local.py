"""Local sensitivity: an output's derivatives and elasticities at one point.

The elasticity of an output f to a parameter x, or its normalised sensitivity coefficient, is

    d ln f / d ln x = (x / f) ∂f/∂x:

the percentage by which f moves for 1 % in x. It has no unit, so any two parameters can be compared.
The derivatives come from automatic differentiation, and not from finite differences.

An output that should be zero comes out as numerical error, and dividing by that would give a large
elasticity that means nothing. So everything is computed again, once at other tolerances and then at
nudged inputs, and `sweeps/numerical_error.py` says which values and derivatives are only noise.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, address, derived
from bonejax.errors import InputError, SolveError
from bonejax.io.datasets import destination, provenance
from bonejax.io.files import PathLike
from bonejax.outputs import Labels, Output, Traced, differentiate, trace_labelled
from bonejax.ranges import require_distinct
from bonejax.sensitivity.base_case import BaseCase
from bonejax.sensitivity.results import PARAMETER, save_if_asked, stack_variables
from bonejax.status import Status
from bonejax.sweeps.numerical_error import (
    LOOSER,
    NUDGE_FACTORS,
    TIGHTER,
    estimate_error,
    is_noise,
    least_jump,
    nudged,
    scatter,
    with_scaled_tolerances,
)

# An output this much smaller than its response to a parameter is zero but for rounding, as when its
# terms cancel. Its reciprocal is the largest elasticity that is reported.
_NEGLIGIBLE_OUTPUT = 1e-10

# One `jit` serves every output. Equal traces share a compilation, whatever function they came from.
_call_compiled = jax.jit(Traced.__call__, static_argnums=0)


def elasticities(
    output: Output,
    scenario: Scenario | Model,
    *,
    parameters: str | Sequence[str] | None = None,
    rebalance: bool = True,
    balance_bone: bool = False,
    out: PathLike | None = None,
) -> xr.Dataset:
    """The exact derivatives of an output, and its elasticities, d ln(output) / d ln(parameter).

    Args:
        output: A JAX function from a scenario to an array, a dict of arrays, or a result.
        scenario: The point at which to differentiate.
        parameters: Their names. By default every finite one, but for the derived rates while
            they follow their formulas. A list gives each of its entries.
        rebalance: Whether the derived rates and the starting state follow a change, so that
            health stays steady. `False` asks what the change does to a patient.
        balance_bone: Whether healthy formation is held equal to resorption too, by letting
            `k_form` follow the other parameters. Otherwise a change in `k_form`, `k_res`,
            `OBa_bar` or `OCa_bar` makes even healthy bone drift.
        out: A `.nc`, `.csv` or `.zarr` file to write the result to.

    Returns:
        `elasticity` and `derivative` over `parameter`, then `output` if there are several, then
        the output's own dimensions; and the output's `value`. Where the output or the parameter
        is zero, `defined` is false and the elasticity is NaN. An output that is only numerical
        error counts as zero, and a derivative that is only such error is given as zero.

    >>> def lifetime(s):
    ...     return 1 / s["A_OBa"]
    >>> found = bj.elasticities(lifetime, bj.Buenzli2012())
    >>> round(float(found["elasticity"].sel(parameter="D_OBp")), 9)
    -1.0
    """
    base_case = BaseCase(scenario, rebalance, balance_bone)
    scenario = base_case.scenario
    output = base_case.balanced(output)
    path = None if out is None else destination(out)
    numbers = _numbers_to_report(base_case, parameters)
    base_case.require_free(numbers)

    names = list(dict.fromkeys(number.parameter for number in numbers.values()))
    sensitivities = _sensitivities(output, scenario, names)

    result = _as_dataset(sensitivities, numbers)
    result.attrs = {**provenance(scenario), **sensitivities.labels.attrs, **base_case.attrs}
    save_if_asked(result, path)
    return result


# Which parameters


class _Number(NamedTuple):
    """One number to report on: a parameter, or one entry of a list.

    Attributes:
        parameter: The full name of the parameter that holds it.
        entry: Its index, if that parameter is a list.
        value: Its present value.
    """

    parameter: str
    entry: int | None
    value: float


def _numbers_to_report(
    base_case: BaseCase, parameters: str | Sequence[str] | None
) -> dict[str, _Number]:
    """The numbers that the user's `parameters` stand for, by their names in the result."""
    scenario = base_case.scenario
    if parameters is None:
        names = _default_parameters(base_case)
    else:
        names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names:
        raise InputError("parameters is empty. Name some, or leave it out for all of them.")
    require_distinct(scenario, names)

    numbers = {}
    for name in names:
        where = address(scenario, name)
        parameter = where._replace(entry=None).name
        value = np.asarray(scenario[parameter])
        if value.ndim == 0:
            numbers[name] = _Number(parameter, None, float(value))
            continue
        entries = range(len(value)) if where.entry is None else [where.entry]
        for entry in entries:
            numbers[f"{parameter}[{entry}]"] = _Number(parameter, entry, float(value[entry]))
    return numbers


def _default_parameters(base_case: BaseCase) -> list[str]:
    """Every parameter that is finite, and does not follow the others."""
    dependent = {*derived(base_case.scenario), *base_case.followers}
    return [
        name
        for name, value in base_case.scenario.parameters.items()
        if name not in dependent and np.isfinite(value).all()
    ]


# Their derivatives


class _Sensitivities(NamedTuple):
    """An output and its derivatives. Each list has an item for each of the output's arrays.

    Attributes:
        values: The output.
        is_zero: Where it is only numerical error.
        derivatives: By parameter. One that is only numerical error is zero.
    """

    values: list[np.ndarray]
    is_zero: list[np.ndarray]
    derivatives: dict[str, list[np.ndarray]]
    labels: Labels


class _Linearised(NamedTuple):
    """One array of an output, and its derivative in each of some parameters."""

    value: np.ndarray
    derivatives: list[np.ndarray]


# Differentiates an output in any scenario of one structure. After a failure, every array is NaN.
_Linearise = Callable[[Scenario], tuple[list[_Linearised], Status]]


def _sensitivities(output: Output, scenario: Scenario, names: list[str]) -> _Sensitivities:
    """The output's derivatives in any parameters.

    To differentiate in a derived rate, it has to be given a value, and it then no longer follows
    the other parameters. That would change their derivatives, so such rates have their own pass.
    """
    derived_names = derived(scenario)
    ordinary = [name for name in names if name not in derived_names]
    rates = [name for name in names if name in derived_names]
    passes = [_one_pass(output, scenario, group) for group in (ordinary, rates) if group]
    return passes[-1]._replace(derivatives=passes[0].derivatives | passes[-1].derivatives)


def _one_pass(output: Output, scenario: Scenario, names: list[str]) -> _Sensitivities:
    """The derivatives in parameters that can vary together, with their noise removed."""
    linearise, labels = _lineariser(output, scenario, names)
    originals, status = linearise(scenario)
    if status is not Status.SUCCESS:
        output(scenario)  # with plain values, a failed solve raises and names its cause
        raise SolveError(f"The output cannot be differentiated: {status.message}.", status)

    repeats = zip(
        originals,
        _at_other_tolerances(output, scenario, names),
        _at_nudges(linearise, scenario),
        strict=True,
    )
    scales = [_response_scale(scenario[name]) for name in names]
    found = _Sensitivities([], [], {name: [] for name in names}, labels)
    for original, at_other_tolerances, at_nudges in repeats:
        is_zero, derivatives = _remove_noise(original, at_other_tolerances, at_nudges, scales)
        found.values.append(original.value)
        found.is_zero.append(is_zero)
        for name, derivative in zip(names, derivatives, strict=True):
            found.derivatives[name].append(derivative)
    return found


def _lineariser(output: Output, scenario: Scenario, names: list[str]) -> tuple[_Linearise, Labels]:
    """Trace the output's derivatives once, so that the nudged repeats cost only their solves."""

    def with_labels(scenario: Scenario) -> tuple[PyTree, Labels]:
        found = differentiate(output, scenario, names)
        return (found.arrays, found.derivatives, found.status), found.labels

    function, constants, labels = trace_labelled(with_labels, scenario)

    def linearise(scenario: Scenario) -> tuple[list[_Linearised], Status]:
        values, derivatives, status = jax.device_get(_call_compiled(function, constants, scenario))
        linearised = list(map(_Linearised, values, derivatives))
        nan_if_failed = jax.tree.map(lambda array: np.where(status, np.nan, array), linearised)
        return nan_if_failed, Status(int(status))

    return linearise, labels


def _at_other_tolerances(output: Output, scenario: Scenario, names: list[str]) -> list[_Linearised]:
    """The derivatives at tighter tolerances, or at looser ones if that solve fails."""
    for factor in (TIGHTER, LOOSER):
        retuned = with_scaled_tolerances(output, scenario, factor)
        linearise, _ = _lineariser(retuned, scenario, names)
        linearised, status = linearise(scenario)
        if status is Status.SUCCESS:
            break
    return linearised


def _at_nudges(linearise: _Linearise, scenario: Scenario) -> list[_Linearised]:
    """The derivatives after each nudge down, or else up, along a new first axis."""
    for factors in NUDGE_FACTORS:
        outcomes = [linearise(nudged(scenario, factor)) for factor in factors]
        repeats, statuses = zip(*outcomes, strict=True)
        if Status.SUCCESS in statuses:
            break
    return jax.tree.map(lambda *arrays: np.stack(arrays), *repeats)


def _response_scale(parameter: ArrayLike) -> np.ndarray:
    """The factor that makes a derivative a response: the change for a relative change of 1.

    A response has the output's own unit, so its error can be judged along with the output's. A
    parameter that is zero or infinite has no relative change, and its derivative is left as it is.
    """
    size = np.abs(np.asarray(parameter))
    return np.where((size > 0) & (size < np.inf), size, 1.0)


def _remove_noise(
    original: _Linearised,
    at_other_tolerances: _Linearised,
    at_nudges: _Linearised,
    scales: list[np.ndarray],
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Where one array is only numerical error, and its derivatives with zero wherever they are."""
    size = np.abs(original.value)
    jump = least_jump(size, _largest_scatter(at_nudges, scales))
    value_error = estimate_error(original.value, at_other_tolerances.value, at_nudges.value, jump)

    derivatives = []
    for index, scale in enumerate(scales):
        derivative = original.derivatives[index]
        response_error = estimate_error(
            scale * derivative,
            scale * at_other_tolerances.derivatives[index],
            scale * at_nudges.derivatives[index],
            jump.reshape(
                jump.shape + (1,) * scale.ndim
            ),  # the derivative in a list has one more axis
        )
        has_no_effect = is_noise(scale * np.abs(derivative), response_error)
        derivatives.append(np.where(has_no_effect, 0.0, derivative))
    return is_noise(size, value_error), derivatives


def _largest_scatter(at_nudges: _Linearised, scales: list[np.ndarray]) -> np.ndarray:
    """The most that each entry of an array, or any of its responses, scatters among repeats."""
    largest = scatter(at_nudges.value)
    for derivative, scale in zip(at_nudges.derivatives, scales, strict=True):
        list_axes = tuple(range(-scale.ndim, 0))
        largest = np.maximum(largest, scatter(scale * derivative).max(list_axes, initial=0))
    return largest


# The result


def _as_dataset(sensitivities: _Sensitivities, numbers: Mapping[str, _Number]) -> xr.Dataset:
    """The elasticities, with the derivatives and values that they come from."""
    labels = sensitivities.labels
    value = _stack(sensitivities.values, labels)
    is_zero = _stack(sensitivities.is_zero, labels)
    derivative = _stack(_derivatives_by_number(sensitivities, numbers), labels, PARAMETER)
    parameter_value = xr.DataArray([number.value for number in numbers.values()], dims=PARAMETER)

    is_finite = np.isfinite(parameter_value)
    response = derivative * parameter_value.where(is_finite, 0)
    is_sizeable = abs(value) > _NEGLIGIBLE_OUTPUT * abs(response).max(PARAMETER)
    defined = (parameter_value != 0) & is_finite & (~is_zero & is_sizeable)
    elasticity = (response / value.where(value != 0)).where(defined)
    return xr.Dataset(
        {"elasticity": elasticity, "derivative": derivative, "defined": defined, "value": value},
        coords={PARAMETER: list(numbers), "parameter_value": parameter_value, **labels.coords},
    )


def _derivatives_by_number(
    sensitivities: _Sensitivities, numbers: Mapping[str, _Number]
) -> list[np.ndarray]:
    """For each array of the output, its derivatives along a first axis of the numbers."""
    stacks = []
    for index in range(len(sensitivities.values)):
        rows = []
        for number in numbers.values():
            derivative = sensitivities.derivatives[number.parameter][index]
            rows.append(derivative if number.entry is None else derivative[..., number.entry])
        stacks.append(np.stack(rows))
    return stacks


def _stack(arrays: list[np.ndarray], labels: Labels, *leading_dims: str) -> xr.DataArray:
    """An array for each of the output's variables, as one. They may have extra axes in front."""
    variables: dict[Hashable, xr.DataArray] = {}
    for (name, variable), array in zip(labels.variables.items(), arrays, strict=True):
        variables[name] = xr.DataArray(array, dims=(*leading_dims, *variable.dims))
    return stack_variables(variables).transpose(*leading_dims, ...)
