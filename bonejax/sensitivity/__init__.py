"""Sensitivity analysis: which parameters matter to an output, near one point or over ranges.

The four methods, each with its formula and its source:

- `local.py`: derivatives and elasticities at one point.
- `sobol.py`: the share of the output's variance that is due to each parameter.
- `morris.py`: elementary effects, a cheap screening of many parameters.
- `dgsm.py`: derivative-based global sensitivity measures, which bound Sobol's total indices.

What they share:

- `base_case.py`: the scenario that is varied, and what is held fixed meanwhile.
- `study.py`: the stages of a global method, from its ranges through a sweep to its dataset.
- `noise.py`: which of the effects in a global method's sample are only numerical error.
- `results.py`: the layout of the datasets, and the ranking that plots and tables use.
"""
