"""The points of finite differences, and of every other move along single variables.

A forward difference of length h errs by h c / 2 through the curvature c, and by about e / h through
noise of size e. The sum is least near h = sqrt(2 e / c) (Gill, Murray and Wright, "Practical
Optimization", section 8.6). The searches differ only in what they know of c.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Box, Indices

LAST_PLACES = 100
"""A step spans at least so many units in the variable's last place, or rounding would skew it."""

IRRATIONAL = math.sqrt(2) / 1.4
"""The lengths of differences are multiplied by this factor near 1. With round lengths, exact
outputs would change by round numbers, and would seem to have few digits."""


def best_length(noise: Array | float, curvature: Array | float) -> Any:
    """The length of the most accurate forward difference. Without curvature it is infinite."""
    return np.where(np.greater(curvature, 0), np.sqrt(2 * noise / np.abs(curvature)), math.inf)


@dataclass(frozen=True, eq=False)
class Stencil:
    """Copies of ``centre``. Copy i has the variable ``variables[i]`` moved to ``places[i]``.

    A stencil behaves like an array of points, but builds the points only on demand, because all n
    points of n variables could fill the memory.
    """

    centre: Array
    variables: Indices
    places: Array

    @classmethod
    def central(cls, box: Box, u: Array, lengths: Array | float) -> Stencil:
        """Returns a step up along each variable, and then a step down along each.

        A discrete variable moves at least to its next level. A bound may cut a step to nothing.
        """
        lengths = np.maximum(lengths, LAST_PLACES * box.resolution(u))
        above = np.maximum(u + lengths, box.beside(u, 1))
        below = np.minimum(u - lengths, box.beside(u, -1))
        return cls(u, np.tile(np.arange(box.dim), 2), box.snap(np.array([above, below])).ravel())

    @classmethod
    def forward(cls, box: Box, u: Array, lengths: Array | float) -> Stencil:
        """Returns a step up along each variable, or down where the upper bound is in the way."""
        both, rows = cls.central(box, u, lengths), np.arange(box.dim)
        up, down = np.abs(both.steps).reshape(2, -1)
        return both[rows + box.dim * (up < 0.9 * down)]

    @property
    def steps(self) -> Array:
        return self.places - self.centre[self.variables]

    def reversed(self, box: Box) -> Stencil:
        """Turns the steps of a forward stencil round, or halves them where a bound forbids that."""
        back = self.centre - self.steps
        places = np.where(box.clip(back) == back, back, self.centre + self.steps / 2)
        return replace(self, places=box.snap(places))

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, rows: Any) -> Stencil:
        return replace(self, variables=self.variables[rows], places=self.places[rows])

    def __array__(self, *_: Any, **__: Any) -> Array:
        points = np.tile(self.centre, (len(self), 1))
        points[np.arange(len(self)), self.variables] = self.places
        return points
