"""The commands that solve a scenario at many parameter values, here or on a Dask cluster."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from bonejax_cli.common import (
    ChunkSize,
    FromSteadyState,
    Level,
    Out,
    Outputs,
    Plot,
    Ranges,
    Rebalance,
    Repeated,
    ScenarioName,
    Scheduler,
    Seed,
    Settings,
    say,
)

if TYPE_CHECKING:
    from distributed import Client

# Long enough for a scheduler that is running, and short enough to wait for with a mistyped address.
_CONNECT_TIMEOUT_SECONDS = 10


def sweep(
    scenario: ScenarioName,
    /,
    *,
    output: Outputs,
    vary: Repeated = None,
    points: Path | None = None,
    ranges: Ranges = None,
    n: int | None = None,
    sampler: Literal["sobol", "lhs"] = "sobol",
    rebalance: Rebalance = True,
    seed: Seed = 0,
    settings: Settings = None,
    from_steady_state: FromSteadyState = False,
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
    from bonejax_cli.parsing import parse_grid, parse_outputs, parse_spans
    from bonejax_cli.reporting import (
        check_files,
        check_printable,
        print_dataset,
        report_study,
        save_plot,
    )
    from bonejax_cli.scenarios import open_scenario

    chosen = open_scenario(scenario, settings, from_steady_state)
    function = parse_outputs(output)
    if not (vary or points or ranges):
        raise bj.InputError(
            "There is nothing to sweep. Give --vary nu=0:0.9:10, --points or --range."
        )
    grid = parse_grid(vary)
    spans = parse_spans("--range", ranges, example="nu=0.1:0.8")
    check_files(None, plot)  # the sweep checks `out` itself, since a store may be resumed
    if out is None:
        check_printable(math.prod(map(len, grid.values())) * (n or 1))
    with _dask_client(scheduler) as executor:
        result = bj.sweep(
            function,
            chosen,
            grid=grid,
            points=points,
            ranges=spans or None,
            n=n,
            sampler=sampler,
            rebalance=rebalance,
            seed=seed,
            out=out,
            executor=executor,
            chunk_size=chunk_size,
            progress=True,
        )
    report_study(result, out, print_dataset)
    if plot:
        save_plot(bj.plot.sweep(result), plot)


def sensitivity(
    scenario: ScenarioName,
    /,
    *,
    output: Outputs,
    method: Literal["elasticities", "sobol", "morris", "dgsm"] = "elasticities",
    parameter: Repeated = None,
    ranges: Ranges = None,
    factor: float | None = None,
    n: int | None = None,
    second_order: bool = False,
    rebalance: Rebalance = True,
    balance_bone: bool = False,
    seed: Seed = 0,
    level: Level = 0.95,
    settings: Settings = None,
    from_steady_state: FromSteadyState = False,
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
        balance_bone: Hold healthy formation equal to resorption, by letting k_form follow.
    """
    import bonejax as bj
    from bonejax_cli.parsing import parse_names, parse_outputs, parse_spans
    from bonejax_cli.reporting import check_files, print_ranking, report_study, save_plot
    from bonejax_cli.scenarios import open_scenario

    chosen = open_scenario(scenario, settings, from_steady_state)
    function = parse_outputs(output)
    is_local = method == "elasticities"
    if is_local and (ranges or factor or n or scheduler):
        raise bj.InputError("Elasticities are local, and take no range or n. Add --method sobol.")
    has_range_or_factor = bool(ranges) != (factor is not None)  # one of them, and not both
    if not is_local and (parameter or not has_range_or_factor):
        raise bj.InputError(
            f"--method {method} takes its parameters from --range, or from --factor."
        )
    if second_order and method != "sobol":
        raise bj.InputError("--second-order needs --method sobol.")
    check_files(out, plot)

    options: dict[str, object] = {"out": out, "rebalance": rebalance, "balance_bone": balance_bone}
    with _dask_client(scheduler) as executor:
        if is_local:
            options["parameters"] = parse_names(parameter)
        else:
            options |= {
                "ranges": parse_spans("--range", ranges, example="nu=0.1:0.8") or factor,
                "seed": seed,
                "level": level,
                "executor": executor,
                "chunk_size": chunk_size,
                "progress": True,
            }
        if n is not None and not is_local:  # each method has a default of its own
            options["n"] = n
        if second_order:
            options["second_order"] = True
        # Each method is the public function of the same name.
        result = getattr(bj, method)(function, chosen, **options)
    report_study(result, out, print_ranking)
    if plot:
        save_plot(bj.plot.sensitivity(result), plot)


@contextlib.contextmanager
def _dask_client(address: str | None) -> Iterator["Client | None"]:
    """A client of the scheduler that `--scheduler` names, or None to work on this machine."""
    from bonejax.errors import InputError, Unreachable, require_extra

    if address is None:
        yield None
        return
    distributed = require_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:  # a ValueError is for an address that cannot be read
        error_type = Unreachable if isinstance(error, OSError) else InputError
        raise error_type(
            f"Cannot reach a Dask scheduler at {address} ({error}). Is it running?"
        ) from None
    with client:
        if not client.nthreads():
            say(f"Waiting for workers. Start one with: dask worker {address}")
        yield client
