"""The points that a search has evaluated, and the model that they give around its centre."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.model import Model, Secants
from paropt.solvers.auto.trust_region.outputs import Outputs

MOST_SAMPLES = 130
"""A model's time grows with their cube. There is always room for two stencils."""
STENCILS = 6
"""So many are kept, or else what determines a quadratic and one more."""
POLE = 0.01
"""How far below 0 the pole of a positive variable is put, lest a bound near 0 make it wild."""
MOST_NUMBERS = 4_000_000
"""Of outputs that are kept, for fits with very many residuals."""


class Point(NamedTuple):
    x: Array
    row: Array
    """Its outputs; NaN if it failed."""

    value: float


class Tangent(NamedTuple):
    """A point's outputs and their measured slopes, in the user's units."""

    x: Array
    row: Array
    jacobian: Array

    @classmethod
    def through(cls, base: Point, differences: list[Point], scale: Array) -> Tangent | None:
        """``None`` unless there is a difference for each variable."""
        if len(differences) < len(base.x) or any(p.value == np.inf for p in (base, *differences)):
            return None
        steps = np.array([point.x - base.x for point in differences]) / scale
        changes = np.array([point.row - base.row for point in differences])
        return cls(base.x, base.row, (np.linalg.pinv(steps) @ changes).T / scale)


class Samples:
    """Keeps the nearest ones."""

    def __init__(self, outputs: Outputs, positive: NDArray[np.bool_]) -> None:
        self._outputs, self._positive, dim = outputs, positive, len(positive)
        self.x: Array = np.empty((0, dim))
        self._rows: list[Array] = []
        wanted = max(STENCILS * (dim + 1), (dim + 1) * (dim + 4) // 2)
        affordable = min(MOST_SAMPLES, MOST_NUMBERS // (outputs.head + len(outputs.lower)))
        self._capacity = max(2 * dim + 4, min(wanted, affordable))

    def add(self, points: list[Point]) -> None:
        """Those that did not fail."""
        points = [point for point in points if point.value < np.inf]
        self.x = np.vstack([self.x, *(point.x for point in points)])
        self._rows += [point.row.copy() for point in points]

    def model(self, centre: Array, scale: Array, noise: float) -> tuple[Model, Outputs]:
        """``centre`` is a sample. The farthest are forgotten."""
        order = np.argsort(np.linalg.norm((self.x - centre) / scale, axis=1), kind="stable")
        order = order[: self._capacity]
        self.x, self._rows = self.x[order], [self._rows[i] for i in order]
        outputs, rows = self._outputs.compressed(np.array(self._rows))
        secants = Secants((self.x - centre) / scale, noise, self._nearness(centre, scale))
        return Model(secants, rows), outputs

    def uncertainty(self, point: Array, scale: Array, noise: float) -> Array:
        """The covariance that the gradient will have at a new point once its outputs are known."""
        steps = (self.x - point) / scale
        order = np.argsort(np.linalg.norm(steps, axis=1))[: 3 * len(point)]
        steps = np.vstack([np.zeros(len(point)), steps[order]])
        return Secants(steps, noise, self._nearness(point, scale)).uncertainty

    def _nearness(self, x: Array, scale: Array) -> Array:
        return self._positive / (np.abs(x) / scale + POLE)
