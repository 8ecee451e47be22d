"""Recovers five parameters of the tumour scenario from a year of synthetic, noisy measurements.

`python experiments/recover_tumour.py --out results`
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bonejax as bj

TRUTH = {
    "nu": 0.42,
    "cancer.t_Wnt": 160,
    "cancer.alpha_Wnt": 2.6,
    "cancer.beta_PTHrP": 3e5,
    "cancer.tau_PSA": 150,
}
FREE = {
    "nu": (0, 0.9),
    "cancer.t_Wnt": (50, 400),
    "cancer.alpha_Wnt": (0.5, 10),
    "cancer.beta_PTHrP": (5e4, 1e6),
    "cancer.tau_PSA": (50, 500),
}
SIGMAS = {"BV_change": 0.05, "resorption": 5e-4, "formation": 5e-4}
DAYS = np.arange(14.0, 365, 14)
TUMOUR = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())


def synthetic_data(random):
    """The true course, with noise."""
    run = bj.simulate(TUMOUR.replace(TRUTH), DAYS, observe=tuple(SIGMAS))
    exact = pd.concat(
        pd.DataFrame({"time": DAYS, "observable": name, "value": run[name], "sigma": sigma})
        for name, sigma in SIGMAS.items()
    ).reset_index(drop=True)
    return exact.assign(value=random.normal(exact["value"], exact["sigma"]))


def main(out, size=16):
    """Fits from `size` starts."""
    best = bj.fit(TUMOUR, synthetic_data(np.random.default_rng(0)), free=FREE, starts=size)
    result = pd.DataFrame({"truth": TRUTH, "fitted": best.values, "error": best.standard_errors})
    result[["low", "high"]] = [best.profile(name).interval for name in result.index]

    best.save(out / "recover_tumour")
    figure = bj.plot.fit(best).figure
    figure.savefig(out / "recover_tumour.png")
    plt.close(figure)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    print(main(parser.parse_args().out))
