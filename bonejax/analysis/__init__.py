"""Verbs that take any output of a scenario, and know no biology."""
