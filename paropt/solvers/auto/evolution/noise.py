"""Keeps CMA-ES from shrinking into noise, and averages its way to the minimum instead.

Two points at the centre, too near for the function to differ, measure the noise. Once that is a
good part of a generation's spread, the distribution keeps its size. Its mean then wanders round
the minimum, and the centre is the average of that path (Polyak and Juditsky, 1992).
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.evolution.strategy import Strategy

LEAST_SPREAD, AVERAGING_SPREAD = 2.8, 7.0
"""In units of the noise. Wider ranks better, but averages over more of the function's skew."""

GROWTH = 1.15
"""Of a distribution that is too narrow, in a generation: enough to outrun its own shrinking."""

MEASURED_EVERY = 3
"""Generations, until the averaging begins. Each measurement costs two points."""

NEWS = 0.3
"""A measurement's weight in the noise's variance, and the share of the path that is averaged."""

TWIN_DISTANCE = 1e-5
"""In typical steps. The same point twice would get the stored value."""


class NoiseHandling:
    """For one run."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy, self._centre = strategy, strategy.mean
        self._variance = 0.0
        self._generations = self._averaged = 0

    def twins(self, rng: np.random.Generator) -> list[Array]:
        """The two points, if this generation is to have them."""
        self._generations += 1
        if not self._averaged and self._generations % MEASURED_EVERY:
            return []
        step = self._strategy.frame.steps(rng.standard_normal(len(self._centre)))
        return [self._centre, self._centre + TWIN_DISTANCE * step]

    def learn(self, values: Array, twins: Array) -> None:
        strategy, values = self._strategy, values[values < math.inf]
        if len(twins) == 2 and (variance := np.var(twins, ddof=1)) < math.inf:
            # Noise that is a share of the value falls with it, faster than an average can follow.
            fallen = not self._variance / 100 < variance
            weight = 1.0 if not self._variance else 1 - NEWS if fallen else NEWS
            self._variance += weight * (float(variance) - self._variance)
        known = self._variance > 0 and len(values) > 1
        spread = float(np.std(values)) / math.sqrt(self._variance) if known else math.inf
        if spread < LEAST_SPREAD:
            strategy.move(strategy.mean, GROWTH)
        self._averaged = self._averaged + 1 if spread < AVERAGING_SPREAD else self._averaged // 2
        self._centre = self._centre + (strategy.mean - self._centre) / (1 + NEWS * self._averaged)
