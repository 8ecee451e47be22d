"""Two years of daily injections, alone and in a batch, and their gradient, beside libRoadRunner.

libRoadRunner runs the exported model. Its doses are added between calls, which is much faster
than 730 events. Its gradient would be by differences, so it is counted as 731 of its runs.
"""

import jax
import numpy as np
import roadrunner

import bonejax as bj
from benchmarks import workload as w
from benchmarks.harness import loosest, race, report, seconds

DOSES, NAMES, BATCH = 730, ("CTX", "P1NP", "BMD"), 16


def treated(count):
    return bj.Scenario(bj.Postmenopausal(), pth=bj.Teriparatide(start=0, stop=count))


def course(scenario, **settings):
    run = bj.simulate(scenario, np.arange(1, DOSES + 1), observe=NAMES, **settings)
    return jax.numpy.stack([run[name] for name in NAMES], axis=-1)


def main():
    scenario = treated(DOSES)
    runner = roadrunner.RoadRunner(
        bj.to_sbml(bj.Scenario(scenario.model, pth=bj.Teriparatide(days=[])))
    )

    def theirs(tolerance):
        runner.reset()
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = (
            tolerance,
            tolerance,
        )
        rows = []
        for day in range(DOSES):
            runner["pth_As"] += 0.95 * 20
            runner.oneStep(day, 1)
            rows.append([runner[name] for name in NAMES])
        return np.array(rows)

    gradient = jax.jit(jax.grad(lambda ug: course(scenario.replace({"pth.ug": ug}))[-1, -1]))
    batch = jax.jit(jax.vmap(lambda V: course(scenario.replace({"pth.V": V}))))
    jobs = {
        "bonejax": lambda: np.asarray(course(scenario)),
        "bonejax, in a batch": lambda: np.asarray(batch(np.linspace(80, 140, BATCH))),
        "bonejax, gradient in 730 doses": lambda: np.asarray(gradient(scenario["pth.ug"])),
    }
    notes = {name: f"first call {seconds(job):.1f} s" for name, job in jobs.items()}
    notes["bonejax"] += f" ({seconds(lambda: course(treated(7))):.1f} s for 7 doses)"
    exact = np.asarray(course(scenario, method="kvaerno5", rtol=1e-11))
    error = w.error(jobs["bonejax"](), exact)
    tolerance, their_error = loosest(lambda t: w.error(theirs(t), exact), max(error, w.ERROR_LIMIT))
    notes["bonejax"] += f"; error {error:.1e}"
    notes["libRoadRunner"] = f"tolerance {tolerance:.0e}, error {their_error:.1e}"
    times = race(jobs | {"libRoadRunner": lambda: theirs(tolerance)})
    times["bonejax, in a batch"] /= BATCH
    report(times | {"libRoadRunner, times 731": times["libRoadRunner"] * (DOSES + 1)}, notes, "ms")
