"""Every finished evaluation of a run, in memory, by column and in the order of finishing."""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence

import numpy as np

from paropt.evaluation import OK, Outcome
from paropt.protocol import Array
from paropt.result.points import PointTable


class Ledger:
    """Values are those to minimize: negated for ``maximize``, and ``inf`` for a failure.

    A row's *ticket* is its place in the history, which timing does not change.
    """

    def __init__(self, columns: int) -> None:
        self.points = PointTable(columns)
        self.id, self.ticket, self.attempts = array("q"), array("q"), array("I")
        self.value, self.start, self.seconds = array("d"), array("d"), array("d")
        self.status = array("B")
        self.worker: list[str] = []
        self.errors: dict[int, str] = {}
        self.outputs: dict[str, array[float]] = {}
        """A column ends at the last row that has that output."""

        self.gradients: dict[int, Array] = {}
        """The user's gradient by the key of its point; NaN where it failed."""

        self.failures = 0
        self.best: int | None = None
        """The row of the lowest value; of equals, that with the lowest ticket."""

        self.best_value = math.inf
        self._best_x: tuple[int | None, Array] = (None, np.full(columns, np.nan))
        self._texts: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self.value)

    def add(
        self,
        x: Array,
        ids: list[int],
        tickets: list[int],
        attempts: list[int],
        workers: Sequence[str],
        outcomes: Sequence[Outcome],
    ) -> None:
        first = len(self.value)
        values, starts, seconds, details = map(list, zip(*outcomes, strict=True))
        self.points.append(x)
        self.id.fromlist(ids)
        self.ticket.fromlist(tickets)
        self.attempts.fromlist(attempts)
        self.worker.extend(workers)
        self.start.fromlist(starts)
        self.seconds.fromlist(seconds)
        self.status.frombytes(bytes(len(values)))
        self.value.fromlist(values)
        if min(values) <= self.best_value:
            for row, value in enumerate(values, first):
                if value <= self.best_value:
                    self._rank(row)
        if not any(details):
            return
        for row, detail in enumerate(details, first):
            if detail is None:
                continue
            if detail.status != OK:
                self.status[row] = detail.status
                self.errors[row] = self._texts.setdefault(detail.error, detail.error)
                self.failures += 1
            for name, number in (detail.outputs or {}).items():
                column = self.outputs.setdefault(name, array("d"))
                column.extend([math.nan] * (row - len(column)) + [number])

    def reorder(self, row: int, ticket: int) -> None:
        """Gives a row the earlier ticket of another strand that asked for the same point."""
        self.ticket[row] = min(ticket, self.ticket[row])
        self._rank(row)

    def best_x(self) -> Array:
        """The best point; NaN while there is none."""
        if self._best_x[0] != self.best:
            self._best_x = (self.best, self.points.take(np.array([self.best]))[0])
        return self._best_x[1].copy()

    def first_error(self) -> str:
        return self.errors[min(self.errors, key=self.ticket.__getitem__)]

    def _rank(self, row: int) -> None:
        value = self.value[row]
        if value < self.best_value or (
            value == self.best_value
            and self.best is not None
            and self.ticket[row] < self.ticket[self.best]
        ):
            self.best, self.best_value = row, value
