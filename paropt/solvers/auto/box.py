"""The coordinates that the searches work in: the start is 0 and the box is 1 wide.

This is the only place that knows the user's units, so no search can depend on them.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Problem
from paropt.solvers._points import snap

EPSILON = float(np.finfo(float).eps)
FAR = 1e12
"""Where an infinite side ends, so that a search down an endless slope cannot overflow."""


class Box:
    """A problem's variables, shifted and scaled."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.dim = problem.dim
        self.integer = problem.integer
        self.origin = np.where(self.integer, np.round(problem.x0), problem.x0)
        bounded = np.isfinite(problem.lower) & np.isfinite(problem.upper)
        # With an infinite side, the start tells the variable's size, unless it is 0.
        size = np.where(self.origin == 0, 1.0, np.abs(self.origin))
        self.scale = np.where(bounded, problem.upper - problem.lower, 4 * size)
        self.lower = np.maximum((problem.lower - self.origin) / self.scale, -FAR)
        self.upper = np.minimum((problem.upper - self.origin) / self.scale, FAR)
        self.step = np.where(self.integer, 1 / self.scale, 0.0)
        """The distance between neighbouring integers; 0 for a real variable."""
        self.low = np.where(bounded, self.lower, np.maximum(self.lower, -0.5))
        self.high = np.where(bounded, self.upper, np.minimum(self.upper, 0.5))
        """``low`` and ``high`` bound the part to explore: all of a finite box."""

    def select(self, free: NDArray[np.bool_]) -> Box:
        """The same coordinates for some of the variables, in a plain problem with its own notes."""
        box, whole = copy.copy(self), self.problem
        vars(box).update({k: v[free] for k, v in vars(self).items() if isinstance(v, np.ndarray)})
        box.dim = int(free.sum())
        box.problem = Problem(
            whole.lower[free], whole.upper[free], whole.x0[free], whole.width, box.integer
        )
        box.problem = replace(box.problem, asynchronous=whole.asynchronous)
        return box

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def snap(self, points: Array) -> Array:
        """The nearest points that can be evaluated."""
        x = self.origin + points * self.scale
        np.rint(x, out=x, where=self.integer)
        return self.clip((x - self.origin) / self.scale)

    def to_user(self, points: Array) -> Array:
        """The points in the user's units. One on a bound is on it exactly."""
        beyond = (points >= self.upper).astype(float) - (points <= self.lower)
        return snap(self.problem, self.origin + (points + beyond) * self.scale)

    def resolution(self, point: Array) -> Array:
        """The least change in each variable that survives rounding, here and in user units."""
        return EPSILON * (np.abs(point) + np.abs(point + self.origin / self.scale)) + EPSILON**2

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Points drawn evenly from the part to explore."""
        margin = self.step / 2
        return self.snap(rng.uniform(self.low - margin, self.high + margin, (count, self.dim)))

    def blocked(self, point: Array, direction: Array) -> NDArray[np.bool_]:
        """Which variables are on a bound that the direction points through."""
        return np.where(direction < 0, point <= self.lower, (direction > 0) & (point >= self.upper))
