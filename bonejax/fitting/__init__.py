"""Calibration by maximum likelihood, and what the data say of each parameter.

`fit.py` holds the verb. It takes a fit through three stages, in the order of these files.

Defining the problem:
    target.py       `Target`, a goal for any output
    data.py         measurements and targets, checked and laid out as one table
    problem.py      `Problem`: the scenarios, that table, and what each free parameter sets

Searching, in the unit box of `bonejax.ranges`:
    predictions.py  the model's value for each row of the table; this is the part that compiles
    objective.py    the negative log-likelihood, with its gradient and curvature
    optimizers.py   any Optax optimiser, behind one interface
    step.py         one iteration, by that optimiser or by Levenberg-Marquardt
    search.py       the loop that takes every start to its end

Reporting:
    uncertainty.py  covariance, identifiability and degrees of freedom at an optimum
    estimate.py     `Estimate`: the problem, its optimum, and the statistics of the two
    profile.py      the profile likelihood of one parameter
    samples.py      plausible parameter values, by a parametric bootstrap
    summary.py      the printed fit, and its warnings
    storage.py      a fit's folder, written and read
    result.py       `Fit`, which is what users see of an `Estimate`
    bands.py        the fitted curves and their confidence bands, for `plot.fit`
"""
