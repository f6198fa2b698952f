"""Holds later points back until one has succeeded, so that a broken objective costs little.

The line is drawn by ticket, not by the order of finishing: failures are often quick and successes
slow, and whether a run gives up must not depend on that.
"""

from __future__ import annotations

from collections.abc import Callable

from paropt.errors import ObjectiveError
from paropt.result.ledger import Ledger
from paropt.scheduler.point import Point


class Probation:
    """A run gives up when its first ``patience`` points have all failed."""

    def __init__(
        self, ledger: Ledger, patience: int, whole: bool, enqueue: Callable[[list[Point]], None]
    ) -> None:
        self._ledger, self._patience, self._enqueue = ledger, patience, enqueue
        self._whole = whole  # a vectorized batch is one call, which is not worth cutting
        self._line, self._is_new = patience, ledger.best is None
        self.held: list[list[Point]] = []

    def admit(self, points: list[Point]) -> None:
        if self._ledger.best is None:
            early = [point for point in points if point.ticket < self._line]
            if not early or (len(early) < len(points) and not self._whole):
                self.held.append([point for point in points if point.ticket >= self._line])
                points = early
        if points:
            self._enqueue(points)

    def release(self) -> None:
        """Lets through what may now pass: everything, after a success."""
        held, self.held = self.held, []
        for points in held:
            self.admit(points)

    def check_usable(self, at_rest: bool) -> None:
        """A return value that is of no use ends the run at its first point, or before a success."""
        ledger = self._ledger
        if self._is_new and ledger.unusable:
            is_first = any(ledger.ticket[row] == 0 for row in ledger.unusable)
            if is_first or (at_rest and ledger.best is None):
                raise ObjectiveError(ledger.first_error(ledger.unusable))
            self._is_new = ledger.best is None or 0 not in ledger.ticket

    def extend(self) -> bool:
        """All before the line have failed. Moves it on, unless they were enough to give up."""
        if self._ledger.failures >= self._patience:
            return False
        first = min(point.ticket for points in self.held for point in points)
        self._line = first + self._patience - self._ledger.failures
        self.release()
        return True
