"""The `sweep` command."""

import math
from pathlib import Path
from typing import Literal

from bonejax_cli.cluster import connected
from bonejax_cli.options import (
    ChunkSize,
    Out,
    Outputs,
    Plot,
    Ranges,
    ScenarioName,
    Scheduler,
    Seed,
    Settings,
)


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
    from bonejax.io.csv_files import as_table
    from bonejax_cli import outputs, parsing, printing, scenarios

    chosen, function = scenarios.scenario(scenario, settings), outputs.outputs(output)
    if not (vary or points or ranges):
        raise bj.InputError(
            "There is nothing to sweep. Give --vary nu=0:0.9:10, --points or --range."
        )
    grid, spans = parsing.grid(vary), parsing.spans("--range", ranges, "nu=0.1:0.8") or None
    printing.check_files(None, plot)  # the sweep checks its own, since a store may be resumed
    if out is None:
        printing.check_printable(math.prod(map(len, grid.values())) * (n or 1))
    with connected(scheduler) as executor:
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
    if "comment" in result.attrs:
        printing.say(result.attrs["comment"])
    if out:
        printing.say(f"Wrote {out}")
    else:
        printing.show(as_table(result))
    printing.draw(plot, bj.plot.sweep, result)
