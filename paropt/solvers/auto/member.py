"""A search as a member of the portfolio: what it may yield, and its claim on the slots.

All points are in the box's coordinates.

====================  ==========================================================
It yields             It is sent
====================  ==========================================================
an ``(m, dim)`` array the ``m`` values
``Measure(points)``   ``Measured``
``Quorum(points)``    ``Measured``, and a mask of the points that it did not wait for
``Gradient(points)``  the user's gradients
a ``Member``          ``None``, at once. The new member takes part from then on
``None``              ``None``, at its next turn: it is only waiting
====================  ==========================================================
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from paropt.protocol import Array, Gradient, Measure, Measured, Search
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.state import SharedState

MOST_DEBT = 2
"""In rounds and gradients. More is fairer, but locks out a search that took unwanted slots."""


@dataclass(frozen=True, eq=False)
class Quorum:
    """A batch that an asynchronous run answers before its stragglers are back.

    A straggler is a point that has taken longer than most. It reads as a failed point, and the
    observers get it later. Other runs wait for all.
    """

    points: Array
    share: float = 0.75
    """How much of the batch must be back."""

    essential: int = 0
    """So many of its first points must be among them."""

    on_late: Callable[[int, Measured], None] | None = None
    """Is given the row and the outcome of each point that comes after the answer. As nothing is
    lost then, the answer does not wait for points to become stragglers."""


def from_values(values: Array) -> Measured:
    """Values as the ``Measured`` of a problem without constraints or residuals."""
    nothing, no_limits = np.empty((len(values), 0)), np.empty(0)
    objectives = np.where(values < math.inf, values, math.nan)[:, None]
    return Measured(values, objectives, nothing, nothing, no_limits, no_limits, no_limits > 0)


_FAILED = from_values(np.array([math.inf]))


class Batch:
    """A member's request, from its first point's start to its answer."""

    def __init__(self, owner: Member | None, box: Box, request: Array | Measure | Quorum) -> None:
        self.owner, self.box, self._request = owner, box, request
        self.points: Array = request if isinstance(request, np.ndarray) else request.points
        self.started = 0
        self.start_times = np.zeros(len(self.points))
        """When each row was started, on the portfolio's clock."""
        self._answered = False
        self._late = np.ones(len(self.points), dtype=bool)
        self._parts: list[tuple[int, Measured]] = []

    def start(self, room: int) -> range:
        """The next rows, as many as there is room for."""
        rows = range(self.started, min(self.started + room, len(self.points)))
        self.started = rows.stop
        return rows

    def receive(self, first_row: int, measured: Measured) -> None:
        if self._answered and isinstance(self._request, Quorum) and self._request.on_late:
            self._request.on_late(first_row, measured)
        self._parts.append((first_row, measured))
        self._late[first_row : first_row + len(measured)] = False

    def is_ready(self, overdue: float) -> bool:
        """Points that were started before ``overdue`` are stragglers."""
        request, late = self._request, self._late
        if self.started < len(late):
            return False
        missing = int(np.count_nonzero(late))
        if not missing or not isinstance(request, Quorum):
            return not missing
        enough = missing <= (1 - request.share) * len(late) and not late[: request.essential].any()
        return enough and (
            request.on_late is not None or float(self.start_times[late].max()) < overdue
        )

    def answer(self) -> Any:
        self._answered = True
        parts = self._parts + [(row, _FAILED) for row in np.flatnonzero(self._late).tolist()]
        ordered = [measured for _, measured in sorted(parts, key=lambda part: part[0])]
        if isinstance(self._request, np.ndarray):
            return np.concatenate([measured.values for measured in ordered])
        measured = ordered[0] if len(ordered) == 1 else Measured.join(ordered)
        return (measured, self._late.copy()) if isinstance(self._request, Quorum) else measured


class Member:
    """A search, and its claim on the slots."""

    def __init__(
        self,
        search: Search[Any],
        weight: float,
        leading_weight: float,
        used: float = 0.0,
        head_start: int = 0,
    ) -> None:
        self.weight = weight
        self.leading_weight = leading_weight
        """Its weight while it is the leader. Either may be changed at any time."""
        self.used = used
        """The slots it has had, each divided by its weight at the time."""
        self.head_start = head_start
        """The slots that it may still take without being charged for them."""
        self.ended = False
        self._search = search
        self._batch: Batch | None = None

    def offer(
        self, shared: SharedState, members: list[Member], overdue: float
    ) -> Search[Batch | None]:
        """Its batch, if that has points yet to start."""
        shared.turn = self
        if self._batch is None or self._batch.is_ready(overdue):
            answer = None if self._batch is None else self._batch.answer()
            self._batch = yield from self._next_batch(shared, members, answer)
        batch = self._batch
        return batch if batch is not None and batch.started < len(batch.points) else None

    def charge(self, shared: SharedState, slots: int, least_used: float) -> None:
        weight = self._weight(shared)
        slots, self.head_start = max(0, slots - self.head_start), max(0, self.head_start - slots)
        limit = least_used + MOST_DEBT * (shared.problem.width + shared.box.dim) / weight
        self.used = max(self.used, min(self.used + slots / weight, limit))

    def waited(self, shared: SharedState, least_used: float) -> None:
        """Passing its turn earns no claim on later slots. Waiting for its own points earns some."""
        weight = self._weight(shared)
        credit = 0 if self._batch is None else (shared.problem.width + shared.box.dim) / weight
        self.used = max(self.used, least_used - credit)

    def _weight(self, shared: SharedState) -> float:
        return self.leading_weight if shared.leader is self else self.weight

    def _next_batch(
        self, shared: SharedState, members: list[Member], answer: Any
    ) -> Search[Batch | None]:
        while True:
            try:
                with np.errstate(all="ignore"):  # Searches check their own results for overflow.
                    request = self._search.send(answer)
            except StopIteration:
                self.ended = True
                shared.resign()
                return None
            if isinstance(request, Gradient):
                answer = shared.box.scale * (yield Gradient(shared.box.to_user(request.points)))
            elif isinstance(request, Member):
                request.used += self.used
                members.append(request)
                answer = None
            else:
                return None if request is None else Batch(self, shared.box, request)


def most_of(points: Array, share: float = Quorum.share, essential: int = 0) -> Search[Array]:
    """The values of a batch, with NaN for the stragglers."""
    measured, late = yield Quorum(points, share, essential)
    return np.where(late, math.nan, measured.values)
