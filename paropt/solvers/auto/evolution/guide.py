"""Steers CMA-ES by a model, as far as the model has proved right.

The model's minimum joins each generation. The better the model ranked the last generations before
it saw them, the more its curvature reshapes the distribution. On a rugged or noisy function it
ranks badly, and what is left is plain CMA-ES.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.evolution.strategy import Strategy
from paropt.solvers.auto.evolution.surrogate import Surrogate, capacity

NO_TRUST, FULL_TRUST = 0.4, 0.85
"""Rank correlations between predictions and values."""

RESHAPING = 0.4
"""The share of the way to the model's shape that a trusted model goes in one generation."""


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
        self._model: Surrogate | None = None
        self._skill = 0.5
        self._unfitted = 0
        self._points, self._values = np.empty((0, strategy.box.dim)), np.empty(0)

    def learn(self, points: Array, values: Array) -> None:
        """Take in a generation that the strategy has been told of."""
        strategy, dim = self.strategy, self.strategy.box.dim
        if self._model is not None:
            self._skill += (rank_correlation(self._model(points), values) - self._skill) / 2
        record = np.append(self._values, values[1:]).min()
        won = self.proposal is not None and values[0] < record
        if won:
            strategy.move(points[0])
        self.proposal, fine = None, np.isfinite(values)
        kept = 2 * capacity(dim) + len(values)
        self._points = np.vstack([self._points, points[fine]])[-kept:]
        self._values = np.append(self._values, values[fine])[-kept:]
        self._unfitted += len(values)
        if fine.any() and self._is_due():
            self._unfitted, self._model = 0, self._fit(float(np.median(values[fine])))
            if self._model is not None:
                self._steer(self._model, won)

    def _is_due(self) -> bool:
        """A fit's cost grows with its size, so a large or a poor model is refitted less often."""
        dim = self.strategy.box.dim
        size = min(len(self._values), capacity(dim))
        wait = size**2 / (9000 if self._skill > 0.25 else 3000)
        return size >= dim + 3 and self._unfitted >= wait

    def _fit(self, typical: float) -> Surrogate | None:
        # A model that has ranked badly is smoothed more, to see through noise and ripples.
        smoothing = 1e-3 * 10 ** (1 - self._trust)
        try:
            return Surrogate(self.strategy.frame, self._points, self._values, typical, smoothing)
        except np.linalg.LinAlgError:
            return None

    @property
    def _trust(self) -> float:
        return float(np.clip((self._skill - NO_TRUST) / (FULL_TRUST - NO_TRUST), 0, 1))

    def _steer(self, model: Surrogate, won: bool) -> None:
        strategy = self.strategy
        target, distance = model.minimum()
        if trust := self._trust:
            logs = np.log(model.curvatures)
            logs = np.clip(logs - np.median(logs), -2, 2)
            stretch = model.axes * np.exp(-trust * RESHAPING * (logs - logs.mean()) / 2)
            # Only a model whose last minimum was a new record may move and shrink the distribution.
            boldness = trust if won else 0.0
            way = strategy.repair(target[None])[0] - strategy.mean
            growth = np.clip(distance, 0.5, 1.3) ** boldness
            strategy.move(strategy.mean + boldness * way / 2, growth, stretch)
        # CMA-ES learns from a foreign point only if it could have drawn it.
        normal = strategy.frame.whiten(target)
        normal /= max(1.0, np.linalg.norm(normal) / (1.2 * math.sqrt(len(normal))))
        self.proposal = strategy.frame.colour(normal)
