"""One run of CMA-ES in a box: bounds and integers by repair, and when to stop."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import FAR, Box
from paropt.solvers.auto.evolution.distribution import Distribution

FIRST_SIGMA = 0.2


def population(dim: int, restarts: int) -> int:
    """The usual size of a generation, doubled at each of the first restarts."""
    return (4 + int(3 * math.log(max(dim, 2)))) * 2 ** min(restarts, 6)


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
        """Random points. Evaluate their ``repair``, and ``tell`` them as drawn."""
        return self.frame.colour(rng.standard_normal((count, self.box.dim)))

    def repair(self, points: Array) -> Array:
        """Points that can be evaluated, nearby as the distribution measures it.

        Clipping one variable alone would throw a point out of a narrow, slanting valley.
        """
        points, rows = points.copy(), np.arange(len(points))
        for _ in range(min(self.box.dim + 5, 20) if self.full else 0):
            excess = points - self.box.clip(points)
            if not excess.any():
                break
            worst = np.abs(excess / self.deviations).argmax(axis=1)
            covariance = self._state.covariance[worst]
            points -= covariance * (excess[rows, worst] / covariance[rows, worst])[:, None]
        return self.box.snap(points)

    def tell(self, points: Array, values: Array) -> None:
        """Learn from a generation of any size. Only the order of the values counts."""
        size, ordered = len(values), np.sort(values)
        self._size = size
        outside = (points - self.box.clip(points)) / self.deviations
        ranks = np.searchsorted(ordered, values) / size + np.mean(outside**2, axis=1)
        self._state.update(points[np.argsort(ranks, kind="stable")], self.frame)
        self._read_state()
        self._leaders.append(float(ordered[0]))
        self._medians.append(float(ordered[size // 2]))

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
        if not longest > max(1e-13, self.box.resolution(self.mean).max()):
            return True
        return not shortest > 1e-7 * longest or self._is_flat() or self._has_stalled()

    @property
    def converged(self) -> bool:
        """Whether a finished run is at a minimum, and not merely lost in noise."""
        real = self.deviations[~self.box.integer]
        return self._is_flat() or bool(len(real) and real.max() < 1e-6)

    def _is_flat(self) -> bool:
        recent = self._leaders[-10:]
        return len(recent) == 10 and max(recent) - min(recent) <= 1e-13 * abs(min(recent))

    def _has_stalled(self) -> bool:
        span = 10 + 10 * self.box.dim // self._size
        return len(self._leaders) >= 3 * span and all(
            sorted(series[-span:])[span // 2] >= sorted(series[-3 * span : -2 * span])[span // 2]
            for series in (self._leaders, self._medians)
        )

    def _read_state(self) -> None:
        state = self._state
        state.sigma = min(state.sigma, FAR)
        variances = state.variances
        # An integer keeps a chance of moving, however small the other steps become.
        floor = (self.box.step * min(0.25, 0.6 / self.box.dim**0.4) / state.sigma) ** 2
        missing = np.maximum(floor - variances, 0.0)
        if missing.any():
            state.widen(missing)
        self.deviations: Array = state.sigma * np.sqrt(state.variances)
        self.mean: Array = state.mean.copy()
        self.frame = state.frame()
