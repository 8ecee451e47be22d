"""The `sensitivity` command."""

from typing import Annotated, Any, Literal

from cyclopts import Parameter

from bonejax_cli.cluster import connected
from bonejax_cli.options import (
    ChunkSize,
    Level,
    Out,
    Outputs,
    Plot,
    Ranges,
    ScenarioName,
    Scheduler,
    Seed,
    Settings,
)


def sensitivity(
    scenario: ScenarioName,
    /,
    *,
    output: Outputs,
    method: Literal["elasticities", "sobol", "morris", "dgsm"] = "elasticities",
    parameter: list[str] | None = None,
    ranges: Ranges = None,
    factor: float | None = None,
    n: int | None = None,
    second_order: bool = False,
    rebalance: Annotated[bool, Parameter(negative="--no-rebalance")] = True,
    balance_bone: bool = False,
    seed: Seed = 0,
    level: Level = 0.95,
    settings: Settings = None,
    out: Out = None,
    plot: Plot = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
) -> None:
    """Rank parameters by their effect on outputs.

    Args:
        method: Local elasticities, or one of the three global methods.
        parameter: For elasticities, the parameters, with commas between. By default, all.
        factor: In place of --range, vary every positive parameter by this factor.
        n: The number of base points.
        second_order: For sobol, add the indices of pairs.
        rebalance: Whether the derived rates follow a change, so that health stays steady.
        balance_bone: Hold healthy formation equal to resorption, by letting k_form follow.
    """
    import bonejax as bj
    from bonejax_cli import outputs, parsing, printing, scenarios

    chosen, function = scenarios.scenario(scenario, settings), outputs.outputs(output)
    local = method == "elasticities"
    if local and (ranges or factor or n or scheduler):
        raise bj.InputError("Elasticities are local, and take no range or n. Add --method sobol.")
    if not local and (parameter or bool(ranges) == (factor is not None)):
        raise bj.InputError(
            f"--method {method} takes its parameters from --range, or from --factor."
        )
    if second_order and method != "sobol":
        raise bj.InputError("--second-order needs --method sobol.")
    printing.check_files(out, plot)
    with connected(scheduler) as executor:
        if local:
            options: dict[str, Any] = {"parameters": parsing.names(parameter)}
        else:
            spans = parsing.spans("--range", ranges, "nu=0.1:0.8") or factor
            options = {"ranges": spans, "seed": seed, "level": level, "progress": True}
            options |= {"executor": executor, "chunk_size": chunk_size}
            options |= {} if n is None else {"n": n}
            options |= {"second_order": True} if second_order else {}
        options |= {"rebalance": rebalance, "balance_bone": balance_bone}
        result = getattr(bj, method)(function, chosen, out=out, **options)
    if "comment" in result.attrs:
        printing.say(result.attrs["comment"])
    if out:
        printing.say(f"Wrote {out}")
    else:
        printing.show_ranking(result)
    printing.draw(plot, bj.plot.sensitivity, result)
