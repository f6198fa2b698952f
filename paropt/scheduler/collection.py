"""The points that a solver has started with ``Collect``, and the order in which it gets them.

In an asynchronous run that is the order of the ledger's rows, which is the order of finishing and
the journal's. A stored point comes before any new one, so a replay hands them over as they came.
"""

from __future__ import annotations

import heapq

from paropt.scheduler.strand import Batch

_NOT_EVALUATED = -1  # the place of a point outside the known constraints: it is answered at once


class Collection:
    """Each point is a batch of its own."""

    def __init__(self, asynchronous: bool) -> None:
        self._asynchronous = asynchronous
        self.started = self.answered = self.evaluated = 0
        self.is_awaited = False
        """Whether the solver is waiting here."""

        self._finished: list[tuple[int, int, Batch]] = []  # a heap

    @property
    def has_answer(self) -> bool:
        finished = self._finished
        return bool(finished) and (self._asynchronous or finished[0][0] == self.answered)

    def finish(self, batch: Batch) -> None:
        assert batch.index is not None
        place = next(iter(batch.answers), _NOT_EVALUATED) if self._asynchronous else batch.index
        heapq.heappush(self._finished, (place, batch.index, batch))
        self.evaluated += batch.charged

    def take(self) -> Batch:
        self.answered += 1
        return heapq.heappop(self._finished)[2]
