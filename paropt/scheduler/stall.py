"""Tells when a run has gone so many rounds with no real gain.

It goes by what the solver has been sent, not by the ledger, so a replay stalls at the same place.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.result.ledger import Ledger

_GAIN = 1e-6
"""Of the best value, or of the gain since the first if that is less. Larger would stop too soon in
a long valley, and smaller would wait for digits that nobody reads."""

_FRONT_GAIN = 1e-2  # of a front's extent: there is always a gap to fill, but not a wide one


class Stall:
    def __init__(self, ledger: Ledger, rounds: int) -> None:
        self._ledger, self.rounds = ledger, rounds
        self._first: float | None = None
        self._best = np.inf
        self._front: Array = np.empty((0, len(ledger.objectives)))
        self._gained_at: int | None = None

    def is_reached(self, rows: list[int], now: int) -> bool:
        """Takes the rows that the solver is sent in round ``now``."""
        if any([self._gains(row) for row in rows]):  # noqa: C419, since each must be seen
            self._gained_at = now
        return self._gained_at is not None and now - self._gained_at >= self.rounds

    def _gains(self, row: int) -> bool:
        ledger, value = self._ledger, self._ledger.value[row]
        feasible = ledger.goal.is_feasible(value)
        if feasible and ledger.goal.is_front:
            self._best = min(self._best, value)
            return self._widens_front(np.array([column[row] for column in ledger.objectives]))
        size = min(abs(value), np.inf if self._first is None else self._first - value)
        if not (value < self._best and self._best - value > _GAIN * size):
            return False
        self._best = value
        if feasible and self._first is None:
            self._first = value
        return True

    def _widens_front(self, point: Array) -> bool:
        front = self._front
        if len(front) and (front <= point + _FRONT_GAIN * np.ptp(front, axis=0)).all(axis=1).any():
            return False
        self._front = np.vstack([front[~(point <= front).all(axis=1)], point])
        return True
