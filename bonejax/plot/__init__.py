"""Plots of results. Each takes and returns Matplotlib axes, and changes no global setting.

`style` has what every plot shares, and `selection` chooses and groups the observables to draw.
`arms` and `fit_rows` lay out the plots of a fit. Each other file draws one kind of result.
"""

from bonejax.plot.fit_checks import profile, residuals, waterfall
from bonejax.plot.fits import fit
from bonejax.plot.observables import steady_state, trajectory
from bonejax.plot.predictions import prediction
from bonejax.plot.sensitivities import sensitivity
from bonejax.plot.sweeps import sweep

__all__ = [
    "fit",
    "prediction",
    "profile",
    "residuals",
    "sensitivity",
    "steady_state",
    "sweep",
    "trajectory",
    "waterfall",
]
