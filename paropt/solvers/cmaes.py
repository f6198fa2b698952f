"""CMA-ES with restarts that double the population (Auger and Hansen, 2005)."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from paropt.protocol import Minimum, Problem, Search, Solver
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.strategy import Strategy, default_population

FIRST_SIGMA = 0.2
MOST_DOUBLINGS = 6


@dataclass(frozen=True)
class CMAES(Solver):
    """The covariance matrix adaptation evolution strategy.

    It uses only the order of the values, so it is good on rugged, noisy and badly scaled
    functions, and slow on smooth ones. A generation fills a whole number of rounds.
    """

    needs_box: ClassVar[bool] = False

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        box = Box(problem)
        size = problem.width * math.ceil(default_population(box.dim) / problem.width)
        mean = np.zeros(box.dim)
        for run in itertools.count():
            strategy = Strategy(box, mean, FIRST_SIGMA, size * 2 ** min(run, MOST_DOUBLINGS))
            yield from _run(problem, strategy, rng, run)
            mean = box.sample(rng, 1)[0]
        return None

    def default_budget(self, problem: Problem) -> int:
        return 1000 * problem.dim + 100 * problem.width


def _run(problem: Problem, strategy: Strategy, rng: np.random.Generator, run: int) -> Search[None]:
    """One run, from its mean to its end. Its best point is a candidate minimum."""
    box, best = strategy.box, Minimum(problem.x0, math.inf)
    points = strategy.draw(rng)
    points[0] = strategy.mean
    while not strategy.finished:
        x = box.to_user(box.snap(points))
        values = yield x
        strategy.tell(points, values)
        if values.min() < best.fun:
            best = Minimum(x[values.argmin()], float(values.min()), converged=False)
            problem.notes.minima[run] = best
        points = strategy.draw(rng)
    if best.fun < math.inf:
        problem.notes.minima[run] = Minimum(best.x, best.fun)
