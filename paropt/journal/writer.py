"""Appends records to a journal.

Each record is handed to the operating system at once, so it survives a killed driver. A thread
syncs the file to the disk within a second, so little is lost even if the machine fails.
"""

from __future__ import annotations

import io
import math
import os
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from paropt._version import __version__
from paropt.errors import RunError
from paropt.evaluation import OK, STATUS_NAMES, Outcome, Outputs
from paropt.journal.reader import Source, Stored
from paropt.journal.records import (
    Asked,
    Header,
    Leg,
    Record,
    header_to_record,
    leg_to_record,
    seal,
    standing_to_record,
)
from paropt.protocol import Array
from paropt.result import Standing
from paropt.result.evaluations import Finished
from paropt.result.ledger import Ledger
from paropt.text.formatting import json_number
from paropt.text.vectors import vector_to_json

_SYNC_EVERY = 0.5
"""The seconds between two syncs to the disk."""


class Journal:
    """An open journal. Making one writes the ``start`` record of this call.

    Writing never raises an error. After a failure nothing more is written, and ``failure`` says
    what happened. Without a ``path``, the journal is kept in memory. ``stored`` is what the file
    holds already, and ``leg`` is a new leg that this call begins.
    """

    def __init__(
        self,
        path: Path | None,
        stored: Stored | None,
        header: Header,
        max_evals: int | None,
        leg: Leg | None = None,
    ) -> None:
        self._path = path
        self.leg = stored.leg if stored else Leg()
        self.minima = stored.minima if stored else ()
        self.utilization = stored.utilization() if stored else 0.0
        self.failure: str | None = None
        self._is_outdated = False
        try:
            self._file = io.BytesIO() if path is None else path.open("ab", buffering=0)
        except OSError as error:
            self._fail(error)
            raise RunError(self.failure) from error
        self._dirty, self._closing = False, threading.Event()
        self._syncer = threading.Thread(target=self._keep_synced, name="paropt-sync", daemon=True)
        if path is not None:
            self._syncer.start()
        try:
            self._file.truncate(stored.size if stored else 0)  # This drops a torn last line.
        except OSError as error:
            self._fail(error)
        described = header_to_record(header)
        if stored is None:
            self._write(seal({"type": "header", **described}))
        elif not stored.ends_in_newline:
            self._write(b"\n")
        call = {"time": time.time(), "release": __version__, "max_evals": max_evals}
        if leg is not None:  # It comes first, so that a kill cannot leave a change without its leg.
            self.restart(leg)
        self._append("start", call | described)

    @property
    def source(self) -> Source:
        """What ``reader.read`` takes to read this journal."""
        return self._path or cast(io.BytesIO, self._file).getvalue()

    def evaluations(self, ledger: Ledger, x: Array, outcomes: Sequence[Outcome]) -> None:
        """Writes the points that were last added to the ledger. ``x`` holds their coordinates."""
        lines, sign, values = [], ledger.goal.sign, ledger.objectives[0]
        rows = range(len(ledger) - len(x), len(ledger))
        for row, point, (_, start, seconds, detail) in zip(rows, x.tolist(), outcomes, strict=True):
            record = {
                "type": "evaluation",
                "id": ledger.id[row],
                "order": ledger.ticket[row],
                "x": point,
                "fun": sign * values[row],
                "status": "ok",
                "attempts": ledger.attempts[row],
                "start": start,
                "seconds": seconds,
                "worker": ledger.worker[row],
            }
            if detail is not None and ledger.status[row] != OK:
                record.update(
                    fun=None, status=STATUS_NAMES[ledger.status[row]], error=ledger.errors[row]
                )
            if detail is not None and detail.outputs:
                record["outputs"] = _to_json(detail.outputs)
            lines.append(seal(record))
        self._write(b"".join(lines))

    def write(self, records: Sequence[Record]) -> None:
        self._write(b"".join(map(seal, records)))

    def gradient(self, x: Array, attempts: int, worker: str, outcome: Outcome) -> None:
        _, start, seconds, detail = outcome
        assert detail is not None
        gradient = [json_number(value) for value in detail.gradient] if detail.gradient else None
        times = {"attempts": attempts, "start": start, "seconds": seconds, "worker": worker}
        status = {"status": STATUS_NAMES[detail.status], "error": detail.error}
        self._append("gradient", {"x": x.tolist(), "gradient": gradient, **status, **times})

    def reorder(self, id: int, ticket: int) -> None:
        """Records that a point has taken an earlier ticket."""
        self._append("order", {"id": id, "order": ticket})

    def restart(self, leg: Leg) -> None:
        """Records that a new leg begins."""
        self.leg, self.minima, self._is_outdated = leg, leg.minima, False
        self._append("restart", leg_to_record(leg))

    def asked(self, trials: Mapping[int, Asked]) -> None:
        """Records the trials that an ``AskTell`` hands out, by their ids."""
        for id, (point, ticket, x, case, start) in trials.items():
            place = {"id": id, "point": point, "case": case, "order": ticket}
            self._append("ask", {**place, "x": np.frombuffer(x).tolist(), "start": start})

    def outdated(self) -> None:
        """Records that the solver has to start again. That holds until the next ``restart``."""
        if not self._is_outdated:
            self._is_outdated = True
            self._append("outdated", {"time": time.time()})

    def retract(self, ids: Sequence[int]) -> None:
        self.write([{"type": "retract", "id": id, "time": time.time()} for id in ids])

    def end(self, standing: Standing, state: Sequence[str]) -> None:
        """Records how this call ended. ``state`` comes from ``changes.made_by_running``."""
        self._append("end", {"time": time.time(), **standing_to_record(standing), "state": state})

    def close(self) -> None:
        self._closing.set()
        if self._syncer.is_alive() and self._syncer is not threading.current_thread():
            self._syncer.join()
        self.sync()
        self._file.close()

    def _append(self, kind: str, fields: Record) -> None:
        self._write(seal({"type": kind, **fields}))

    def _write(self, data: bytes) -> None:
        try:
            while data and self.failure is None:
                data = data[self._file.write(data) :]
        except OSError as error:
            self._fail(error)
        self._dirty = True

    def _keep_synced(self) -> None:
        while not self._closing.wait(_SYNC_EVERY):
            self.sync()

    def sync(self) -> None:
        if self._dirty and self._path is not None:
            self._dirty = False
            try:
                os.fsync(self._file.fileno())
            except OSError as error:
                self._fail(error)

    def _fail(self, error: OSError) -> None:
        self.failure = self.failure or (
            f"The journal {self._path} cannot be written: {error.strerror or error}. "
            "Free disk space there or mend the permissions, and run again to resume."
        )


def case_record(
    ledger: Ledger, place: tuple[int, int, int, int], x: bytes, part: Finished, row: int | None
) -> Record:
    """Returns the record of one case of a point.

    ``place`` holds the evaluation's id, the point's id, the point's ticket and the case's index.
    ``row`` is the point's row in the ledger if this evaluation has completed the point.
    """
    (id, point, ticket, case), (_, start, seconds, detail) = place, part.outcome
    assert detail is not None
    record = {
        "type": "evaluation",
        "id": id,
        "point": point,
        "case": ledger.goal.cases.names[case],
        "order": ticket,
        "x": np.frombuffer(x).tolist(),
        "fun": None,
        "status": STATUS_NAMES[detail.status],
        "attempts": part.attempts,
        "start": start,
        "seconds": seconds,
        "worker": part.worker,
        **({"outputs": _to_json(detail.outputs)} if detail.outputs else {"error": detail.error}),
    }
    if row in ledger.errors:
        record["point_error"] = ledger.errors[row]
    elif row is not None:
        record["fun"] = ledger.goal.sign * ledger.objectives[0][row]
    return record


def _to_json(outputs: Outputs) -> Record:
    return {
        name: value if type(value) is float and math.isfinite(value) else vector_to_json(value)
        for name, value in outputs.items()
    }
