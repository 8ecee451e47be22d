"""How often 95 % intervals hold the truth when a sigma is estimated from four synthetic rows.

`python experiments/small_group_coverage.py --out results`
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import bonejax as bj

# Further observables of the first line, each with a sigma of its own.
COPIES = ["twin", "triplet", "quadruplet", "quintuplet"]


class Curves(bj.Model):
    """Observables that share their parameters in different ways."""

    a: bj.Scalar = bj.parameter(1.0, "1", "first intercept")
    b: bj.Scalar = bj.parameter(1.0, "1/day", "first slope")
    c: bj.Scalar = bj.parameter(1.0, "1", "second intercept")
    d: bj.Scalar = bj.parameter(0.5, "1/day", "second slope")
    observables = dict.fromkeys(["first", *COPIES, "second", "total", "decay"], ("1", ""))

    def states(self):
        return {"x": bj.State(1.0, "1")}

    def equations(self, t, y, u):
        first = (self.a + self.b * t) * y["x"]
        second = (self.c + self.d * t) * y["x"]
        decay = self.c * jnp.exp(-self.d * t) * y["x"]
        shown = {"first": first, "second": second, "total": first + second, "decay": decay}
        return bj.Terms({"x": 1 - y["x"]}, shown | dict.fromkeys(COPIES, first))


class Rows(NamedTuple):
    """A group of measurements of one observable. The fit is told its sigma only if `given`."""

    observable: str
    count: int
    sigma: float
    given: bool = False


class Design(NamedTuple):
    """Intervals are of the last free parameter, and the band is of the last rows' observable."""

    free: str
    rows: list[Rows]
    prior: float | None = None  # the deviation of a prior on that parameter
    conditions: tuple[str, ...] = ("only",)


DESIGNS = {
    "alone": Design("abcd", [Rows("first", 30, 0.1), Rows("second", 4, 0.3)]),
    "shared with 30 rows": Design("ab", [Rows("first", 30, 0.3), Rows("twin", 4, 0.1)]),
    "shared with 4 rows": Design("ab", [Rows("first", 4, 0.3), Rows("twin", 4, 0.3)]),
    "five groups": Design("ab", [Rows(name, 4, 0.3) for name in ["first", *COPIES]]),
    "five groups, unequal sigmas": Design(
        "ab", [Rows(name, 4, 0.1 * (1 + i)) for i, name in enumerate(["first", *COPIES])]
    ),
    "difference of two groups": Design("abcd", [Rows("first", 4, 0.3), Rows("total", 4, 0.3)]),
    "with a prior": Design("cd", [Rows("second", 4, 0.3)], prior=0.15),
    "beside 8 given sigmas": Design("cd", [Rows("second", 8, 0.3, True), Rows("second", 4, 0.3)]),
    "log noise, two conditions": Design(
        "abcd", [Rows("first", 30, 0.1), Rows("decay", 4, 0.05)], conditions=("one", "two")
    ),
}
TRUTH = bj.Scenario(Curves())
BAND_DAY = 4.0


def synthetic_data(design, random):
    tables = []
    for rows in design.rows:
        days = np.linspace(1, 4, rows.count)
        exact = np.asarray(bj.simulate(TRUTH, days)[rows.observable])
        noise = random.normal(0, rows.sigma, rows.count)
        table = {
            "time": days,
            "observable": rows.observable,
            "value": exact * np.exp(noise) if rows.observable == "decay" else exact + noise,
            "sigma": rows.sigma if rows.given else np.nan,
            "condition": np.resize(design.conditions, rows.count),
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def covered(design, random, samples):
    """For one data set, whether each kind of interval holds the truth."""
    name = design.free[-1]
    truth = float(TRUTH[name])
    observable = design.rows[-1].observable
    condition = design.conditions[0]
    # A prior is one more measurement, so it has noise too.
    priors = None
    if design.prior is not None:
        priors = {name: (random.normal(truth, design.prior), design.prior)}
    best = bj.fit(
        dict.fromkeys(design.conditions, TRUTH),
        synthetic_data(design, random),
        free=dict.fromkeys(design.free, (-20, 20)),
        noise={observable: "log" if observable == "decay" else "linear"},
        priors=priors,
    )
    value = best.values[name]
    error = best.standard_errors[name]
    drawn = best.samples(samples, seed=int(random.integers(10**6)), condition=condition)
    intervals = {
        "1.96 errors": (value - 1.96 * error, value + 1.96 * error),
        "Wald": best.intervals()[name],
        "profile": best.profile(name).interval,
        "samples": np.quantile(drawn[name], [0.025, 0.975], method="weibull"),
    }
    found = {kind: low <= truth <= high for kind, (low, high) in intervals.items()}

    # The band that `plot.fit` would draw, on one day.
    band = best.predict(BAND_DAY, condition=condition)
    true_curve = float(bj.simulate(TRUTH, [BAND_DAY])[observable][0])
    found["band"] = (
        float(band[f"{observable}_low"]) <= true_curve <= float(band[f"{observable}_high"])
    )
    return found


def main(out, size=200, designs=DESIGNS, samples=100):
    """Gives the percentage of `size` data sets in which each kind of interval holds the truth."""
    shares = {}
    for label, design in designs.items():
        random = np.random.default_rng(1)
        with warnings.catch_warnings():
            # Two small groups that disagree can each have an optimum, which a profile reports.
            warnings.filterwarnings("ignore", "A profile found a better optimum")
            table = pd.DataFrame([covered(design, random, samples) for _ in range(size)])
        shares[label] = 100 * table.mean()
    result = pd.DataFrame(shares).T
    out.mkdir(parents=True, exist_ok=True)
    result.to_csv(out / "small_group_coverage.csv", index_label="design")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    print(main(parser.parse_args().out).to_string())
