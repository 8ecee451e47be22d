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
DAYS = np.linspace(0, 60, 601)


def steady_rate(scenario):
    return bj.steady_state(scenario, observe="BV_rate")


def compare_levers(scenario, levers, factors, ax):
    """The lowest and highest steady `BV_rate` as each lever alone is perturbed by the factors."""
    model = type(scenario.model).__name__
    extremes = {}
    for label, name in levers.items():
        # Each sweep names every lever, with the others at one, so that they all compile once.
        points = {f"by_{each}.factor": np.ones_like(factors) for each in levers.values()}
        points[f"by_{name}.factor"] = factors
        rate = bj.sweep(steady_rate, scenario, points=points)["BV_rate"].values
        ax.semilogx(factors, rate, label=label)
        extremes[model, label] = rate.min(), rate.max()
        print(f"{model}, {label}: from {rate.min():+.4f} to {rate.max():+.4f} %/day")
    ax.set(title=model, xlabel="factor", ylabel="steady BV_rate (%/day)")
    ax.set_xticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
    ax.minorticks_off()
    ax.legend(frameon=False)
    return extremes


def double_preosteoblasts(scenario, ax):
    """The lowest and highest osteoclasts, over normal, after `OBp` is doubled on day 0."""
    model = type(scenario.model).__name__
    run = bj.simulate(scenario, DAYS, initial={"OBp": 2 * scenario["initial.OBp"]})
    ratio = np.asarray(run["OCa"] / run["OCa"][0])
    ax.plot(DAYS, ratio)
    ax.set(xlabel="days since OBp was doubled", ylabel="OCa over normal")
    print(
        f"{model}, OBp doubled: OCa falls to {ratio.min():.3f} on day {DAYS[ratio.argmin()]:.1f}, "
        f"and rises to {ratio.max():.3f} on day {DAYS[ratio.argmax()]:.1f}"
    )
    return {(model, "OCa"): (ratio.min(), ratio.max())}


def main(out, size=41, models=tuple(LEVERS)):
    factors = np.geomspace(1 / 4, 4, size)
    figure, axes = plt.subplots(
        2, len(models), figsize=(11, 6), layout="constrained", squeeze=False, sharey="row"
    )
    extremes = {}
    for cls, (upper, lower) in zip(models, axes.T, strict=True):
        perturbations = {f"by_{name}": bj.Perturbation(name) for name in LEVERS[cls].values()}
        scenario = bj.Scenario(cls(), **perturbations)
        extremes |= compare_levers(scenario, LEVERS[cls], factors, upper)
        extremes |= double_preosteoblasts(scenario, lower)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "compare_models.png")
    return extremes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
