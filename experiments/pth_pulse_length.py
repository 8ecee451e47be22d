"""How the bone lost to a fixed amount of PTH depends on the days that it is spread over.

`python experiments/pth_pulse_length.py --out results`
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bonejax as bj

AMOUNT = 10_000  # pM


def main(out, size=60):
    scenario = bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=0))
    days = np.geomspace(0.1, 100, size)
    result = bj.sweep(
        lambda s: bj.simulate(s, 365, observe="BV_change"),
        scenario,
        points={"pth.stop": days, "pth.rate": AMOUNT / days},
    )
    figure, ax = plt.subplots(layout="constrained")
    ax.semilogx(days, result["BV_change"])
    ax.set(xlabel="length of the infusion (day)", ylabel="change in bone volume after a year (%)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "pth_pulse_length.png")
    plt.close(figure)
    for length, change in zip(days[[0, -1]], result["BV_change"].values[[0, -1]], strict=True):
        print(f"Over {length:g} days: {change:+.3g} % of bone after a year")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
