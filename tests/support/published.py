"""What the tests of the published methods share."""

import heapq
import itertools

import numpy as np

import paropt
from paropt.backends.evaluator import Evaluator


def minimize(objective, bounds, solver, **options):
    """``objective`` takes an ``(m, n)`` array."""
    options = {"backend": "serial", "width": 1, "seed": 0, "vectorized": True} | options
    return paropt.minimize(objective, bounds, solver=solver, **options)


def solve(problem, solver, **options):
    return minimize(problem.objective, problem.bounds, solver, **{"x0": problem.x0} | options)


def bowl(points):
    return ((points - 0.3) ** 2).sum(axis=-1)


class SimulatedWorkers:
    """A back end with a clock of its own, on which a point takes a log-normal time."""

    inline = False
    chunk_seconds = 0.0

    def __init__(self, sigma):
        self._sigma, self._rng = sigma, np.random.default_rng(0)
        self._running, self._order = [], itertools.count()
        self._now = self._busy = 0.0

    def open(self, job, workers):
        self._evaluator = Evaluator(job, "simulated", None)
        self.planned = self.workers = workers
        return self

    @property
    def free(self):
        return self.workers - len(self._running)

    @property
    def utilization(self):
        return self._busy / (self._now * self.workers)

    def submit(self, chunk):
        duration = self._rng.lognormal(0, self._sigma, len(chunk.ids)).sum()
        self._busy += duration
        heapq.heappush(self._running, (self._now + duration, next(self._order), chunk))

    def wait(self, timeout, backlog):
        if not self._running or not timeout:
            return []
        self._now, _, chunk = heapq.heappop(self._running)
        return [self._evaluator.run(chunk)]

    def close(self):
        pass
