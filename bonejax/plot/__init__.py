"""Plots of results. Each takes and returns Matplotlib axes, and changes no global setting.

`style` has what every plot shares, `selection` chooses and groups what to draw, `layout` arranges
several panels and their legends, and `doses` marks doses. `arms` and `fit_rows` lay out the plots
of a fit. Each other file draws one kind of result.
"""

from bonejax.plot.fit_checks import profile, residuals, waterfall
from bonejax.plot.fits import fit
from bonejax.plot.populations import vpc
from bonejax.plot.predictions import prediction
from bonejax.plot.sensitivities import sensitivity
from bonejax.plot.steady_states import steady_state
from bonejax.plot.sweeps import sweep
from bonejax.plot.trajectories import trajectory

__all__ = [
    "fit",
    "prediction",
    "profile",
    "residuals",
    "sensitivity",
    "steady_state",
    "sweep",
    "trajectory",
    "vpc",
    "waterfall",
]
