"""Where the tumour's lesion turns from loss to gain: the day on which its bone is back to normal.

`python experiments/lesion_turning_point.py --out results`
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import bonejax as bj

DAYS = np.linspace(0, 730, 731)


def lesion(scenario):
    """The last day with less bone than normal, and the change in bone volume on day 365."""
    bone = bj.simulate(scenario, DAYS, observe="BV_change")["BV_change"]
    return {"last_day_of_loss": jnp.max(jnp.where(bone < 0, DAYS, 0)), "after_a_year": bone[365]}


def main(out, size=200):
    tumour = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    grid = {"nu": np.linspace(0, 0.8, size), "cancer.alpha_Wnt": np.linspace(0, 4, size)}
    result = bj.sweep(lesion, tumour, grid=grid, out=out / "lesion.nc")
    result["after_a_year"].attrs.update(long_name="change in bone volume after a year", units="%")
    result["last_day_of_loss"].attrs.update(long_name="last day below normal, of 730", units="day")
    for name in ("after_a_year", "last_day_of_loss"):
        bj.plot.sweep(result, observe=name).figure.savefig(out / f"lesion_{name}.png")
    for alpha in (0, 2, 4):
        row = result["after_a_year"].sel({"cancer.alpha_Wnt": alpha}, method="nearest")
        least = row["nu"].where(row > 0).min()
        gain = "at no nu" if np.isnan(least) else f"from nu = {least:.2f}"
        print(f"alpha_Wnt = {alpha}: a year's gain {gain}")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
