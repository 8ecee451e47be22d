"""The tumour scenario for 364 days, with four states saved weekly."""

from pathlib import Path

import numpy as np

import bonejax as bj

SCENARIO = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
TIMES = np.linspace(0, 364, 53)
STATES = ("OBp", "OBa", "OCa", "BV_change")
SCALES = np.array([1e-3, 5e-4, 1e-4, 1.0])
ERROR_LIMIT = 2e-6

MEASUREMENTS = Path(__file__).parents[1] / "tests" / "reference" / "synthetic_pca_measurements.csv"
FREE = {
    "nu": (0, 0.9),
    "cancer.t_Wnt": (50, 400),
    "cancer.alpha_Wnt": (0.5, 10),
    "cancer.beta_PTHrP": (5e4, 1e6),
    "cancer.tau_PSA": (50, 500),
}
STARTS = 32


def points(count):
    draws = np.random.default_rng(0).uniform([0.05, 0.002], [0.75, 0.03], (count, 2))
    return {"nu": draws[:, 0], "OBp_sat": draws[:, 1]}


def course(scenario, **settings):
    return bj.simulate(scenario, TIMES, observe=STATES, **settings)


def loss(scenario, **settings):
    run = course(scenario, **settings)
    return sum(((run[name] / scale) ** 2).sum() for name, scale in zip(STATES, SCALES, strict=True))


def scaled(result):
    """A run or a sweep's states over their scales, along a last axis."""
    return np.stack([result[name] for name in STATES], axis=-1) / SCALES


def reference(values):
    """Diffrax's own Kvaerno5 at a relative tolerance of 1e-11."""
    return scaled(
        bj.sweep(lambda s: course(s, method="kvaerno5", rtol=1e-11), SCENARIO, points=values)
    )


def error(states, exact):
    return float(np.max(np.abs(states - exact) / (1 + np.abs(exact))))
