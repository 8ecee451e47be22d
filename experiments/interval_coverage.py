"""How often a fit's 95 % intervals hold the truth, over many synthetic data sets.

`python experiments/interval_coverage.py --out results`
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from recover_tumour import FREE, TRUTH, TUMOUR, synthetic_data

import bonejax as bj

NORMAL_QUANTILE = 1.96  # standard errors on each side of a 95 % Wald interval


def intervals(best):
    """A row for each parameter of one fit: its two intervals, and whether each holds the truth."""
    for name, truth in TRUTH.items():
        value = best.values[name]
        error = best.standard_errors[name]
        low, high = best.profile(name).interval
        yield {
            "parameter": name,
            "converged": best.converged,
            "value": value,
            "error": error,
            "low": low,
            "high": high,
            "Wald": abs(value - truth) <= NORMAL_QUANTILE * error,
            "profile": low <= truth <= high,
        }


def draw(coverage, size, path):
    figure, ax = plt.subplots(layout="constrained")
    ax.axvspan(90, 99, color="0.92")
    ax.axvline(95, color="grey")
    for kind, marker in (("Wald", "o"), ("profile", "x")):
        ax.plot(coverage[kind], coverage.index, marker, label=kind)
    ax.set(xlabel=f"95 % intervals that hold the truth (% of {size} synthetic data sets)")
    ax.legend()
    figure.savefig(path)
    plt.close(figure)


def main(out, size=200):
    """Gives the percentage of `size` data sets in which each kind of interval holds the truth."""
    random = np.random.default_rng(0)
    rows = []
    for index in range(size):
        # It starts from the defaults, as a user who does not know the truth would.
        best = bj.fit(TUMOUR, synthetic_data(random), free=FREE)
        rows += [{"set": index, **row} for row in intervals(best)]
    table = pd.DataFrame(rows)
    coverage = 100 * table.groupby("parameter", sort=False)[["Wald", "profile"]].mean()

    out.mkdir(parents=True, exist_ok=True)
    draw(coverage, size, out / "interval_coverage.png")
    table.to_csv(out / "interval_coverage.csv", index=False)
    return coverage


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    print(main(parser.parse_args().out))
