"""One fit of `Postmenopausal` to ten trial arms, from which that model has its fitted defaults.

`python experiments/calibrate_trials.py FOLDER --out results`

FOLDER holds `measurements.csv` (condition, time, observable, value) and `doses.csv`, a table for
`read_arms`. It defaults to `trials` in the folder that BONEJAX_TEST_DATA names. A condition's name
starts with its study's, up to an underscore. One that ends in `_placebo` is untreated.

The fitted values are printed beside the declared defaults. To adopt them, copy them all into the
declarations of `Postmenopausal` and `Denosumab`. The fit is then repeated with each study left out,
to show how well the others predict it.
"""

import argparse
import os
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bonejax as bj


class Free(NamedTuple):
    """A free parameter's starting value and bounds."""

    start: float
    low: float
    high: float


class Errors(NamedTuple):
    """Mean absolute errors in the ratio to baseline. `formation` is that of P1NP or BSAP."""

    CTX: float
    formation: float
    BMD: float


FREE = {
    "denosumab.zeta": Free(0.1, 0.001, 100),
    "nu": Free(0.05, 0, 0.9),
    "D_OBp": Free(0.14, 0.005, 1),
    "OBp_bar": Free(1.3e-4, 2e-5, 0.002),
    "A_OCa": Free(1, 0.1, 10),
    "k_TGFb_OCa": Free(3e-5, 3e-6, 0.01),
    "k_RANKL_OCp": Free(12, 0.1, 1000),
    "beta_OPG": Free(4e5, 1e5, 1e9),
    "k_pool": Free(0.002, 1e-4, 0.05),
    "g_pool": Free(0.15, 0, 0.99),
    "PTH_commitment": Free(0.6, 0, 10),
    "PTH_lining": Free(1, 0, 10),
    "CTX_floor": Free(0.17, 0, 0.5),
    "P1NP_floor": Free(0.17, 0, 0.5),
    "BSAP_floor": Free(0.35, 0, 0.5),
    "hip_turnover": Free(1.3, 0.2, 10),
    "hip_damping": Free(20, 0, 30),
    "k_mineral": Free(0.0015, 1e-5, 0.1),
    "mineral_new": Free(0.8, 0.3, 1),
    "BV_loss": Free(0.0012, 0, 0.005),
}
# The errors aimed for, by the start of an arm's name. The last is for every other arm.
AIMS = {
    "mcclung2006": Errors(CTX=0.09, formation=0.10, BMD=0.0043),
    "bone2011": Errors(CTX=0.12, formation=0.16, BMD=0.010),
    "leder2014_teriparatide": Errors(CTX=0.21, formation=0.18, BMD=0.0031),
    "": Errors(CTX=0.30, formation=0.30, BMD=0.009),
}
# A series that misses its aim at every point adds this number, squared, to chi-square. It weighs
# the data against the limits on the PTH angle, and scales the standard errors.
SIGMAS_PER_AIM = 3
# A study is left out by multiplying its sigmas by this. Dropping its rows would compile again.
LEFT_OUT = 1e6
# What only teriparatide shows. Without such an arm these start at zero, the published model.
PTH_EFFECTS = ("PTH_commitment", "PTH_lining", "hip_damping")


def look_up(errors_by_arm, arm, observable):
    """One series' entry in a table such as `AIMS`. The first key that starts its name counts."""
    found = next(errors for start, errors in errors_by_arm.items() if arm.startswith(start))
    return {"CTX": found.CTX, "BMD": found.BMD}.get(observable, found.formation)


def scenarios(doses, conditions, free):
    """The arms of a table of doses, with the free parameters at their starting values."""
    placebos = [name for name in conditions if name.endswith("_placebo")]
    dosed = bj.read_arms(doses, bj.Postmenopausal(), conditions=conditions, untreated=placebos)
    arms = {}
    for condition in conditions:
        arm = dosed[condition]
        arms[condition] = arm.replace({name: free[name].start for name in free if name in arm})
    return arms


def sigmas(data):
    """Weights, under which each series counts alike, however many points it has.

    The trials' error bars are of unstated kinds, so they cannot serve as measured noise.
    """
    series = zip(data["condition"], data["observable"], strict=True)
    aims = [look_up(AIMS, arm, observable) for arm, observable in series]
    points = data.groupby(["condition", "observable"])["value"].transform("size")
    return aims * np.sqrt(points) / SIGMAS_PER_AIM


def calibrate(arms, data, is_used, free, iterations):
    """The fit to the rows of `data` that `is_used` marks. It predicts the others too."""
    used_arms = data.loc[is_used, "condition"].unique()
    if not any("teriparatide.ug" in arms[name] for name in used_arms):
        arms = {name: arm.replace(dict.fromkeys(PTH_EFFECTS, 0)) for name, arm in arms.items()}
    weighted = data.assign(sigma=sigmas(data) * np.where(is_used, 1, LEFT_OUT))
    # An infusion must lose bone, and raise formation rather than lower it.
    angle = bj.Target(bj.pth_angle, below=-3, above=-45, sigma=0.5, condition=next(iter(arms)))
    bounds = {name: (each.low, each.high) for name, each in free.items()}
    return bj.fit(arms, [weighted, angle], free=bounds, steps=0, polish=iterations, rtol=1e-5)


def measured_rows(best):
    """A fit's residuals without that of the PTH angle, which has no time."""
    return best.residuals.dropna(subset="time")


def errors(best):
    """Each arm's mean absolute error in each observable."""
    rows = measured_rows(best)
    rows = rows.assign(error=(rows["predicted"] - rows["value"]).abs())
    return rows.pivot_table("error", "condition", "observable", sort=False)


def beside_the_defaults(best):
    """The fitted values and the declared ones, to the five figures that are declared."""
    defaults = bj.Scenario(bj.Postmenopausal(), denosumab=bj.Denosumab(days=[0]))
    declared = {name: float(defaults[name]) for name in best.values}
    table = pd.DataFrame({"declared": declared, "fitted": best.values})
    return table.to_string(float_format="{:.5g}".format)


def cross_validate(arms, data, free, iterations):
    """Each arm's errors when its whole study is left out of the fit."""
    studies = data["condition"].str.partition("_")[0]
    tables = []
    for study in studies.unique():
        without = calibrate(arms, data, studies != study, free, iterations)
        table = errors(without).assign(converged=without.converged)
        tables.append(table[table.index.str.startswith(study + "_")])
    return pd.concat(tables)


def draw(best, path):
    """A row for each arm, with its data and curves for CTX, a formation marker and BMD."""
    rows = measured_rows(best)
    arms = best.scenario
    figure, axes = plt.subplots(
        len(arms), 3, figsize=(10, 1.7 * len(arms)), layout="constrained", squeeze=False
    )
    for (name, scenario), panels in zip(arms.items(), axes, strict=True):
        arm_rows = rows[rows["condition"] == name]
        run = bj.simulate(scenario, np.linspace(0, arm_rows["time"].max(), 366).round())
        formation = "P1NP" if "P1NP" in set(arm_rows["observable"]) else "BSAP"
        for ax, observable in zip(panels, ("CTX", formation, "BMD"), strict=True):
            measured = arm_rows[arm_rows["observable"] == observable]
            ax.plot(run.times, run[observable])
            ax.plot(measured["time"], measured["value"], "k.")
            ax.set_ylabel(f"{observable} / baseline")
        panels[1].set_title(name, fontsize="medium", parse_math=False)
    figure.supxlabel("time (day)")
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main(out, folder, free=FREE, polish=120):
    """Gives the fit to every study, which may take `polish` iterations."""
    out.mkdir(parents=True, exist_ok=True)
    data = bj.read_measurements(folder / "measurements.csv", ignore=["low", "high"])
    arms = scenarios(folder / "doses.csv", data["condition"].unique(), free)

    every_row = np.full(len(data), True)
    best = calibrate(arms, data, every_row, free, polish)
    print(best, errors(best).round(4), beside_the_defaults(best), sep="\n\n")
    print(f"\nPTH angle: {best.residuals['predicted'].iloc[-1]:.2f}", flush=True)
    best.save(out / "trials")
    draw(best, out / "trials.png")

    # There is one more fit for each study, so each gets fewer iterations.
    predicted = cross_validate(arms, data, free, polish // 3)
    print("\nEach study, as predicted from the others:", predicted.round(4), sep="\n")
    return best


if __name__ == "__main__":
    outside_data = os.environ.get("BONEJAX_TEST_DATA")
    default_folder = Path(outside_data, "trials") if outside_data else None
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=default_folder)
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if arguments.folder is None:
        parser.error("give the folder that holds the trials, or set BONEJAX_TEST_DATA")
    main(arguments.out, arguments.folder)
