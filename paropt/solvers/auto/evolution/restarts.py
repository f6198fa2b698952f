"""Runs of model-guided CMA-ES, with restarts that double the population."""

from __future__ import annotations

import itertools
import math

import numpy as np

from paropt.protocol import Search
from paropt.solvers.auto.evolution.guide import Guide
from paropt.solvers.auto.evolution.strategy import Strategy, population
from paropt.solvers.auto.minima import SAME_MINIMUM
from paropt.solvers.auto.state import SharedState

HOPELESS = 1e-3
"""A run is dropped when its values span this share of its lag behind the best point."""


def evolutions(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Runs from the best point and from random ones in turn."""
    mean = shared.best
    for run in itertools.count():
        yield from evolve(shared, Strategy(shared.box, mean), population(shared.box.dim, run), rng)
        mean = shared.box.sample(rng, 1)[0] if run % 2 else shared.best


def evolve(
    shared: SharedState, strategy: Strategy, size: int, rng: np.random.Generator
) -> Search[None]:
    """One run. A generation has ``size`` points, or more if there is room."""
    guide, best, value = Guide(strategy), strategy.mean, math.inf
    guide.proposal = strategy.mean if shared.box.integer.all() else None
    while True:
        drawn = strategy.draw(rng, max(size, shared.room))
        if guide.proposal is not None:
            drawn[0] = guide.proposal
        points = strategy.repair(drawn)
        values = yield points
        if values.min() < value:
            best, value = points[values.argmin()], float(values.min())
        if value == math.inf:
            return
        strategy.tell(drawn, values)
        if strategy.full:
            guide.learn(points, values)
        lag, span = value - shared.value, np.sort(values)[len(values) // 2] - value
        small = (strategy.deviations < SAME_MINIMUM * shared.minima.sizes).all()
        known = lag > 0 and small and shared.has_end_near(best, SAME_MINIMUM)
        if strategy.finished:
            return shared.end(best, value, converged=strategy.converged, by_sampling=True)
        if known or span < HOPELESS * lag:
            return shared.end(best, value, converged=False)


def settle(
    shared: SharedState, sigma: float, slack: float, rng: np.random.Generator
) -> Search[bool]:
    """A narrow run from the best point. Returns whether its values met within ``slack``."""
    strategy = Strategy(shared.box, shared.best, sigma)
    while not strategy.finished:
        drawn = strategy.draw(rng, max(population(shared.box.dim, 0), shared.room))
        values = yield strategy.repair(drawn)
        if np.sort(values)[len(values) // 2] <= shared.value + slack:
            return True
        strategy.tell(drawn, values)
    return strategy.converged
