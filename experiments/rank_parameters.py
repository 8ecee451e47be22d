"""Every parameter, ranked for the PTH angle and for the tumour's bone change on days 35 and 365.

Healthy formation is held equal to resorption. Otherwise the four parameters that set them would
lead only because changing one makes healthy bone drift.

`python experiments/rank_parameters.py --out results`
"""

import argparse
from pathlib import Path

import pandas as pd

import bonejax as bj

FACTOR = 1.5  # each parameter ranges from its default over this, to its default times this


def lesion(scenario):
    return bj.simulate(scenario, [35, 365], observe="BV_change")


def main(out, size=4096):
    """Gives each parameter's total Sobol index for the three outputs, at `n = size`."""
    out.mkdir(parents=True, exist_ok=True)
    tumour = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    angle = bj.sobol(bj.pth_angle, tumour.model, ranges=FACTOR, n=size, balance_bone=True)
    bone = bj.sobol(lesion, tumour, ranges=FACTOR, n=size, balance_bone=True)
    results = {"angle": angle, "day_35": bone.sel(time=35), "day_365": bone.sel(time=365)}
    for name, result in results.items():
        bj.plot.sensitivity(result).figure.savefig(out / f"rank_{name}.png")
        total = result["ST"].to_series().sort_values(ascending=False)
        leaders = total.head(7).round(2).to_dict()
        print(f"{name}: {leaders}; {(total < 0.01).sum()} of {len(total)} under 0.01")
    table = pd.DataFrame({name: result["ST"].to_series() for name, result in results.items()})
    table.to_csv(out / "total_indices.csv")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
