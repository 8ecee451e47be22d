"""Plots of results. Each takes and returns Matplotlib axes, and changes no global setting."""

from bonejax.plot.course import trajectory
from bonejax.plot.rest import steady_state

__all__ = ["steady_state", "trajectory"]
