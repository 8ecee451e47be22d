"""Sobol indices of day 364's bone change, in 20 parameters, beside SALib with libRoadRunner."""

import numpy as np
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as design

import bonejax as bj
from benchmarks import peers
from benchmarks import workload as w
from benchmarks.harness import loosest, race, report, seconds

N = 4096
TUMOUR = [name for name in w.SCENARIO.parameters if name.startswith("cancer.")][:15]
NAMES = ["nu", "OBp_sat", "D_OBp", "A_OCa", "k_RANKL_OCp", *TUMOUR]
RANGES = {name: (0.7 * float(w.SCENARIO[name]), 1.3 * float(w.SCENARIO[name])) for name in NAMES}
PROBLEM = {"num_vars": len(NAMES), "names": NAMES, "bounds": list(RANGES.values())}


def last(scenario, **settings):
    return bj.simulate(scenario, 364, observe="BV_change", **settings)


def main():
    runner, results = peers.RoadRunner(NAMES), {}

    def solve(rows, tolerance):
        return runner(rows, tolerance, [0, 364])[:, -1, -1]

    few = design.sample(PROBLEM, 16, calc_second_order=False, seed=1)
    points = dict(zip(NAMES, few.T, strict=True))
    exact = bj.sweep(lambda s: last(s, method="kvaerno5", rtol=1e-11), w.SCENARIO, points=points)[
        "BV_change"
    ].values
    tolerance, error = loosest(lambda t: w.error(solve(few, t), exact), w.ERROR_LIMIT)

    def ours():
        results["ours"] = bj.sobol(last, w.SCENARIO, ranges=RANGES, n=N)

    def theirs():
        values = solve(design.sample(PROBLEM, N, calc_second_order=False, seed=1), tolerance)
        results["theirs"] = analysis.analyze(PROBLEM, values, calc_second_order=False, seed=1)

    first = seconds(ours)
    own = w.error(bj.sweep(last, w.SCENARIO, points=points)["BV_change"].values, exact)
    notes = {
        "bonejax": f"error {own:.1e}; first call {first:.1f} s",
        "SALib, libRoadRunner": f"tolerance {tolerance:.0e}, error {error:.1e}",
    }
    report(race({"bonejax": ours, "SALib, libRoadRunner": theirs}, 2), notes, "s")
    a, b = results.values()
    for index in ("S1", "ST"):
        share = np.abs(a[index].values - b[index]) / (
            a[f"{index}_conf"].values + b[f"{index}_conf"]
        )
        print(f"{index}: the largest difference is {share.max():.2f} of the two intervals")
        assert share.max() <= 1
