"""Plots of results. Each takes and returns Matplotlib axes, and changes no global setting.

`style` has what every plot shares, and `selection` chooses and groups the observables to draw.
Each other file draws one kind of result.
"""

from bonejax.plot.fits import fit, profile, residuals, waterfall
from bonejax.plot.observables import steady_state, trajectory
from bonejax.plot.sensitivities import sensitivity
from bonejax.plot.sweeps import sweep

__all__ = [
    "fit",
    "profile",
    "residuals",
    "sensitivity",
    "steady_state",
    "sweep",
    "trajectory",
    "waterfall",
]
