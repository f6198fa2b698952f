"""A global search along one variable. It evaluates nothing.

Parabolas refine the dips that promise a new low, as in Brent's method. Otherwise the interval in
which a new low needs the least curvature is halved, as in STEP (Baudiš and Pošík, 2015).
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.descent.line import parabola


class Profile:
    """The objective along one variable, measured from its lowest known value."""

    def __init__(self, start: float, low: float, high: float, step: float) -> None:
        """``step`` is the distance between integers, or 0."""
        self._ends, self._step = (low, high), step
        self.places, self.heights = np.array([start]), np.zeros(1)
        self._asked = 0

    @property
    def best(self) -> float:
        return float(self.places[self.heights.argmin()])

    def add(self, places: Array, heights: Array) -> None:
        self.places, first = np.unique(np.append(self.places, places), return_index=True)
        self.heights = np.append(self.heights, heights)[first]
        self.heights -= self.heights.min()

    def propose(self, count: int, noise: float) -> list[float]:
        """Where to look next: up to ``count`` places, or the two that open the search."""
        self._asked += 1
        if len(self.places) < 3:
            low, high = self._ends
            return [place for place in (low, high, (low + high) / 2) if place not in self.places][
                :2
            ]
        finite = np.isfinite(self.heights)
        heights = np.where(finite, self.heights, 2 * self.heights[finite].max())
        dips, gaps = self._dips(heights, noise), self._gaps(heights, noise)[:count]
        return (gaps[:1] + dips + gaps[1:] if self._asked % 4 == 0 else dips + gaps)[:count]

    def _dips(self, heights: Array, noise: float) -> list[float]:
        vertices, bends = parabola(self.places, heights)
        moves = np.abs(vertices - self.places[1:-1])
        lows = heights[1:-1] - bends * moves**2
        worthy = (heights[1:-1] <= np.minimum(heights[:-2], heights[2:])) & (lows < -noise)
        worthy &= moves > max(1e-12, self._step / 2)
        return vertices[worthy][np.argsort(lows[worthy], kind="stable")].tolist()

    def _gaps(self, heights: Array, noise: float) -> list[float]:
        roots, widths = (
            np.sqrt(heights + np.sort(heights)[len(heights) // 2] / 100 + noise),
            np.diff(self.places),
        )
        wide = widths > max(1e-9, 1.5 * self._step)
        ease = (widths / (roots[:-1] + roots[1:]))[wide]
        return (self.places[:-1] + widths / 2)[wide][np.argsort(-ease, kind="stable")].tolist()
