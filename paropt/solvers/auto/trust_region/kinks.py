"""Cutting planes for a constraint that is the maximum, or the minimum, of smooth ones.

One Jacobian shows only the piece that is largest there, and no polynomial fits a kink. So such a
constraint is replaced by its tangents at the last points, as in a bundle method.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.samples import Tangent
from paropt.solvers.auto.trust_region.surroundings import Cuts, Surroundings

LEAST_TURN, SHARPEST_BEND = 0.2, 10.0
"""At a kink the gradient changes by this share, and by so many times the step's length..."""
LOPSIDED = 0.15
"""...and, unlike a parabola's, not evenly about the step's middle."""
MOST_KINKED = 10
PATIENCE = 4
"""Rounds in which no cut is active, after which the constraints are smooth again."""


class Kinks:
    def __init__(self, dim: int) -> None:
        self._tangents: deque[Tangent] = deque(maxlen=min(3 * dim + 3, 60))
        self._sides: dict[int, float] = {}
        """By column of the outputs: 1 for a maximum, and -1 for a minimum."""
        self._unused = 0

    def learn(self, tangent: Tangent, around: Surroundings, multipliers: Array) -> None:
        """Only a constraint that is active, by the ``multipliers``, is looked at."""
        count = len(around.outputs.lower)
        new = Tangent(tangent.x, tangent.row[-count:].copy(), tangent.jacobian[-count:].copy())
        if not count or (self._tangents and np.array_equal(self._tangents[-1].x, new.x)):
            return
        for index in np.flatnonzero(multipliers[:count]).tolist() if self._tangents else ():
            last, side = self._tangents[-1], float(np.sign(multipliers[index]))
            step, slopes = new.x - last.x, np.array([last.jacobian[index], new.jacobian[index]])
            sizes = np.linalg.norm(
                np.vstack([slopes[1] - slopes[0], slopes]) * around.scale, axis=1
            )
            least = max(LEAST_TURN, SHARPEST_BEND * float(np.linalg.norm(step / around.scale)))
            bend = side * (slopes[1] - slopes[0]) @ step
            skew = abs(new.row[index] - last.row[index] - slopes.mean(axis=0) @ step)
            is_kink = sizes[0] > least * sizes[1:].max() and LOPSIDED * bend < skew < 0.55 * bend
            if is_kink and len(self._sides) < MOST_KINKED:
                self._sides[index], self._unused = side, 0
        self._tangents.append(new)

    def cuts(self, around: Surroundings, multipliers: Array) -> Cuts | None:
        """``multipliers`` are the last step's, with those of its cuts at the end."""
        self._unused = 0 if multipliers[len(around.lower) :].any() else self._unused + 1
        if self._unused > PATIENCE:
            self._sides.clear()
        if not self._sides:
            return None
        here, rows = around.outputs.constraints(around.model.centre), []
        for index, side in self._sides.items():
            for x, values, jacobian in self._tangents:
                # Where a piece is not convex, its tangent is mirrored to pass the centre safely.
                gap = abs(here[index] - values[index] - jacobian[index] @ (around.x - x))
                rows.append((index, side, here[index] - side * gap, jacobian[index] * around.scale))
        return Cuts(*map(np.array, zip(*rows, strict=True)))
