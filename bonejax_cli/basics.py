"""The commands that look at one scenario, and the one that reproduces the paper."""

from pathlib import Path

from bonejax_cli.options import Observe, Out, Plot, Rtol, ScenarioName, Settings


def reproduce(*, out: Path = Path("results")) -> int:
    """Draw figures 2 to 6 of Buenzli et al. (2012), and check the paper's claims.

    Args:
        out: The folder for the figures and their numbers.
    """
    import pandas as pd

    from bonejax.paper.reproduce import reproduce as reproduce_paper
    from bonejax_cli.printing import say, show

    claims = reproduce_paper(out, progress=True)
    rows = [("yes" if each.holds else "NO", each.claim, each.value) for each in claims]
    show(pd.DataFrame(rows, columns=["holds", "claim", "computed"]))
    held = sum(each.holds for each in claims)
    say(f"{held} of {len(claims)} claims hold. The figures are in {out}")
    return int(held < len(claims))


def parameters(scenario: ScenarioName = "healthy", /, *, settings: Settings = None) -> None:
    """List a scenario's parameters, with their values, units, ranges and meanings."""
    import pandas as pd

    from bonejax.core.scenario import declaration, derived
    from bonejax_cli import printing, scenarios

    chosen, rows = scenarios.scenario(scenario, settings), []
    for name, value in chosen.parameters.items():
        about, numbers = declaration(chosen, name), [f"{x:.8g}" for x in value.ravel().tolist()]
        listed = ", ".join(numbers if len(numbers) < 5 else [*numbers[:2], "...", numbers[-1]])
        meaning = f"{about.meaning} (derived)" if name in derived(chosen) else about.meaning
        rows.append(
            (name, f"[{listed}]" if value.ndim else listed, about.unit, about.allowed, meaning)
        )
    printing.show(pd.DataFrame(rows, columns=["name", "value", "unit", "allowed", "meaning"]))


def simulate(
    scenario: ScenarioName,
    /,
    *,
    days: float = 365,
    every: float = 1,
    observe: Observe = None,
    settings: Settings = None,
    out: Out = None,
    plot: Plot = None,
    method: str = "fused",
    rtol: Rtol = None,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> None:
    """Run a scenario from day 0.

    Args:
        days: The last day.
        every: The days between saved times.
        method: The solver: fused or kvaerno5.
        atol: The absolute error allowed, as a fraction of each state's usual size.
        max_steps: The step limit.
        max_step: The longest step, in days.
    """
    import bonejax as bj
    from bonejax.io.csv_files import as_table
    from bonejax.solve.settings import RTOL
    from bonejax_cli import parsing, printing, scenarios

    chosen, times = scenarios.scenario(scenario, settings), parsing.days(days, every)
    names = parsing.names(observe)
    printing.check_files(out, plot)
    rtol = RTOL if rtol is None else rtol
    run = bj.simulate(
        chosen,
        times,
        observe=names,
        method=method,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        max_step=max_step,
    )
    if out:
        printing.save(run.to_xarray(), chosen, out)
    else:
        printing.show(as_table(run.to_xarray().drop_vars("status")))
    printing.draw(plot, bj.plot.trajectory, run, observe=names)


def steady(
    scenario: ScenarioName,
    /,
    *,
    observe: Observe = None,
    settings: Settings = None,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Find the state that health relaxes to under a scenario's final inputs."""
    import pandas as pd

    import bonejax as bj
    from bonejax_cli import parsing, printing, scenarios

    chosen = scenarios.scenario(scenario, settings)
    printing.check_files(out, plot)
    rest = bj.steady_state(chosen, observe=parsing.names(observe))
    dataset, eigenvalues = rest.to_xarray(), rest.eigenvalues.tolist()
    listed = ", ".join(
        f"{z:.7g}".replace("j", "i") if z.imag else f"{z.real:.7g}" for z in eigenvalues
    )
    if out:
        printing.save(dataset.assign_attrs(eigenvalues=listed), chosen, out)
    else:
        rows = [(name, float(rest[name]), dataset[name].attrs.get("units", "")) for name in rest]
        printing.show(pd.DataFrame(rows, columns=["name", "value", "unit"]))
        print(f"\nThe state is stable. Its eigenvalues, per day: {listed}")
    printing.draw(plot, bj.plot.steady_state, rest)


def export(
    scenario: ScenarioName, /, *, settings: Settings = None, out: Path | None = None
) -> None:
    """Write a scenario as SBML, for libRoadRunner, COPASI and the like.

    Args:
        out: A .xml or .sbml file, or .toml for a scenario file. Without it, the SBML is printed.
    """
    import bonejax as bj
    from bonejax.io import files
    from bonejax_cli import printing, scenarios

    chosen = scenarios.scenario(scenario, settings)
    if out is None:
        print(bj.to_sbml(chosen), end="")
        return
    if files.require_file(out, (".xml", ".sbml", ".toml")).suffix.lower() == ".toml":
        chosen.save(out)
    else:
        files.write_text(out, bj.to_sbml(chosen))
    printing.say(f"Wrote {out}")
