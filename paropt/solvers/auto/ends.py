"""A trust-region search on each objective alone, which keeps the ends of a Pareto front sharp.

The search of ``kriging`` chooses the points between the ends.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from paropt.protocol import Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.kriging.search import Kriging
from paropt.solvers.auto.portfolio import Member, Run, Slots
from paropt.solvers.auto.trust_region.samples import MOST_VARIABLES
from paropt.solvers.auto.trust_region.search import FIRST_RADIUS, trust_region

FIRST_ENDS, LATER_ENDS = 0.5, 0.1
"""The weight of all ends together: in their first search, and in those that polish or repeat it."""

TIE_BREAK = 1e-3
"""The other objectives' weight at an end. With none, the end could be needlessly bad in them."""

BLUNT = 1e-3
"""An end is searched again when another point beats it by this share of the front's extent."""

WARM_RADIUS = 0.1
"""The first trust radius, from a point that is good already."""

WAIT = 64
"""The ends wait for so many points. Before that, the model gains more with every slot."""


def members(run: Run, kriging: Kriging) -> list[Member]:
    if not 0 < np.count_nonzero(~run.box.named) <= MOST_VARIABLES:
        return []
    ends = [_End(kriging, objective) for objective in range(run.problem.objectives)]
    return [Member(end.search, end.weight) for end in ends]


class _End:
    """Keeps one objective's least value sharp."""

    def __init__(self, kriging: Kriging, objective: int) -> None:
        self._kriging, self._objective, self._is_first = kriging, objective, True

    def weight(self) -> float:
        return (FIRST_ENDS if self._is_first else LATER_ENDS) / len(self._kriging.front.extent)

    def search(self, run: Run, slots: Slots) -> Search[None]:
        front, objective = self._kriging.front, self._objective
        own = np.arange(len(front.extent)) == objective
        while run.archive.count < WAIT or not self._kriging.parents().size:
            yield None
        while True:
            for tie_break in (TIE_BREAK, 0.0):
                parents, weights = self._kriging.parents(), (own + tie_break) / front.extent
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
            self._kriging.update()
            beaten = front.least(own) - BLUNT * front.extent[objective]
            retry = math.inf if outcome.converged else 2 * run.archive.count
            yield None
            while run.archive.count < retry and not front.least(own) < beaten:
                yield None
