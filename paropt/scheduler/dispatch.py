"""The queue between strands and workers: chunks, retries, losses and the workers' time."""

from __future__ import annotations

import itertools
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
from paropt.result.evaluations import Evaluations, Finished
from paropt.result.ledger import Ledger
from paropt.result.points import from_rows, point_key
from paropt.scheduler.signals import Interrupts
from paropt.simulation.failure import after_time_out

NAMED_BY_KEY = 1 << 52
"""Ids from here up are made from a point's key. JSON is exact up to twice this."""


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


@dataclass(slots=True, eq=False)
class Share(Point):
    """One of a point's several evaluations, with an id, retries and losses of its own."""

    whole: Point = field(kw_only=True)
    case: int = field(kw_only=True)


def shares(point: Point, count: int, done: Evaluations) -> list[Share]:
    """A share for each of the point's ``count`` cases that has not finished."""
    finished = done.unfinished[point.id].parts if point.id in done.unfinished else {}
    ids = range(point.id * count, (point.id + 1) * count)
    return [
        Share(id if id < NAMED_BY_KEY else id_of(id), point.ticket, point.x, whole=point, case=case)
        for case, id in enumerate(ids)
        if case not in finished
    ]


def id_of(key: int) -> int:
    return NAMED_BY_KEY | key % NAMED_BY_KEY


class Recorder:
    def __init__(self, ledger: Ledger, folders: KeptFolders, journal: Journal | None) -> None:
        self._space, self._sign = ledger.space, ledger.goal.sign
        self.ledger, self.folders, self.journal = ledger, folders, journal
        self._warned = False

    def record(self, points: list[Point], outcomes: list[Outcome], worker: str) -> list[Point]:
        """Takes evaluations of one chunk, and gives the points that now have their answer."""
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
        self.ledger.reorder(row, ticket)
        if self.journal is not None:
            self.journal.reorder(self.ledger.id[row], ticket)

    def known_gradient(self, key: int, x: bytes) -> Array | None:
        """In the solver's coordinates."""
        gradient = self.ledger.gradients.get(key)
        return (
            None
            if gradient is None
            else self._space.gradient_to_solver(np.frombuffer(x), self._sign * gradient)
        )

    def _add(self, points: list[Point], outcomes: list[Outcome], worker: str) -> Array:
        """Puts whole points in the ledger and their folders in place. Gives their coordinates."""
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
            elif detail.folder is not None:  # only the ledger judges lengths, and joined cases
                detail.error = ledger.errors[row]
                self.folders.failed(id, detail)
                ledger.errors[row] = detail.error
        for row, point in enumerate(points, first):
            point.answer, point.x = row, b""
        return x

    def _record_shares(
        self, shares: list[Share], outcomes: list[Outcome], worker: str
    ) -> list[Point]:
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
        x, key, detail = np.frombuffer(point.x), point_key(point.x), outcome[3]
        assert detail is not None
        discard(detail)
        self.ledger.gradients[key] = np.array(detail.gradient or [np.nan] * len(x))
        if self.journal is not None:
            self.journal.gradient(x, point.attempts, worker, outcome)
        point.answer = self.known_gradient(key, point.x)
        if detail.status != OK and not self._warned:
            self._warned = True
            warn(
                f"The gradient failed at {self._space.params(x)}; the run goes on.\n{detail.error}"
            )


def _explain_time_out(detail: Detail) -> None:
    if detail.status == TIMEOUT and (said := after_time_out(Path(str(detail.folder)))):
        detail.error = f"{detail.error}\n{said}"


MOST_LOSSES = 5
_LARGEST_CHUNK = 2000
_SECONDS, _DETAIL = itemgetter(2), itemgetter(3)  # of an outcome


class Dispatcher:
    """The queue holds groups, each of one strand. A chunk for a worker never mixes them, so a slow
    point holds up no other strand. With cases, the queue holds the points' shares."""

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
        self._alone = 0  # groups at the front that may not be merged
        self._flying: dict[int, Point] = {}
        self._cost = math.inf  # of a point, in seconds: quick to rise and slow to fall
        self._busy = self._capacity = 0.0
        self._clock = time.monotonic()

    @property
    def quiet(self) -> bool:
        return not self._queued and not self._flying

    @property
    def busy(self) -> int:
        """How many workers have a chunk, or are about to get one."""
        workers = self._backend.workers
        return min(workers, workers - self._backend.free + self._queued)

    def flying(self, id: int) -> Point | None:
        """The evaluation with this id, if the back end has it."""
        return self._flying.get(id)

    def utilization(self) -> float | None:
        """``None`` before any worker was ready."""
        running = sum(self._clock - point.sent for point in self._flying.values() if point.sent)
        return min(1.0, (self._busy + running) / self._capacity) if self._capacity else None

    def enqueue(self, points: Iterable[Point]) -> None:
        for each in self._shares(points) if self._cases else (points,):
            self._queue.append(group := deque(each))
            self._queued += len(group)

    def drop_queued(self) -> None:
        """Forgets the points that have not started. One with a started case is still finished."""
        queued = [point for group in self._queue for point in group if isinstance(point, Share)]
        counts = Counter(share.whole for share in queued)
        kept: list[Point] = [share for share in queued if counts[share.whole] < self._cases]
        self._queue = deque(deque([point]) for point in kept)
        self._queued = self._alone = len(kept)

    def exchange(self, timeout: float) -> list[Point]:
        """Gives every free worker a chunk, waits for news, and returns the finished points."""
        backend = self._backend
        if self._queued and backend.free:
            size = -(-self._queued // backend.workers)
            if not self._vectorized:
                affordable = backend.chunk_seconds / max(self._cost, 1e-9)
                size = max(1, int(min(size, affordable, _LARGEST_CHUNK)))
            while self._queued and backend.free:
                backend.submit(self._chunk(self._take(size)))
        return self._collect(timeout, self._queued)

    def gather(self) -> None:
        """Records what has finished already, and starts nothing."""
        if self._flying:
            self._collect(0.0, 0)

    def _shares(self, points: Iterable[Point]) -> Iterable[list[Point]]:
        """One group; or one for each case, since a vectorized call takes a single case."""
        groups: dict[int, list[Point]] = {}
        for point in points:
            for share in shares(point, self._cases, self._recorder.ledger.evaluations):
                groups.setdefault(share.case if self._vectorized else 0, []).append(share)
        return groups.values()

    def _take(self, size: int) -> list[Point]:
        queue, points = self._queue, list[Point]()
        merge = self._may_merge and not self._alone
        self._alone = max(0, self._alone - 1)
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
        self._flying.update(zip(ids, points, strict=True))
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
        workers = self._backend.workers
        replies = self._backend.wait(timeout, backlog)
        before, self._clock = self._clock, time.monotonic()
        self._capacity += workers * (self._clock - before)
        finished = list(itertools.chain.from_iterable(map(self._receive, replies)))
        for reply in replies:
            if reply.fatal is not None:
                raise ObjectiveError(reply.fatal)
        return finished

    def _receive(self, reply: Reply) -> list[Point]:
        if reply.interrupted:
            self._interrupts.caught = self._interrupts.caught or "KeyboardInterrupt"
        points = list(map(self._flying.pop, reply.ids))
        outcomes = reply.outcomes
        points, rest = points[: len(outcomes)], points[len(outcomes) :]
        if outcomes:
            seconds = sum(map(_SECONDS, outcomes))
            self._busy += seconds
            cost = seconds / len(outcomes)
            self._cost = cost if math.isinf(self._cost) else max(cost, (cost + self._cost) / 2)
        if reply.lost:
            rest = [point for point in rest if self._survives_loss(point, points, outcomes)]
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

    def _survives_loss(self, point: Point, points: list[Point], outcomes: list[Outcome]) -> bool:
        point.losses += 1
        if point.losses <= MOST_LOSSES:
            return True
        message = f"The evaluation was lost with its worker or node {point.losses} times."
        points.append(point)
        outcomes.append((math.inf, time.time(), 0.0, Detail(CRASH, message)))
        return False

    def _is_retried(self, point: Point, outcome: Outcome) -> bool:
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
        points[0].sent = 0.0
        self._queue.appendleft(deque(points))
        self._queued += len(points)
        self._alone += alone
