"""Fit: the synthetic tumour data from 32 starts, each tool to the same chi-square."""

import functools

import numpy as np
import optax
from scipy.optimize import least_squares

import bonejax as bj
from benchmarks import peers
from benchmarks import workload as w
from benchmarks.harness import TOLERANCES, race, report, seconds
from bonejax.fitting.objective import build_objective
from bonejax.fitting.optimizers import DEFAULT_OPTIMIZER, adapt_optimizer
from bonejax.fitting.result import estimate_of
from bonejax.fitting.search import search, start_points
from bonejax.fitting.step import Budget

FREE = w.FREE
STARTS = w.STARTS
# The least chi-square, and how near a start must come to have reached it.
OPTIMUM = 53.892
CLOSE = 0.01
# Each observable is one of the peer's scaled states, times a factor.
READOUTS = {"BV_change": ("BV_change", 1), "formation": ("OBa", 0.02), "resorption": ("OCa", 0.02)}


def reached(chi_squares):
    return int(np.sum(np.abs(np.asarray(chi_squares) - OPTIMUM) <= CLOSE))


def roadrunner_fit(data, box, points):
    """A function that gives each start's chi-square, by SciPy's `least_squares` on CVODE."""
    peer = peers.RoadRunner(list(FREE))
    runner = peer.runner
    times = np.union1d(0.0, data["time"])
    states, factors = zip(*map(READOUTS.get, data["observable"]), strict=True)
    places = np.searchsorted(times, data["time"]), np.array([w.STATES.index(s) for s in states])
    weights = np.asarray(np.array(factors) / data["sigma"])
    goals = np.asarray(data["value"] / data["sigma"])
    days = times.tolist()
    low = box.low
    width = box.high - box.low
    assert not box.log.any()

    # SciPy's differences are relative, so it works in the unit box moved away from zero.
    def residuals(x):
        runner.reset()
        runner.model.setGlobalParameterValues(peer.slots, low + (x - 1) * width)
        try:
            return np.asarray(runner.simulate(times=days))[places] * weights - goals
        except RuntimeError:
            return np.full(len(goals), 1e6)

    def run(method, tolerance):
        runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = tolerance
        # It may stop as soon as a step gains less than the match that is asked of it.
        options = {"method": method, "diff_step": tolerance**0.5, "ftol": CLOSE / OPTIMUM}
        return [2 * least_squares(residuals, x + 1, bounds=(1, 2), **options).cost for x in points]

    return run


def cheapest(run, settings, wanted):
    """The first setting at which as many starts reach the optimum, or else the best one."""
    counts = {}
    for setting in settings:
        counts[setting] = reached(run(setting))
        if counts[setting] >= wanted:
            break
    return max(counts.items(), key=lambda each: each[1])


def main(rounds=5):
    data = bj.read_measurements(w.MEASUREMENTS)

    def ours():
        return bj.fit(w.SCENARIO, data, free=FREE, starts=STARTS, progress=False)

    cold = seconds(ours)
    best = ours()
    problem = estimate_of(best).problem
    wanted = reached(best.starts["objective"])
    assert wanted, best
    points = start_points(problem.box.coordinates([w.SCENARIO[name] for name in FREE]), STARTS, 0)
    jobs = {"bonejax fit": ours}
    notes = {"bonejax fit": f"{wanted} of {STARTS} reach it; first call {cold:.1f} s"}

    loading = seconds(lambda: roadrunner_fit(data, problem.box, points))
    peer = roadrunner_fit(data, problem.box, points)
    for method in ("trf", "dogbox"):
        run = functools.partial(peer, method)
        name = f"libRoadRunner, least_squares {method}"
        # Nine in ten will do, so that one stray start does not force a tight tolerance on it.
        tolerance, count = cheapest(run, TOLERANCES[:12:2], 0.9 * wanted)
        jobs[name] = functools.partial(run, tolerance)
        notes[name] = f"{count} reach it; tolerance {tolerance:.0e}; loading {loading:.1f} s"

    lbfgs = optax.lbfgs()

    def finish_by_lbfgs(iterations):
        objective = build_objective(problem, STARTS)
        optimizer = adapt_optimizer(lbfgs, len(FREE))  # timed, since a fit would do it too
        begun = search(objective, points, DEFAULT_OPTIMIZER, Budget(optax=5, polish=0))
        budget = Budget(optax=iterations, polish=0)
        return 2 * search(objective, begun.best.coordinates, optimizer, budget).best.value

    iterations, count = cheapest(finish_by_lbfgs, (20, 30, 45, 70, 100, 150), 0.9 * wanted)
    jobs["bonejax, finished by L-BFGS"] = functools.partial(finish_by_lbfgs, iterations)
    notes["bonejax, finished by L-BFGS"] = f"{count} reach it; {iterations} steps"
    report(race(jobs, rounds), notes, unit="s")
