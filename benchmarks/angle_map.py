"""Angle map: a 1000 x 1000 grid, beside one steady-state solve a point in libRoadRunner."""

import numpy as np

import bonejax as bj
from benchmarks import peers
from benchmarks.harness import race, report, seconds

GRID = {"nu": np.linspace(0, 0.9, 1000), "OBp_sat": np.linspace(0.002, 0.04, 1000)}
CELLS = ["OBp", "OBa", "OCa"]


def main():
    # Without the tumour and the accumulator, and with a small infusion.
    lines = peers.equations(list(GRID)).splitlines()
    kept = [
        line
        for line in lines
        if line.split()[:1] not in (["pca"], ["psa"], ["pth"], ["risen"], ["wnt"], ["BV_change'"])
    ]
    text = "\n".join([*kept, "wnt = 0; pth = 250.001 / 86"])
    for cell in CELLS:
        text = text.replace(f"{cell}' =", f"species {cell}\n-> {cell};")
    runner = peers.load_antimony(text)
    runner.setSteadyStateSolver("nleq2")
    runner.steadyStateSolver.allow_presimulation = runner.steadyStateSolver.allow_approx = False
    runner.steadyStateSolver.auto_moiety_analysis = False
    model, few = runner.model, [(a, b) for a in GRID["nu"][::25] for b in GRID["OBp_sat"][::25]]
    slots = np.array([model.getGlobalParameterIds().index(name) for name in GRID], np.int32)
    order, health = [model.getFloatingSpeciesIds().index(cell) for cell in CELLS[1:]], np.ones(3)

    def theirs():
        found = []
        for point in np.array(few):
            model.setFloatingSpeciesAmounts(health)
            model.setGlobalParameterValues(slots, point)
            runner.steadyState()
            found.append(model.getFloatingSpeciesAmounts())
        return np.degrees(np.arctan2(*(np.array(found)[:, order] - 1).T)) - 45

    def ours():
        return bj.sweep(bj.pth_angle, bj.Buenzli2012(), grid=GRID)["pth_angle"].values

    first, gap = seconds(ours), np.abs(ours()[::25, ::25].ravel() - theirs()).max()
    times = race({"bonejax": ours, "libRoadRunner": theirs})
    notes = {
        "bonejax": f"first call {first:.1f} s",
        "libRoadRunner": f"agrees to {gap:.0e} degrees",
    }
    report(
        {"bonejax": times["bonejax"] / 1e6, "libRoadRunner": times["libRoadRunner"] / len(few)},
        notes,
    )
