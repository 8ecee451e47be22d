"""All the paper's figures and claims, written to a folder."""

from pathlib import Path

import matplotlib.style
import pandas as pd

from bonejax.io import files
from bonejax.io.csv_files import write_table
from bonejax.paper import figure2, figure3, figure4, figure5, figure6
from bonejax.paper.presentation import (
    RC_PARAMS,
    Claim,
)
from bonejax.plot.style import save_figure
from bonejax.progress import progress_bar

__all__ = ["Claim", "reproduce"]

FIGURES = {
    "figure2": figure2,
    "figure3": figure3,
    "figure4": figure4,
    "figure5": figure5,
    "figure6": figure6,
}
# A CSV column's heading ends with its unit. The columns that are not here have none.
_COLUMNS_BY_UNIT = {
    "day": ("time",),
    "pM": ("OBp_sat", "PCa", "PSA", "PTHrP", "Wnt"),
    "pM/day": ("PTH_rate",),
    "1/day": ("P_OBp", "beta_PSA", "beta_Wnt"),
    "%": ("BV_change",),
    "%/day": ("resorption", "formation", "BV_rate"),
    "degree": ("pth_angle",),
}
_HEADINGS = {name: f"{name} ({unit})" for unit, names in _COLUMNS_BY_UNIT.items() for name in names}


def reproduce(out: Path, progress: bool | None = None) -> list[Claim]:
    """Write figures 2 to 6 as PNG, PDF and CSV, and the claims as `claims.csv`.

    Args:
        out: The folder, which is made if need be. Each file is replaced atomically.
        progress: Whether to show progress. By default, only in a terminal or a notebook.

    Returns:
        Every claim, whether it holds or not.

    Raises:
        InputError: If the folder cannot be written, before anything is computed.
    """
    out = files.require_folder(out)
    files.require_file(out / "claims.csv")
    for name in FIGURES:
        for extension in ("png", "pdf", "csv"):
            files.require_file(out / f"{name}.{extension}")

    claims: list[Claim] = []
    with progress_bar("Reproducing", len(FIGURES), "figures", progress) as advance:
        for name, figure in FIGURES.items():
            table = figure.compute()
            claims += figure.check(table)
            write_table(table.rename(columns=_HEADINGS), out / f"{name}.csv")
            # The margins are fixed, so a user's own fonts and sizes would not fit them.
            with matplotlib.style.context(RC_PARAMS, after_reset=True):
                save_figure(figure.draw(table), out / f"{name}.png", out / f"{name}.pdf")
            advance(1)
    write_table(pd.DataFrame(claims), out / "claims.csv")
    return claims
