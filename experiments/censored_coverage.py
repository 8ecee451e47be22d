"""Bias and coverage of fits to synthetic data of which about a third is below a limit.

An exponential decay is measured twice a day for 15 days, with noise that the fit must estimate.
Each data set is fitted twice: with its censored rows (Beal's M3), and without them.

`python experiments/censored_coverage.py --out results`
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bonejax as bj

DAYS = np.repeat(np.arange(1.0, 16), 2)
TRUTH = {"k": 0.2, "x0": 10.0}
FREE = {"k": (0.01, 0.9), "x0": (1, 50)}
CURVE = TRUTH["x0"] * np.exp(-TRUTH["k"] * DAYS)
LIMIT = 1.2  # which the curve passes between days 10 and 11
SIGMAS = {
    "linear": 0.5,
    "log": 0.3,
    "proportional": 0.25 * CURVE,
    "combined": np.hypot(0.3, 0.15 * CURVE),
}


class Elimination(bj.Model):
    """First-order loss."""

    k: bj.Scalar = bj.parameter(0.3, "1/day", "rate of loss")
    x0: bj.Scalar = bj.parameter(5.0, "pM", "value on day 0")

    def states(self):
        """The one state."""
        return {"x": bj.State(self.x0, "pM")}

    def equations(self, t, y, u):
        """Its rate."""
        return bj.Terms({"x": -self.k * y["x"]})


def synthetic(noise, seed):
    """One data set, in the form that `read_measurements` gives."""
    error = np.random.default_rng(seed).normal(0, SIGMAS[noise], len(DAYS))
    value = CURVE * np.exp(error) if noise == "log" else CURVE + error
    rows = pd.DataFrame({"time": DAYS, "observable": "x", "value": np.maximum(value, LIMIT)})
    return rows.assign(sigma=np.nan, condition="", censored=(value < LIMIT).astype(int))


def outcome(data, noise):
    """The error of the rate, in percent, and whether its 95 % Wald interval holds the truth."""
    best = bj.fit(Elimination(), data, free=FREE, noise=noise)
    low, high = best.intervals()["k"]
    error = 100 * (best.values["k"] / TRUTH["k"] - 1)
    return {"error": error, "covered": low < TRUTH["k"] < high, "converged": best.converged}


def main(out, size=200, models=SIGMAS):
    """Gives the rate's bias and coverage in percent, over `size` data sets for each noise model."""
    lines = {}
    for noise in models:
        sets = [synthetic(noise, seed) for seed in range(size)]
        methods = {"censored": sets, "dropped": [data[data["censored"] == 0] for data in sets]}
        for method, its_sets in methods.items():
            found = pd.DataFrame([outcome(data, noise) for data in its_sets])
            lines[noise, method] = {
                "below the limit": 100 * np.mean([data["censored"] for data in sets]),
                "bias": found["error"].mean(),
                "its standard error": found["error"].sem(),
                "coverage": 100 * found["covered"].mean(),
                "converged": 100 * found["converged"].mean(),
            }
    result = pd.DataFrame(lines).T.rename_axis(["noise", "rows"])
    out.mkdir(parents=True, exist_ok=True)
    result.to_csv(out / "censored_coverage.csv")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    print(main(parser.parse_args().out).round(1).to_string())
