"""The archive's latest points in a box's coordinates, with the finite differences marked.

A point next to an earlier one tells a slope, and nothing of the shape further off. Marking it lets
one search's Jacobian serve every model nearby.
"""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.archive import Archive, Rows
from paropt.solvers.auto.box import Box, Mask

MOST_POINTS, MOST_NUMBERS = 2000, 1_000_000
"""Choosing a model's points takes time in proportion. A point may have thousands of outputs."""

DIFFERENCE, EARLIER = 3.5e-3, 64
"""A point this near to one of so many earlier ones, and two rounds more, is a difference."""

REMEMBERED_FAILURES = 300

NAME_DISTANCE = 0.15
"""How much further off a point counts for each name that differs."""


class Samples(NamedTuple):
    """Points that worked, a row each."""

    u: Array
    outputs: Array
    """The objectives, and then the limited outputs."""

    values: Array
    offset: Array
    """For a difference, the step from its base. Otherwise 0."""

    change: Array
    """For a difference, what that step did to the outputs."""

    @property
    def is_difference(self) -> Mask:
        return np.asarray(self.offset.any(axis=1))

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, rows: Any) -> Samples:
        return Samples(*(column[rows] for column in self))

    def joined(self, other: Samples) -> Samples:
        return Samples(*map(np.concatenate, zip(self, other, strict=True))) if self.size else other


NO_SAMPLES = Samples(*(np.empty((0, 0)),) * 2, np.empty(0), *(np.empty((0, 0)),) * 2)


class SampleSet:
    def __init__(self, archive: Archive, box: Box) -> None:
        self.archive, self.box, self._read = archive, box, 0
        self.all = self._bases = NO_SAMPLES
        self._failed: deque[Array] = deque(maxlen=REMEMBERED_FAILURES)

    def update(self) -> Samples:
        """Reads the points that have finished since the last call. Returns those that worked."""
        if self._read == self.archive.count:
            return NO_SAMPLES
        rows, self._read = self.archive.since(self._read), self.archive.count
        self._failed.extend(self.box.from_problem(rows.x[rows.values == np.inf]))
        if (new := self.convert(rows)).size:
            most = max(min(MOST_POINTS, MOST_NUMBERS // new.outputs.shape[1]), 200)
            self.all = self.all.joined(self._linked(new.take(slice(-most, None)))).take(
                slice(-most, None)
            )
        return new

    def convert(self, rows: Rows) -> Samples:
        """Those of the points that gave outputs. A huge output is a user's sign of failure."""
        layout, outputs = self.archive.layout, rows.outputs
        if self.box.problem.objectives == 1:
            outputs = np.column_stack([layout.objective(outputs), outputs[:, layout.head :]])
        works = (np.abs(outputs) < INFEASIBLE).all(axis=1) & (rows.values < np.inf)
        u, outputs = self.box.from_problem(rows.x[works]), outputs[works]
        return Samples(u, outputs, rows.values[works], 0 * u, 0 * outputs)

    def fails(self, points: Array, working: Array) -> Mask:
        """Whether each point is nearer to one that failed than to any of the ``working``."""
        if not self._failed:
            return np.zeros(len(points), dtype=bool)
        failed = self.squared_distances(points, np.array(self._failed))
        return failed.min(axis=1) < self.squared_distances(points, working).min(axis=1)

    def squared_distances(self, first: Array, second: Array) -> Array:
        named = self.box.named
        squares = squared_distances(*((each - first[0])[:, ~named] for each in (first, second)))
        for own, other in zip(first.T[named], second.T[named], strict=True):
            squares += NAME_DISTANCE**2 * (own[:, None] != other)
        return squares

    def _linked(self, new: Samples) -> Samples:
        """With the differences marked, and without those that tell nothing."""
        pool, first = self._bases.joined(new), self._bases.size
        kept, bases = np.ones(pool.size, dtype=bool), list(range(first))
        reach, units = EARLIER + 2 * self.box.problem.width, np.where(self.box.named, 1e6, 1.0)
        for row in range(first, pool.size):
            recent = bases[-reach:]
            gaps = np.abs((pool.u[recent] - pool.u[row]) * units).max(axis=1, initial=0.0)
            if gaps.min(initial=np.inf) < DIFFERENCE:
                base = recent[int(gaps.argmin())]
                pool.offset[row] = pool.u[row] - pool.u[base]
                pool.change[row] = pool.outputs[row] - pool.outputs[base]
                kept[row] = gaps.min() > 1e-10 and pool.change[row].any()
            else:
                bases.append(row)
        self._bases = pool.take(bases[-reach:])
        return pool.take(first + np.flatnonzero(kept[first:]))


def squared_distances(first: Array, second: Array) -> Array:
    """Between all rows of the one and all rows of the other. They should lie around 0."""
    squares = -2 * first @ second.T
    squares += np.einsum("ij,ij->i", first, first)[:, None]
    squares += np.einsum("ij,ij->i", second, second)
    return np.maximum(squares, 0, out=squares)


def renamed(box: Box, points: Array, chance: float, rng: np.random.Generator) -> Array:
    """With that chance, a point has one of its names replaced by any other."""
    if not box.named.any():
        return points
    points, rows = points.copy(), np.flatnonzero(rng.random(len(points)) < chance)
    columns = rng.choice(np.flatnonzero(box.named), len(rows))
    lower, step = box.lower[columns], box.step[columns]
    counts = np.rint((box.upper[columns] - lower) / step) + 1
    names = np.rint((points[rows, columns] - lower) / step) + rng.integers(1, counts)
    points[rows, columns] = lower + names % counts * step
    return box.snap(points)
