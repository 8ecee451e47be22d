"""The `sweep` and `sensitivity` commands."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from bonejax_cli.options import Out, Plot, ScenarioName, Settings

Outputs = Annotated[
    list[str],
    Parameter(
        help="pth_angle; an observable at rest, as formation; on a day, as BV_change@365; or over "
        "days, as BV_change@0:364:7. May be repeated."
    ),
]
Ranges = Annotated[
    list[str] | None,
    Parameter(
        name="--range", help="NAME=LOW:HIGH, NAME=LOW:HIGH:log or NAME=FACTOR, to draw from."
    ),
]
Scheduler = Annotated[str | None, Parameter(help="The address of a Dask scheduler, to work on.")]
ChunkSize = Annotated[int | None, Parameter(help="How many points are stepped together.")]
Seed = Annotated[int, Parameter(help="The seed of the draws.")]


def sweep(
    scenario: ScenarioName,
    /,
    *,
    output: Outputs,
    vary: list[str] | None = None,
    points: Path | None = None,
    ranges: Ranges = None,
    n: int | None = None,
    sampler: Literal["sobol", "lhs"] = "sobol",
    seed: Seed = 0,
    settings: Settings = None,
    out: Out = None,
    plot: Plot = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
) -> None:
    """Evaluate outputs at many parameter values. Into a .zarr store, it streams and resumes.

    Args:
        vary: NAME=LOW:HIGH:COUNT, NAME=LOW:HIGH:COUNT:log or NAME=A,B,C: one axis of a grid.
        points: A table with a column for each parameter, and a row for each point.
        n: The number of points to draw from the ranges.
        sampler: How to draw them.
    """
    import bonejax as bj
    from bonejax.io.datasets import as_table
    from bonejax_cli import parsing, printing

    chosen, function = parsing.scenario(scenario, settings), parsing.outputs(output)
    if not (vary or points or ranges):
        raise bj.InputError(
            "There is nothing to sweep. Give --vary nu=0:0.9:10, --points or --range."
        )
    grid, spans = parsing.grid(vary), parsing.spans("--range", ranges, "nu=0.1:0.8") or None
    printing.check_targets(out, plot)
    with _executor(scheduler) as executor:
        result = bj.sweep(
            function,
            chosen,
            grid=grid,
            points=points,
            ranges=spans,
            n=n,
            sampler=sampler,
            seed=seed,
            out=out,
            executor=executor,
            chunk_size=chunk_size,
            progress=True,
        )
    if out:
        printing.say(f"Wrote {out}")
    else:
        printing.show(as_table(result))
    printing.draw(plot, bj.plot.sweep, result)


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
    seed: Seed = 0,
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
    """
    import bonejax as bj
    from bonejax_cli import parsing, printing

    chosen, function = parsing.scenario(scenario, settings), parsing.outputs(output)
    local = method == "elasticities"
    if local and (ranges or factor or n or scheduler):
        raise bj.InputError("Elasticities are local, and take no range or n. Add --method sobol.")
    if not local and (parameter or bool(ranges) == (factor is not None)):
        raise bj.InputError(
            f"--method {method} takes its parameters from --range, or from --factor."
        )
    if second_order and method != "sobol":
        raise bj.InputError("--second-order needs --method sobol.")
    printing.check_targets(out, plot)
    with _executor(scheduler) as executor:
        options: dict[str, Any] = {"parameters": parsing.names(parameter)}
        if not local:
            spans = parsing.spans("--range", ranges, "nu=0.1:0.8") or factor
            given = {
                "n": n,
                "second_order": second_order or None,
                "executor": executor,
                "chunk_size": chunk_size,
            }
            options = {"ranges": spans, "seed": seed, "progress": True}
            options |= {name: value for name, value in given.items() if value is not None}
        result = getattr(bj, method)(function, chosen, rebalance=rebalance, **options)
    if out:
        printing.save(result, chosen, out)
    else:
        printing.show_ranking(result)
    first = result.isel(output=0) if "output" in result.dims else result
    printing.draw(plot, bj.plot.sensitivity, first)


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    """A Dask client, if there is an address."""
    from bonejax.errors import InputError
    from bonejax.extras import require
    from bonejax_cli.printing import say

    if address is None:
        yield None
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Is it running?"
        ) from None
    with client:
        if not client.nthreads():
            say(f"Waiting for workers. Start one with: dask worker {address}")
        yield client
