"""The same daily amount of PTH, as one injection and as an infusion.

`python experiments/injection_or_infusion.py --out results`
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bonejax as bj

MICROGRAMS = 20
PICOMOLES_A_MICROGRAM = 1e6 / 4117.8  # from teriparatide's molar mass


def main(out, size=730):
    """Gives each arm's run, over `size` days."""
    shots = bj.Teriparatide(start=0, stop=size, ug=0)
    placebo = bj.Scenario(bj.Postmenopausal(), pth=shots, drip=bj.Infusion("PTH", rate=0))
    # Infused, the drug would stand at this level. The model's PTH is lost at `D_PTH`, so that
    # times the level is the rate of infusion that matches it.
    level = MICROGRAMS * PICOMOLES_A_MICROGRAM * shots.F / (shots.V * shots.ke)
    arms = {
        "placebo": placebo,
        "injected": placebo.replace({"pth.ug": MICROGRAMS}),
        "infused": placebo.replace({"drip.rate": level * placebo["D_PTH"]}),
    }
    runs = {name: bj.simulate(scenario, np.arange(size + 1)) for name, scenario in arms.items()}
    figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
    for ax, observable in zip(axes, ("Bcl2", "CTX", "P1NP", "BMD"), strict=True):
        for name, run in runs.items():
            ax.plot(run.times, run[observable], label=name)
        label = observable if observable == "Bcl2" else f"{observable} / baseline"
        ax.set(xlabel="time (day)", ylabel=label)
    axes[-1].legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "injection_or_infusion.png")
    for name, run in runs.items():
        print(f"{name}: BMD {100 * (run['BMD'][-1] - 1):+.1f} % on day {size}")
    return runs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
