"""Reads a journal, whatever state it is in. It parses JSON and runs nothing."""

from __future__ import annotations

import contextlib
import math
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from paropt.errors import InputError, warn
from paropt.evaluation import OK, STATUS_NAMES, Detail
from paropt.goal import Goal
from paropt.journal.lines import Record, salvage, unseal
from paropt.journal.records import (
    VERSION,
    Header,
    Leg,
    header_from_record,
    minima_from_record,
    standing_from_record,
)
from paropt.protocol import Minimum
from paropt.result import Setting, Standing
from paropt.result.evaluations import Finished
from paropt.result.ledger import Ledger
from paropt.result.points import from_rows, point_key
from paropt.space import Real, Space, default_names
from paropt.text.vectors import vector_from_json

_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError, struct.error)
_HEADER_MARK = b',"variables":['
_SLAB = 2**18  # bytes of the journal whose records go to the ledger at once
_CODES = {name: code for code, name in enumerate(STATUS_NAMES)}


class Stored:
    """What a journal holds. ``header`` is the latest; if every copy is lost, a stand-in.

    Its points are judged by ``goal``, which need not be the one that they were evaluated for.
    """

    def __init__(self, path: Path, header: Header, header_is_lost: bool, goal: Goal) -> None:
        self.header, self.header_is_lost = header, header_is_lost
        self._columns, self._goal = len(header.setting.space.names), goal
        self.ledger = Ledger(header.setting.space, goal)
        self.leg = Leg()
        self.end: Standing | None = None
        self.minima: Sequence[Minimum] = ()
        """Those of the latest call that ended, unless a new leg has begun since."""

        self.has_success = False
        """Whether a point succeeded under the goal of its time."""

        self.max_evals = 0
        """The budget that the latest call gave, if any."""

        self.state: set[str] = set()
        self.damaged: list[int] = []
        self.size, self.ends_in_newline = 0, True
        """The file's length without a torn last line."""

        self._pack = struct.Struct(f"{self._columns}d").pack
        self._rows: dict[int, int] = {}  # by id
        self._pending: list[tuple[Any, ...]] = []
        self._flushed_at = 0
        self._read(path)

    def utilization(self) -> float:
        """The stored figure, or else one from each worker's first start and last end."""
        if self.end is not None:
            return self.end.utilization
        ledger, spans = self.ledger.timed, dict[str, tuple[float, float]]()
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
            if self.size - self._flushed_at > _SLAB:
                self._flush()
            if not whole and line.strip():
                self.damaged.append(number)
        self._flush()
        del self._rows
        if self.leg.sizes:
            self.ledger.use_sizes(self.leg.sizes)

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
            start = record["x"] and self._point(record["x"])
            self.minima = minima_from_record(record.get("minima", []))
            sizes = {name: tuple(map(float, s)) for name, s in record.get("sizes", {}).items()}
            rounds = None if record.get("rounds") is None else _count(record["rounds"])
            self.leg = Leg(_count(record["order"]), start, self.minima, sizes, rounds)
        elif kind == "start":
            self.end, self.max_evals = None, int(record.get("max_evals") or 0)
        elif kind == "end":
            end = standing_from_record(record)
            self.end = replace(end, repeatable=end.repeatable and self.leg.is_repeatable)
            self.minima = end.minima
            self.state.update(record["state"])

    def _take_evaluation(self, record: Record) -> None:
        id, status, x = _count(record["id"]), _CODES[record["status"]], self._pack(*record["x"])
        goal, outputs, detail, value = self._goal, record.get("outputs"), None, math.inf
        if status == OK and not outputs:
            value = goal.sign * record["fun"]
            outputs = None if goal.is_plain else {goal.bare_name: float(record["fun"])}
        if outputs and not set(map(type, outputs.values())) <= {float}:
            outputs = {name: _output(stored) for name, stored in outputs.items()}
        if status != OK or outputs:
            detail = Detail(status, None if status == OK else str(record["error"]), outputs)
        outcome = (value, float(record["start"]), float(record["seconds"]), detail)
        attempts, worker = _count(record["attempts"]) % 2**32, sys.intern(record["worker"])
        entry = (x, id, _count(record["order"]), attempts, worker, outcome)
        if goal.cases or "case" in record:
            self._take_case(record, x, Finished(attempts, worker, outcome))
        elif id not in self._rows:
            self._rows[id] = len(self._rows)
            self._pending.append(entry)
            self.has_success |= status == OK

    def _take_case(self, record: Record, x: bytes, part: Finished) -> None:
        id, ticket = _count(record["point"]), _count(record["order"])
        case, evaluations = self._goal.cases.index[record["case"]], self.ledger.evaluations
        point = evaluations.unfinished.get(id)
        if part.outcome[3] is None or (point and point.x != x):
            raise ValueError("no case of this point")
        if id in self._rows or (point and case in point.parts):
            return
        ticket = min(ticket, point.ticket) if point else ticket
        if (whole := evaluations.add(id, ticket, x, case, part)) is None:
            return
        detail, told = whole.outcome[3], str(record.get("point_error", ""))
        if detail is not None and told.startswith(detail.error or ""):
            detail.error = told or None  # it goes on to say where the folder is kept
        self._rows[id] = len(self._rows)
        self._pending.append((x, id, ticket, *whole))
        self.has_success |= record["fun"] is not None

    def _point(self, values: Any) -> Any:
        return np.array(values, dtype=float).reshape(self._columns)

    def _flush(self) -> None:
        self._flushed_at = self.size
        if self._pending:
            x, *columns = map(list, zip(*self._pending, strict=True))
            self.ledger.add(from_rows(x), *columns)
            self._pending = []


def read(path: Path, goal_for: Callable[[Header], Goal] | None = None) -> Stored | None:
    """``None`` if there is no file, or not one whole line in it yet.

    ``goal_for`` chooses the goal that judges the points. By default, it is the stored one.
    """
    stored = None
    try:
        if path.is_file() and (header := (latest := _latest_header(path)) or _stand_in(path)):
            goal = goal_for(header) if goal_for else header.setting.goal
            stored = Stored(path, header, latest is None, goal)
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


def _latest_header(path: Path) -> Header | None:
    """Looks only at the lines that may hold one."""
    records: list[Record] = []
    with path.open("rb") as file:
        for line in file:
            if _HEADER_MARK in line:
                whole = unseal(line.rstrip())
                records += salvage(line) if whole is None else [whole]
    for record in reversed(records):
        _check_version(record)
        with contextlib.suppress(*_MALFORMED):
            return header_from_record(record)
    return None


def _stand_in(path: Path) -> Header | None:
    """For a journal whose every header is damaged."""
    has_lines = False
    for line, records, _ in _lines(path):
        has_lines |= line.endswith(b"\n")
        for record in records:
            _check_version(record)
            if isinstance(x := record.get("x"), list) and x:
                anywhere = dict.fromkeys(default_names(len(x)), Real(-math.inf, math.inf))
                space, goal = Space(anywhere, False, {}), Goal((_optimized(record),))
                return Header(Setting(space, goal, "unknown", 0, 1), {}, "")
    if has_lines:
        raise InputError(
            f"{path} holds no record that this release can read: it is not a paropt journal, or "
            "is of a later release. Upgrade paropt, name another run folder, or start again with "
            "--fresh (fresh=True), which keeps the file."
        )
    return None


def _optimized(record: Record) -> str | None:
    """The output whose value is the record's ``fun``."""
    outputs = record.get("outputs") or {}
    return next((name for name in outputs if outputs[name] == record.get("fun")), None)


def _output(stored: Any) -> Any:
    value = vector_from_json(stored)
    return value if isinstance(value, np.ndarray) and len(value) != 1 else float(value)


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
