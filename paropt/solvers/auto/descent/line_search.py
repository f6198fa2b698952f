"""A line search that tries several step lengths at once, and interpolates by parabolas.

It follows Nocedal and Wright, "Numerical Optimization", section 3.5. But it knows the slope only at
the start, and it asks for a ladder of lengths around each guess to use the free slots.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.portfolio import Slots

LADDER = 2.5 ** np.array([0.0, 1, -1, 2, -2, 3, -3])
"""Multiples of a guess, the likeliest first."""

BACKTRACKING = np.array([1 / 50, 1 / 2])
"""While no length gains, the next guess lies between these multiples of the shortest length."""
FIRST_STRIDE, STRIDE = 10, 5
"""While the longest length is the best, the next guess is at most so many times longer: for the
first extrapolation, and for later ones. Wider limits trust a parabola too much."""

MOST_ATTEMPTS, REFINEMENTS = 12, 2
"""The most batches in all, and the most if the minimum is bracketed. After those, a new gradient
gains more than a better length."""

ENOUGH_LENGTHS = 0.5
"""The share of a batch of lengths to wait for. A straggler's neighbours stand in for it."""

STRAIGHT = 1e-4
"""The function counts as linear if its slope explains all of a change but this share."""


def parabola(t: Array, f: Array) -> tuple[Array, Array]:
    """Returns the vertex and half the curvature of the parabola through each three neighbours."""
    slopes = np.diff(f) / np.diff(t)
    curvatures = np.diff(slopes) / (t[2:] - t[:-2])
    return (t[:-2] + t[1:-1] - slopes[:-1] / curvatures) / 2, curvatures


class LineSearch:
    """The values that are known along a line. Length 1 is the full step ``direction``.

    The line is projected onto the box, so it bends at the bounds. ``value`` and ``slope`` are those
    at its start.
    """

    def __init__(
        self, box: Box, start: Array, direction: Array, value: float, slope: float
    ) -> None:
        self._box, self._start, self._direction, self._slope = box, start, direction, slope
        self._lengths, self._values = np.zeros(1), np.array([value])

    def points(self, lengths: Array) -> Array:
        return self._box.snap(self._start + lengths[:, None] * self._direction)

    def add(self, lengths: Array, values: Array) -> None:
        """Records the values at these lengths. A straggler's value is NaN, and is left out."""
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
        """Returns the length at which a parabola puts the minimum, within safe limits."""
        t, f, least = self._lengths, self._values, int(self._values.argmin())
        if least == len(t) - 1 and (end := self._length_to_bounds()) > t[least]:
            return end
        if least == 0 or len(t) == 2:
            curvature = (f[1] - f[0] - self._slope * t[1]) / t[1] ** 2
            vertex = -self._slope / (2 * curvature) if 0 < curvature < math.inf else None
            if least == 0:
                return float(np.clip(vertex, *(t[1] * BACKTRACKING)) if vertex else t[1] / STRIDE)
            return float(min(vertex or math.inf, FIRST_STRIDE * t[1]))
        first = min(least, len(t) - 2) - 1
        (vertex,), (curvature,) = parabola(t[first : first + 3], f[first : first + 3])
        if 0 < curvature < math.inf:
            return float(min(vertex, STRIDE * t[least]))
        return float(t[least] * (STRIDE if least == len(t) - 1 else 1))

    def _length_to_bounds(self) -> float:
        """Returns the length at which all variables reach bounds, or 0 if the function curves.

        A linear function has its minimum there, so the search can go there at once.
        """
        length, change = self._lengths[1], self._values[1] - self._values[0]
        if not abs(change - self._slope * length) < STRAIGHT * abs(change):
            return 0.0
        moving = self._direction != 0
        walls = np.where(self._direction > 0, self._box.high, self._box.low) - self._start
        return float((walls[moving] / self._direction[moving]).max())

    def search(
        self, slots: Slots, width: int, tolerance: float, shortest: float, faint: float
    ) -> Search[float]:
        """Returns a good length, or 0 if no length gains.

        The search ends when its guess is within the share ``tolerance`` of the best length. At a
        width above 1, it returns the guess untried as soon as the minimum is bracketed, so that the
        caller can evaluate the point together with its gradient. It backtracks no further than to a
        step of ``shortest``, or to a step whose predicted gain is ``faint``.
        """
        for attempt in range(MOST_ATTEMPTS):
            (length, _), guess = self.best, self.guess()
            bracketed = 0 < length < self._lengths[-1]
            is_unresolved = (
                guess * np.abs(self._direction).max() < shortest or -guess * self._slope < faint
            )
            too_short = length == 0 and is_unresolved
            is_same_point = length > 0 and np.array_equal(*self.points(np.array([length, guess])))
            if too_short or is_same_point:
                break
            if bracketed and width > 1:
                return guess
            close_enough = abs(guess - length) < tolerance * length
            if close_enough or (bracketed and attempt >= REFINEMENTS):
                break
            yield from self.evaluate(slots, guess * LADDER[:width])
        return self.best[0]
