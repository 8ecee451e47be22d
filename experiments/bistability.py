"""Where the model has a second stable state, which the paper does not report.

Each point is run for a long time from almost no cells. If it settles well below health, and
health is stable too, it is bistable. `python experiments/bistability.py --out results`
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import bonejax as bj

CELLS = ("OBp", "OBa", "OCa")
FEW_CELLS = 1e-6  # the start, as a share of the nominal densities
# A run has settled if OBp changes by less than this share between the two days.
LATE_DAYS = [1e6, 2e6]
MOST_DRIFT = 1e-4
# A state is another one if its OBp is under this share of health's, which is far beyond any drift.
DISTINCT = 0.99


def states(scenario):
    """OBp in health, and after regrowing from almost no cells."""
    few = {name: FEW_CELLS * scenario[f"{name}_bar"] for name in CELLS}
    low = bj.simulate(scenario, LATE_DAYS, observe="OBp", initial=few)["OBp"]
    return {
        "health": bj.steady_state(scenario, observe="OBp"),
        "low": low[1],
        "drift": low[1] / low[0] - 1,
    }


def main(out, size=200):
    grid = {"nu": np.linspace(0.9, 0.999, size), "OBp_sat": np.geomspace(0.002, 0.1, size)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*points failed")  # where health is unstable: grey
        result = bj.sweep(states, bj.Buenzli2012(), grid=grid)
    ratio = (result["low"] / result["health.OBp"]).where(abs(result["drift"]) < MOST_DRIFT)
    result["ratio"] = ratio.assign_attrs(long_name="regrown OBp over healthy OBp", units="1")
    out.mkdir(parents=True, exist_ok=True)
    bj.plot.sweep(result, observe="ratio").figure.savefig(out / "bistability.png")
    for name, other in (("nu", "OBp_sat"), ("OBp_sat", "nu")):
        is_bistable_somewhere = (ratio < DISTINCT).any(other)
        least = result[name].where(is_bistable_somewhere).min()
        print(f"Bistable only from {name} = {least:.4g}")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
