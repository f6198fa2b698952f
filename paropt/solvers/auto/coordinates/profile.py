"""A global search along one variable. It evaluates nothing.

Parabolas refine the dips that promise a new low, as in Brent's method. Otherwise the interval in
which a new low needs the least curvature is halved, as in STEP (Baudiš and Pošík, 2015).
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.descent.line import parabola

SHORTEST_MOVE, NARROWEST_GAP = 1e-12, 1e-9
"""Below these, a parabola's vertex and the middle of an interval are rounding's work."""

EXPLORE_EVERY = 4
"""Proposals, among several dips. More often finds the deepest sooner, and refines it later."""

NEW_LOW = 0.01
"""How far below the best a new low is sought, in median heights. Less searches nearer the best."""

BESIDE = 0.01
"""The share of the way from a straggler's place to the best one at which its stand-in lies."""


class Profile:
    """The objective along one variable, measured from its lowest known value."""

    def __init__(self, start: float, low: float, high: float, step: float) -> None:
        """``step`` is the distance between integers, or 0."""
        self._ends, self._step = (low, high), step
        self.places, self.heights = np.array([start]), np.zeros(1)
        self._late: list[float] = []
        self._asked = 0

    @property
    def best(self) -> float:
        return float(self.places[self.heights.argmin()])

    def add(self, places: Array, heights: Array) -> float:
        """Returns the gain. A height of NaN is a straggler's."""
        late = np.isnan(heights)
        self._late = places[late].tolist()
        self.places, first = np.unique(np.append(self.places, places[~late]), return_index=True)
        heights = np.append(self.heights, heights[~late])[first]
        self.heights = heights - heights.min()
        return -float(heights.min())

    def propose(self, count: int, noise: float) -> list[float]:
        """Where to look next: up to ``count`` places, or the two that open the search."""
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
        vertices, bends = parabola(self.places, heights)
        dips, gaps = self._dips(heights, vertices, bends, noise), self._gaps(heights, noise)[:count]
        convex = not (bends < 0).any()
        if self._asked % EXPLORE_EVERY == 0 and not convex:
            return (gaps[:1] + dips + gaps[1:])[:count]
        return (dips + gaps)[:count]

    def _dips(self, heights: Array, vertices: Array, bends: Array, noise: float) -> list[float]:
        places, shortest = self.places, max(SHORTEST_MOVE, self._step / 2)
        moves = np.abs(vertices - places[1:-1])
        lows = heights[1:-1] - bends * moves**2
        worthy = (heights[1:-1] <= np.minimum(heights[:-2], heights[2:])) & (lows < -noise)
        worthy &= moves > shortest
        dips = vertices[worthy][np.argsort(lows[worthy], kind="stable")].tolist()
        least = int(heights.argmin())
        if 0 < least < len(places) - 1:
            # Of the three parabolas through the lowest point, the one through the lowest others:
            # it closes in faster, and a steep wall on one side does not mislead it.
            firsts = [first for first in range(least - 2, least + 1) if 0 <= first < len(bends)]
            first = min(firsts, key=lambda first: heights[first : first + 3].max())
            vertex, move = vertices[first], abs(vertices[first] - places[least])
            inside = places[least - 1] < vertex < places[least + 1]
            if first != least - 1 and inside and move > shortest and bends[first] * move**2 > noise:
                dips.insert(0, vertex)
        return dips

    def _gaps(self, heights: Array, noise: float) -> list[float]:
        roots = np.sqrt(heights + np.sort(heights)[len(heights) // 2] * NEW_LOW + noise)
        widths = np.diff(self.places)
        wide = widths > max(NARROWEST_GAP, 1.5 * self._step)  # It holds another integer.
        ease = (widths / (roots[:-1] + roots[1:]))[wide]
        return (self.places[:-1] + widths / 2)[wide][np.argsort(-ease, kind="stable")].tolist()
