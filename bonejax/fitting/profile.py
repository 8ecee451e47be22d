"""The profile likelihood of one parameter, and the interval that it gives."""

import numpy as np
import xarray as xr

from bonejax.core.scenario import declaration
from bonejax.fitting.objective import Objective, Point
from bonejax.fitting.problem import Problem, uses_of
from bonejax.fitting.search import DEFAULT_OPTIMIZER, search
from bonejax.fitting.step import Budget
from bonejax.fitting.uncertainty import Uncertainty

_ROUNDS = 6
# The most places to refit side by side. More would start further from a solved neighbour.
_TOGETHER = 8


def profile(
    problem: Problem,
    goal: Objective,
    best: Point,
    errors: Uncertainty,
    other_optima: list[Point],
    name: str,
    level: float,
) -> tuple[xr.Dataset, np.ndarray]:
    """Walk out from the optimum on both sides, then close in on where the interval ends.

    The interval takes in any of the other optima that is nearly as good.

    Returns:
        The profile, and its lowest point in the unit box.
    """
    together = min(goal.batch, _TOGETHER)
    which = list(problem.free).index(name)
    widths = np.where(errors.spread.unidentifiable, 1, errors.spread.errors)
    centre, movable = best.unit[which], np.arange(len(widths)) != which
    threshold = errors.threshold(which, level)
    known = {}  # at each place, the rise and the refitted point
    for optimum in (*other_optima, best):
        if (rise := 2 * (optimum.value - best.value)) <= threshold:
            known[optimum.unit[which]] = rise, optimum.unit

    def visit(places: list[float]) -> None:
        places = sorted(
            set(np.clip(places, 0, 1).tolist()) - set(known), key=lambda x: abs(x - centre)
        )
        for some in (places[i : i + together] for i in range(0, len(places), together)):
            # Each starts from its nearest neighbour, so that it follows a curved valley.
            usable = np.array([x for x in known if np.isfinite(known[x][0])])
            points = np.array([known[usable[np.abs(usable - p).argmin()]][1] for p in some])
            points[:, which] = some
            found = search(goal, points, DEFAULT_OPTIMIZER, Budget(0, 200), movable).best
            for lane, place in enumerate(some):
                known[place] = 2 * (found.value[lane] - best.value), found.unit[lane]

    def bracket(side: int) -> tuple[float, float | None]:
        """The last place inside the interval on one side, and the first outside it, if any."""
        outward = sorted((x for x in known if side * (x - centre) >= 0), key=lambda x: side * x)
        last = max(i for i, x in enumerate(outward) if known[x][0] <= threshold)
        return outward[last], next(iter(outward[last + 1 :]), None)

    def crossing(inside: float, outside: float) -> float:
        # The square root of a profile is nearly straight.
        roots = np.sqrt(np.maximum([known[inside][0], known[outside][0], threshold], 0))
        share = (roots[2] - roots[0]) / (roots[1] - roots[0]) if np.isfinite(roots[1]) else 0.5
        return inside + share * (outside - inside)

    reach = 1.5 * np.sqrt(threshold) * widths[which]
    for side, wall in ((-1, 0.0), (1, 1.0)):
        visit(np.linspace(centre, np.clip(centre + side * reach, 0, 1), 9).tolist())
        while bracket(side)[1] is None and (edge := bracket(side)[0]) != wall:
            visit(np.linspace(edge, centre + 3 * (edge - centre) + side * 1e-6, 5).tolist())
        for _ in range(_ROUNDS):
            inside, outside = bracket(side)
            if outside is None or any(
                abs(known[x][0] - threshold) <= 0.01 for x in (inside, outside)
            ):
                break
            visit([crossing(inside, outside)])

    def end(side: int) -> float:
        inside, outside = bracket(side)
        # Beyond a failed solve nothing is known, so that is no limit either.
        if outside is None or not np.isfinite(known[outside][0]):
            return side * np.inf
        return float(problem.box.values(np.full(len(widths), crossing(inside, outside)))[which])

    places = sorted(x for x in known if np.isfinite(known[x][0]))
    values = problem.box.values(np.array([known[x][1] for x in places]))
    delta = (name, [known[x][0] for x in places], {"long_name": "rise in -2 log-likelihood"})
    found = xr.Dataset(
        {"delta": delta, "refitted": ((name, "parameter"), values)},
        {name: (name, values[:, which], _about(problem, name)), "parameter": list(problem.free)},
        {"interval": [end(-1), end(1)], "threshold": threshold, "level": level},
    )
    return found, min(known.values(), key=lambda each: each[0])[1]


def _about(problem: Problem, name: str) -> dict[str, str]:
    """A free parameter's unit, and the scale that it was searched on."""
    condition, readout, bare = uses_of(name, problem.scenarios, problem.table)[0]
    unit = {} if readout else {"units": declaration(problem.scenarios[condition], bare).unit}
    return {**unit, "scale": "log" if problem.free[name].log else "linear"}
