"""Cheap problems whose answers have closed forms. Each kind compiles once, whatever its data."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd

import bonejax as bj
from tests.common import Decay

DAYS = np.arange(1.0, 13)
NOISE = np.random.default_rng(1).standard_normal(len(DAYS))
DESIGN = np.column_stack([DAYS, np.ones(len(DAYS))])
LINE = 0.7 * DAYS + 3 + 0.4 * NOISE
WIDE = {"k": (-5, 5), "x0": (0, 20)}
DECAY = {"k": (0.01, 0.9), "x0": (0.5, 10)}


def line(scenario):
    return scenario["k"] * DAYS + scenario["x0"]


def fit_line(value=LINE, sigma=0.4, free=WIDE, **options):
    return bj.fit(Decay(), bj.Target(line, value, sigma), free=free, **options)


def regression(design, value, sigma):
    """Weighted least squares: the coefficients, their covariance, and chi-square."""
    weighted = design / np.reshape(sigma, (-1, 1))
    found, (chi_square,), *_ = np.linalg.lstsq(weighted, value / sigma)
    return found, np.linalg.inv(weighted.T @ weighted), chi_square


def numbers(named):
    return np.array(list(named.values()))


def wells(scenario):
    """Least at k = 2, with a worse optimum near -2, and no value below -4."""
    k = scenario["k"]
    return jnp.stack([k**2 - 4, 0.5 * (k - 2), 0 * jnp.sqrt(k + 4)])


def fit_wells(first, bounds=(-5, 3), **options):
    return bj.fit(Decay(k=first), bj.Target(wells, 0), free={"k": bounds}, **options)


def decay_data(**columns):
    value = 3 * np.exp(-0.2 * DAYS + 0.05 * NOISE)
    return pd.DataFrame({"time": DAYS, "observable": "x", "value": value, **columns})


# A trial with two structures of scenario, unequal days, replicates and steady states.
DOSED = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=1))
ARMS = {"none": bj.Scenario(Decay()), "low": DOSED, "$5 to $10": DOSED}
TRIAL = {
    "k": (0.05, 1),
    "initial.x": (0.5, 10),
    "pth.rate": (0.1, 5),
    "$5 to $10:pth.rate": (0.1, 5),
    "low:scale.x": (0.5, 5),
    "offset.x": (-1, 1),
}
TRIAL_TRUTH = [0.25, 3, 0.5, 2, 2, 0.3]
TRIAL_DAYS = {
    "none": [0, 1, 2, 4, 8, 16],
    "low": [9, 0, 3, 3, 6, np.inf],
    "$5 to $10": [1, 2, 5, 7, 12, np.inf, np.inf],
}


def trial_curve(values, arm, days):
    k, first, shared, own, scale, offset = values
    rate, scale = {"none": (0, 1), "low": (shared, scale)}.get(arm, (own, 1))
    return scale * (rate / k + (first - rate / k) * np.exp(-k * np.array(days))) + offset


def trial_values(values):
    return np.concatenate([trial_curve(values, *each) for each in TRIAL_DAYS.items()])


@functools.cache
def trial_fit():
    rows = [(arm, day) for arm, days in TRIAL_DAYS.items() for day in days]
    value = np.random.default_rng(2).normal(trial_values(TRIAL_TRUTH), 0.1)
    data = pd.DataFrame(rows, columns=["condition", "time"])
    return bj.fit(ARMS, data.assign(observable="x", value=value, sigma=0.1), free=TRIAL)
