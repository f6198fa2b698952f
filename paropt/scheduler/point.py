"""A point on its way from the strands that want it to a worker, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(slots=True, eq=False)
class Point:
    id: int
    ticket: int
    x: bytes
    """The user's point; emptied once it is finished."""

    waiters: tuple[Any, ...] = ()
    """The batches that hold it."""

    gradient: bool = False
    answer: Any = None
    """Its row in the ledger, or a gradient's array. ``None`` until it is finished."""

    attempts: int = 1
    losses: int = 0
    sent: float = 0.0
    """When the chunk that it leads went to a worker."""
