"""Appends records to a journal: handed to the system at once, and synced within a second."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from paropt._version import __version__
from paropt.errors import RunError
from paropt.evaluation import OK, STATUS_NAMES, Detail, Outcome
from paropt.journal.lines import Record, seal
from paropt.journal.reader import Stored
from paropt.journal.records import Header, Leg, number, standing_to_record, study_to_record
from paropt.protocol import Array
from paropt.result import Standing

_SYNC_EVERY = 0.5  # seconds


class Journal:
    """Writing never raises: after a failure it does nothing, and ``failure`` says what happened."""

    def __init__(self, path: Path, stored: Stored | None, study: Header) -> None:
        self._path, self._sign = path, study.setting.sign
        self.leg = stored.leg if stored else Leg()
        self.utilization = stored.utilization() if stored else 0.0
        self.failure: str | None = None
        try:
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            self._fail(error)
            raise RunError(self.failure) from error
        self._dirty, self._closing = False, threading.Event()
        self._syncer = threading.Thread(target=self._keep_synced, name="paropt-sync", daemon=True)
        self._syncer.start()
        try:
            self._file.truncate(stored.size if stored else 0)  # drops a torn last line
        except OSError as error:
            self._fail(error)
        described = study_to_record(study)
        if stored is None:
            self._write(seal({"type": "header", **described}))
        elif not stored.ends_in_newline:
            self._write(b"\n")
        self._append("start", {"time": time.time(), "release": __version__, **described})

    def evaluations(
        self,
        x: Array,
        ids: Sequence[int],
        tickets: Sequence[int],
        attempts: Sequence[int],
        worker: str,
        outcomes: Sequence[Outcome],
    ) -> None:
        lines = []
        for point, id, ticket, tries, (value, start, seconds, detail) in zip(
            x.tolist(), ids, tickets, attempts, outcomes, strict=True
        ):
            record = {
                "type": "evaluation",
                "id": id,
                "order": ticket,
                "x": point,
                "fun": self._sign * value,
                "status": "ok",
                "attempts": tries,
                "start": start,
                "seconds": seconds,
                "worker": worker,
            }
            if detail is not None:
                record.update(_details(detail))
            lines.append(seal(record))
        self._write(b"".join(lines))

    def gradient(self, x: Array, attempts: int, worker: str, outcome: Outcome) -> None:
        _, start, seconds, detail = outcome
        assert detail is not None
        gradient = [number(value) for value in detail.gradient] if detail.gradient else None
        times = {"attempts": attempts, "start": start, "seconds": seconds, "worker": worker}
        status = {"status": STATUS_NAMES[detail.status], "error": detail.error}
        self._append("gradient", {"x": x.tolist(), "gradient": gradient, **status, **times})

    def reorder(self, id: int, ticket: int) -> None:
        self._append("order", {"id": id, "order": ticket})

    def restart(self, leg: Leg) -> None:
        start = None if leg.start is None else leg.start.tolist()
        self._append("restart", {"order": leg.ticket, "x": start})

    def end(self, standing: Standing, state: Sequence[str]) -> None:
        """``state`` names the parts of the objective that it changed itself as it ran."""
        self._append("end", {"time": time.time(), **standing_to_record(standing), "state": state})

    def close(self) -> None:
        self._closing.set()
        self._syncer.join()
        self._sync()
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
            self._sync()

    def _sync(self) -> None:
        if self._dirty:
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


def _details(detail: Detail) -> Record:
    fields: Record = {}
    if detail.status != OK:
        fields = {"fun": None, "status": STATUS_NAMES[detail.status], "error": detail.error}
    if detail.outputs:
        fields["outputs"] = {name: number(value) for name, value in detail.outputs.items()}
    return fields
