"""Choosing and evaluating points: the pieces that the published methods share."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable

import numpy as np

from paropt.protocol import Array, Problem, Search
from paropt.space.mapping import snap

_REDRAWS = 200
SQUARE_BATCH_VARIABLES = 5000
"""The most for a method with two points for each variable in a batch, which then takes 400 MB."""


def draw(problem: Problem, rng: np.random.Generator, count: int) -> Array:
    """Uniform points of a finite box. The ends of an integer's range are as likely as the rest."""
    margin = 0.5 * problem.integer
    low, high = problem.lower - margin, problem.upper + margin
    return snap(problem, low + (high - low) * rng.random((count, problem.dim)))


def working_start(problem: Problem, rng: np.random.Generator) -> Search[tuple[Array, float]]:
    """``x0`` and its value or, if it fails, the first of some random points that does not.

    The value is infinite if they all fail.
    """
    points = snap(problem, problem.x0[np.newaxis])
    values = yield points
    for _ in range(_REDRAWS):
        if np.isfinite(values).any():
            break
        points = draw(problem, rng, problem.width)
        values = yield points
    first = np.isfinite(values).argmax()
    return points[first], float(values[first])


class LookAhead:
    """Evaluates batches in turn, and gives idle workers the points of the batches to come.

    The caller sees each batch only when it asks for it, so its path is the same at any width.
    """

    def __init__(self, batches: Iterable[Array], width: int) -> None:
        self._batches = iter(batches)
        self._width = width
        self._drawn: deque[Array] = deque()
        self._values: Array = np.empty(0)  # of the first points in _drawn

    def next(self) -> Search[tuple[Array, Array]]:
        """The next batch, which must exist, and its values."""
        if not self._drawn:
            self._drawn.append(next(self._batches))
        known = len(self._values)
        missing = len(self._drawn[0]) - known
        if missing > 0:
            end = known + missing + -missing % self._width
            values = yield self._points_up_to(end)[known:]
            self._values = np.concatenate([self._values, values])
        batch = self._drawn.popleft()
        values, self._values = self._values[: len(batch)], self._values[len(batch) :]
        return batch, values

    def _points_up_to(self, end: int) -> Array:
        count = sum(map(len, self._drawn))
        while count < end and (batch := next(self._batches, None)) is not None:
            self._drawn.append(batch)
            count += len(batch)
        *whole, last = self._drawn
        last = last[: len(last) + end - count]
        return np.concatenate([*whole, last]) if whole else last
