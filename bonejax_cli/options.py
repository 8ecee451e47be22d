"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

ScenarioName = Annotated[
    str, Parameter(help="A TOML file, or healthy, prostate-cancer or continuous-pth.")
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
