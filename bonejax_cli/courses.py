"""The commands that give time courses: of scenarios, and with intervals from a saved fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from bonejax_cli.common import (
    Against,
    FromSteadyState,
    Level,
    Observe,
    Only,
    Out,
    Plot,
    Rtol,
    ScenarioName,
    Settings,
)
from bonejax_cli.tables import NO_DOSE_FLAGS, DoseFlags

if TYPE_CHECKING:
    import xarray as xr

    from bonejax import Run, Scenario

# How far a fit with no measurement on a day is predicted, as `simulate` runs by default.
_YEAR = 365


def simulate(
    scenario: ScenarioName,
    /,
    *,
    days: float = _YEAR,
    every: float = 1,
    observe: Observe = None,
    settings: Settings = None,
    against: Against = None,
    only: Only = None,
    from_steady_state: FromSteadyState = False,
    out: Out = None,
    plot: Plot = None,
    method: str = "fused",
    rtol: Rtol = None,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
    dosing: DoseFlags = NO_DOSE_FLAGS,
) -> None:
    """Run a scenario from day 0, alone, beside others, or as the arms of a table of doses.

    Args:
        days: The last day.
        every: The days between saved times.
        method: The solver: fused or kvaerno5.
        atol: The absolute error allowed, as a fraction of each state's usual size.
        max_steps: The step limit.
        max_step: The longest step, in days.
    """
    import bonejax as bj
    from bonejax.solve.settings import RTOL
    from bonejax_cli.parsing import parse_names, regular_days
    from bonejax_cli.reporting import check_files, print_dataset, save_course, save_plot
    from bonejax_cli.scenarios import open_arms, open_scenario, with_rivals, with_settings

    dosing.check()
    base = open_scenario(scenario, from_steady_state=from_steady_state)
    arms = open_arms(base, scenario, dosing, only)
    scenarios = with_settings(with_rivals(arms, against, from_steady_state), settings)
    times = regular_days(days, every)
    names = parse_names(observe)
    observed = _observed_in_each(scenarios, names)
    check_files(out, plot)

    runs = {
        label: bj.simulate(
            each,
            times,
            observe=observed[label],
            method=method,
            rtol=RTOL if rtol is None else rtol,
            atol=atol,
            max_steps=max_steps,
            max_step=max_step,
        )
        for label, each in scenarios.items()
    }
    is_comparison = bool(against or dosing.doses)
    dataset = _side_by_side(runs, names) if is_comparison else runs[scenario].to_xarray()
    if out:
        save_course(dataset, scenarios, out)
    else:
        print_dataset(dataset.drop_vars("status"))
    if plot:
        drawn = runs if is_comparison else runs[scenario]
        save_plot(bj.plot.trajectory(drawn, observe=names), plot)


def _observed_in_each(
    scenarios: Mapping[str, "Scenario"], names: list[str] | None
) -> dict[str, list[str] | None]:
    """What to observe in each scenario. A placebo has no drug level, and need not."""
    from bonejax.errors import resolve

    if names is None:
        return dict.fromkeys(scenarios)
    known = dict.fromkeys(name for each in scenarios.values() for name in each.observables)
    full_names = {name: resolve(name, known) for name in names}
    observed = {
        label: [name for name in names if full_names[name] in scenario.observables]
        for label, scenario in scenarios.items()
    }
    # A run cannot observe nothing. What it then holds unasked is dropped afterwards.
    return {label: its_names or None for label, its_names in observed.items()}


def _side_by_side(runs: Mapping[str, "Run"], names: list[str] | None) -> "xr.Dataset":
    """Several runs along a dimension `condition`. A run is NaN for an observable that it lacks."""
    import numpy as np
    import xarray as xr

    from bonejax.errors import InputError

    datasets = [run.to_xarray() for run in runs.values()]
    if names is not None:
        datasets = [
            each[[name for name in (*names, "status") if name in each]] for each in datasets
        ]
    units: dict[object, str] = {}
    for dataset in datasets:
        for name, variable in dataset.data_vars.items():
            unit = variable.attrs.get("units", "")
            if units.setdefault(name, unit) != unit:
                raise InputError(
                    f"{name} is in {units[name]} in one scenario and in {unit} in another, so they "
                    "cannot share a column. Choose other observables with --observe."
                )
    labels = xr.DataArray(np.array(list(runs)), dims="condition", name="condition")
    return xr.concat(
        datasets, labels, data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )


def predict(
    fit: Annotated[Path, Parameter(help="The folder that bonejax fit --out wrote.")],
    scenario: Annotated[
        str | None,
        Parameter(help="A new scenario, to get the fitted values. By default, the fit's own."),
    ] = None,
    /,
    *,
    condition: str | None = None,
    days: float | None = None,
    every: float = 1,
    observe: Observe = None,
    level: Level = 0.95,
    noise: bool = False,
    settings: Settings = None,
    against: Against = None,
    only: Only = None,
    from_steady_state: FromSteadyState = False,
    out: Out = None,
    plot: Plot = None,
    dosing: DoseFlags = NO_DOSE_FLAGS,
) -> None:
    """Predict from a saved fit, with intervals: for its own arms, or for a new regimen.

    Args:
        condition: The only fitted arm to predict, or to start a new regimen from.
        days: The last day. By default, that of the last measurement.
        every: The days between saved times.
        noise: Give the interval of a new measurement, and not that of the curve.
    """
    import numpy as np

    import bonejax as bj
    from bonejax.fitting.result import as_fit
    from bonejax.fitting.storage import load_estimate
    from bonejax_cli.parsing import parse_names, regular_days
    from bonejax_cli.reporting import check_files, print_dataset, save_course, save_plot
    from bonejax_cli.subjects import as_predicted, open_subject

    dosing.check()
    estimate = load_estimate(fit)
    subject = open_subject(
        estimate,
        scenario,
        condition,
        dosing=dosing,
        only=only,
        against=against,
        settings=settings,
        from_steady_state=from_steady_state,
    )
    if days is None:
        measured_days = estimate.problem.table["time"]
        days = max(measured_days[np.isfinite(measured_days)], default=0) or _YEAR
    times = regular_days(days, every)
    check_files(out, plot)

    prediction = as_fit(estimate).predict(
        times, subject, condition, observe=parse_names(observe), level=level, noise=noise
    )
    if out:
        save_course(prediction, as_predicted(estimate, subject, condition), out)
    else:
        print_dataset(prediction)
    if plot:
        save_plot(bj.plot.prediction(prediction), plot)
