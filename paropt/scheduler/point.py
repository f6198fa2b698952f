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
    gradient: bool = False
    value: Any = None
    """For the solver: a float, or a gradient's array. ``None`` until it is finished."""

    row: int | None = None
    """Its row in the ledger."""

    attempts: int = 1
    losses: int = 0
    sent: float = 0.0
    """When the chunk that it leads went to a worker."""
