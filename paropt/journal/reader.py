"""Reads a journal, whatever state it is in. It parses JSON and runs nothing."""

from __future__ import annotations

import math
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from paropt.errors import InputError, warn
from paropt.evaluation import OK, STATUS_NAMES, Detail
from paropt.journal.lines import Record, salvage, unseal
from paropt.journal.records import VERSION, Header, Leg, standing_from_record, study_from_record
from paropt.result import Setting, Standing
from paropt.result.ledger import Ledger
from paropt.result.points import from_rows, point_key
from paropt.space import Real, Space, default_names

_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError, struct.error)
_CODES = {name: code for code, name in enumerate(STATUS_NAMES)}


class Stored:
    """What a journal holds. ``study`` is the latest; if every copy is lost, a stand-in."""

    def __init__(self, path: Path, study: Header, study_is_lost: bool) -> None:
        self.study, self.study_is_lost = study, study_is_lost
        self._columns, self._sign = len(study.setting.space.names), study.setting.sign
        self.ledger = Ledger(self._columns)
        self.leg = Leg()
        self.end: Standing | None = None
        self.state: set[str] = set()
        self.damaged: list[int] = []
        self.size, self.ends_in_newline = 0, True
        """The file's length without a torn last line."""

        self._pack = struct.Struct(f"{self._columns}d").pack
        self._rows: dict[int, int] = {}  # by id
        self._pending: list[tuple[Any, ...]] = []
        self._read(path)

    def utilization(self) -> float:
        """The stored figure, or else one from each worker's first start and last end."""
        if self.end is not None:
            return self.end.utilization
        ledger, spans = self.ledger, dict[str, tuple[float, float]]()
        for worker, start, seconds in zip(ledger.worker, ledger.start, ledger.seconds, strict=True):
            spans[worker] = (spans.get(worker, (start,))[0], start + seconds)
        capacity = sum(last - first for first, last in spans.values())
        return min(1.0, sum(ledger.seconds) / capacity) if capacity > 0 else 0.0

    def _read(self, path: Path) -> None:
        for number, (line, records, whole) in enumerate(_lines(path), 1):
            finished = line.endswith(b"\n")
            if not finished and not records:
                break  # torn, or being written at this moment
            self.size, self.ends_in_newline = self.size + len(line), finished
            for record in records:
                _check_version(record)
                try:
                    self._take(record)
                except _MALFORMED:
                    whole = False
            if not whole and line.strip():
                self.damaged.append(number)
        self._flush()
        del self._rows

    def _take(self, record: Record) -> None:
        kind = record["type"]
        if kind == "evaluation":
            self._take_evaluation(record)
        elif kind == "gradient":
            key = point_key(self._point(record["x"]).tobytes())
            self.ledger.gradients[key] = self._point(record["gradient"] or ["nan"] * self._columns)
        elif kind == "order" and record["id"] in self._rows:
            self._flush()
            self.ledger.reorder(self._rows[record["id"]], _count(record["order"]))
        elif kind == "restart":
            self.leg = Leg(_count(record["order"]), record["x"] and self._point(record["x"]))
        elif kind == "start":
            study = study_from_record(record)
            self._point(study.setting.space.low)
            self.study, self.end = study, None
        elif kind == "end":
            self.end = standing_from_record(record)
            self.state.update(record["state"])

    def _take_evaluation(self, record: Record) -> None:
        id, status, x = _count(record["id"]), _CODES[record["status"]], self._pack(*record["x"])
        detail, value = None, self._sign * record["fun"] if status == OK else math.inf
        if status != OK or "outputs" in record:
            outputs = {name: float(value) for name, value in record.get("outputs", {}).items()}
            detail = Detail(status, None if status == OK else str(record["error"]), outputs)
        outcome = (value, float(record["start"]), float(record["seconds"]), detail)
        attempts, worker = _count(record["attempts"]) % 2**32, sys.intern(record["worker"])
        entry = (x, id, _count(record["order"]), attempts, worker, outcome)
        if id not in self._rows:
            self._rows[id] = len(self._rows)
            self._pending.append(entry)
            if len(self._pending) * self._columns >= 2**14:
                self._flush()

    def _point(self, values: Any) -> Any:
        return np.array(values, dtype=float).reshape(self._columns)

    def _flush(self) -> None:
        if self._pending:
            x, *columns = map(list, zip(*self._pending, strict=True))
            self.ledger.add(from_rows(x), *columns)
            self._pending = []


def read(path: Path) -> Stored | None:
    """``None`` if there is no file, or not one whole line in it yet."""
    try:
        found = _first_study(path) if path.is_file() else None
        stored = Stored(path, *found) if found else None
    except OSError as error:
        raise InputError(f"The journal {path} cannot be read: {error.strerror}.") from error
    if stored is not None and stored.damaged:
        shown = ", ".join(f"line {number}" for number in stored.damaged[:10])
        more = f" and {len(stored.damaged) - 10} more" if len(stored.damaged) > 10 else ""
        warn(
            f"The journal {path} is damaged at {shown}{more}. Every other record is kept, "
            "and a resume evaluates the missing points again."
        )
    return stored


def _lines(path: Path) -> Iterator[tuple[bytes, list[Record], bool]]:
    """Each line, its records, and whether it is undamaged."""
    with path.open("rb") as file:
        for line in file:
            record = unseal(line.rstrip())
            yield (line, salvage(line), False) if record is None else (line, [record], True)


def _first_study(path: Path) -> tuple[Header, bool] | None:
    columns, has_lines = 0, False
    for line, records, _ in _lines(path):
        has_lines |= line.endswith(b"\n")
        for record in records:
            _check_version(record)
            try:
                if record["type"] in ("header", "start"):
                    return study_from_record(record), False
                columns = columns or len(record["x"])
            except _MALFORMED:
                continue
    if columns:
        space = Space(dict.fromkeys(default_names(columns), Real(-math.inf, math.inf)), False, {})
        return Header(Setting(space, "unknown", False, 0, 1), None, {}, ""), True
    if has_lines:
        raise InputError(
            f"{path} holds no record that this release can read: it is not a paropt journal, or "
            "is of a later release. Upgrade paropt, name another run folder, or start again with "
            "--fresh (fresh=True), which keeps the file."
        )
    return None


def _check_version(record: Record) -> None:
    version = record.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"The journal has format version {version}, and this release of paropt reads up to "
            f"{VERSION}. Upgrade paropt."
        )


def _count(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 2**63:
        raise ValueError("not a count")
    return value
