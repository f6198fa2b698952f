"""Steers CMA-ES by a model, as far as the model has proved right.

The model's minimum joins each generation. The better the model ranked the last generations before
it saw them, the more its curvature reshapes the distribution. On a rugged or noisy function it
ranks badly, and what is left is plain CMA-ES.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.evolution.strategy import Strategy
from paropt.solvers.auto.evolution.surrogate import Surrogate, capacity

# In each, bolder is faster on smooth functions, and more often ends in a rugged one's wrong dip.
NO_TRUST, FIRST_SKILL, FULL_TRUST = 0.35, 0.5, 0.8
"""Rank correlations between predictions and values."""

NEWS = 0.6
"""The last generation's weight in the model's skill."""

RESHAPING, MOST_RESHAPING = 0.7, 2.8
"""The share of the way to the model's shape that a trusted model goes in one generation, and the
limit on a curvature's logarithm, from the median's."""

MOVING = 0.5
"""The same share for the way to the model's minimum."""

SPREAD, GROWTH = 0.8, (0.35, 1.3)
"""The distribution's next size, in distances to that minimum, and the limits on the factor."""

FARTHEST_PROPOSAL = 0.9
"""In typical steps. CMA-ES learns from a foreign point only if it could have drawn it."""

SMOOTHING, DISTRUSTED_SMOOTHING, NOISY_SMOOTHING = 2e-4, 30, 300
"""For a trusted model, and the factors without trust. More sees through noise and ripples."""

TYPICAL = 0.68
"""The quantile of a generation above which values count ever less in the model."""

FIT_WORK, POOR_FIT_WORK, POOR_SKILL = 9000, 3000, 0.25
"""Entries of the model's matrix that each point pays for. More is fresher, and takes more time."""


def rank_correlation(first: Array, second: Array) -> float:
    """Spearman's, with ties in the order given."""
    gaps = first.argsort(kind="stable").argsort() - second.argsort(kind="stable").argsort()
    return float(1 - 6 * (gaps @ gaps) / (len(gaps) ** 3 - len(gaps)))


class Guide:
    """Keeps a model of the recent points, and steers a strategy by it."""

    def __init__(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self.proposal: Array | None = None
        """The point that should open the next generation."""
        self.noisy = False
        self._model: Surrogate | None = None
        self._skill = FIRST_SKILL
        self._unfitted = 0
        self._points, self._values = np.empty((0, strategy.box.dim)), np.empty(0)

    @property
    def trust(self) -> float:
        return min(1.0, max(0.0, (self._skill - NO_TRUST) / (FULL_TRUST - NO_TRUST)))

    def remember(self, points: Array, values: Array) -> None:
        """Points for the model, from wherever they come."""
        kept = 2 * capacity(self.strategy.box.dim) + len(values)
        self._points = np.vstack([self._points, points])[-kept:]
        self._values = np.append(self._values, values)[-kept:]

    def learn(self, points: Array, values: Array, proposed: NDArray[np.bool_]) -> None:
        """Take in a generation that the strategy has been told of."""
        if self._model is not None:
            self._skill += NEWS * (rank_correlation(self._model(points), values) - self._skill)
        least, record = int(values.argmin()), self._values.min(initial=math.inf)
        won = bool(proposed[least] and values[least] < record)
        if won:
            self.strategy.move(points[least])
        # Beside feasible values, the ranks of points that break a limit would only bend the model.
        fine = values < (INFEASIBLE if min(values[least], record) < INFEASIBLE else math.inf)
        if (proposed & ~fine).any():  # The model knows nothing of the edge that the minimum is on.
            self._skill *= 1 - NEWS
        self.remember(points[fine], values[fine])
        self.proposal, self._unfitted = None, self._unfitted + len(values)
        if fine.any() and self._is_due():
            typical = np.sort(values[fine])[round(TYPICAL * (np.count_nonzero(fine) - 1))]
            self._unfitted, self._model = 0, self._fit(float(typical))
            if self._model is not None:
                self._steer(self._model, won)

    def _is_due(self) -> bool:
        """A fit's cost grows with its size, so a large or a poor model is refitted less often."""
        dim = self.strategy.box.dim
        size = min(len(self._values), capacity(dim))
        determined = size > dim + 2  # By more points than a round bowl has coefficients.
        work = FIT_WORK if self._skill > POOR_SKILL else POOR_FIT_WORK
        return determined and self._unfitted * work >= size**2

    def _fit(self, typical: float) -> Surrogate | None:
        factor = NOISY_SMOOTHING if self.noisy else DISTRUSTED_SMOOTHING
        smoothing = SMOOTHING * factor ** (1 - self.trust)
        try:
            return Surrogate(self.strategy.frame, self._points, self._values, typical, smoothing)
        except np.linalg.LinAlgError:
            return None

    def _steer(self, model: Surrogate, won: bool) -> None:
        strategy = self.strategy
        target, distance = model.minimum()
        if trust := self.trust:
            logs = np.log(model.curvatures)
            logs = np.clip(logs - np.median(logs), -MOST_RESHAPING, MOST_RESHAPING)
            stretch = model.axes * np.exp(-trust * RESHAPING * (logs - logs.mean()) / 2)
            # Only a model whose last minimum was a new record may move and shrink the distribution.
            boldness = trust if won else 0.0
            way = strategy.repair(target[None])[0] - strategy.mean
            growth = np.clip(SPREAD * distance, *GROWTH) ** boldness
            strategy.move(strategy.mean + boldness * MOVING * way, growth, stretch)
        normal = strategy.frame.whiten(target)
        normal /= max(1.0, np.linalg.norm(normal) / (FARTHEST_PROPOSAL * math.sqrt(len(normal))))
        self.proposal = strategy.frame.colour(normal)
