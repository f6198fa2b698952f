"""The ways of drawing and evaluating points that several solvers share."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from paropt.protocol import Array, Problem, Search
from paropt.space.mapping import snap

_REDRAWS = 200
"""How many rounds of random points may replace a start that fails."""
SQUARE_BATCH_VARIABLES = 5000
"""The most variables for a method whose batch has two points for each. That batch takes 400 MB."""

_MOST_PLAIN_DIM = 8
"""In more dimensions than this, Halton's sequence is scrambled."""
_BLOCK = 128
"""How many of Halton's points are computed at once."""


def draw(problem: Problem, rng: np.random.Generator, count: int) -> Array:
    """Draws points uniformly from a finite box. An integer's ends are as likely as the rest."""
    margin = 0.5 * problem.integer
    low, high = problem.lower - margin, problem.upper + margin
    return snap(problem, low + (high - low) * rng.random((count, problem.dim)))


def halton(dim: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yields Halton's low-discrepancy sequence in the unit cube, from index 1 on.

    Each coordinate is the point's index, written in a prime base and mirrored at the radix point.
    The coordinates of large neighbouring primes rise in step for hundreds of points. So in many
    dimensions each base has its digits multiplied by a random factor, and gets a random shift.
    """
    bases = np.fromiter(_primes(), np.int64, dim)
    scrambled = dim > _MOST_PLAIN_DIM
    factors = rng.integers(1, bases) if scrambled else 1
    shifts = rng.random(dim) if scrambled else 0.0
    for first in itertools.count(1, _BLOCK):
        rest = np.arange(first, first + _BLOCK)[:, np.newaxis]
        points, place = np.zeros((_BLOCK, dim)), 1.0 / bases
        while rest.any():
            rest, digits = np.divmod(rest, bases)
            points += digits * factors % bases * place
            place = place / bases
        yield from (points + shifts) % 1


def _primes() -> Iterator[int]:
    for number in itertools.count(2):
        if all(number % divisor for divisor in range(2, math.isqrt(number) + 1)):
            yield number


def working_start(problem: Problem, rng: np.random.Generator) -> Search[tuple[Array, float]]:
    """Returns ``x0`` and its value or, if ``x0`` fails, the first random point that works.

    The value is infinite if all the random points fail too.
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
    """Evaluates batches in turn, and fills up each round with points of the batches to come.

    The caller sees a batch only when it asks for that batch, so the caller's path is the same at
    any width. A wider round only saves time.
    """

    def __init__(self, batches: Iterable[Array], width: int) -> None:
        self._batches = iter(batches)
        self._width = width
        self._drawn: deque[Array] = deque()
        self._values: Array = np.empty(0)  # of the first points in _drawn

    def next(self) -> Search[tuple[Array, Array]]:
        """Returns the next batch, which must exist, and its values."""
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
        """Returns the first ``end`` points of the coming batches, or all if there are fewer."""
        count = sum(map(len, self._drawn))
        while count < end and (batch := next(self._batches, None)) is not None:
            self._drawn.append(batch)
            count += len(batch)
        *whole, last = self._drawn
        last = last[: len(last) + end - count]
        return np.concatenate([*whole, last]) if whole else last
