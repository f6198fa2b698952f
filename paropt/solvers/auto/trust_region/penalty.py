"""The global search of a design: CMA-ES on an exact penalty in which no unit counts."""

from __future__ import annotations

import itertools

import numpy as np

from paropt.protocol import Array, Measure, Measured, Search
from paropt.solvers.auto.evolution.restarts import evolve
from paropt.solvers.auto.evolution.strategy import Strategy, population
from paropt.solvers.auto.state import SharedState
from paropt.solvers.auto.subproblem import subproblem
from paropt.solvers.auto.trust_region.outputs import excess

SPREAD = 0.05
"""Of the points that show how much each output varies, in the box's coordinates."""
FIRST_PRICE = 4.0
"""Too low a price ends outside the limits. Too high a one makes a ridge that is slow to follow."""


class Penalty:
    """The objective and the worst violation, each in units of its spread over a sample."""

    def __init__(self, sample: Measured, price: float) -> None:
        sample = sample[sample.values < np.inf]
        self._unit = float(_spread(sample.objectives[:, :1])[0])
        self._units, self._price = _spread(sample.constraints), price

    def __call__(self, measured: Measured) -> Array:
        if measured.constraints.shape[1] != len(self._units):
            return np.full(len(measured), np.inf)
        off = excess(measured.constraints, measured.lower, measured.upper) / self._units
        return measured.objectives[:, 0] / self._unit + self._price * off.max(axis=1, initial=0.0)


def penalized_evolutions(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Runs from the best point and from random ones in turn."""
    box, price = shared.box, FIRST_PRICE
    for run in itertools.count():
        start = box.sample(rng, 1)[0] if run % 2 else shared.best
        size = population(box.dim, run // 2)
        steps = SPREAD * rng.standard_normal((max(population(box.dim, 0), shared.room), box.dim))
        points = box.snap(start + steps * np.maximum(1, 10 * box.step))
        sample: Measured = yield Measure(points)
        works = np.isfinite(sample.objectives[:, 0])
        if not works.any():
            continue

        def search(own: SharedState, size: int = size) -> Search[None]:
            return evolve(own, Strategy(own.box, own.best), size, rng)

        end, _ = yield from subproblem(shared, search, start, Penalty(sample[works], price))
        there: Measured = yield Measure(end[None])
        price = max(price / 2, FIRST_PRICE) if there.feasible[0] else min(4 * price, 1e6)
        shared.resign()


def _spread(columns: Array) -> Array:
    """The median distance from the median; or the mean one; or the size; or 1."""
    distances = np.abs(columns - np.median(columns, axis=0))
    choices = [np.median(distances, axis=0), distances.mean(axis=0), np.abs(columns[0])]
    return np.select([choice > 0 for choice in choices], choices, 1.0)
