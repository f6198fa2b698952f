"""Runs of model-guided CMA-ES, with restarts that double the population."""

from __future__ import annotations

import itertools
import math

import numpy as np

from paropt.protocol import Search
from paropt.solvers.auto.board import SAME_MINIMUM, Board
from paropt.solvers.auto.guide import Guide
from paropt.solvers.auto.strategy import Strategy, population

HOPELESS = 1e-3
"""A run is dropped when its values span this share of its lag behind the best point."""


def evolutions(board: Board, rng: np.random.Generator) -> Search[None]:
    """Runs from the best point and from random ones in turn."""
    mean = board.best
    for run in itertools.count():
        yield from evolve(board, Strategy(board.box, mean), population(board.box.dim, run), rng)
        mean = board.box.sample(rng, 1)[0] if run % 2 else board.best


def evolve(board: Board, strategy: Strategy, size: int, rng: np.random.Generator) -> Search[None]:
    """One run. A generation has ``size`` points, or more if there is room."""
    guide, best, value = Guide(strategy), strategy.mean, math.inf
    guide.proposal = strategy.mean if board.box.integer.all() else None
    while True:
        drawn = strategy.draw(rng, max(size, board.room))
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
        lag, span = value - board.value, np.sort(values)[len(values) // 2] - value
        small = strategy.deviations.max() < SAME_MINIMUM
        known = lag > 0 and small and board.has_end_near(best, SAME_MINIMUM)
        if strategy.finished:
            return board.end(best, value, converged=strategy.converged)
        if known or span < HOPELESS * lag:
            return board.end(best, value, converged=False)
