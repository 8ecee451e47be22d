"""Plots of results. Each takes and returns Matplotlib axes, and changes no global setting."""

from bonejax.plot.course import trajectory
from bonejax.plot.fits import fit, profile, residuals, waterfall
from bonejax.plot.rest import steady_state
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
