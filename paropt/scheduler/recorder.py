"""Puts each finished point everywhere it belongs: the ledger, the kept folders and the journal."""

from __future__ import annotations

from pathlib import Path
from typing import cast

import numpy as np

from paropt.errors import warn
from paropt.evaluation import OK, TIMEOUT, Detail, Outcome
from paropt.journal.kept_folders import KeptFolders, discard
from paropt.journal.writer import Journal, case_record
from paropt.protocol import Array
from paropt.result.evaluations import Finished
from paropt.result.ledger import Ledger
from paropt.result.points import from_rows, point_key
from paropt.scheduler.point import Point, Share
from paropt.simulation.failure import after_time_out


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
