"""Lowers all objectives of a model together, within its limits, by sequential quadratic programs.

The problem is Pascoletti and Serafini's: the least ``t`` for which each objective is at most its
target plus ``t`` times its share of a direction. That reaches concave parts of a front, too.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.kriging.coordinates import Coordinates, Places
from paropt.solvers.auto.kriging.model import Model
from paropt.solvers.auto.trust_region.qp import Program

ITERATIONS = 4
"""Each costs about half a millisecond. The model is seldom worth more."""

LENGTHS = np.array([1.0, 0.5, 0.2, 0.05])
"""The shares of a program's step that are compared on the model."""

AIM = 0.5
"""In the model's errors: how far inside a limit to aim. More loses fewer points, and gains less."""

MOST_VARIABLES = 100
"""A program's time grows with their cube."""


class Descent:
    """From ``start``, by at most ``radius`` in each variable. The names stay as they are.

    ``direction`` is in the model's units.
    """

    def __init__(
        self, model: Model, coordinates: Coordinates, start: Places, radius: float, direction: Array
    ) -> None:
        self._model, self._coordinates, self._direction = model, coordinates, direction
        self.x, self._names = start.x[0], start.names
        reach = np.maximum(radius, coordinates.step)
        self._low = np.maximum(coordinates.lower, self.x - reach)
        self._high = np.minimum(coordinates.upper, self.x + reach)
        self.y = model.predict(start)[0]
        """The prediction at ``x``."""
        self._target = self.y[: model.objectives]
        self._factors = np.zeros(len(self.y))
        self._factors[: len(direction)] = 1 / direction / len(direction)

    def run(self, target: Array | None = None) -> Places:
        """Discrete variables move freely first. Then they are rounded, and the reals follow."""
        self._target = self._target if target is None else target
        discrete = self._coordinates.discrete
        if 0 < len(self.x) <= MOST_VARIABLES:
            self._iterate(ITERATIONS)
            if discrete.any():
                place = self._coordinates.snap(Places(self.x[None], self._names))
                self.x, self.y = place.x[0], self._model.predict(place)[0]
                self._low[discrete] = self._high[discrete] = self.x[discrete]
                self._iterate(0 if discrete.all() else ITERATIONS // 2)
        return Places(self.x[None], self._names)

    def _iterate(self, iterations: int) -> None:
        model, count = self._model, self._model.objectives
        for _ in range(iterations):
            lower, upper = self._aims()
            step = self._solve(lower, upper)
            if step is None:
                return
            trials = self.x + np.append(0, LENGTHS)[:, None] * step
            y = model.predict(Places(trials, self._names))
            excess = np.maximum(np.maximum(y[:, count:] - upper, lower - y[:, count:]), 0)
            prices = 2 * np.abs(self._factors[count:]) + 0.1 / self._direction.max()
            merits = ((y[:, :count] - self._target) / self._direction).max(axis=1) + excess @ prices
            best = int(np.nan_to_num(merits, nan=np.inf).argmin())
            self.x, self.y = trials[best], y[best]
            if best == 0 or (best == 1 and np.abs(step).max() < 1e-3 * model.scale):
                return

    def _aims(self) -> tuple[Array, Array]:
        model = self._model
        distance = min(float(np.linalg.norm(self.x - model.centre)) / model.scale * 3, 1.0)
        inside = AIM * distance * model.errors[model.objectives :] + 1e-9
        inside = np.minimum(inside, (model.upper - model.lower) / 2)
        return model.lower + inside, model.upper - inside

    def _solve(self, lower: Array, upper: Array) -> Array | None:
        """The program's variables are the step, in the model's scale, and ``t`` over ``size``."""
        model, count, dim = self._model, self._model.objectives, len(self.x)
        jacobian, hessian = model.derivatives(self.x, self._names[0], self.y)
        low, high = (self._low - self.x) / model.scale, (self._high - self.x) / model.scale
        norms, reach = np.linalg.norm(jacobian, axis=1), float((high - low).max())
        speeds = norms[:count] / self._direction
        size = float(speeds.min() or speeds.max() or 1.0)
        curvature = hessian(self._factors) / size
        if not (np.isfinite(curvature).all() and reach > 0):
            return None
        curvatures, axes = np.linalg.eigh(curvature)
        whole = np.diag(np.full(dim + 1, 1e-4 / reach + 1e-10 * np.abs(curvatures).max()))
        whole[:dim, :dim] += (axes * np.abs(curvatures)) @ axes.T
        slack = np.append(-size * self._direction, np.zeros(len(lower)))
        rows = np.column_stack([jacobian, slack])
        norms = np.linalg.norm(rows, axis=1) + 1e-12
        behind = float(((self.y[:count] - self._target) / self._direction).max())
        limits = np.append(self._target + behind * self._direction, upper)
        bound = 10 * reach * dim**0.5
        program = Program(
            whole,
            np.eye(dim + 1)[-1],
            np.append(low, -bound),
            np.append(high, bound),
            rows / norms[:, None],
            (np.append(np.full(count, -np.inf), lower) - self.y) / norms,
            (limits - self.y) / norms,
            (slack == 0).astype(float),
        )
        violation = float(np.maximum(program.lower, -program.upper).max(initial=0.0))
        solution = program.solve_relaxed(violation)
        if solution is None:
            return None
        if solution.multipliers[:count].any():
            self._factors = solution.multipliers * size / norms
        return np.clip(self.x + model.scale * solution.step[:dim], self._low, self._high) - self.x
