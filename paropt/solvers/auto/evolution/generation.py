"""Gets a generation of CMA-ES evaluated, without waiting for any point where the run allows."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.evolution.strategy import Strategy
from paropt.solvers.auto.member import Quorum
from paropt.solvers.auto.state import SharedState

DRAWN, PROPOSED, TWIN = range(3)
"""Where a point comes from: the distribution, the model, or the measuring of noise."""

LEAST_SIZE = 4
"""The fewest points that CMA-ES can learn from."""

FARTHEST = 1.5
"""How far beyond a typical point's distance a late one may count, in standard deviations."""


class Generation(NamedTuple):
    drawn: Array
    points: Array
    """The drawn ones, repaired."""

    origins: NDArray[np.intp]
    values: Array


class Sampler:
    """In an asynchronous run it always has a point for a free slot.

    A generation there is the next points to come back, whichever distribution drew them.
    """

    def __init__(self, shared: SharedState, strategy: Strategy, rng: np.random.Generator) -> None:
        self._strategy, self._rng = strategy, rng
        self._asynchronous, self._begun = shared.problem.asynchronous, False
        self._back: list[Generation] = []
        self._count = 0

    def generation(self, size: int, given: list[tuple[int, Array]]) -> Search[Generation]:
        """``given`` are points to put first, each after its origin."""
        size = max(size, LEAST_SIZE + len(given))
        wanted = size - sum(origin == TWIN for origin, _ in given)
        while self._count < wanted:
            drawn, origins = self._strategy.draw(self._rng, size), np.full(size, DRAWN)
            for row, (origin, point) in enumerate(given):
                drawn[row], origins[row] = point, origin
            batch, given = Generation(drawn, self._strategy.repair(drawn), origins, np.empty(0)), []
            # The first points fill the idle workers. Later ones are wanted one by one.
            step = 1 if self._asynchronous and self._begun else size
            self._begun = True
            for first in range(0, size, step):
                keep = functools.partial(self._keep, batch, first)
                measured, late = yield Quorum(batch.points[first : first + step], 0, on_late=keep)
                if not late.all():
                    keep(np.flatnonzero(~late), measured[~late])
                if self._count >= wanted:
                    break
        back, self._back, self._count = self._back, [], 0
        whole = Generation(*(np.concatenate(column) for column in zip(*back, strict=True)))
        return whole._replace(drawn=self._pull_in(whole.drawn)) if self._asynchronous else whole

    def _keep(
        self, batch: Generation, first: int, rows: int | NDArray[np.intp], measured: Measured
    ) -> None:
        own = first + np.atleast_1d(rows)
        origins = batch.origins[own]
        self._back.append(Generation(batch.drawn[own], batch.points[own], origins, measured.values))
        self._count += int(np.count_nonzero(origins != TWIN))

    def _pull_in(self, points: Array) -> Array:
        """CMA-ES can learn only from a point that it could have drawn (Hansen, 2011)."""
        frame = self._strategy.frame
        normal = frame.whiten(points)
        excess = np.linalg.norm(normal, axis=1) / (math.sqrt(normal.shape[1]) + FARTHEST)
        return frame.colour(normal / np.maximum(1, excess)[:, None])
