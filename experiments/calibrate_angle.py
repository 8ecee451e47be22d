"""The paper's calibration: at each nu, the OBp_sat that gives a PTH-response angle of -4.5°.

`python experiments/calibrate_angle.py --out results`
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bonejax as bj

ANGLE = -4.5  # degrees


def main(out, size=17):
    rows = []
    for nu in np.linspace(0.1, 0.9, size):
        # Only a value changes from one fit to the next, so only the first compiles.
        best = bj.fit(
            bj.Buenzli2012(nu=nu), bj.Target(bj.pth_angle, ANGLE), free={"OBp_sat": (0.0015, 0.04)}
        )
        angle = best.residuals["predicted"].item()
        rows.append({"nu": nu, **best.values, "pth_angle": angle, "missed": bool(best.missed)})
    result = pd.DataFrame(rows)

    out.mkdir(parents=True, exist_ok=True)
    draw(result, out / "calibrate_angle.png")
    result.to_csv(out / "calibrate_angle.csv", index=False)
    return result


def draw(result, path):
    """The fitted curve, with a gap wherever the angle could not be reached."""
    figure, ax = plt.subplots(layout="constrained")
    ax.plot(result["nu"], result["OBp_sat"].mask(result["missed"]), "o-", label=f"{ANGLE}°")
    ax.axhline(bj.Buenzli2012().OBp_sat, color="grey", linestyle="--", label="the paper's table")
    ax.set(xlabel="nu", ylabel="OBp_sat (pM)")
    ax.legend(frameon=False)
    figure.savefig(path)
    plt.close(figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    print(main(parser.parse_args().out))
