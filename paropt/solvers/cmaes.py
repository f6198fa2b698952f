"""The solver ``cmaes``: plain CMA-ES, with restarts that double the population.

The restarts are those of Auger and Hansen (2005). The strategy itself is shared with ``auto``, and
stands in ``auto/evolution/cma.py``.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from paropt.protocol import Minimum, Problem, Search, Solver
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.evolution.cma import Strategy, population


@dataclass(frozen=True)
class CMAES(Solver):
    """The covariance matrix adaptation evolution strategy.

    It uses only the order of the values, so it is good on rugged, noisy and badly scaled
    functions, and slow on smooth ones. A generation fills a whole number of rounds.
    """

    needs_box: ClassVar[bool] = False

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        box = Box(problem)
        mean = np.zeros(box.dim)
        for run in itertools.count():
            size = problem.width * math.ceil(population(box.dim, run) / problem.width)
            yield from _run(problem, Strategy(box, mean), size, rng, run)
            mean = box.sample(rng, 1)[0]
        return None

    def default_budget(self, problem: Problem) -> int:
        return 1000 * problem.dim + 100 * problem.width


def _run(
    problem: Problem, strategy: Strategy, size: int, rng: np.random.Generator, run: int
) -> Search[None]:
    """Runs the strategy to its end, and notes its best point as a minimum if it has converged."""
    best = Minimum(problem.x0, math.inf)
    drawn = strategy.draw(rng, size)
    drawn[0] = strategy.mean
    while not strategy.finished:
        points = strategy.box.to_problem(strategy.repair(drawn))
        values = yield points
        if values.min() < best.fun:
            best = Minimum(points[values.argmin()], float(values.min()))
        if best.fun == math.inf:
            return
        strategy.tell(drawn, values)
        drawn = strategy.draw(rng, size)
    if strategy.converged:
        problem.notes.minima[run] = best
