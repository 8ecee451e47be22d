"""Two comparisons that the 2012 paper makes, tested on all three models.

`python experiments/compare_models.py --out results`
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bonejax as bj

# For each model, the parameters behind RANKL's effect, OPG's production and OBp's supply.
LEVERS = {
    bj.Lemaire2004: {"RANKL": "KLP", "OPG": "KOP", "OBp supply": "D_R"},
    bj.Pivonka2008: {"RANKL": "beta_RANKL", "OPG": "beta_OPG", "OBp supply": "D_OBu"},
    bj.Buenzli2012: {
        "RANKL": "beta_RANKL",
        "OPG": "beta_OPG",
        "OBp supply": "D_OBu",
        "proliferation": "P_OBp",
    },
}


def steady_rate(scenario):
    return bj.steady_state(scenario, observe="BV_rate")


def main(out, size=41, models=tuple(LEVERS)):
    factors, days, found = np.geomspace(1 / 4, 4, size), np.linspace(0, 60, 601), {}
    figure, axes = plt.subplots(
        2, len(models), figsize=(11, 6), layout="constrained", squeeze=False, sharey="row"
    )
    for cls, (above, below) in zip(models, axes.T, strict=True):
        levers = LEVERS[cls]
        scenario = bj.Scenario(
            cls(), **{f"by_{name}": bj.Perturbation(name) for name in levers.values()}
        )
        for label, name in levers.items():
            points = {f"by_{each}.factor": factors ** (each == name) for each in levers.values()}
            rate = bj.sweep(steady_rate, scenario, points=points)["BV_rate"].values
            above.semilogx(factors, rate, label=label)
            found[cls.__name__, label] = rate.min(), rate.max()
            print(f"{cls.__name__}, {label}: from {rate.min():+.4f} to {rate.max():+.4f} %/day")
        above.set(title=cls.__name__, xlabel="factor", ylabel="steady BV_rate (%/day)")
        above.set_xticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
        above.minorticks_off()
        above.legend(frameon=False)

        osteoclasts = bj.simulate(scenario, days, initial={"OBp": 2 * scenario["initial.OBp"]})[
            "OCa"
        ]
        ratio = np.asarray(osteoclasts / osteoclasts[0])
        below.plot(days, ratio)
        below.set(xlabel="days since OBp was doubled", ylabel="OCa over normal")
        found[cls.__name__, "OCa"] = ratio.min(), ratio.max()
        extremes = (
            f"{ratio[i]:.3f} on day {days[i]:.1f}" for i in (ratio.argmin(), ratio.argmax())
        )
        print("{}, OBp doubled: OCa falls to {}, and rises to {}".format(cls.__name__, *extremes))
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "compare_models.png")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
