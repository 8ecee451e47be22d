"""One fit of `Postmenopausal` to ten trial arms, which gives that model its default values.

`python experiments/calibrate_trials.py FOLDER --out results`

FOLDER holds `measurements.csv` (condition, time, observable, value) and `doses.csv` (condition,
drug, start, stop, amount). A condition's name starts with its study's, up to an underscore.
The fit is then repeated with each study left out. `fitted.py` replaces `bonejax/models/fitted.py`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bonejax as bj

# Each parameter's starting value and bounds.
FREE = {
    "drug.zeta": (0.1, 0.001, 100),
    "nu": (0.05, 0, 0.9),
    "D_OBp": (0.14, 0.005, 1),
    "OBp_bar": (0.00013, 2e-05, 0.002),
    "A_OCa": (1, 0.1, 10),
    "k_TGFb_OCa": (3e-05, 3e-06, 0.01),
    "k_RANKL_OCp": (12, 0.1, 1000),
    "beta_OPG": (400000.0, 100000.0, 1000000000.0),
    "k_pool": (0.002, 0.0001, 0.05),
    "g_pool": (0.15, 0, 0.99),
    "PTH_commitment": (0.6, 0, 10),
    "PTH_lining": (1, 0, 10),
    "CTX_floor": (0.17, 0, 0.5),
    "P1NP_floor": (0.17, 0, 0.5),
    "BSAP_floor": (0.35, 0, 0.5),
    "hip_turnover": (1.3, 0.2, 10),
    "hip_damping": (20, 0, 30),
    "k_mineral": (0.0015, 1e-05, 0.1),
    "mineral_new": (0.8, 0.3, 1),
    "BV_loss": (0.0012, 0, 0.005),
}
# The mean error aimed for in CTX, a formation marker and BMD, by the start of an arm's name.
AIMS = {
    "mcclung2006": (0.09, 0.10, 0.0043),
    "bone2011": (0.12, 0.16, 0.010),
    "leder2014_teriparatide": (0.21, 0.18, 0.0031),
    "": (0.30, 0.30, 0.009),
}
# What only teriparatide shows. Without such an arm these start at zero, the published model.
PTH_EFFECTS = ("PTH_commitment", "PTH_lining", "hip_damping")
NEVER = 1e5  # a day


def scenarios(doses, conditions, free):
    """Each arm. Those without teriparatide get as many doses each, so that they compile once."""
    most, arms = doses["condition"].value_counts().max(), {}
    for condition in conditions:
        own = doses[doses["condition"] == condition]
        shots, daily = own[own["drug"] == "denosumab"], own[own["drug"] == "teriparatide"]
        drugs = {
            f"pth{i or ''}": bj.Teriparatide(start=row.start, stop=row.stop, ug=row.amount)
            for i, row in enumerate(daily.itertuples())
        }
        if len(shots) or not drugs:
            spare = most - len(shots)
            days, mg = [*shots["start"], *[NEVER] * spare], [*shots["amount"], *[0] * spare]
            drugs["drug"] = bj.Denosumab(days=days, mg=mg)
        arm = bj.Scenario(bj.Postmenopausal(), **drugs)
        arms[condition] = arm.replace({name: free[name][0] for name in free if name in arm})
    return arms


def calibrate(arms, data, free, polish):
    # The trials' error bars are of unstated kinds, so these are weights and not measured noise.
    # Each series counts alike, however many points it has.
    aims = [
        next(AIMS[start] for start in AIMS if arm.startswith(start))[
            {"CTX": 0, "BMD": 2}.get(name, 1)
        ]
        for arm, name in zip(data["condition"], data["observable"], strict=True)
    ]
    sigma = aims * np.sqrt(data.groupby(["condition", "observable"])["value"].transform("size")) / 3
    if not any("pth.ug" in arms[arm] for arm in data["condition"][data["used"]].unique()):
        arms = {name: arm.replace(dict.fromkeys(PTH_EFFECTS, 0)) for name, arm in arms.items()}
    # A study is left out by giving it no weight, which keeps the compiled fit.
    weighted = data.assign(sigma=sigma * np.where(data["used"], 1, 1e6)).drop(columns="used")
    # An infusion must lose bone, and raise formation rather than lower it.
    target = bj.Target(bj.pth_angle, below=-3, above=-45, sigma=0.5, condition=next(iter(arms)))
    bounds = {name: each[1:] for name, each in free.items()}
    return bj.fit(arms, [weighted, target], free=bounds, steps=0, polish=polish, rtol=1e-5)


def errors(best):
    """Each arm's mean absolute error in each observable."""
    rows = best.residuals.dropna(subset="time")
    rows = rows.assign(error=(rows["predicted"] - rows["value"]).abs())
    return rows.pivot_table("error", "condition", "observable", sort=False)


def draw(best, path):
    rows = best.residuals.dropna(subset="time")
    arms = list(best.scenario.items())
    figure, axes = plt.subplots(
        len(arms), 3, figsize=(10, 1.7 * len(arms)), layout="constrained", squeeze=False
    )
    for (name, scenario), row in zip(arms, axes, strict=True):
        own = rows[rows["condition"] == name]
        run = bj.simulate(scenario, np.linspace(0, own["time"].max(), 366).round())
        formation = "P1NP" if "P1NP" in set(own["observable"]) else "BSAP"
        for ax, observable in zip(row, ("CTX", formation, "BMD"), strict=True):
            measured = own[own["observable"] == observable]
            ax.plot(run.times, run[observable])
            ax.plot(measured["time"], measured["value"], "k.")
            ax.set_ylabel(f"{observable} / baseline")
        row[1].set_title(name, fontsize="medium", parse_math=False)
    figure.supxlabel("time (day)")
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main(out, folder, free=FREE, polish=120):
    out.mkdir(parents=True, exist_ok=True)
    data = bj.read_measurements(folder / "measurements.csv", ignore=["low", "high"])
    arms = scenarios(pd.read_csv(folder / "doses.csv"), data["condition"].unique(), free)
    best = calibrate(arms, data.assign(used=True), free, polish)
    print(best, errors(best).round(4), sep="\n\n", flush=True)
    print(f"PTH angle: {best.residuals['predicted'].iloc[-1]:.2f}")
    best.save(out / "trials")
    draw(best, out / "trials.png")
    entries = "".join(f'    "{name}": {value:.5g},\n' for name, value in best.values.items())
    note = "What `experiments/calibrate_trials.py` fits to the trials, and writes here."
    (out / "fitted.py").write_text(f'"""{note}"""\n\nFITTED = {{\n{entries}}}\n')

    studies, predicted = data["condition"].str.partition("_")[0], []
    for study in studies.unique():
        without = calibrate(arms, data.assign(used=studies != study), free, polish // 3)
        table = errors(without).assign(converged=without.converged)
        predicted.append(table[table.index.str.startswith(study + "_")])
    print("\nEach study, as predicted from the others:", pd.concat(predicted).round(4), sep="\n")
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    main(arguments.out, arguments.folder)
