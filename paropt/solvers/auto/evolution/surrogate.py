"""A cheap model of the objective near a distribution: a quadratic plus a cubic spline.

It works in the distribution's frame. With too few points for a full quadratic it keeps as close
as it can to a round bowl there, which is to say to what the distribution has already learnt.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.evolution.distribution import Frame

SPLINE = 0.1
"""The spline's weight beside the quadratic. More follows bends, but learns the shape later."""

REACH = 2.0
"""How many typical steps from the mean the model is believed."""

POINTS_A_COEFFICIENT, CAPACITY = 1.9, (60, 320)
"""The points for each coefficient of a quadratic, and their limits. More cost time, by the cube."""

DOUBT_AT_BEST, DOUBT_POWER = 0.6, 3.3
"""The doubt of a value grows with this power of its height, plus this much. A higher power fits
the bottom better, and a lower one the walls."""

TALLEST, RIDGE = 1e12, 1e-8
"""Keep the system solvable: a limit on heights, and a faint pull of the trend towards 0."""

NEWTON_STEPS, DAMPINGS = 6, np.logspace(-3, 2, 12)
"""For the model's minimum. Each step tries all these shares of the largest curvature."""


def capacity(dim: int) -> int:
    """How many points a model is fitted to."""
    least, most = CAPACITY
    return min(max(least, int(POINTS_A_COEFFICIENT * (dim + 1) * (dim + 2) / 2)), most)


class Surrogate:
    """Raises ``LinAlgError`` if the points determine no model."""

    def __init__(
        self, frame: Frame, points: Array, values: Array, typical: float, smoothing: float
    ) -> None:
        """``typical`` is a value that the distribution often gets. Far higher ones count little."""
        self._frame, dim = frame, points.shape[1]
        self._unit = math.sqrt(dim)  # A typical point of the distribution is 1 from its mean.
        u = frame.whiten(points) / self._unit
        squares = np.sum(u * u, axis=1)
        nearest = np.argsort(squares, kind="stable")[: capacity(dim)]
        self._u, self._squares, values = u[nearest], squares[nearest], values[nearest]
        heights = np.minimum((values - values.min()) / (typical - values.min()), TALLEST)
        doubts = smoothing * (DOUBT_AT_BEST + heights) ** DOUBT_POWER
        solution = self._solve(heights, doubts)
        self._weights, _, self._slope, bowl = np.split(solution, [len(values), len(values) + 1, -1])
        self._hessian = 2 * (self._u.T * self._weights) @ self._u + 2 * bowl * np.eye(dim)
        curvatures, self.axes = np.linalg.eigh(self._hessian)
        self.curvatures: Array = np.abs(curvatures) + np.finfo(float).tiny
        """The quadratic's curvatures along its ``axes``, in the frame and without their signs."""

    def __call__(self, points: Array) -> Array:
        """Predicted values, up to an offset and a positive factor."""
        return self._heights(self._frame.whiten(points) / self._unit)

    def minimum(self) -> tuple[Array, float]:
        """The lowest point within reach, and its distance in typical steps from the mean."""
        u = np.zeros(len(self._slope))
        height = self._heights(u[None])[0]
        damped = self.curvatures + self.curvatures.max() * DAMPINGS[:, None]
        for _ in range(NEWTON_STEPS):
            trials = u - (self._gradient(u) @ self.axes / damped) @ self.axes.T
            trials /= np.maximum(1, np.linalg.norm(trials, axis=1) / REACH)[:, None]
            heights = self._heights(trials)
            if not heights.min() < height:
                break
            u, height = trials[heights.argmin()], heights.min()
        return self._frame.colour(u * self._unit), float(np.linalg.norm(u))

    def _solve(self, heights: Array, doubts: Array) -> Array:
        """Kernel regression. Gives a weight for each point, then a constant, a slope and a bowl."""
        u, squares, count = self._u, self._squares, len(heights)
        trend = np.column_stack([np.ones(count), u, squares])
        free = trend.shape[1]
        system = np.zeros((count + free, count + free))
        products = u @ u.T
        system[:count, :count] = self._spline(squares, products)
        system[:count, :count] += np.square(products, out=products)
        system[:count, count:], system[count:, :count] = trend, trend.T
        ridge = np.append(doubts + squares**2 / TALLEST, np.full(free, -RIDGE))
        system[np.diag_indices_from(system)] += ridge
        scale = np.append(1 / (1 + squares + np.sqrt(doubts)), np.ones(free))
        system *= scale
        system *= scale[:, None]
        solution = scale * np.linalg.solve(system.T, scale * np.append(heights, np.zeros(free)))
        if not np.isfinite(solution).all():
            raise np.linalg.LinAlgError
        return solution

    def _spline(self, squares: Array, products: Array) -> Array:
        distances = -2 * products
        distances += squares[:, None]
        distances += self._squares
        np.abs(distances, out=distances)
        distances *= np.sqrt(distances)
        distances *= SPLINE
        return distances

    def _heights(self, u: Array) -> Array:
        spline = self._spline(np.sum(u * u, axis=1), u @ self._u.T) @ self._weights
        return u @ self._slope + np.sum(u @ self._hessian * u, axis=1) / 2 + spline

    def _gradient(self, u: Array) -> Array:
        offsets = u - self._u
        pulls = 3 * SPLINE * np.linalg.norm(offsets, axis=1) * self._weights
        return self._slope + self._hessian @ u + pulls @ offsets
