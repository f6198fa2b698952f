"""A line search that tries several step lengths at once, and interpolates by parabolas.

It follows Nocedal and Wright, "Numerical Optimization", section 3.5, but has only the slope at the
start, and asks for a ladder of lengths around each guess.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.portfolio import Slots

LADDER = 2.5 ** np.array([0.0, 1, -1, 2, -2, 3, -3])
"""Multiples of a guess, the likeliest first."""

BACKING = np.array([1 / 50, 1 / 2])
FIRST_STRIDE, STRIDE = 10, 5
"""Limits on a guess, as multiples of the shortest and of the longest length tried. Wider limits
trust a parabola too much."""

MOST_ATTEMPTS, REFINEMENTS = 12, 2
"""Batches in all, and batches once the minimum is bracketed. Then a new gradient pays more."""

ENOUGH_LENGTHS = 0.5
"""The share of a batch of lengths to wait for: its neighbours stand in for a straggler."""

STRAIGHT = 1e-4
"""The share of a change that may be curvature, for the function to be taken for linear."""


def parabola(t: Array, f: Array) -> tuple[Array, Array]:
    """The vertex and half the curvature of the parabolas through each three neighbours."""
    slopes = np.diff(f) / np.diff(t)
    curvatures = np.diff(slopes) / (t[2:] - t[:-2])
    return (t[:-2] + t[1:-1] - slopes[:-1] / curvatures) / 2, curvatures


class LineSearch:
    """The values known along a line that bends at the bounds. Length 1 is the full step."""

    def __init__(
        self, box: Box, start: Array, direction: Array, value: float, slope: float
    ) -> None:
        self._box, self._start, self._direction, self._slope = box, start, direction, slope
        self._lengths, self._values = np.zeros(1), np.array([value])

    def points(self, lengths: Array) -> Array:
        return self._box.snap(self._start + lengths[:, None] * self._direction)

    def add(self, lengths: Array, values: Array) -> None:
        """A value of NaN is a straggler's."""
        back = ~np.isnan(values)
        self._lengths, first = np.unique(np.append(self._lengths, lengths[back]), return_index=True)
        self._values = np.append(self._values, values[back])[first]

    def evaluate(self, slots: Slots, lengths: Array) -> Search[None]:
        batch = yield from slots.evaluate(self._box, self.points(lengths), quorum=ENOUGH_LENGTHS)
        self.add(lengths, batch.values)

    @property
    def best(self) -> tuple[float, float]:
        """The best length so far and its value."""
        least = self._values.argmin()
        return float(self._lengths[least]), float(self._values[least])

    def guess(self) -> float:
        """Where a parabola puts the minimum, within safe limits."""
        t, f, least = self._lengths, self._values, int(self._values.argmin())
        if least == len(t) - 1 and (end := self._end_of_straight_way()) > t[least]:
            return end
        if least == 0 or len(t) == 2:
            curvature = (f[1] - f[0] - self._slope * t[1]) / t[1] ** 2
            vertex = -self._slope / (2 * curvature) if 0 < curvature < math.inf else None
            if least == 0:
                return float(np.clip(vertex, *(t[1] * BACKING)) if vertex else t[1] / STRIDE)
            return float(min(vertex or math.inf, FIRST_STRIDE * t[1]))
        first = min(least, len(t) - 2) - 1
        (vertex,), (curvature,) = parabola(t[first : first + 3], f[first : first + 3])
        if 0 < curvature < math.inf:
            return float(min(vertex, STRIDE * t[least]))
        return float(t[least] * (STRIDE if least == len(t) - 1 else 1))

    def _end_of_straight_way(self) -> float:
        """If the first length shows no curvature, the one at which every variable is on a bound."""
        length, change = self._lengths[1], self._values[1] - self._values[0]
        if not abs(change - self._slope * length) < STRAIGHT * abs(change):
            return 0.0
        moving = self._direction != 0
        walls = np.where(self._direction > 0, self._box.high, self._box.low) - self._start
        return float((walls[moving] / self._direction[moving]).max())

    def search(
        self, slots: Slots, width: int, tolerance: float, shortest: float, faint: float
    ) -> Search[float]:
        """A good length, or 0 if none is downhill. With several slots it may be an untried one.

        It goes back no further than a step of ``shortest``, or one whose gain would be ``faint``.
        """
        for attempt in range(MOST_ATTEMPTS):
            (length, _), guess = self.best, self.guess()
            bracketed = 0 < length < self._lengths[-1]
            unseen = (
                guess * np.abs(self._direction).max() < shortest or -guess * self._slope < faint
            )
            too_short = length == 0 and unseen
            cornered = length > 0 and np.array_equal(*self.points(np.array([length, guess])))
            if too_short or cornered:
                break
            if bracketed and width > 1:
                return guess
            close_enough = abs(guess - length) < tolerance * length
            if close_enough or (bracketed and attempt >= REFINEMENTS):
                break
            yield from self.evaluate(slots, guess * LADDER[:width])
        return self.best[0]
