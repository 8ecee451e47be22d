"""What the commands share: exit statuses, messages, and flags, each a type with its help."""

import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

EXIT_OK = 0
EXIT_FELL_SHORT = 1  # the work was done, but a claim does not hold or a fit did not succeed
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # as a shell reports Ctrl-C: 128 and the signal's number

# The values of a flag that may be given any number of times.
Repeated = list[str] | None

PRESET_NAMES = "healthy, prostate-cancer, continuous-pth, postmenopausal, denosumab or teriparatide"
ScenarioName = Annotated[str, Parameter(help=f"A TOML file, or {PRESET_NAMES}.")]
Against = Annotated[
    list[str] | None, Parameter(help="Another scenario to compare with. May be repeated.")
]
Only = Annotated[
    list[str] | None,
    Parameter(help="The arms to keep, with commas between. * stands for any text."),
]
FromSteadyState = Annotated[
    bool, Parameter(help="Start from the scenario's own steady state, such as a disease's.")
]
Rebalance = Annotated[
    bool,
    Parameter(
        negative="--no-rebalance",
        help="Whether the derived rates follow a change, so that health stays steady.",
    ),
]
Settings = Annotated[
    list[str] | None,
    Parameter(name="--set", help="NAME=VALUE, to change a parameter. May be repeated."),
]
Out = Annotated[
    Path | None, Parameter(help="A .csv, .nc or .zarr file. Without it, a table is printed.")
]
Plot = Annotated[Path | None, Parameter(help="A .png, .pdf or .svg file to draw the result in.")]
Observe = Annotated[
    list[str] | None, Parameter(help="Observables to keep, with commas between. May be repeated.")
]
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
ChunkSize = Annotated[int | None, Parameter(help="How many points are solved in one batch.")]
Seed = Annotated[int, Parameter(help="The seed of the draws.")]
Level = Annotated[float, Parameter(help="The confidence of the intervals.")]
Rtol = Annotated[float | None, Parameter(help="The relative error allowed in a step.")]


def say(message: str) -> None:
    """Tell the user something. Standard output gets results alone, so that it can be piped on."""
    print(message, file=sys.stderr)
