"""The `fit` command: from its flags to `bonejax.fit`, and from the fit to a folder of files."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from bonejax_cli.common import (
    EXIT_FELL_SHORT,
    EXIT_INTERRUPTED,
    EXIT_OK,
    FromSteadyState,
    Only,
    Rebalance,
    Repeated,
    Rtol,
    ScenarioName,
    Settings,
    say,
)
from bonejax_cli.tables import NO_DATA_FLAGS, NO_DOSE_FLAGS, DataFlags, DoseFlags

if TYPE_CHECKING:
    from bonejax import Fit


def fit(
    scenario: ScenarioName,
    /,
    *data: Path,
    free: list[str],
    target: Repeated = None,
    condition: Repeated = None,
    only: Only = None,
    prior: Repeated = None,
    noise: Repeated = None,
    starts: int = 1,
    seed: int = 0,
    steps: int | None = None,
    polish: int = 200,
    rtol: Rtol = None,
    profile: Annotated[bool, Parameter(negative="--no-profile")] = True,
    settings: Settings = None,
    from_steady_state: FromSteadyState = False,
    rebalance: Rebalance = True,
    out: Path | None = None,
    reading: DataFlags = NO_DATA_FLAGS,
    dosing: DoseFlags = NO_DOSE_FLAGS,
) -> int:
    """Fit parameters to measurements or targets. Exits 1 if it does not converge or misses one.

    Args:
        data: CSV, TSV or xlsx files of measurements.
        free: NAME=LOW:HIGH, with :log or :linear after it if you wish.
        target: OUTPUT=VALUE, OUTPUT<VALUE or OUTPUT>VALUE, with :SIGMA after it if you wish.
            OUTPUT is pth_angle, an observable at rest, or one on a day, as BV_change@365.
        condition: NAME=SCENARIO, for a condition in the data. Any other uses SCENARIO, with
            the doses that --doses gives it.
        prior: NAME=MEAN:SD, or NAME=MEDIAN:SD:log.
        noise: linear, log, proportional or combined; or OBSERVABLE=log and so on.
        starts: The number of starts.
        seed: The seed that places them.
        steps: The steps of Adam that each start begins with.
        polish: The most Levenberg-Marquardt steps that follow.
        profile: With --out, also profile each parameter.
        out: A folder for fit.json, the fitted scenario and the plots.
    """
    import bonejax as bj
    from bonejax.io.files import require_folder
    from bonejax.solve.settings import RTOL
    from bonejax_cli.parsing import parse_noise, parse_spans, parse_target
    from bonejax_cli.scenarios import open_conditions

    dosing.check()
    dosing = dosing.beside(data, reading)
    bounds = parse_spans("--free", free, example="nu=0:0.9")
    priors = parse_spans("--prior", prior, example="nu=0.5:0.1")
    targets = [parse_target(text) for text in target or ()]
    tables = [reading.beside(path, dosing).read(path) for path in data]
    scenarios, wanted = open_conditions(
        scenario, condition, settings, tables, dosing, only, from_steady_state
    )
    if out is not None:
        require_folder(out)

    best = bj.fit(
        scenarios,
        [*tables, *targets],
        free=bounds,
        noise=parse_noise(noise),
        priors=priors,  # type: ignore[arg-type]  # a lone number is for `fit` to refuse
        steps=steps,
        polish=polish,
        rtol=RTOL if rtol is None else rtol,
        starts=starts,
        seed=seed,
        conditions=wanted,
        rebalance=rebalance,
    )
    print(best)
    if out is not None:
        _write_folder(best, out, with_profiles=profile and best.converged)

    if best.interrupted:
        return EXIT_INTERRUPTED
    return EXIT_OK if best.converged and not best.missed else EXIT_FELL_SHORT


def _write_folder(best: "Fit", out: Path, with_profiles: bool) -> None:
    """Save the fit before anything slow, so that Ctrl-C loses only the plots and the profiles."""
    import bonejax as bj
    from bonejax_cli.reporting import save_plot

    best.save(out)
    say(f"Wrote {out / 'fit.json'}")
    if best.interrupted:
        return
    save_plot(bj.plot.fit(best), out / "fit.png")
    save_plot(bj.plot.residuals(best), out / "residuals.png")
    save_plot(bj.plot.waterfall(best), out / "waterfall.png")
    if with_profiles:
        _write_profiles(best, out)
    if best.improved is not None:
        best.save(out)
        best.improved.save(out / "improved")
        print(f"\nAt the better optimum that a profile found:\n{best.improved}")
        say(f"Wrote {out / 'improved' / 'fit.json'}")


def _write_profiles(best: "Fit", out: Path) -> None:
    """Profile the likelihood in each free parameter, then print its interval and plot it."""
    import bonejax as bj
    from bonejax.fitting.storage import file_stems
    from bonejax_cli.reporting import save_plot

    # A profile that finds a better optimum outdates those before it. So all are computed before
    # any is shown, and the fit, which keeps them, is saved after each.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for name in best.values:
            best.profile(name)
            best.save(out)
    for name, stem in file_stems("profile", best.values).items():
        profile = best.profile(name)
        low, high = profile.interval
        print(f"95 % profile interval of {name}: {low:.6g} to {high:.6g}")
        save_plot(bj.plot.profile(profile), out / f"{stem}.png")
