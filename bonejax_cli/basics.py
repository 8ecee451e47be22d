"""The commands that look at one scenario, and the one that reproduces the paper."""

from pathlib import Path

from bonejax_cli.common import (
    EXIT_FELL_SHORT,
    EXIT_OK,
    FromSteadyState,
    Observe,
    Out,
    Plot,
    ScenarioName,
    Settings,
    say,
)

# A longer list of values is shown by its ends, to keep the table of parameters narrow.
_MAX_VALUES_LISTED = 4


def reproduce(*, out: Path = Path("results")) -> int:
    """Draw figures 2 to 6 of Buenzli et al. (2012), and check the paper's claims.

    Args:
        out: The folder for the figures and their numbers.
    """
    from bonejax.paper.reproduce import reproduce as reproduce_paper
    from bonejax_cli.reporting import print_rows

    claims = reproduce_paper(out, progress=True)
    rows = [("yes" if claim.holds else "NO", claim.claim, claim.value) for claim in claims]
    print_rows(["holds", "claim", "computed"], rows)
    held = sum(claim.holds for claim in claims)
    say(f"{held} of {len(claims)} claims hold. The figures are in {out}")
    return EXIT_OK if held == len(claims) else EXIT_FELL_SHORT


def parameters(scenario: ScenarioName = "healthy", /, *, settings: Settings = None) -> None:
    """List a scenario's parameters, with their values, units, ranges and meanings."""
    from bonejax.core.scenario import declaration, derived
    from bonejax_cli.reporting import print_rows
    from bonejax_cli.scenarios import open_scenario

    chosen = open_scenario(scenario, settings)
    rows = []
    for name, value in chosen.parameters.items():
        declared = declaration(chosen, name)
        listed = _list_values(value.ravel().tolist())
        shown = f"[{listed}]" if value.ndim else listed
        meaning = f"{declared.meaning} (derived)" if name in derived(chosen) else declared.meaning
        rows.append((name, shown, declared.unit, declared.allowed, meaning))
    print_rows(["name", "value", "unit", "allowed", "meaning"], rows)


def _list_values(values: list[float]) -> str:
    texts = [f"{value:.8g}" for value in values]
    if len(texts) > _MAX_VALUES_LISTED:
        texts = [*texts[:2], "...", texts[-1]]
    return ", ".join(texts)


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
    import bonejax as bj
    from bonejax_cli.parsing import parse_names
    from bonejax_cli.reporting import check_files, print_rows, save_plot, save_result
    from bonejax_cli.scenarios import open_scenario

    chosen = open_scenario(scenario, settings)
    check_files(out, plot)
    state = bj.steady_state(chosen, observe=parse_names(observe))
    dataset = state.to_xarray()
    eigenvalues = ", ".join(map(_format_complex, state.eigenvalues.tolist()))
    if out:
        save_result(dataset.assign_attrs(eigenvalues=eigenvalues), chosen, out)
    else:
        rows = [(name, float(state[name]), dataset[name].attrs.get("units", "")) for name in state]
        print_rows(["name", "value", "unit"], rows)
        # An unstable state is an error, so one that gets here is stable.
        print(f"\nThe state is stable. Its eigenvalues, per day: {eigenvalues}")
    if plot:
        save_plot(bj.plot.steady_state(state), plot)


def _format_complex(number: complex) -> str:
    return f"{number:.7g}".replace("j", "i") if number.imag else f"{number.real:.7g}"


def export(
    scenario: ScenarioName,
    /,
    *,
    settings: Settings = None,
    from_steady_state: FromSteadyState = False,
    out: Path | None = None,
) -> None:
    """Write a scenario as SBML, for libRoadRunner, COPASI and the like.

    Args:
        out: A .xml or .sbml file, or .toml for a scenario file. Without it, the SBML is printed.
    """
    import bonejax as bj
    from bonejax.io import files
    from bonejax_cli.scenarios import open_scenario

    chosen = open_scenario(scenario, settings, from_steady_state)
    if out is None:
        print(bj.to_sbml(chosen), end="")
        return
    files.require_file(out, (".xml", ".sbml", ".toml"))
    if out.suffix.lower() == ".toml":
        chosen.save(out)
    else:
        files.write_text(out, bj.to_sbml(chosen))
    say(f"Wrote {out}")
