"""A global search along all variables at once, for functions that are sums over their variables.

If f(x) = Σ fᵢ(xᵢ), then one batch can try a new place for every variable, and the gains add up.
Three points test whether the function is such a sum, and each later batch tests it again.

Along each variable, parabolas refine the dips that may hold a new lowest value, as in Brent's
method. Otherwise the search halves the interval in which a new lowest value needs the least
curvature, as in STEP (Baudiš and Pošík, "Global line search algorithm hybridized with quadratic
interpolation and its extension to separable functions", 2015).
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.descent.line_search import parabola
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.minima import Ending, Outcome
from paropt.solvers.auto.noise import last_digit
from paropt.solvers.auto.portfolio import Run, Slots

PATIENCE = 12
"""The search ends when each variable has tried so many places without a gain, plus half of all the
places that it has tried."""

MOST_PLACES, MOST_AT_ONCE = 500, 8
"""The most places that a variable tries in all, and in one batch. The places of a batch cannot
learn from each other."""

COUPLING, LATER_COUPLING = 1e-4, 0.1
"""The share of an effect that may fail to add up, in the first test and in the later batches."""

ROUNDING = 1e-14
"""The relative error of a sum of exact terms."""

MARGIN = 10
"""A gain is worth going on for if it is so many times the noise."""

SHORTEST_MOVE, NARROWEST_GAP = 1e-12, 1e-9
"""A parabola's vertex must be so far from a known place, and an interval so wide to be halved.
Anything finer would come from errors of rounding."""

EXPLORE_EVERY = 4
"""Where a profile has several dips, one proposal in so many halves an interval first. Doing so
more often finds the deepest dip sooner, and refines it later."""

NEW_LOW = 0.01
"""STEP looks for a value that lies below the best by this share of the median height. A smaller
share searches nearer to the best place."""

BESIDE = 0.01
"""A straggler's place is tried again, moved this share of the way towards the best place."""


def separable(run: Run, slots: Slots) -> Search[None]:
    """Searches until the gains no longer add up, or until there are no more gains.

    Each batch holds the centre and new places for every variable. The centre then moves to the best
    place of each variable. Its value must be the old value less the sum of the gains, which the
    next batch checks.
    """
    box, archive = run.box, run.archive
    while archive.best.value == math.inf:
        yield None
    if box.dim > 1 and not (yield from _adds_up(run, slots)):
        return
    u, expected = box.from_problem(archive.best.x), archive.best.value
    low, high = np.minimum(box.low, u), np.maximum(box.high, u)
    profiles = [Profile(*each) for each in zip(u, low, high, box.step, strict=True)]
    gain, noise, looked, idle = 0.0, _noise(np.array([expected]), expected), 0, 0
    while idle < PATIENCE + looked / 2 and looked < MOST_PLACES:
        count = min(max(1, (slots.free - 1) // box.dim), MOST_AT_ONCE)
        proposals = [profile.propose(count, noise / MARGIN) for profile in profiles]
        table = np.tile(u, (max(count, 2), 1))
        for i, places in enumerate(proposals):
            table[: len(places), i] = places
        is_used = np.arange(len(table)) < np.array([[len(places)] for places in proposals])
        stencil = Stencil(u, np.nonzero(is_used)[0], box.snap(table).T[is_used])
        batch = yield from slots.evaluate(box, u[None], stencil, quorum=0.5)
        (value,), values = batch.split(np.where(batch.values >= INFEASIBLE, math.inf, batch.values))
        value = expected if math.isnan(value) else float(value)
        if not abs(value - expected) <= LATER_COUPLING * gain + box.dim * noise:
            return
        noise = _noise(batch.values, value)
        ends = np.cumsum(is_used.sum(axis=1))[:-1]
        parts = zip(profiles, np.split(stencil.places, ends), np.split(values, ends), strict=True)
        gain = sum(profile.add(own, heights - value) for profile, own, heights in parts)
        looked += count
        idle = 0 if gain > MARGIN * box.dim * noise else idle + count
        u, expected = np.array([profile.best for profile in profiles]), value - gain
    point = Point(box.to_problem(u), float((yield from slots.evaluate(box, u[None])).values[0]))
    # With an open side it has seen only a part of each line, and a descent must go on.
    if looked < MOST_PLACES and not box.open.any():
        run.minima.add(Outcome(point, Ending.STATIONARY))


def _adds_up(run: Run, slots: Slots) -> Search[bool]:
    """Whether changing two halves of the variables at once has the sum of the halves' effects."""
    box, (x, value) = run.box, run.archive.best
    u, far = box.from_problem(x), box.sample(run.rng, 1)[0]
    half = run.rng.permutation(box.dim) % 2 == 0
    points = np.array([np.where(half, far, u), np.where(half, u, far), far])
    batch = yield from slots.evaluate(box, points)
    values = np.append(batch.values, value)
    first, second, both = batch.values - value
    noise = sum(_noise(each[None], each) for each in values) * (
        last_digit(values) > ROUNDING * abs(value)
    )
    tolerance = (
        COUPLING * min(abs(first), abs(second)) + noise / 2 + ROUNDING * np.abs(values).max()
    )
    return bool(abs(both - first - second) <= tolerance and values.max() < INFEASIBLE)


def _noise(values: Array, value: float) -> float:
    """Estimates the rounding error near ``value``, from the digits of values of that size."""
    return ROUNDING * abs(value) + 2 * last_digit(values[np.abs(values) <= 10 * abs(value)])


class Profile:
    """The objective along one variable: the places tried, and their heights above the lowest.

    ``step`` is the distance between the levels of a discrete variable, or else 0.
    """

    def __init__(self, start: float, low: float, high: float, step: float) -> None:
        self._ends, self._step = (low, high), step
        self.places, self.heights = np.array([start]), np.zeros(1)
        self._late: list[float] = []
        self._asked = 0

    @property
    def best(self) -> float:
        return float(self.places[self.heights.argmin()])

    def add(self, places: Array, heights: Array) -> float:
        """Adds places with their heights, and returns the gain. A straggler's height is NaN."""
        late = np.isnan(heights)
        self._late = places[late].tolist()
        self.places, first = np.unique(np.append(self.places, places[~late]), return_index=True)
        heights = np.append(self.heights, heights[~late])[first]
        self.heights = heights - heights.min()
        return -float(heights.min())

    def propose(self, count: int, noise: float) -> list[float]:
        """Returns up to ``count`` places to try next, or the two that open the search."""
        self._asked += 1
        # Asking for a straggler again would only wait for it, so a place beside it stands in.
        return [
            place + BESIDE * (self.best - place) if place in self._late else place
            for place in self._places(count, noise)
        ]

    def _places(self, count: int, noise: float) -> list[float]:
        if len(self.places) < 3:
            low, high = self._ends
            middle = (low + high) / 2
            return [place for place in (low, high, middle) if place not in self.places][:2]
        finite = np.isfinite(self.heights)
        heights = np.where(finite, self.heights, 2 * self.heights[finite].max())
        vertices, curvatures = parabola(self.places, heights)
        dips = self._dips(heights, vertices, curvatures, noise)
        gaps = self._gaps(heights, noise)[:count]
        convex = not (curvatures < 0).any()
        if self._asked % EXPLORE_EVERY == 0 and not convex:
            return (gaps[:1] + dips + gaps[1:])[:count]
        return (dips + gaps)[:count]

    def _dips(
        self, heights: Array, vertices: Array, curvatures: Array, noise: float
    ) -> list[float]:
        """The vertices of the parabolas that dip below the best height, the lowest first."""
        places, shortest = self.places, max(SHORTEST_MOVE, self._step / 2)
        moves = np.abs(vertices - places[1:-1])
        lows = heights[1:-1] - curvatures * moves**2
        worthy = (heights[1:-1] <= np.minimum(heights[:-2], heights[2:])) & (lows < -noise)
        worthy &= moves > shortest
        dips = vertices[worthy][np.argsort(lows[worthy], kind="stable")].tolist()
        least = int(heights.argmin())
        if 0 < least < len(places) - 1:
            # Three parabolas pass through the lowest point. The one whose other points are lowest
            # closes in fastest, and a steep wall on one side does not mislead it.
            firsts = [
                first for first in range(least - 2, least + 1) if 0 <= first < len(curvatures)
            ]
            first = min(firsts, key=lambda first: heights[first : first + 3].max())
            vertex, move = vertices[first], abs(vertices[first] - places[least])
            inside = places[least - 1] < vertex < places[least + 1]
            if (
                first != least - 1
                and inside
                and move > shortest
                and curvatures[first] * move**2 > noise
            ):
                dips.insert(0, vertex)
        return dips

    def _gaps(self, heights: Array, noise: float) -> list[float]:
        """Returns the middles of the intervals, first those that most easily hide a new low.

        Take a parabola c t² whose vertex lies δ below the best height. If it passes through both
        ends of an interval of width w, at the heights a and b, then w √c = √(a + δ) + √(b + δ). The
        intervals are ranked by 1 / √c.
        """
        roots = np.sqrt(heights + np.sort(heights)[len(heights) // 2] * NEW_LOW + noise)
        widths = np.diff(self.places)
        wide = widths > max(NARROWEST_GAP, 1.5 * self._step)  # It holds another integer.
        ease = (widths / (roots[:-1] + roots[1:]))[wide]
        return (self.places[:-1] + widths / 2)[wide][np.argsort(-ease, kind="stable")].tolist()
