"""The latest points of all searches, with their outputs.

A point next to an earlier one is a finite difference. It is kept as a slope, so that one search's
Jacobian serves every model nearby.
"""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from paropt.protocol import INFEASIBLE, Array, Measured
from paropt.solvers.auto.kriging.coordinates import (
    NAME_DISTANCE,
    Coordinates,
    Places,
    squared_distances,
)

MOST_POINTS, MOST_NUMBERS = 2000, 1_000_000
"""Choosing a model's points takes time in proportion. A point may have thousands of outputs."""

DIFFERENCE = 2e-3
"""A point this near to an earlier one tells a slope, and nothing of the shape further off."""

REMEMBERED_FAILURES = 300


class Samples(NamedTuple):
    """Points that worked, a row each."""

    x: Array
    names: Array
    outputs: Array
    """The objectives, and then the constraints."""

    values: Array
    offset: Array
    """For a difference, the step from its base. Otherwise 0."""

    change: Array
    """For a difference, what that step did to the outputs."""

    @property
    def places(self) -> Places:
        return Places(self.x, self.names)

    @property
    def is_difference(self) -> NDArray[np.bool_]:
        return np.asarray(self.offset.any(axis=1))

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, rows: NDArray[Any] | list[int] | slice) -> Samples:
        return Samples(*(column[rows] for column in self))

    def joined(self, other: Samples) -> Samples:
        if not self.size:
            return other
        return Samples(*map(np.concatenate, zip(self, other, strict=True)))


_NO_ROWS = np.empty((0, 0))
NO_SAMPLES = Samples(_NO_ROWS, _NO_ROWS, _NO_ROWS, np.empty(0), _NO_ROWS, _NO_ROWS)


def read(coordinates: Coordinates, points: Array, measured: Measured) -> Samples:
    """Those of the points that gave outputs. A huge one is a user's sign of failure."""
    outputs = np.hstack([measured.objectives, measured.constraints])
    works = (np.abs(outputs) < INFEASIBLE).all(axis=1) & (measured.values < np.inf)
    (x, names), outputs = coordinates.from_box(points[works]), outputs[works]
    return Samples(x, names, outputs, measured.values[works], 0 * x, 0 * outputs)


class Archive:
    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, problem = coordinates, coordinates.box.problem
        self.objectives = problem.objectives
        self.lower, self.upper = np.empty(0), np.empty(0)
        """The constraints' limits."""
        self.count = 0
        """Of all points that have finished."""
        self._samples = NO_SAMPLES
        self._unread: list[Samples] = []
        self._failed: deque[Array] = deque(maxlen=REMEMBERED_FAILURES)
        self._bases = NO_SAMPLES
        self._asked: set[int] = set()

    def observe(self, points: Array, measured: Measured) -> Samples:
        self.count += len(points)
        self._failed.extend(points[measured.values == np.inf])
        self._asked.update(xxhash.xxh3_64_intdigest(point.tobytes()) for point in points + 0.0)
        new = read(self.coordinates, points, measured)
        if new.size:
            self.lower, self.upper = measured.lower, measured.upper
            self._unread.append(new)
        return new

    @property
    def samples(self) -> Samples:
        if self._unread:
            new = Samples(*map(np.concatenate, zip(*self._unread, strict=True)))
            most = max(min(MOST_POINTS, MOST_NUMBERS // new.outputs.shape[1]), 200)
            new, self._unread = self._linked(new.take(slice(-most, None))), []
            self._samples = self._samples.joined(new).take(slice(-most, None))
        return self._samples

    def fails(self, places: Places, working: Places) -> NDArray[np.bool_]:
        """Whether each place is nearer to a point that failed than to any of the ``working``."""
        if not self._failed:
            return np.zeros(len(places.x), dtype=bool)

        def nearest(others: Places) -> Array:
            squares = squared_distances(places.x - places.x[0], others.x - places.x[0])
            for own, other in zip(places.names.T, others.names.T, strict=True):
                squares += NAME_DISTANCE**2 * (own[:, None] != other)
            return squares.min(axis=1)

        return nearest(self.coordinates.from_box(np.array(self._failed))) < nearest(working)

    def claim(self, point: Array) -> bool:
        """Whether a point of the box is new. If so, it counts as taken from now on."""
        key = xxhash.xxh3_64_intdigest((point + 0.0).tobytes())
        is_new = key not in self._asked
        self._asked.add(key)
        return is_new

    def _linked(self, new: Samples) -> Samples:
        """With the differences marked, and without those that tell nothing."""
        pool, first = self._bases.joined(new), self._bases.size
        kept, is_base = np.ones(pool.size, dtype=bool), np.ones(pool.size, dtype=bool)
        places, reach = np.hstack(pool.places), 64 + 2 * self.coordinates.box.problem.width
        bases = list(range(first))
        for row in range(first, pool.size):
            recent = bases[-reach:]
            gaps = np.abs(places[recent] - places[row]).max(axis=1, initial=0.0)
            if gaps.min(initial=np.inf) < DIFFERENCE:
                base, is_base[row] = recent[int(gaps.argmin())], False
                pool.offset[row] = pool.x[row] - pool.x[base]
                pool.change[row] = pool.outputs[row] - pool.outputs[base]
                kept[row] = gaps.min() > 1e-10 and pool.change[row].any()
            else:
                bases.append(row)
        self._bases = pool.take(bases[-reach:])
        return pool.take(first + np.flatnonzero(kept[first:]))
