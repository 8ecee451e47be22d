"""Solvers for small stiff systems. Nothing here knows about bone."""
