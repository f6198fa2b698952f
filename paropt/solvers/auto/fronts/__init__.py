"""The searches for a Pareto front.

A Latin hypercube comes first. Then a trust-region search on each objective alone keeps the front's
ends sharp, and ``infill`` chooses the points between them on local models. ``front`` keeps the
points that no other beats.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from paropt.protocol import Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.fronts.infill import BATCH, Infill
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.portfolio import Member, Run, Slots
from paropt.solvers.auto.trust_region.samples import MOST_VARIABLES
from paropt.solvers.auto.trust_region.search import FIRST_RADIUS, trust_region

GAPS, TRENDS, NEW_NAMES = 0.8, 0.6, 0.6
"""The weights of the three kinds of infill."""

FIRST_ENDS, LATER_ENDS = 0.5, 0.1
"""The weight of all ends together: in their first search, and in those that polish or repeat it."""

LARGEST_SAMPLE = 24
"""The first sample has two points a variable, in whole rounds. Beyond this, gradients tell more."""

TIE_BREAK = 1e-3
"""The other objectives' weight at an end. With none, the end could be needlessly bad in them."""

BLUNT = 1e-3
"""An end is searched again when another point beats it by this share of the front's extent."""

WARM_RADIUS = 0.1
"""The first trust radius, from a point that is good already."""


def members(run: Run) -> list[Member]:
    problem, infill = run.problem, Infill(run)
    size = -(-min(2 * problem.dim + 2, LARGEST_SAMPLE) // problem.width) * problem.width
    awaited = size - problem.width // 2

    def after_sample(
        search: Callable[[Run, Slots], Search[None]], run: Run, slots: Slots
    ) -> Search[None]:
        while run.archive.count < awaited or not infill.parents().size:
            yield None
        yield from search(run, slots)

    sample = partial(_first_sample, max(size - run.archive.count, 1))
    members = [Member(sample, 1, head_start=awaited + problem.width)]
    if 0 < np.count_nonzero(~run.box.named) <= MOST_VARIABLES:
        ends = [_End(infill, objective) for objective in range(problem.objectives)]
        members += [Member(partial(after_sample, end.search), end.weight) for end in ends]
    kinds = [
        (infill.gaps, GAPS),
        (infill.trends, TRENDS),
        (infill.new_names, NEW_NAMES * bool(problem.unordered)),
    ]
    count = -(-problem.width // BATCH)
    for search, weight in kinds:
        members += (
            [
                Member(
                    partial(after_sample, search), weight / count, None, -min(problem.width, BATCH)
                )
            ]
            * count
            * (weight > 0)
        )
    return members


def _first_sample(size: int, run: Run, slots: Slots) -> Search[None]:
    """The start and a Latin hypercube."""
    box, problem, rng = run.box, run.problem, run.rng
    strata = rng.permuted(np.tile(np.arange(size - 1), (box.dim, 1)), axis=1).T
    points = box.spread((strata + rng.random(strata.shape)) / (size - 1), rng)
    slots.submit(box, box.from_problem(problem.x0[None]), allowed(box, points))
    yield None


class _End:
    """Keeps one objective's least value sharp."""

    def __init__(self, infill: Infill, objective: int) -> None:
        self._infill, self._objective, self._is_first = infill, objective, True

    def weight(self) -> float:
        return (FIRST_ENDS if self._is_first else LATER_ENDS) / len(self._infill.front.extent)

    def search(self, run: Run, slots: Slots) -> Search[None]:
        front, objective = self._infill.front, self._objective
        own = np.arange(len(front.extent)) == objective
        while True:
            for tie_break in (TIE_BREAK, 0.0):
                parents, weights = self._infill.parents(), (own + tie_break) / front.extent
                row = (parents.outputs[:, : len(own)] @ weights).argmin() if len(front) else 0
                outcome = yield from trust_region(
                    run,
                    slots,
                    Point(run.box.to_problem(parents.u[row])),
                    radius=FIRST_RADIUS if self._is_first else WARM_RADIUS,
                    weights=weights,
                    incumbent=partial(front.least, weights),
                )
                self._is_first = False
                if not outcome.converged:
                    break
            self._infill.parents()
            beaten = front.least(own) - BLUNT * front.extent[objective]
            retry = math.inf if outcome.converged else 2 * run.archive.count
            yield None
            while run.archive.count < retry and not front.least(own) < beaten:
                yield None
