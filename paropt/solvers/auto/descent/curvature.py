"""What a quasi-Newton method knows of the Hessian, and its step in a box. It evaluates nothing."""

from __future__ import annotations

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array

DENSE_UP_TO = 200
"""With more variables a matrix costs more time and memory than the iterations that it saves."""

REMEMBERED_STEPS = 20
"""In place of the matrix. More follow a narrow valley better, at a cost that grows in step."""

SHRINK_POWER, LEAST_SHRINK = 1.2, 0.05
"""How far a step scales down a Hessian that was too curved. More lets one bad gradient undo it."""

CONCAVE_SHRINK = 0.3
"""After a step that met no curvature, so that the next one is longer."""

ACTIVE_SET_TRIES = 6
"""Changes of the bounds that hold a step. The line search forgives a step that is not the best."""


class Dense:
    """The BFGS matrix."""

    def __init__(self, step: Array, change: Array) -> None:
        self.matrix: Array = np.eye(len(step)) * (step @ change) / (step @ step)

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def scale(self, factor: float) -> None:
        self.matrix = factor * self.matrix

    def learn(self, step: Array, change: Array) -> None:
        """One that was too curved is scaled down first (Al-Baali, 1998): BFGS is slow at that."""
        image = self.matrix @ step
        curvature, expected = step @ change, step @ image
        old, new = image / np.sqrt(expected), change / np.sqrt(curvature)
        shrink = np.clip((curvature / expected) ** SHRINK_POWER, LEAST_SHRINK, 1)
        self.matrix = shrink * (self.matrix - np.outer(old, old)) + np.outer(new, new)

    def step(self, gradient: Array, lower: Array, upper: Array) -> Array:
        """A step between ``lower`` and ``upper`` towards the minimum of the quadratic."""
        hessian, step = self.matrix, np.zeros(len(gradient))
        for _ in range(ACTIVE_SET_TRIES):
            move = self._move(gradient + hessian @ step, step <= lower, step >= upper)
            # Go as far as the first bound, or further along the bounds if that is lower still.
            reach = (np.where(move > 0, upper, lower) - step)[move != 0] / move[move != 0]
            if not reach.min(initial=1.0) < 1:
                return step + move
            lengths = np.append(0.5 ** np.arange(ACTIVE_SET_TRIES), reach.min() * (1 + 1e-12))
            trials = np.clip(step + lengths[:, None] * move, lower, upper)
            heights = trials @ gradient + np.sum(trials @ hessian * trials, axis=1) / 2
            step = trials[heights.argmin()]
        return step

    def _move(
        self, slope: Array, at_lower: NDArray[np.bool_], at_upper: NDArray[np.bool_]
    ) -> Array:
        """Newton's step in the variables that no bound holds."""
        free = ~((at_lower & (slope > 0)) | (at_upper & (slope < 0)))
        move = np.zeros(len(slope))
        while free.any():
            move[free] = -np.linalg.solve(self.matrix[np.ix_(free, free)], slope[free])
            blocked = (at_lower & (move < 0)) | (at_upper & (move > 0))
            if not blocked.any():
                break
            free &= ~blocked
            move[:] = 0.0
        return move


class Limited:
    """The last steps and their changes of the gradient, as in L-BFGS."""

    def __init__(self, step: Array, change: Array) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED_STEPS)
        self.diagonal: Array = np.ones(len(step))

    def scale(self, factor: float) -> None:
        self.diagonal = factor * self.diagonal
        self._pairs = deque(((s, factor * y) for s, y in self._pairs), REMEMBERED_STEPS)

    def learn(self, step: Array, change: Array) -> None:
        self._pairs.append((step, change))
        self.diagonal = np.full(len(step), change @ change / (step @ change))

    def step(self, gradient: Array, lower: Array, upper: Array) -> Array:
        """The two-loop recursion, in the variables that no bound holds."""
        free = ~(((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0)))
        pairs = [(s * free, y * free) for s, y in self._pairs if s[free] @ y[free] > 0]
        step, shares = -gradient * free, []
        for s, y in reversed(pairs):
            shares.append(s @ step / (s @ y))
            step = step - shares[-1] * y
        step = step / self.diagonal
        for s, y in pairs:
            step = step + (shares.pop() - y @ step / (s @ y)) * s
        return np.where(((lower >= 0) & (step < 0)) | ((upper <= 0) & (step > 0)), 0.0, step)


Curvature = Dense | Limited


def updated(curvature: Curvature | None, step: Array, change: Array) -> Curvature | None:
    """The curvature after a step that changed the gradient. ``None`` stands for an unknown one."""
    if not 0 < step @ change < math.inf:
        if curvature is not None:
            curvature.scale(CONCAVE_SHRINK)
        return curvature
    curvature = curvature or (Dense if len(step) <= DENSE_UP_TO else Limited)(step, change)
    curvature.learn(step, change)
    return curvature if np.isfinite(curvature.diagonal).all() else None
