"""The points that a search has evaluated, and the model that they give around its centre."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.model import Model, Secants
from paropt.solvers.auto.trust_region.outputs import Outputs

MOST_SAMPLES = 130
"""A model's time grows with their cube. There is always room for two stencils."""
STENCILS = 6
MOST_NUMBERS = 4_000_000
"""Of outputs that are kept, for fits with very many residuals."""


class Samples:
    """Keeps the nearest ones."""

    def __init__(self, outputs: Outputs, dim: int) -> None:
        self._outputs = outputs
        self.x: Array = np.empty((0, dim))
        self._rows: list[Array] = []
        wanted = max(STENCILS * (dim + 1), (dim + 1) * (dim + 4) // 2)
        affordable = min(MOST_SAMPLES, MOST_NUMBERS // (outputs.head + len(outputs.lower)))
        self._capacity = max(2 * dim + 4, min(wanted, affordable))

    def add(self, x: Array, rows: Array) -> None:
        self.x = np.vstack([self.x, x])
        self._rows += [row.copy() for row in rows]

    def sort(self, centre: Array, scale: Array) -> None:
        order = np.argsort(np.linalg.norm((self.x - centre) / scale, axis=1), kind="stable")
        order = order[: self._capacity]
        self.x, self._rows = self.x[order], [self._rows[i] for i in order]

    def model(self, centre: Array, scale: Array, noise: float) -> tuple[Model, Outputs]:
        """``centre`` is a sample."""
        outputs, rows = self._outputs.compressed(np.array(self._rows))
        return Model(Secants((self.x - centre) / scale, noise), rows), outputs

    def uncertainty(self, point: Array, scale: Array, noise: float) -> Array:
        """The covariance that the gradient will have at a new point once its outputs are known."""
        steps = (self.x - point) / scale
        order = np.argsort(np.linalg.norm(steps, axis=1))[: 3 * len(point)]
        return Secants(np.vstack([np.zeros(len(point)), steps[order]]), noise).uncertainty
