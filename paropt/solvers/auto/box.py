"""The coordinates that the searches work in: the start is 0, and each variable's scale is 1.

This is the only place that knows the user's units. The scale is the range, unless a side is
infinite or so far away that it stands for "no bound": then the start tells it. Where the function
shows that both are wrong, the searches begin again in a ``rescaled`` box.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Problem
from paropt.space.mapping import snap

EPSILON = float(np.finfo(float).eps)
FAR = 1e12
"""Where an infinite side ends, so that a search down an endless slope cannot overflow."""

START_SIZES = 4
"""A scale that comes from the start, in sizes of the start: enough to change its sign."""

GENEROUS = 1e3
"""A range of more such scales is not taken for the scale. Below it, the searches cope."""

NO_BOUND = 1e15
"""A range this wide is generous even where the start is only its centre."""

NEXT_TO_ZERO = 1e-30
"""A start this small tells no more of a variable's size than 0 does."""


class Box:
    """A problem's variables, shifted and scaled."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.dim = problem.dim
        self.integer = problem.integer
        origin = np.where(self.integer, np.round(problem.x0), problem.x0)
        size = np.where(np.abs(origin) < NEXT_TO_ZERO, 1.0, np.abs(origin))
        sides = problem.upper - problem.lower
        generous = sides > GENEROUS * START_SIZES * np.maximum(size, 1)
        self.open = generous & (problem.x0_given | (sides >= NO_BOUND))
        """The variables whose scale is not their range."""
        self._lay_out(origin, np.where(self.open, START_SIZES * size, sides))

    def _lay_out(self, origin: Array, scale: Array) -> None:
        problem, self.origin, self.scale = self.problem, origin, scale
        far = FAR / np.minimum(self.scale, 1)
        with np.errstate(over="ignore"):
            self.lower = np.maximum((problem.lower - self.origin) / self.scale, -far)
            self.upper = np.minimum((problem.upper - self.origin) / self.scale, far)
        self.step = np.where(self.integer, 1 / self.scale, 0.0)
        """The distance between neighbouring integers; 0 for a real variable."""
        self.low = np.where(self.open, np.maximum(self.lower, -0.5), self.lower)
        self.high = np.where(self.open, np.minimum(self.upper, 0.5), self.upper)
        """``low`` and ``high`` bound the part to explore first: the whole range, unless open."""
        sides = np.minimum(self.upper - self.lower, FAR)
        self._reach = np.where(self.open & np.isfinite(problem.upper - problem.lower), sides, 1.0)

    def rescaled(self, centre: Array, factors: Array) -> Box:
        """A box that starts at ``centre``, with its scales multiplied by ``factors``."""
        box, sides = copy.copy(self), self.problem.upper - self.problem.lower
        scale = np.minimum(self.scale * factors, sides)
        box.open = scale < sides
        box._lay_out(self.to_user(centre), scale)
        return box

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
        return self.from_user(x)

    def snap_each(self, variables: NDArray[np.intp], places: Array) -> Array:
        """The same for places on the given variables' axes."""
        origin, scale = self.origin[variables], self.scale[variables]
        x = origin + places * scale
        np.rint(x, out=x, where=self.integer[variables])
        return np.clip((x - origin) / scale, self.lower[variables], self.upper[variables])

    def to_user(self, points: Array) -> Array:
        """The points in the user's units. One on a bound is on it exactly."""
        beyond = (points >= self.upper).astype(float) - (points <= self.lower)
        return snap(self.problem, self.origin + (points + beyond) * self.scale)

    def from_user(self, points: Array) -> Array:
        return self.clip((points - self.origin) / self.scale)

    def magnitude(self, point: Array) -> Array:
        """Each variable's distance from the user's 0."""
        return np.abs(point + self.origin / self.scale)

    def resolution(self, point: Array) -> Array:
        """The least change in each variable that survives rounding, here and in user units."""
        return EPSILON * (np.abs(point) + self.magnitude(point)) + EPSILON**2

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Points drawn evenly from the part to explore.

        In a generous range, half of them go further: to each order of magnitude equally often.
        """
        low, high, margin = self.low, self.high, self.step / 2
        if (self._reach > 1).any():
            radius = self._reach ** np.maximum(0, rng.uniform(-1, 1, (count, 1)))
            low = np.maximum(self.lower, low + 1 - radius)
            high = np.minimum(self.upper, high - 1 + radius)
        return self.snap(rng.uniform(low - margin, high + margin, (count, self.dim)))

    def blocked(self, point: Array, direction: Array) -> NDArray[np.bool_]:
        """Which variables are on a bound that the direction points through."""
        return np.where(direction < 0, point <= self.lower, (direction > 0) & (point >= self.upper))
