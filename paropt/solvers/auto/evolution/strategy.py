"""One run of CMA-ES in a box: bounds and integers by repair, and when to stop."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import FAR, Box
from paropt.solvers.auto.evolution.distribution import Distribution

FIRST_SIGMA = 0.2
"""From the centre it reaches all of the box. Narrower is faster from a good start."""

MOST_DOUBLINGS = 6
"""Of the population. A larger one would not finish a run in any likely budget."""

REPAIRS, MOST_REPAIRS = 5, 20
"""Bounds to move a point to in turn: so many more than the variables, and at most."""

INTEGER_SPREAD, MOST_INTEGER_SPREAD, INTEGER_POWER = 0.6, 0.25, 0.4
"""An integer's least deviation in its own steps, which falls with this power of the dimension.
More keeps the reals from settling, and less lets the integers freeze."""

NARROWEST, THINNEST = 1e-13, 1e-7
"""The size, and the ratio of its axes, below which a distribution is lost to rounding."""

CONVERGED_SIZE = 1e-6
"""A run that ends wider than this was stopped by noise or by rounding, and not by a minimum."""

FLAT, FLAT_FOR = 1e-13, 10
"""A run ends when the best values of so many generations agree to this share."""

STALLED_FOR = 10
"""Three spans, each of so many generations and so many points a variable, must show a gain."""


def population(dim: int, restarts: int) -> int:
    """The usual size of a generation (Hansen's equation 48), doubled at each restart."""
    return (4 + int(3 * math.log(max(dim, 2)))) * 2 ** min(restarts, MOST_DOUBLINGS)


class Strategy:
    """A normal distribution that moves towards the better of the points drawn from it."""

    def __init__(self, box: Box, mean: Array, sigma: float = FIRST_SIGMA) -> None:
        self.box = box
        self._state = Distribution(mean, sigma)
        self.full = self._state.full
        self._size = 1
        self._leaders: list[float] = []
        self._medians: list[float] = []
        self._read_state()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Random points. Evaluate their ``repair``, and ``tell`` them as drawn.

        Their directions are orthogonal in sets, as no two then ask the same of the function.
        """
        dim = self.box.dim
        normal = rng.standard_normal((count, dim))
        if self.full:
            sets = rng.standard_normal((math.ceil(count / dim), dim, min(count, dim)))
            directions = np.linalg.qr(sets)[0].transpose(0, 2, 1).reshape(-1, dim)[:count]
            normal = directions * np.copysign(np.linalg.norm(normal, axis=1), normal[:, 0])[:, None]
        return self.frame.colour(normal)

    def repair(self, points: Array) -> Array:
        """Points that can be evaluated, nearby as the distribution measures it.

        Clipping one variable alone would throw a point out of a narrow, slanting valley.
        """
        points, rows = points.copy(), np.arange(len(points))
        for _ in range(min(self.box.dim + REPAIRS, MOST_REPAIRS) if self.full else 0):
            excess = points - self.box.clip(points)
            if not excess.any():
                break
            worst = np.abs(excess / self.deviations).argmax(axis=1)
            covariance = self._state.covariance[worst]
            points -= covariance * (excess[rows, worst] / covariance[rows, worst])[:, None]
        return self.box.snap(points)

    def tell(self, points: Array, values: Array, hasty: bool = False) -> None:
        """Learn from a generation of any size. Only the order of the values counts."""
        self._size, ordered = len(values), np.sort(values)
        outside = (points - self.box.clip(points)) / self.deviations
        ranks = np.searchsorted(ordered, values) / self._size + np.mean(outside**2, axis=1)
        self._state.update(points[np.argsort(ranks, kind="stable")], self.frame, hasty)
        self._read_state()
        self._leaders.append(float(ordered[0]))
        self._medians.append(float(ordered[self._size // 2]))

    def move(self, mean: Array, growth: float = 1.0, stretch: Array | None = None) -> None:
        """Move the distribution, scale it, and apply a linear map in its own frame."""
        state = self._state
        if stretch is not None:
            root = (self.frame.steps(stretch.T) / state.sigma).T
            state.covariance = root @ root.T
        state.mean = mean.copy()
        state.sigma *= growth
        self._read_state()

    @property
    def finished(self) -> bool:
        """Whether the distribution is too small or thin to compute with, or gains no more."""
        shortest, longest = self.frame.lengths.min(), self.frame.lengths.max()
        too_small = not longest > max(NARROWEST, self.box.resolution(self.mean).max())
        too_thin = not shortest > THINNEST * longest
        return too_small or too_thin or self._is_flat() or self._has_stalled()

    @property
    def converged(self) -> bool:
        """Whether a finished run is at a minimum, and not merely lost in noise."""
        real = self.deviations[~self.box.integer]
        return self._is_flat() or bool(len(real) and real.max() < CONVERGED_SIZE)

    def _is_flat(self) -> bool:
        recent = self._leaders[-FLAT_FOR:]
        return len(recent) == FLAT_FOR and max(recent) - min(recent) <= FLAT * abs(min(recent))

    def _has_stalled(self) -> bool:
        span = STALLED_FOR + STALLED_FOR * self.box.dim // self._size
        return len(self._leaders) >= 3 * span and all(
            sorted(series[-span:])[span // 2] >= sorted(series[-3 * span : -2 * span])[span // 2]
            for series in (self._leaders, self._medians)
        )

    def _read_state(self) -> None:
        state = self._state
        state.sigma = min(state.sigma, FAR)
        # An integer keeps a chance of moving, however small the other steps become.
        spread = min(MOST_INTEGER_SPREAD, INTEGER_SPREAD / self.box.dim**INTEGER_POWER)
        missing = np.maximum((self.box.step * spread / state.sigma) ** 2 - state.variances, 0.0)
        if missing.any():
            state.widen(missing)
        self.deviations: Array = state.sigma * np.sqrt(state.variances)
        self.mean: Array = state.mean.copy()
        self.frame = state.frame()
