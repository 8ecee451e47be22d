"""Subjects who differ from each other, and whether they differ as measured ones do.

- `subjects`: `population`, which draws them around a scenario.
- `predictive_check`: `vpc`, the percentiles of a study beside those of its simulated replicates.
- `replicates`: those replicates, which are the measured design run again on drawn subjects.
- `bins`: the bins of time in which percentiles are taken.
"""
