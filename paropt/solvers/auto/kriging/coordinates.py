"""A model's coordinates: the ordered variables by their values, and apart from them the names."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.trust_region.known import Known
from paropt.solvers.auto.trust_region.variables import Variables

NAME_DISTANCE = 0.15
"""How much further off a sample counts for each name that differs."""

DECADES = 100.0
"""A catalogue whose sizes span a larger ratio, as resistors do, is modelled by their logarithms."""


class Places(NamedTuple):
    """Points, a row each."""

    x: Array
    names: Array
    """Numbers that are only ever compared for equality."""

    def take(self, rows: NDArray[Any] | list[int] | slice) -> Places:
        return Places(self.x[rows], self.names[rows])

    @staticmethod
    def join(parts: list[Places]) -> Places:
        return Places(*map(np.concatenate, zip(*parts, strict=True)))


class Coordinates:
    """Each ordered variable's scale is 1, as in the box."""

    def __init__(self, box: Box) -> None:
        self.box, problem = box, box.problem
        self.named = np.isin(np.arange(box.dim), problem.unordered)
        self._ordered = ordered = ~self.named
        self.dim = int(ordered.sum())
        self.lower, self.upper = box.lower[ordered], box.upper[ordered]
        self.discrete, self.step = box.integer[ordered], box.step[ordered]
        self.counts = (problem.upper - problem.lower + 1)[self.named].astype(int)
        """How many names each unordered variable has."""
        self._levels: dict[int, tuple[Array, Array]] = {}
        for column, variable in enumerate(np.flatnonzero(ordered).tolist()):
            if (sizes := problem.levels.get(variable)) is not None:
                sizes = np.log(sizes) if 0 < DECADES * sizes[0] < sizes[-1] else sizes
                ends = self.lower[column], self.upper[column]
                spaced = np.interp(sizes, sizes[[0, -1]], ends)
                self._levels[column] = np.linspace(*ends, len(sizes)), spaced

    def from_box(self, points: Array) -> Places:
        x = points[:, self._ordered]
        for column, (even, spaced) in self._levels.items():
            x[:, column] = np.interp(x[:, column], even, spaced)
        codes = (points - self.box.lower)[:, self.named] * self.box.scale[self.named]
        return Places(x, np.rint(codes))

    def to_box(self, places: Places) -> Array:
        """The nearest points that can be evaluated."""
        box, x = self.box, places.x.copy()
        for column, (even, spaced) in self._levels.items():
            x[:, column] = np.interp(x[:, column], spaced, even)
        points = np.empty((len(x), box.dim))
        points[:, self._ordered] = x
        points[:, self.named] = box.lower[self.named] + places.names * box.step[self.named]
        return box.snap(points) if box.integer.any() else box.clip(points)

    def snap(self, places: Places) -> Places:
        return self.from_box(self.to_box(places))

    def rename(self, names: Array, chance: float, rng: np.random.Generator) -> Array:
        """With that chance, a row has one of its names replaced by any other."""
        names, rows = names.copy(), np.flatnonzero(rng.random(len(names)) < chance)
        if len(self.counts):
            columns = rng.integers(len(self.counts), size=len(rows))
            counts = self.counts[columns]
            names[rows, columns] = (names[rows, columns] + rng.integers(1, counts)) % counts
        return names

    def allowed(self, points: Array) -> Array:
        """Points of the box, moved inside the known constraints where the reals can do that."""
        box, function = self.box, self.box.problem.known
        if function is None or box.integer.all():
            return points
        points = points.copy()
        for row in np.flatnonzero(~function(box.to_user(points)).feasible):
            reals = Variables(box, points[row], ~box.integer)
            inside = Known(function, reals).project(reals.start[None], reals.range, reals.start)
            if np.isfinite(inside).all():
                points[row] = reals.to_box(inside[0])
        return points


def squared_distances(first: Array, second: Array) -> Array:
    """Between all rows of the one and all of the other. They should lie around 0."""
    squares = -2 * first @ second.T
    squares += np.einsum("ij,ij->i", first, first)[:, None]
    squares += np.einsum("ij,ij->i", second, second)
    return np.maximum(squares, 0, out=squares)
