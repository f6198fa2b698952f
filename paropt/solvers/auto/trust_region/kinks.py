"""Cutting planes for a limited output that is the maximum, or the minimum, of smooth pieces.

Users often return only the largest stress. A Jacobian then shows only the piece that is largest at
its point, and no polynomial fits the kink between two pieces. So once a kink shows, the output is
replaced by its tangents at the last points, as in a bundle method (Kiwiel, "Methods of Descent for
Nondifferentiable Optimization", 1985).

**How a kink shows.** Let an output have the slopes p and q at the two ends of a step s. On a
parabola it changes by exactly (p + q)·s / 2. If instead two planes meet at the share t of the step,
it changes by (t p + (1 - t) q)·s. That differs from the parabola's change by the *skew* |1/2 - t|
(q - p)·s. So a sharp turn of the gradient is a kink if the skew is a fair share of (q - p)·s, and
not much over half of it.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.local_model import Cuts, LocalModel

LEAST_TURN, SHARPEST_CURVE = 0.2, 10.0
"""Across a kink, the gradient's relative change is at least ``LEAST_TURN``, and at least
``SHARPEST_CURVE`` times the length of the step."""

SKEW = (0.15, 0.55)
"""The range of the skew across a kink, as shares of (q - p)·s."""

MOST_KINKED, MOST_TANGENTS = 10, 60
"""The most outputs that count as kinked, and the most tangents that are kept. Each pair of an
output and a tangent adds a row to the quadratic programs."""

PATIENCE = 4
"""After so many iterations in which no cut is active, the outputs count as smooth again."""


class Tangent(NamedTuple):
    """The limited outputs at a point, and their Jacobian in the box's coordinates."""

    u: Array
    values: Array
    jacobian: Array


class Kinks:
    """The last tangents of one search, and the limited outputs in which they have shown a kink."""

    def __init__(self, dim: int) -> None:
        self._tangents: deque[Tangent] = deque(maxlen=min(3 * dim + 3, MOST_TANGENTS))
        self._sides: dict[int, float] = {}
        """For each kinked limit: 1 if it is a maximum, and -1 if it is a minimum."""
        self._unused = 0

    def learn(self, new: Tangent, scale: Array, multipliers: Array) -> None:
        """Keeps a new tangent, and looks for a kink since the last one in each active limit."""
        if self._tangents and np.array_equal(self._tangents[-1].u, new.u):
            return
        for i in np.flatnonzero(multipliers[: len(new.values)]).tolist() if self._tangents else ():
            last, side = self._tangents[-1], float(np.sign(multipliers[i]))
            step, before, after = new.u - last.u, last.jacobian[i], new.jacobian[i]
            turn, *slopes = np.linalg.norm(
                np.array([after - before, before, after]) * scale, axis=1
            )
            least = max(LEAST_TURN, SHARPEST_CURVE * float(np.linalg.norm(step / scale)))
            change = side * (after - before) @ step
            skew = abs(new.values[i] - last.values[i] - (before + after) @ step / 2)
            is_kink = turn > least * max(slopes) and SKEW[0] * change < skew < SKEW[1] * change
            if is_kink and len(self._sides) < MOST_KINKED:
                self._sides[i], self._unused = side, 0
        self._tangents.append(new)

    def cuts(self, model: LocalModel, were_active: bool) -> Cuts | None:
        """Returns the tangents of the kinked outputs as cutting planes, if there are any.

        ``were_active`` says whether any cut held back the last step.
        """
        self._unused = 0 if were_active else self._unused + 1
        if self._unused > PATIENCE:
            self._sides.clear()
        here, rows = model.outputs[model.layout.head :], []
        for i, side in self._sides.items():
            for u, values, jacobian in self._tangents:
                # The tangent of a piece that is not convex may cut off the centre itself. Such a
                # tangent is shifted to pass the centre by the same gap on the safe side.
                gap = abs(here[i] - values[i] - jacobian[i] @ (model.u - u))
                rows.append((i, side, here[i] - side * gap, jacobian[i] * model.scale))
        return Cuts(*map(np.array, zip(*rows, strict=True))) if rows else None
