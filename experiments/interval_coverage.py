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


def main(out, size=200):
    """Gives the percentage of `size` data sets in which each kind of interval holds the truth."""
    random, rows = np.random.default_rng(0), []
    for index in range(size):
        # It starts from the defaults, as a user who does not know the truth would.
        best = bj.fit(TUMOUR, synthetic_data(random), free=FREE)
        for name, truth in TRUTH.items():
            value, error = best.values[name], best.standard_errors[name]
            low, high = best.profile(name).interval
            fitted = {"value": value, "error": error, "low": low, "high": high}
            covered = {"Wald": abs(value - truth) <= 1.96 * error, "profile": low <= truth <= high}
            rows.append(
                {"set": index, "parameter": name, "converged": best.converged} | fitted | covered
            )
    table = pd.DataFrame(rows)
    result = 100 * table.groupby("parameter", sort=False)[["Wald", "profile"]].mean()

    figure, ax = plt.subplots(layout="constrained")
    ax.axvspan(90, 99, color="0.92")
    ax.axvline(95, color="grey")
    for kind, marker in (("Wald", "o"), ("profile", "x")):
        ax.plot(result[kind], result.index, marker, label=kind)
    ax.set(xlabel=f"95 % intervals that hold the truth (% of {size} synthetic data sets)")
    ax.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "interval_coverage.png")
    plt.close(figure)
    table.to_csv(out / "interval_coverage.csv", index=False)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    print(main(parser.parse_args().out))
