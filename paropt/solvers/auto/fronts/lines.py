"""A global search along every variable through one point of the front, for rugged objectives.

It needs only that a variable's effect depends little on the others, and stops if that fails.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array, Measure, Measured, Search
from paropt.solvers.auto.axes import vary
from paropt.solvers.auto.coordinates.profile import Profile
from paropt.solvers.auto.fronts.front import margins
from paropt.solvers.auto.fronts.state import FrontState

FIRST_LOOK, PLACES_PER_DIP, MOST_PLACES = 4, 16, 45
"""On a line. One with a single dip is soon left to the local searches."""

MOST_LINES = 30
"""More would take too many points to be worth it."""

MOST_DOUBTS = 2
"""So often in a row, the lines' gains may fail to add up."""

LOOKING, GAINING = 0.15, 4.0
"""Its weight at first, and while rugged lines' gains add up: then no other search is as quick."""

FIRST_PAUSE, PAUSE = 20, 3
"""It begins after so many stencils of points, and again when the run is so many times as long."""

SUM_TOLERANCE = 0.05
"""Much more, and any function with a round bowl under its ripples passes for a sum."""

LEAST_GAIN = 1e-4
"""In extents of the front: a dip that promises less is not refined."""


def lines(state: FrontState) -> Search[None]:
    resume = FIRST_PAUSE * (state.coordinates.dim + 1)
    while True:
        while not len(state.front) or state.archive.count < resume:
            yield None
        state.set_least_weight(LOOKING)
        yield from _Lines(state).run()
        resume = PAUSE * state.archive.count


class _Lines:
    """Heights are the sums of the scaled objectives' changes from the base point."""

    def __init__(self, state: FrontState) -> None:
        self._state, box, front = state, state.shared.box, state.front
        base = front.samples.take([int(front.scaled.sum(axis=1).argmin())])
        self._x, self._extent = state.point(base), front.extent
        self._origin = base.outputs[0, : len(front.extent)]
        self._low, self._high = np.minimum(box.low, self._x), np.maximum(box.high, self._x)
        ordered = state.rng.permutation(np.flatnonzero(~state.coordinates.named))
        self._profiles = {
            i: Profile(self._x[i], self._low[i], self._high[i], box.step[i])
            for i in ordered[:MOST_LINES].tolist()
        }
        self._changes = {i: {self._x[i]: 0 * self._origin} for i in self._profiles}
        """For each variable and place."""
        self._lowest = np.zeros(box.dim)

    def run(self) -> Search[None]:
        state, profiles, lowest = self._state, self._profiles, self._lowest
        places, doubts, adds_up = {i: self._first_places(i) for i in profiles}, 0, False
        is_first = True
        while any(places.values()) and doubts < MOST_DOUBTS:
            before = lowest.sum()
            yield from self._look(places)
            if is_first:
                adds_up, is_first = (yield from self._is_sum()), False
            if lowest.sum() < before and np.count_nonzero(lowest) > 1:
                together = float((yield from self._measure(self._best[None])).sum())
                doubts = 0 if together < lowest.min() else doubts + 1
                adds_up = together < lowest.min() + (lowest.sum() - lowest.min()) / 2
            count = min(max(state.shared.room // len(places), 2), 4)
            unfinished = [i for i in places if _is_unfinished(profiles[i])]
            places = {i: profiles[i].propose(count, LEAST_GAIN) for i in unfinished}
            if adds_up and any(_dips(profiles[i]) > 1 for i in places):
                state.set_least_weight(GAINING)
            elif places:
                state.set_least_weight(LOOKING)
        if adds_up:
            yield from self._spread()

    @property
    def _best(self) -> Array:
        best = self._x.copy()
        best[list(self._profiles)] = [profile.best for profile in self._profiles.values()]
        return best

    def _first_places(self, i: int) -> list[float]:
        """At random, since even ones can fall in step with a ripple."""
        shares = (np.arange(FIRST_LOOK) + self._state.rng.random(FIRST_LOOK)) / FIRST_LOOK
        return (self._low[i] + shares * (self._high[i] - self._low[i])).tolist()

    def _measure(self, points: Array) -> Search[Array]:
        measured: Measured = yield Measure(points)
        changes = (measured.objectives - self._origin) / self._extent
        return np.where(measured.feasible[:, None], changes, np.inf)

    def _look(self, places: dict[int, list[float]]) -> Search[None]:
        variables = np.repeat(list(places), [len(each) for each in places.values()])
        points = vary(self._x, variables, np.concatenate(list(places.values())))
        points = self._state.shared.box.snap(points)
        changes = yield from self._measure(points)
        for i in places:
            own = variables == i
            heights = changes[own].sum(axis=1)
            self._changes[i].update(zip(points[own, i].tolist(), changes[own], strict=True))
            self._profiles[i].add(points[own, i], heights - self._lowest[i])
            self._lowest[i] = heights.min(initial=self._lowest[i])

    def _is_sum(self) -> Search[bool]:
        """Whether the lowest new place on each line, taken together, give the sum of them."""
        point, heights = self._x.copy(), []
        for i, changes in self._changes.items():
            others = [(float(change.sum()), at) for at, change in changes.items() if change.any()]
            height, point[i] = min(others, default=(0.0, point[i]))
            heights.append(height)
        together = float((yield from self._measure(point[None])).sum())
        return abs(together - sum(heights)) < SUM_TOLERANCE * float(np.abs(heights).sum())

    def _spread(self) -> Search[None]:
        """From the best point, the other places on the lines that should join the front."""
        best, front, changes = self._best, self._state.front, self._changes
        at_best = sum(changes[i][best[i]] for i in changes)
        moves = [(i, place) for i in changes for place in changes[i] if place != best[i]]
        expected = np.array([at_best + changes[i][at] - changes[i][best[i]] for i, at in moves])
        leads = margins(front.scale(self._origin + self._extent * expected), front.scaled)
        leads[~np.isfinite(expected).all(axis=1)] = 0
        rows = [row for row in np.argsort(-leads, kind="stable")[:MOST_PLACES] if leads[row] > 0]
        if rows:
            variables, places = np.array(moves)[rows].T
            yield Measure(vary(best, variables.astype(np.intp), places))


def _is_unfinished(profile: Profile) -> bool:
    return len(profile.places) < min(MOST_PLACES, PLACES_PER_DIP * (_dips(profile) - 0.5))


def _dips(profile: Profile) -> int:
    heights = np.concatenate([[np.inf], profile.heights, [np.inf]])
    return int(np.sum((heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:])))
