"""How often 95 % prediction intervals hold the truth, in synthetic trials of denosumab.

Two arms are fitted, and a third regimen is predicted.

`python experiments/prediction_coverage.py --out results`
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bonejax as bj

MODEL = bj.Postmenopausal()
ARMS = {
    "low": bj.Scenario(MODEL, denosumab=bj.Denosumab(days=[0, 90, 180, 270], mg=6)),
    "high": bj.Scenario(MODEL, denosumab=bj.Denosumab(days=[0, 180], mg=60)),
}
NEW = bj.Scenario(MODEL, denosumab=bj.Denosumab(days=[0, 120, 240, 360], mg=14))
FREE = {"denosumab.zeta": (0.01, 1), "CTX_floor": (0, 0.5), "hip_turnover": (0.3, 5)}
VISITS = [30, 85, 175, 265, 360]
LATER = [115, 300, 540]
# Each observable's standard deviation, on the scale of the noise.
SIGMAS = {"linear": {"CTX": 0.03, "BMD": 0.004}, "log": {"CTX": 0.15, "BMD": 0.004}}


def with_noise(exact, scale, name, random):
    noise = random.normal(0, SIGMAS[scale][name], np.shape(exact))
    return exact * np.exp(noise) if scale == "log" else exact + noise


def covered(scale, is_given, random):
    """For one data set, the share of the later days on which each kind of interval holds."""
    tables = []
    for arm, scenario in ARMS.items():
        run = bj.simulate(scenario, VISITS)
        for name, sigma in SIGMAS[scale].items():
            value = with_noise(np.asarray(run[name]), scale, name, random)
            rows = {"condition": arm, "time": VISITS, "observable": name, "value": value}
            tables.append(pd.DataFrame(rows).assign(sigma=sigma if is_given else np.nan))
    best = bj.fit(ARMS, pd.concat(tables), free=FREE, noise=scale)

    truth = bj.simulate(NEW, LATER)
    shares = {}
    for kind, noise in {"curve": False, "new measurement": True}.items():
        found = best.predict(LATER, NEW, noise=noise)
        for name in SIGMAS[scale]:
            exact = np.asarray(truth[name])
            value = with_noise(exact, scale, name, random) if noise else exact
            holds = (found[f"{name}_low"] <= value) & (value <= found[f"{name}_high"])
            shares[f"{name}, {kind}"] = float(holds.mean())
    return shares


def main(out, size=200):
    """Gives the percentage of intervals that hold, over `size` data sets of each kind."""
    shares = {}
    for scale in SIGMAS:
        for label, is_given in {"given": True, "estimated": False}.items():
            random = np.random.default_rng(len(shares))
            table = pd.DataFrame([covered(scale, is_given, random) for _ in range(size)])
            shares[f"{scale}, {label}"] = 100 * table.mean()
    result = pd.DataFrame(shares).T
    out.mkdir(parents=True, exist_ok=True)
    result.to_csv(out / "prediction_coverage.csv", index_label="noise")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    print(main(parser.parse_args().out).round(1).to_string())
