"""Finds the ends of a Pareto front precisely, by a trust-region search on each objective alone.

An *end* is the point of the front at which one objective is least. The search of ``kriging``
chooses the points between the ends.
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
"""The weight of all ends together in the portfolio: during their first search, and afterwards."""

TIE_BREAK = 1e-3
"""The weight of the other objectives at an end. Without it, the end could be needlessly bad in
those objectives."""

BEATEN_BY = 1e-3
"""An end is searched again when another point beats it by this share of the front's extent."""

WARM_RADIUS = 0.1
"""The first trust radius of a later search, which starts from a point that is good already."""

WAIT = 64
"""The searches begin when the run has so many points. Until then, the Gaussian process makes better
use of the slots."""


def members(run: Run, kriging: Kriging) -> list[Member]:
    """Returns a member of the portfolio for each end, if a trust region suits the variables."""
    if not 0 < np.count_nonzero(~run.box.named) <= MOST_VARIABLES:
        return []
    ends = [_End(kriging, objective) for objective in range(run.problem.objectives)]
    return [Member(end.search, end.weight) for end in ends]


class _End:
    """The search for the least value of one objective, which is repeated whenever it is beaten."""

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
            # The first search finds a nondominated end, and the second its objective's last digits.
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
            # Wait until another point beats this end. A search that has not converged is also
            # repeated when the run has doubled.
            self._kriging.update()
            beaten = front.least(own) - BEATEN_BY * front.extent[objective]
            retry = math.inf if outcome.converged else 2 * run.archive.count
            yield None
            while run.archive.count < retry and not front.least(own) < beaten:
                yield None
