"""The stored points of a resumed run that the restarted solver has yet to ask for again."""

from __future__ import annotations

import numpy as np

from paropt.result.ledger import Ledger
from paropt.result.points import as_rows, point_key
from paropt.scheduler.cache import Cache


class Diverged(Exception):
    """The solver asks for another point than the one that the journal has in that place."""


class Replay:
    """Rows before ``first_ticket`` are of an earlier leg, and go straight into the cache."""

    def __init__(self, ledger: Ledger, first_ticket: int, cache: Cache) -> None:
        self._rows: dict[int, int] = {}
        self._taken = {*ledger.ticket, *ledger.id}
        self._last_taken = max(ledger.ticket, default=-1)
        slabs = ledger.points.slabs(np.arange(len(ledger)))
        for row, key in enumerate(point_key(x) for slab in slabs for x in as_rows(slab)):
            if ledger.ticket[row] >= first_ticket:
                self._rows[key if cache.enabled else key ^ ledger.ticket[row]] = row
            elif cache.enabled:
                cache.settled[key] = row

    def __len__(self) -> int:
        return len(self._rows)

    def is_over(self, ticket: int) -> bool:
        return not self._rows and ticket > self._last_taken

    def take(self, key: int, ticket: int) -> int | None:
        """The ledger's row for this point, or ``None`` if it is new."""
        row = self._rows.pop(key, None)
        if row is None and ticket in self._taken:
            raise Diverged
        return row
