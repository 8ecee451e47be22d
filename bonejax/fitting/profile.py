"""The profile likelihood of one parameter, and the interval that it gives.

The parameter is held at one value after another, and the others are refitted at each. The interval
is where -2 log-likelihood has risen by less than a threshold (Raue et al., Bioinformatics 25:1923,
2009). Unlike a Wald interval, it follows a curved valley and respects the bounds.

On each side of the optimum, the walk has three stages:

1. Visit evenly spaced places, out to a little beyond where a linear model's interval would end.
2. While all of them are still inside the interval, go further, as far as the bound.
3. Close in on the place where the profile crosses the threshold, by false position.

A place is the parameter's coordinate in the unit box.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bonejax.core.scenario import Address, declaration_at
from bonejax.fitting.estimate import Estimate, estimate_from_search
from bonejax.fitting.objective import Objective, Point
from bonejax.fitting.problem import Problem
from bonejax.fitting.search import refit

# The two sides of the optimum, as the sign of a move towards each.
_BELOW = -1
_ABOVE = 1

# More places draw a smoother curve, but each costs a refit. Both counts include the known place
# that a stage sets out from.
_FIRST_PLACES = 9
_FURTHER_PLACES = 5
# Stage 1 goes this many times as far as a linear model's interval, to pass the true end if it can.
_FIRST_REACH = 1.5
# Each pass of stage 2 multiplies the distance from the optimum by this.
_REACH_GROWTH = 3
# It adds this too, so that a distance of zero grows as well.
_LEAST_EXTENSION = 1e-6
# Stage 3 ends when a rise is this near the threshold, or after this many refits.
_THRESHOLD_TOLERANCE = 0.01
_MOST_REFINEMENTS = 6
# The most places to refit side by side. More would start further from a solved neighbour.
_LARGEST_BATCH = 8

# A point is a better optimum if it lowers -2 log-likelihood by ten times what convergence allows.
_NOTABLE_IMPROVEMENT = 0.01
# Without noise, two optima within this share of each range differ only by the solver's error.
_SAME_OPTIMUM = 1e-3
# How often a profile may move to a better optimum and start again.
_MOST_MOVES = 10


def take_profile(estimate: Estimate, name: str, level: float) -> xr.Dataset:
    """A parameter's profile around the best optimum known.

    The profile may itself come upon a better one. That is added to `estimate.improvements`, and
    the profile starts again from there. The estimate's earlier profiles are then dropped.
    """
    objective = estimate.objective()
    for moves in range(_MOST_MOVES + 1):
        *earlier, centre = [estimate, *estimate.improvements]
        walk = _Walk(objective, centre, [each.best for each in earlier], name, level)
        walk.explore(_BELOW)
        walk.explore(_ABOVE)
        if moves == _MOST_MOVES:
            break
        better = _better_optimum(objective, centre, walk.lowest())
        if better is None:
            break
        estimate.improvements.append(better)
        estimate.profiles.clear()
    return walk.to_dataset()


class _Visit(NamedTuple):
    """The refit at one place."""

    rise: float  # in -2 log-likelihood, above the optimum; infinite if the solve failed
    coordinates: np.ndarray


def _better_optimum(objective: Objective, centre: Estimate, lowest: _Visit) -> Estimate | None:
    """The optimum below a profile's lowest point, if it is truly better than the centre."""
    if lowest.rise > -_NOTABLE_IMPROVEMENT * centre.best.tolerance_scale:
        return None
    start = lowest.coordinates[None]
    better = estimate_from_search(centre.problem, objective, start, refit(objective, start))
    # The likelihood has no upper limit where a sigma collapses, so that is no optimum.
    if better.uncertainty.collapsed:
        return None
    distance = np.abs(centre.best.coordinates - better.best.coordinates).max()
    if centre.is_noiseless and distance < _SAME_OPTIMUM:
        return None
    return better


class _Walk:
    """The places that one profile has visited, and the ways to choose more."""

    def __init__(
        self,
        objective: Objective,
        estimate: Estimate,
        other_optima: Iterable[Point],
        name: str,
        level: float,
    ) -> None:
        self.objective = objective
        self.estimate = estimate
        self.name = name
        self.level = level
        self.position = list(estimate.problem.free).index(name)
        self.centre = estimate.best.coordinates[self.position]
        self.threshold = estimate.uncertainty.profile_threshold(self.position, level)
        # The interval takes in any other optimum that is nearly as good, even beyond a hill.
        self.visits: dict[float, _Visit] = {}
        for optimum in (*other_optima, estimate.best):
            visit = self._visit_at(optimum)
            if visit.rise <= self.threshold:
                self.visits[optimum.coordinates[self.position]] = visit

    def explore(self, side: int) -> None:
        """Walk out from the optimum on one side, and find where the interval ends there."""
        self._cover_linear_interval(side)
        self._extend_past_threshold(side)
        self._refine_crossing(side)

    def lowest(self) -> _Visit:
        """The best point that was visited."""
        return min(self.visits.values(), key=lambda visit: visit.rise)

    def to_dataset(self) -> xr.Dataset:
        """The profile, as `Fit.profile` returns it."""
        problem = self.estimate.problem
        visits = [self.visits[place] for place in sorted(self._solved_places())]
        rises = [visit.rise for visit in visits]
        values = problem.box.values(np.array([visit.coordinates for visit in visits]))
        name = self.name
        return xr.Dataset(
            data_vars={
                "delta": (name, rises, {"long_name": "rise in -2 log-likelihood"}),
                "refitted": ((name, "parameter"), values),
            },
            coords={
                name: (name, values[:, self.position], _axis_attributes(problem, name)),
                "parameter": list(problem.free),
            },
            attrs={
                "interval": [self._interval_end(_BELOW), self._interval_end(_ABOVE)],
                "threshold": self.threshold,
                "level": self.level,
            },
        )

    # The three stages

    def _cover_linear_interval(self, side: int) -> None:
        spread = self.estimate.uncertainty.spread
        # A parameter with no standard error is walked across its whole range.
        error = 1.0 if spread.unidentifiable[self.position] else spread.errors[self.position]
        reach = _FIRST_REACH * np.sqrt(self.threshold) * error
        furthest = np.clip(self.centre + side * reach, 0, 1)
        self._visit(np.linspace(self.centre, furthest, _FIRST_PLACES).tolist())

    def _extend_past_threshold(self, side: int) -> None:
        bound = 0.0 if side == _BELOW else 1.0
        inside, outside = self._bracket(side)
        while outside is None and inside != bound:
            distance = _REACH_GROWTH * (inside - self.centre)
            furthest = self.centre + distance + side * _LEAST_EXTENSION
            self._visit(np.linspace(inside, furthest, _FURTHER_PLACES).tolist())
            inside, outside = self._bracket(side)

    def _refine_crossing(self, side: int) -> None:
        for _ in range(_MOST_REFINEMENTS):
            inside, outside = self._bracket(side)
            if outside is None or self._is_on_threshold(inside) or self._is_on_threshold(outside):
                return
            self._visit([self._crossing(inside, outside)])

    # Refitting

    def _visit(self, places: Sequence[float]) -> None:
        """Refit at each place that is new, going outwards from the optimum."""
        new_places = set(np.clip(places, 0, 1).tolist()) - set(self.visits)
        outwards = sorted(new_places, key=lambda place: abs(place - self.centre))
        movable = np.arange(len(self.estimate.problem.free)) != self.position
        batch_size = min(self.objective.batch_size, _LARGEST_BATCH)
        for first in range(0, len(outwards), batch_size):
            batch = outwards[first : first + batch_size]
            refitted = refit(self.objective, self._starts_for(batch), movable).best
            for row, place in enumerate(batch):
                self.visits[place] = self._visit_at(refitted.pick(row))

    def _starts_for(self, places: Sequence[float]) -> np.ndarray:
        """Each refit starts from its nearest solved neighbour, so as to follow a curved valley."""
        solved = np.array(self._solved_places())
        neighbours = [solved[np.abs(solved - place).argmin()] for place in places]
        starts = np.array([self.visits[neighbour].coordinates for neighbour in neighbours])
        starts[:, self.position] = places
        return starts

    def _visit_at(self, point: Point) -> _Visit:
        return _Visit(float(2 * (point.value - self.estimate.best.value)), point.coordinates)

    def _solved_places(self) -> list[float]:
        return [place for place, visit in self.visits.items() if np.isfinite(visit.rise)]

    # Where the interval ends

    def _bracket(self, side: int) -> tuple[float, float | None]:
        """The last place inside the interval on one side, and the next one beyond it, if any."""
        on_this_side = [place for place in self.visits if side * (place - self.centre) >= 0]
        outwards = sorted(on_this_side, key=lambda place: side * place)
        inside = [place for place in outwards if self.visits[place].rise <= self.threshold]
        beyond = outwards[outwards.index(inside[-1]) + 1 :]
        return inside[-1], (beyond[0] if beyond else None)

    def _is_on_threshold(self, place: float) -> bool:
        return abs(self.visits[place].rise - self.threshold) <= _THRESHOLD_TOLERANCE

    def _crossing(self, inside: float, outside: float) -> float:
        """Where the profile meets the threshold between two places, or halfway to a failed one."""
        # A profile is nearly a parabola, so its square root is nearly straight.
        rises = [self.visits[inside].rise, self.visits[outside].rise, self.threshold]
        at_inside, at_outside, wanted = np.sqrt(np.maximum(rises, 0))
        share = (wanted - at_inside) / (at_outside - at_inside) if np.isfinite(at_outside) else 0.5
        return inside + share * (outside - inside)

    def _interval_end(self, side: int) -> float:
        """The parameter's value at one end of the interval, which is infinite if there is none."""
        inside, outside = self._bracket(side)
        # Beyond a failed solve nothing is known, so that is no limit, any more than a bound is.
        if outside is None or not np.isfinite(self.visits[outside].rise):
            return side * np.inf
        problem = self.estimate.problem
        coordinates = np.full(len(problem.free), self._crossing(inside, outside))
        return float(problem.box.values(coordinates)[self.position])


def _axis_attributes(problem: Problem, name: str) -> dict[str, str]:
    """A free parameter's unit, if it is known, and the scale that it was searched on."""
    attributes = {}
    condition, destination = next(iter(problem.parsed[name].destinations.items()))
    if isinstance(destination, Address):
        attributes["units"] = declaration_at(problem.scenarios[condition], destination).unit
    attributes["scale"] = "log" if problem.free[name].log else "linear"
    return attributes
