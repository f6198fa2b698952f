"""A line search that tries several step lengths at once."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.box import Box

LADDER = 2.5 ** np.array([0.0, 1, -1, 2, -2, 3, -3])
"""Multiples of a guess, the likeliest first."""


def parabola(t: Array, f: Array) -> tuple[Array, Array]:
    """The vertex and half the curvature of the parabolas through each three neighbours."""
    slopes = np.diff(f) / np.diff(t)
    bends = np.diff(slopes) / (t[2:] - t[:-2])
    return (t[:-2] + t[1:-1] - slopes[:-1] / bends) / 2, bends


class Line:
    """The values known along a line that bends at the bounds. Length 1 is the full step."""

    def __init__(
        self, box: Box, start: Array, direction: Array, value: float, slope: float
    ) -> None:
        self._box, self._start, self._direction, self._slope = box, start, direction, slope
        self._lengths, self._values = np.zeros(1), np.array([value])

    def points(self, lengths: Array) -> Array:
        return self._box.snap(self._start + lengths[:, None] * self._direction)

    def add(self, lengths: Array, values: Array) -> None:
        self._lengths, first = np.unique(np.append(self._lengths, lengths), return_index=True)
        self._values = np.append(self._values, values)[first]

    @property
    def best(self) -> tuple[float, float]:
        """The best length so far and its value."""
        least = self._values.argmin()
        return float(self._lengths[least]), float(self._values[least])

    def guess(self) -> float:
        """Where a parabola puts the minimum, within safe limits."""
        t, f, least = self._lengths, self._values, int(self._values.argmin())
        if least == 0 or len(t) == 2:
            bend = (f[1] - f[0] - self._slope * t[1]) / t[1] ** 2
            vertex = -self._slope / (2 * bend) if 0 < bend < math.inf else None
            if least == 0:
                return float(np.clip(vertex, t[1] / 50, t[1] / 2) if vertex else t[1] / 5)
            return float(min(vertex or math.inf, 10 * t[1]))
        first = min(least, len(t) - 2) - 1
        (vertex,), (bend,) = parabola(t[first : first + 3], f[first : first + 3])
        if 0 < bend < math.inf:
            return float(min(vertex, 5 * t[least]))
        return float(t[least] * (5 if least == len(t) - 1 else 1))

    def search(self, width: int, tolerance: float, shortest: float) -> Search[float]:
        """A good length, or 0 if none is downhill. With several slots it may be an untried one."""
        for attempt in range(12):
            (length, _), guess = self.best, self.guess()
            bracketed = 0 < length < self._lengths[-1]
            if length == 0 and guess * np.abs(self._direction).max() < shortest:
                break
            if bracketed and width > 1:
                return guess
            if abs(guess - length) < tolerance * length or (bracketed and attempt >= 2):
                break
            lengths = guess * LADDER[:width]
            self.add(lengths, (yield self.points(lengths)))
        return self.best[0]
