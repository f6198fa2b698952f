"""Lowers all objectives of a model together, within its limits, by sequential quadratic programs.

The problem is Pascoletti and Serafini's: the least ``t`` for which each objective is at most its
target plus ``t`` times its share of a direction. That reaches concave parts of a front, too.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.kriging.model import Model
from paropt.solvers.auto.qp import Program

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

    def __init__(self, model: Model, start: Array, radius: float, direction: Array) -> None:
        self._model, self._direction, self.x, box = model, direction, start, model.box
        reach = np.maximum(radius, box.step) * ~box.named
        self._low, self._high = box.clip(start - reach), box.clip(start + reach)
        self.y = model.predict(start[None])[0]
        """The prediction at ``x``."""
        self._target = self.y[: model.objectives]
        self._factors = np.zeros(len(self.y))
        self._factors[: len(direction)] = 1 / direction / len(direction)

    def run(self, target: Array | None = None) -> Array:
        """Discrete variables move freely first. Then they are rounded, and the reals follow."""
        self._target, box = self._target if target is None else target, self._model.box
        if 0 < np.count_nonzero(~box.named) <= MOST_VARIABLES:
            self._iterate(ITERATIONS)
            if (box.integer & ~box.named).any():
                self.x = box.snap(self.x)
                self.y = self._model.predict(self.x[None])[0]
                self._low[box.integer] = self._high[box.integer] = self.x[box.integer]
                self._iterate(0 if box.integer.all() else ITERATIONS // 2)
        return self.x

    def _iterate(self, iterations: int) -> None:
        model, count = self._model, self._model.objectives
        for _ in range(iterations):
            lower, upper = self._aims()
            step = self._solve(lower, upper)
            if step is None:
                return
            trials = self.x + np.append(0, LENGTHS)[:, None] * step
            y = model.predict(trials)
            excess = np.maximum(np.maximum(y[:, count:] - upper, lower - y[:, count:]), 0)
            penalties = 2 * np.abs(self._factors[count:]) + 0.1 / self._direction.max()
            merits = ((y[:, :count] - self._target) / self._direction).max(
                axis=1
            ) + excess @ penalties
            best = int(np.nan_to_num(merits, nan=np.inf).argmin())
            self.x, self.y = trials[best], y[best]
            if best == 0 or (best == 1 and np.abs(step).max() < 1e-3 * model.scale):
                return

    def _aims(self) -> tuple[Array, Array]:
        model = self._model
        distance = min(
            float(np.linalg.norm((self.x - model.centre) * ~model.box.named)) / model.scale * 3, 1.0
        )
        inside = AIM * distance * model.errors[model.objectives :] + 1e-9
        inside = np.minimum(inside, (model.upper - model.lower) / 2)
        return model.lower + inside, model.upper - inside

    def _solve(self, lower: Array, upper: Array) -> Array | None:
        """The program's variables are the step, in the model's scale, and ``t`` over ``size``."""
        model, count, ordered = self._model, self._model.objectives, ~self._model.box.named
        (jacobian, hessian), dim = model.derivatives(self.x, self.y), int(ordered.sum())
        low, high = ((side - self.x)[ordered] / model.scale for side in (self._low, self._high))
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
        solution = program.solve_relaxed()
        if solution is None:
            return None
        if solution.multipliers[:count].any():
            self._factors = solution.multipliers * size / norms
        step = np.zeros(len(self.x))
        step[ordered] = model.scale * solution.step[:dim]
        return np.clip(self.x + step, self._low, self._high) - self.x
