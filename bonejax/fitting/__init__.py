"""Calibration by maximum likelihood, and what the data say of each parameter.

`fit.py` holds the verb. It takes a fit through three stages, in the order of these files.

Defining the problem:
    target.py       `Target`, a goal for any output
    labels.py       which scenario each label of the data stands for, and which are left out
    units.py        from a table's units to those of the observables
    measured.py     one table of measurements, matched to observables, converted and checked
    data.py         measurements and targets, laid out as one table
    problem.py      `Problem`: the scenarios, that table, and what each free parameter sets

Searching, in the unit box of `bonejax.ranges`:
    jobs.py         many scenarios, stacked and solved; this is the part that compiles
    predictions.py  the model's value for each row of the table
    rows.py         the table and the priors, as arrays
    likelihood.py   the log density of one row, measured or censored, in NumPy or JAX
    noise.py        the most likely noise at given predictions
    score.py        the negative log-likelihood of all rows, with its gradient and curvature
    objective.py    that, at any points of the unit box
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

`Fit.predict` then goes beyond the data:
    arms.py         the scenarios to predict for, and how a new one takes the fitted values
    curves.py       their predictions and gradients, solved on the fit's own kernels
    bands.py        the interval of a prediction, from its gradient
    forecast.py     the method itself: its checks, and the dataset that it returns
"""
