"""Takes points to the workers, and their outcomes to the ledger, the kept folders and the journal.

The ``Dispatcher`` owns the queue. It cuts the queue into chunks for free workers, and queues a
point again if it is to be retried or was lost. The ``Recorder`` stores each final outcome.

With cases, a point goes to the workers as one ``Share`` for each case, and the recorder joins the
shares again. The rest of the scheduler sees only whole points.
"""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import Any, cast

import numpy as np

from paropt.backends.base import Backend, Chunk, Reply
from paropt.errors import ObjectiveError, warn
from paropt.evaluation import CRASH, NAN, OK, TIMEOUT, Detail, Outcome
from paropt.journal.kept_folders import KeptFolders, discard
from paropt.journal.writer import Journal, case_record
from paropt.protocol import Array
from paropt.result.evaluations import Finished
from paropt.result.ledger import Ledger
from paropt.result.points import from_rows, point_key
from paropt.scheduler.signals import Interrupts
from paropt.simulation.failure import after_time_out

_FIRST_HASHED_ID = 1 << 52
"""Ids from this number up are made from a hash. JSON is exact up to twice this number."""

_MOST_LOSSES = 5
"""An evaluation that is lost with its worker more often than this probably causes the losses."""

_LARGEST_CHUNK = 2000
"""The most points in a chunk. A larger chunk would save no more time."""

_SECONDS, _DETAIL = itemgetter(2), itemgetter(3)  # These read the fields of an ``Outcome``.


@dataclass(slots=True, eq=False)
class Point:
    """A point that a solver has asked for. Its ``ticket`` is its place in the history."""

    id: int
    ticket: int
    x: bytes
    """The bytes of the point in the user's coordinates. They are dropped when it has finished."""

    waiters: tuple[Any, ...] = ()
    """The batches that wait for this point."""

    gradient: bool = False
    """Whether the gradient is wanted at this point, instead of the value."""

    answer: Any = None
    """The point's row in the ledger, or the gradient's array. It is ``None`` until the point has
    finished.
    """

    attempts: int = 1
    losses: int = 0
    sent: float = 0.0
    """For the first point of a chunk, the time at which the chunk went to a worker."""


@dataclass(slots=True, eq=False)
class Share(Point):
    """The evaluation of one case of the point ``whole``. It has its own id, retries and losses."""

    whole: Point = field(kw_only=True)
    case: int = field(kw_only=True)


def hashed_id(key: int) -> int:
    """Makes an id from a hash. It cannot collide with the ids that are counted from 0."""
    return _FIRST_HASHED_ID | key % _FIRST_HASHED_ID


class Recorder:
    """Puts each finished evaluation in the ledger, the kept folders and the journal."""

    def __init__(self, ledger: Ledger, folders: KeptFolders, journal: Journal | None) -> None:
        self.ledger, self.folders, self.journal = ledger, folders, journal
        self._has_warned = False

    def record(self, points: list[Point], outcomes: list[Outcome], worker: str) -> list[Point]:
        """Records the evaluations of one chunk, and returns the points that are now finished."""
        if type(points[0]) is Share:
            return self._record_shares(cast(list[Share], points), outcomes, worker)
        if points[0].gradient:
            for point, outcome in zip(points, outcomes, strict=True):
                self._record_gradient(point, outcome, worker)
            return points
        x = self._add(points, outcomes, worker)
        if self.journal is not None:
            self.journal.evaluations(self.ledger, x, outcomes)
        return points

    def reorder(self, row: int, ticket: int) -> None:
        """Gives a recorded point the earlier ticket of another strand that asked for it."""
        self.ledger.reorder(row, ticket)
        if self.journal is not None:
            self.journal.reorder(self.ledger.id[row], ticket)

    def known_gradient(self, x: bytes) -> Array | None:
        """Returns the stored gradient at the user's point ``x`` as a solver sees it, if any."""
        ledger, gradient = self.ledger, self.ledger.gradients.get(point_key(x))
        if gradient is None:
            return None
        return ledger.space.gradient_to_solver(np.frombuffer(x), ledger.goal.sign * gradient)

    def _add(self, points: list[Point], outcomes: list[Outcome], worker: str) -> Array:
        """Adds whole points to the ledger, handles their folders, and returns their ``x``."""
        ledger, first = self.ledger, len(self.ledger)
        with_folders = [
            (first + i, points[i].id, outcome[3])
            for i, outcome in enumerate(outcomes)
            if outcome[3] is not None and outcome[3].folder is not None
        ]
        for _, id, detail in with_folders:
            if detail.status != OK:
                _explain_time_out(detail)
                self.folders.failed(id, detail)
        x = from_rows([point.x for point in points])
        ids, tickets = [point.id for point in points], [point.ticket for point in points]
        attempts = [point.attempts for point in points]
        ledger.add(x, ids, tickets, attempts, [worker] * len(points), outcomes)
        for row, id, detail in with_folders:
            if ledger.status[row] == OK:
                self.folders.succeeded(row, detail)
            elif detail.folder is not None:  # The worker saw no failure, but the goal did.
                detail.error = ledger.errors[row]
                self.folders.failed(id, detail)
                ledger.errors[row] = detail.error
        for row, point in enumerate(points, first):
            point.answer, point.x = row, b""
        return x

    def _record_shares(
        self, shares: list[Share], outcomes: list[Outcome], worker: str
    ) -> list[Point]:
        """Records single cases. The last case of a point adds that point to the ledger."""
        ledger, finished, records = self.ledger, [], []
        for share, outcome in zip(shares, outcomes, strict=True):
            point, detail = share.whole, outcome[3]
            if detail is not None and detail.folder is not None:
                _explain_time_out(detail)
                self.folders.hold(point.id, share.case, detail)
            part = Finished(share.attempts, worker, outcome)
            whole = ledger.evaluations.add(point.id, point.ticket, share.x, share.case, part)
            if whole is not None:
                assert whole.outcome[3] is not None
                point.attempts = whole.attempts
                whole.outcome[3].folder = self.folders.held(point.id)
                self._add([point], [whole.outcome], whole.worker)
                finished.append(point)
            if self.journal is not None:
                place = (share.id, point.id, point.ticket, share.case)
                records.append(case_record(ledger, place, share.x, part, point.answer))
        if self.journal is not None:
            self.journal.write(records)
        return finished

    def _record_gradient(self, point: Point, outcome: Outcome, worker: str) -> None:
        x, detail = np.frombuffer(point.x), outcome[3]
        assert detail is not None
        discard(detail)
        self.ledger.gradients[point_key(point.x)] = np.array(detail.gradient or [np.nan] * len(x))
        if self.journal is not None:
            self.journal.gradient(x, point.attempts, worker, outcome)
        point.answer = self.known_gradient(point.x)
        if detail.status != OK and not self._has_warned:
            self._has_warned = True
            params = self.ledger.space.params(x)
            warn(f"The gradient failed at {params}; the run goes on.\n{detail.error}")


def _explain_time_out(detail: Detail) -> None:
    """Adds to the error of a timed-out simulator what its folder shows of the cause."""
    if detail.status == TIMEOUT and (said := after_time_out(Path(str(detail.folder)))):
        detail.error = f"{detail.error}\n{said}"


class Dispatcher:
    """Keeps the workers busy with the queued points, and measures how busy they are.

    The queue holds groups of points, and each group comes from one strand. A chunk for a worker
    never mixes groups, so a slow point holds up no other strand. Only a back end that evaluates in
    the driver gets mixed chunks, since no point can overtake another there.
    """

    def __init__(
        self,
        backend: Backend,
        recorder: Recorder,
        interrupts: Interrupts,
        retries: int,
        vectorized: bool,
    ) -> None:
        self._backend, self._recorder, self._interrupts = backend, recorder, interrupts
        self._retries, self._vectorized = retries, vectorized
        self._cases = len(recorder.ledger.goal.cases)
        self._may_merge = backend.inline and not (vectorized and self._cases)
        self._queue: deque[deque[Point]] = deque()
        self._queued = 0
        self._isolated = 0  # So many groups at the front of the queue must each go alone.
        self.in_flight: dict[int, Point] = {}
        """The evaluations that the back end has, by id."""

        self._seconds_each = math.inf  # This estimate rises at once, and falls slowly.
        self._busy_seconds = self._worker_seconds = 0.0
        self._clock = time.monotonic()

    @property
    def is_idle(self) -> bool:
        return not self._queued and not self.in_flight

    @property
    def busy(self) -> int:
        """How many workers have a chunk, or are about to get one."""
        workers = self._backend.workers
        return min(workers, workers - self._backend.free + self._queued)

    def utilization(self) -> float | None:
        """Returns the busy share of the workers' time, or ``None`` before any worker was ready."""
        running = sum(self._clock - point.sent for point in self.in_flight.values() if point.sent)
        return (
            min(1.0, (self._busy_seconds + running) / self._worker_seconds)
            if self._worker_seconds
            else None
        )

    def enqueue(self, points: Iterable[Point]) -> None:
        for each in self._shares(points) if self._cases else (points,):
            self._queue.append(group := deque(each))
            self._queued += len(group)

    def drop_queued(self) -> None:
        """Forgets the points that have not started. A point with a started case is kept."""
        queued = [point for group in self._queue for point in group if isinstance(point, Share)]
        counts = Counter(share.whole for share in queued)
        kept: list[Point] = [share for share in queued if counts[share.whole] < self._cases]
        self._queue = deque(deque([point]) for point in kept)
        self._queued = self._isolated = len(kept)

    def exchange(self, timeout: float) -> list[Point]:
        """Gives every free worker a chunk, waits for news, and returns the finished points."""
        backend = self._backend
        if self._queued and backend.free:
            size = -(-self._queued // backend.workers)
            if not self._vectorized:
                affordable = backend.chunk_seconds / max(self._seconds_each, 1e-9)
                size = max(1, int(min(size, affordable, _LARGEST_CHUNK)))
            while self._queued and backend.free:
                backend.submit(self._chunk(self._take(size)))
        return self._collect(timeout, self._queued)

    def gather(self) -> None:
        """Records what has finished already, and starts nothing."""
        if self.in_flight:
            self._collect(0.0, 0)

    def _shares(self, points: Iterable[Point]) -> Iterable[list[Point]]:
        """Splits points into their unfinished cases, and returns the groups for the queue.

        A vectorized call takes a single case, so each case then forms a group of its own.
        """
        groups: dict[int, list[Point]] = {}
        unfinished = self._recorder.ledger.evaluations.unfinished
        for point in points:
            finished = unfinished[point.id].parts if point.id in unfinished else {}
            for case in range(self._cases):
                if case not in finished:
                    number = point.id * self._cases + case
                    id = number if number < _FIRST_HASHED_ID else hashed_id(number)
                    share = Share(id, point.ticket, point.x, whole=point, case=case)
                    groups.setdefault(case if self._vectorized else 0, []).append(share)
        return groups.values()

    def _take(self, size: int) -> list[Point]:
        """Removes the points of the next chunk from the queue: at most ``size`` of them."""
        queue, points = self._queue, list[Point]()
        merge = self._may_merge and not self._isolated
        self._isolated = max(0, self._isolated - 1)
        while True:
            group, wanted = queue[0], size - len(points)
            if len(group) > wanted:
                points += [group.popleft() for _ in range(wanted)]
                break
            points += queue.popleft()
            if not (merge and queue and queue[0][0].gradient == points[0].gradient):
                break
        self._queued -= len(points)
        return points

    def _chunk(self, points: list[Point]) -> Chunk:
        ids, folders = [point.id for point in points], self._recorder.folders
        self.in_flight.update(zip(ids, points, strict=True))
        points[0].sent = self._clock
        return Chunk(
            ids,
            from_rows([point.x for point in points]),
            points[0].gradient,
            self._backend.chunk_seconds,
            folders.wants_below,
            folders.wants_failed,
            [(s.case, s.whole.id) for s in cast(list[Share], points)] if self._cases else None,
        )

    def _collect(self, timeout: float, backlog: int) -> list[Point]:
        """Waits for replies, and records all of them before it raises a fatal error of one."""
        workers = self._backend.workers
        replies = self._backend.wait(timeout, backlog)
        before, self._clock = self._clock, time.monotonic()
        self._worker_seconds += workers * (self._clock - before)
        finished: list[Point] = []
        for reply in replies:
            finished += self._receive(reply)
        for reply in replies:
            if reply.fatal is not None:
                raise ObjectiveError(reply.fatal)
        return finished

    def _receive(self, reply: Reply) -> list[Point]:
        """Records the final outcomes of a reply, and queues its other points again."""
        if reply.interrupted:
            self._interrupts.caught = self._interrupts.caught or "KeyboardInterrupt"
        points = list(map(self.in_flight.pop, reply.ids))
        outcomes = reply.outcomes
        points, rest = points[: len(outcomes)], points[len(outcomes) :]
        if outcomes:
            seconds = sum(map(_SECONDS, outcomes))
            self._busy_seconds += seconds
            cost = seconds / len(outcomes)
            self._seconds_each = (
                cost
                if math.isinf(self._seconds_each)
                else max(cost, (cost + self._seconds_each) / 2)
            )
        if reply.lost:
            for point in rest:
                point.losses += 1
                if point.losses > _MOST_LOSSES:
                    error = f"The evaluation was lost with its worker or node {point.losses} times."
                    points.append(point)
                    outcomes.append((math.inf, time.time(), 0.0, Detail(CRASH, error)))
            rest = [point for point in rest if point.losses <= _MOST_LOSSES]
        if reply.lost or reply.split:
            for point in reversed(rest):
                self._put_back([point], alone=True)
        elif rest:
            self._put_back(rest)
        if any(map(_DETAIL, outcomes)):
            pairs = zip(points, outcomes, strict=True)
            final = [pair for pair in pairs if not self._is_retried(*pair)]
            points, outcomes = [point for point, _ in final], [outcome for _, outcome in final]
        return self._recorder.record(points, outcomes, reply.worker) if points else []

    def _is_retried(self, point: Point, outcome: Outcome) -> bool:
        """Queues a failed point again if it has a retry left, and returns whether it did."""
        detail = outcome[3]
        if detail is None or detail.status in (OK, NAN) or detail.unusable:
            return False
        # A signal that stops the run may have hit the simulator too; that is no result to keep.
        if point.attempts > self._retries and not self._interrupts.caught:
            return False
        point.attempts += 1
        discard(detail)
        self._put_back([point], alone=True)
        return True

    def _put_back(self, points: list[Point], alone: bool = False) -> None:
        """Puts points at the front of the queue. With ``alone``, they get their own chunk."""
        points[0].sent = 0.0
        self._queue.appendleft(deque(points))
        self._queued += len(points)
        self._isolated += alone
