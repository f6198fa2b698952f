"""The global search of a design: CMA-ES on an exact penalty in which no unit counts."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Measured, Search
from paropt.solvers.auto.evolution.restarts import evolve
from paropt.solvers.auto.evolution.strategy import Strategy, population
from paropt.solvers.auto.member import Quorum
from paropt.solvers.auto.minima import SAME_POINT
from paropt.solvers.auto.state import SharedState
from paropt.solvers.auto.subproblem import Subproblem
from paropt.solvers.auto.trust_region.known import Known
from paropt.solvers.auto.trust_region.outputs import excess
from paropt.solvers.auto.trust_region.variables import Variables

SPREAD = 0.05
"""Of the points that show how much each output varies, in the box's coordinates."""
FIRST_PRICE, MOST_PRICE = 4.0, 1e6
"""Too low a price ends outside the limits. Too high a one makes a ridge that is slow to follow."""


class Penalty:
    """The objective and the worst violation, each in units of its spread over a sample."""

    def __init__(self, sample: Measured, price: float) -> None:
        self._unit = float(_spread(sample.objectives[:, :1])[0])
        self._units, self._price = _spread(sample.constraints), price

    def __call__(self, measured: Measured) -> Array:
        if measured.constraints.shape[1] != len(self._units):
            return np.full(len(measured), np.inf)
        off = excess(measured.constraints, measured.lower, measured.upper) / self._units
        return measured.objectives[:, 0] / self._unit + self._price * off.max(axis=1, initial=0.0)


def penalized_evolutions(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Runs from the best point and from random ones in turn."""
    search = _runs(shared, rng)
    return search if shared.problem.known is None else _within_known(shared, search)


def _runs(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    box, price = shared.box, FIRST_PRICE
    for run in itertools.count():
        start = box.sample(rng, 1)[0] if run % 2 else shared.best
        steps = SPREAD * rng.standard_normal((max(population(box.dim, 0), shared.room), box.dim))
        sample, _ = yield Quorum(box.snap(start + steps * np.maximum(1, 10 * box.step)))
        works = np.isfinite(sample.objectives[:, 0])
        if not works.any():
            continue
        part = Subproblem(shared, start, Penalty(sample[works], price))
        strategy = Strategy(part.state.box, start)
        yield from part.run(evolve(part.state, strategy, population(box.dim, run // 2), rng))
        there, _ = yield Quorum(part.state.best[None], share=1.0)
        price = max(price / 2, FIRST_PRICE) if there.feasible[0] else min(4 * price, MOST_PRICE)
        is_best = np.abs(part.state.best - shared.best).max() < SAME_POINT
        if is_best and part.state.best_end() is not None and shared.value < INFEASIBLE:
            # At a kink no slopes can show a minimum, but a run that closes in on it does.
            shared.end(shared.best, shared.value, converged=True, by_sampling=True)
        shared.resign()


def _within_known(shared: SharedState, search: Search[None]) -> Search[None]:
    """Evaluates the nearest allowed points, with the distance to them as one more constraint."""
    assert shared.problem.known is not None
    variables = Variables(shared.box, shared.best, np.ones(shared.box.dim, dtype=bool))
    known, answer = Known(shared.problem.known, variables), None
    while True:
        request: Quorum = search.send(answer)
        x = variables.from_box(request.points)
        nearest = known.project(x, variables.range, variables.from_box(shared.best))
        points = variables.to_box(np.where(np.isnan(nearest), x, nearest))
        moved = np.linalg.norm(points - request.points, axis=1) / SPREAD
        measured, late = yield replace(request, points=points, on_late=None)
        answer = (
            replace(
                measured,
                constraints=np.column_stack([measured.constraints, moved]),
                lower=np.append(measured.lower, -np.inf),
                upper=np.append(measured.upper, 0.0),
            ),
            late,
        )


def _spread(columns: Array) -> Array:
    """The median distance from the median; or the mean one; or the size; or 1."""
    distances = np.abs(columns - np.median(columns, axis=0))
    choices = [np.median(distances, axis=0), distances.mean(axis=0), np.abs(columns[0])]
    return np.select([choice > 0 for choice in choices], choices, 1.0)
