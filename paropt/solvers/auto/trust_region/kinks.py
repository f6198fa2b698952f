"""Cutting planes for a limited output that is the maximum, or the minimum, of smooth ones.

Users often return only the largest stress. One Jacobian shows only the piece that is largest there,
and no polynomial fits a kink. So once a kink shows, the output is replaced by its tangents at the
last points, as in a bundle method (Kiwiel, "Methods of Descent for Nondifferentiable
Optimization", 1985).
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.local_model import Cuts, LocalModel

LEAST_TURN, SHARPEST_CURVE = 0.2, 10.0
"""Across a kink the gradient changes by at least this share, and by so many times the step."""

LOPSIDED = (0.15, 0.55)
"""A parabola's change is its mean slope times the step. Across a kink it differs from that by these
shares of the slope's change times the step."""

MOST_KINKED, MOST_TANGENTS = 10, 60
"""Each kinked output adds a row to the quadratic programs for each tangent."""

PATIENCE = 4
"""After so many iterations in which no cut is active, the outputs count as smooth again."""


class Tangent(NamedTuple):
    """The limited outputs at a point, and their Jacobian in the box's coordinates."""

    u: Array
    values: Array
    jacobian: Array


class Kinks:
    def __init__(self, dim: int) -> None:
        self._tangents: deque[Tangent] = deque(maxlen=min(3 * dim + 3, MOST_TANGENTS))
        self._sides: dict[int, float] = {}
        """For each kinked limit: 1 if it is a maximum, and -1 if it is a minimum."""
        self._unused = 0

    def learn(self, new: Tangent, scale: Array, multipliers: Array) -> None:
        """Looks for a kink since the last tangent, in the limits that are active."""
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
            is_kink = (
                turn > least * max(slopes) and LOPSIDED[0] * change < skew < LOPSIDED[1] * change
            )
            if is_kink and len(self._sides) < MOST_KINKED:
                self._sides[i], self._unused = side, 0
        self._tangents.append(new)

    def cuts(self, model: LocalModel, were_active: bool) -> Cuts | None:
        self._unused = 0 if were_active else self._unused + 1
        if self._unused > PATIENCE:
            self._sides.clear()
        here, rows = model.outputs[model.layout.head :], []
        for i, side in self._sides.items():
            for u, values, jacobian in self._tangents:
                # Where a piece is not convex, its tangent is mirrored to pass the centre safely.
                gap = abs(here[i] - values[i] - jacobian[i] @ (model.u - u))
                rows.append((i, side, here[i] - side * gap, jacobian[i] * model.scale))
        return Cuts(*map(np.array, zip(*rows, strict=True))) if rows else None
