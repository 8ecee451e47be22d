"""Calibration by gradient, and what the data say of each parameter."""
