"""Chooses the points that inform the model: differences for slopes, and probes for curvature."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.known import Known
from paropt.solvers.auto.trust_region.model import LINEAR, QUADRATIC, SPHERE, SQUARES
from paropt.solvers.auto.trust_region.noise import MIDDLE, TINY
from paropt.solvers.auto.trust_region.variables import Variables

FIRST_LENGTH, LONGEST = 0.002 * 2**0.5, 0.07 * 2**0.5
"""Of a difference. The first is taken before the noise is known: outputs with four digits show it.
They are irrational, so that exact outputs do not look printed."""
MANY_VARIABLES = 60
"""With more, a model costs too much time to be made each round, so stencils are taken whole."""
WORTHWHILE = 8.0
"""A difference must cut a slope's variance by about this factor."""


class Stencils:
    """Its points lie within the bounds and the known constraints, and none is asked for twice."""

    def __init__(self, variables: Variables, known: Known | None, rng: np.random.Generator) -> None:
        self._variables, self._known, self._rng = variables, known, rng
        self._asked: set[int] = set()
        self.scale = variables.range
        self.lengths: Array = np.full(variables.dim, FIRST_LENGTH)
        """Of each variable's difference, in units of the scale."""
        self.noise = 1e-16
        """Relative to an output's change over a unit step."""

    def new(self, points: Array) -> Array:
        usable = points[~np.isnan(points).any(axis=1)]
        kept = {key: x for x in usable if (key := _key(x)) not in self._asked}
        return np.reshape(list(kept.values()), (-1, self._variables.dim))

    def mark(self, points: Array, *, asked: bool) -> None:
        (self._asked.update if asked else self._asked.difference_update)(map(_key, points))

    def allowed(self, points: Array, near: Array) -> Array:
        """The nearest points that can be evaluated. NaN where there is none."""
        points = self._variables.snap(points)
        return points if self._known is None else self._known.project(points, self.scale, near)

    def sides(self, x: Array, lengths: Array | None = None) -> Array:
        """A point above ``x`` in each variable, and then one below, if there is room for it."""
        variables = self._variables
        steps = self.scale * (self.lengths if lengths is None else lengths)
        steps = np.maximum(steps, 100 * variables.resolution(x))
        above = np.maximum(x + steps, variables.beside(x, 1))
        below = np.minimum(x - steps, variables.beside(x, -1))
        points = np.where(np.eye(len(x), dtype=bool), np.array([above, below])[:, None], x)
        points = self.allowed(points.reshape(-1, len(x)), x)
        return self.new(points[np.abs((points - x) / steps).max(axis=1) > 0.05])

    def differences(
        self, x: Array, uncertainty: Array | None = None, tolerance: float = 0.0
    ) -> Array:
        """Each along the direction whose slope is then least certain, until all are within the
        tolerance or as certain as a difference can make them."""
        points = self.sides(x)
        uncertainty = LINEAR * np.eye(len(x)) if uncertainty is None else uncertainty
        steps = (points - x) / self.scale
        lengths = np.linalg.norm(steps, axis=1)
        directions = steps / lengths[:, None]
        # The value at the next level is of use in itself, so its distance counts for little.
        bias = np.where(
            steps[:, self._variables.discrete].any(axis=1), 0.1, 2 * QUADRATIC + SQUARES + SPHERE
        )
        own = bias * lengths**2 + 2 * (self.noise / lengths) ** 2
        enough = np.maximum(WORTHWHILE * own, max(tolerance**2, 1e-12 * uncertainty.max()))
        shared = directions @ uncertainty
        if len(x) > MANY_VARIABLES and self._known is None:
            wanted = np.flatnonzero(np.einsum("ij,ij->i", shared, directions) > enough)
            return points[
                wanted[np.unique(np.abs(steps[wanted]).argmax(axis=1), return_index=True)[1]]
            ]
        chosen: list[int] = []
        while len(chosen) < min(len(x), len(points)):
            variances = np.einsum("ij,ij->i", shared, directions)
            variances[variances <= enough] = 0.0
            if not variances.max() > 0:
                break
            best = int(np.argmax(variances > 0.999 * variances.max()))
            chosen.append(best)
            shared = shared - np.outer(shared @ directions[best], shared[best] / variances[best])
        return points[chosen]

    def curvature_probes(self, x: Array, distance: float, count: int) -> Array:
        variables = self._variables
        distance = min(max(distance, 10 * self.lengths.max(), 1e-4), 3 * LONGEST)
        steps = self._rng.standard_normal((count, len(x)))
        steps *= self.scale * distance / np.linalg.norm(steps, axis=1, keepdims=True)
        outside = (x + steps < variables.lower) | (x + steps > variables.upper)
        points = self.allowed(x + np.where(outside, -steps, steps), x)
        return self.new(points[(points != x).any(axis=1)])

    def noise_probe(self, x: Array, tiny: bool) -> Array:
        """A tiny step; or a short one and its ``MIDDLE``. Nothing if they are not allowed."""
        variables = self._variables
        step = self.scale * (TINY if tiny else self.lengths / 10) * ~variables.discrete
        step *= self._rng.uniform(0.3, 1, len(x)) * self._rng.choice([-1, 1], len(x))
        outside = (x + step < variables.lower) | (x + step > variables.upper)
        points = self.allowed(x + np.where(outside, -step, step)[None], x)
        if not tiny and not np.isnan(points).any():
            points = np.vstack([points, variables.snap(x + MIDDLE * (points - x))])
        is_new = len(self.new(points)) == len(points)
        is_allowed = is_new and (self._known is None or self._known.measure(points).feasible.all())
        return points if is_allowed else points[:0]


def _key(x: Array) -> int:
    return hash((x + 0.0).tobytes())  # -0.0 + 0.0 is 0.0.
