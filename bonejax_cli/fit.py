"""The `fit` command."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from bonejax_cli.options import Rtol, ScenarioName, Settings

Repeated = list[str] | None


def fit(
    scenario: ScenarioName,
    /,
    *data: Path,
    free: list[str],
    target: Repeated = None,
    condition: Repeated = None,
    prior: Repeated = None,
    noise: Repeated = None,
    starts: int = 1,
    seed: int = 0,
    steps: int | None = None,
    polish: int = 200,
    rtol: Rtol = None,
    profile: Annotated[bool, Parameter(negative="--no-profile")] = True,
    settings: Settings = None,
    out: Path | None = None,
    column: Repeated = None,
    ignore: Repeated = None,
    observable: Repeated = None,
    time_unit: str | None = None,
    time_origin: float = 0,
    drop_earlier: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> int:
    """Fit parameters to measurements or targets. Exits 1 if it does not converge or misses one.

    Args:
        data: CSV, TSV or xlsx files of measurements.
        free: NAME=LOW:HIGH, with :log or :linear after it if you wish.
        target: OUTPUT=VALUE, OUTPUT<VALUE or OUTPUT>VALUE, with :SIGMA after it if you wish.
            OUTPUT is pth_angle, an observable at rest, or one on a day, as BV_change@365.
        condition: NAME=SCENARIO, for a condition in the data. Any other uses SCENARIO.
        prior: NAME=MEAN:SD, or NAME=MEDIAN:SD:log.
        noise: log or linear, or OBSERVABLE=log.
        starts: The number of starts.
        seed: The seed that places them.
        steps: The steps of Adam that each start begins with.
        polish: The most Levenberg-Marquardt steps that follow.
        profile: With --out, also profile each parameter.
        out: A folder for fit.json, the fitted scenario and the plots.
        column: HEADER=NAME, to say what a column holds.
        ignore: A header to leave out. * stands for any text.
        observable: NAME=NEW, to rename an observable in the data.
        time_unit: The data's unit of time, from minutes to years.
        time_origin: The time of day 0, in that unit.
        drop_earlier: Leave out the rows before the origin.
        sheet: The workbook's sheet.
        decimal: The decimal mark, if the data do not show it.
        encoding: The data's text encoding, if it is guessed wrongly.
    """
    import bonejax as bj
    from bonejax.io.files import require_folder
    from bonejax.solve.settings import RTOL
    from bonejax_cli import outputs, parsing, scenarios

    options: dict[str, Any] = {
        "columns": dict(parsing.pairs("--column", column, "average=value")),
        "observables": dict(parsing.pairs("--observable", observable, "OB_tot=OBa")),
        "ignore": ignore or (),
        "time_unit": time_unit,
        "time_origin": time_origin,
        "drop_earlier": drop_earlier,
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
    }
    bounds = parsing.spans("--free", free, "nu=0:0.9")
    priors = parsing.spans("--prior", prior, "nu=0.5:0.1")
    targets = [outputs.target(text) for text in target or ()]
    tables = [bj.read_measurements(path, **options) for path in data]
    subject = scenarios.by_condition(scenario, condition, settings, tables)
    if out is not None:
        require_folder(out)
    best = bj.fit(
        subject,
        [*tables, *targets],
        free=bounds,
        noise=_noise(noise),
        priors=priors,
        steps=steps,
        polish=polish,
        rtol=RTOL if rtol is None else rtol,
        starts=starts,
        seed=seed,
    )
    print(best)
    if out is not None:
        _write(best, out, profile and best.converged)
    return 130 if best.interrupted else int(not best.converged or bool(best.missed))


def _noise(texts: Repeated) -> Any:
    from bonejax_cli import parsing

    if texts and len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    return dict(parsing.pairs("--noise", texts, "CTX=log"))


def _write(best: Any, out: Path, profile: bool) -> None:
    """Save the fit before anything slow, so that Ctrl-C loses only the extras."""
    import bonejax as bj
    from bonejax.fitting.storage import file_stems
    from bonejax_cli import printing

    best.save(out)
    printing.say(f"Wrote {out / 'fit.json'}")
    if best.interrupted:
        return
    for name in ("fit", "residuals", "waterfall"):
        printing.draw(out / f"{name}.png", getattr(bj.plot, name), best)
    stems = file_stems("profile", best.values if profile else ())
    # A profile that finds a better optimum outdates those before it, so none is shown yet.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for name in stems:
            best.profile(name)
            best.save(out)
    for name, stem in stems.items():
        found = best.profile(name)
        print("95 % profile interval of {}: {:.6g} to {:.6g}".format(name, *found.interval))
        printing.draw(out / f"{stem}.png", bj.plot.profile, found)
    if best.improved is not None:
        best.save(out)
        best.improved.save(out / "improved")
        print(f"\nAt the better optimum that a profile found:\n{best.improved}")
        printing.say(f"Wrote {out / 'improved' / 'fit.json'}")
