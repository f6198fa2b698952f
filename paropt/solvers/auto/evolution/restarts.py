"""Runs of model-guided CMA-ES, with restarts that double the population."""

from __future__ import annotations

import itertools
import math

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.evolution.generation import DRAWN, PROPOSED, TWIN, Generation, Sampler
from paropt.solvers.auto.evolution.guide import Guide
from paropt.solvers.auto.evolution.noise import NoiseHandling
from paropt.solvers.auto.evolution.strategy import Strategy, population
from paropt.solvers.auto.minima import SAME_MINIMUM
from paropt.solvers.auto.state import SharedState

HOPELESS = 3e-3
"""A run is dropped when its values span this share of its lag behind the best point."""

TRUSTED = 0.7
"""A model with this much trust is told of other searches' best points. Others they mislead."""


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
    sampler, guide, noise = Sampler(shared, strategy, rng), Guide(strategy), NoiseHandling(strategy)
    guide.proposal = strategy.mean if shared.box.integer.all() else None
    best, value, heard = strategy.mean, math.inf, math.inf
    while True:
        given = [] if guide.proposal is None else [(PROPOSED, guide.proposal)]
        given += [(TWIN, twin) for twin in noise.twins(rng)] if shared.noisy else []
        generation = yield from sampler.generation(max(size, shared.room), given)
        values = generation.values
        if values.min() < value:
            best, value = generation.points[values.argmin()], float(values.min())
        if value == math.inf:
            return
        if shared.value < min(value, heard) and guide.trust > TRUSTED:
            heard = shared.value
            guide.remember(shared.best, np.array([heard]))
        _learn(shared, guide, noise, generation)
        span = float(np.sort(values)[len(values) // 2]) - value
        within_tolerance = span < shared.precision.tolerated(value) and _is_narrow(shared, strategy)
        if strategy.finished or within_tolerance:
            converged = within_tolerance or strategy.converged
            return shared.end(best, value, converged=converged, by_sampling=True)
        if _is_in_vain(shared, strategy, best, value, span):
            return shared.end(best, value, converged=False)


def settle(
    shared: SharedState, sigma: float, slack: float, rng: np.random.Generator
) -> Search[bool]:
    """A narrow run from the best point. Returns whether its values met within ``slack``."""
    strategy = Strategy(shared.box, shared.best, sigma)
    sampler, size = Sampler(shared, strategy, rng), population(shared.box.dim, 0)
    while not strategy.finished:
        drawn, _, _, values = yield from sampler.generation(max(size, shared.room), [])
        if np.sort(values)[len(values) // 2] <= shared.value + slack:
            return True
        strategy.tell(drawn, values)
    return strategy.converged


def _learn(shared: SharedState, guide: Guide, noise: NoiseHandling, generation: Generation) -> None:
    drawn, points, origins, values = generation
    strategy, guide.noisy = guide.strategy, shared.noisy
    hasty = strategy.full and not shared.noisy
    strategy.tell(drawn[origins != TWIN], values[origins != TWIN], hasty)
    if strategy.full:
        guide.learn(points, values, origins == PROPOSED)
    if shared.noisy:
        noise.learn(values[origins == DRAWN], values[origins == TWIN])


def _is_in_vain(
    shared: SharedState, strategy: Strategy, best: Array, value: float, span: float
) -> bool:
    lag = value - shared.value
    known = lag > 0 and _is_narrow(shared, strategy) and shared.has_end_near(best, SAME_MINIMUM)
    return known or span < HOPELESS * lag


def _is_narrow(shared: SharedState, strategy: Strategy) -> bool:
    return bool((strategy.deviations < SAME_MINIMUM)[~shared.box.integer].all())
