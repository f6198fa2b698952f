"""Reads a journal, whatever state it is in. It parses JSON and runs nothing."""

from __future__ import annotations

import contextlib
import io
import math
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from paropt.errors import InputError, warn
from paropt.evaluation import OK, STATUS_NAMES, Detail
from paropt.goal import Goal
from paropt.journal.records import (
    VERSION,
    Asked,
    Header,
    Leg,
    Record,
    ending_from_record,
    header_from_record,
    minima_from_record,
    salvage,
    standing_from_record,
    unseal,
)
from paropt.protocol import Minimum
from paropt.result import Setting, Standing
from paropt.result.evaluations import Finished, Unfinished
from paropt.result.ledger import Ledger
from paropt.result.points import from_rows, point_key
from paropt.space import Choice, Real, Space, default_names
from paropt.text.vectors import vector_from_json

_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError, struct.error)
_HEADER_MARK = b',"variables":['
_RETRACT_MARK = b'{"type":"retract"'
_SLAB = 2**18  # bytes of the journal whose records go to the ledger at once
_CODES = {name: code for code, name in enumerate(STATUS_NAMES)}

Source: TypeAlias = Path | bytes
"""A journal's file, or the content of a journal that is kept in memory."""


class Stored:
    """What a journal holds. ``header`` is the latest; if every copy is lost, a stand-in.

    Its points are judged by the bounds and the goal of ``now``, whatever they were evaluated for.
    """

    def __init__(self, path: Source, header: Header, header_is_lost: bool, now: Setting) -> None:
        self.header, self.header_is_lost = header, header_is_lost
        self._columns, self._goal = len(header.setting.space.names), now.goal
        self.ledger = Ledger(now.space, now.goal)
        self.ledger.outside = {}
        self.leg = Leg()
        self.end: Standing | None = None
        self.minima: Sequence[Minimum] = ()
        """Those of the latest call that ended, unless a new leg has begun since."""

        self.has_success = False
        """Whether a point succeeded under the goal of its time."""

        self.max_evals = 0
        """The budget that the latest call gave, if any."""

        self.asked: dict[int, Asked] = {}
        """By id, the evaluations that an ``AskTell`` has handed out, and that have no answer."""

        self.is_outdated = False
        """Whether the solver has to start again, because of something that it did not ask for."""

        self.without_choice = 0
        """How many evaluations are not in the ledger, because their choice has been removed."""

        self.last_ticket = -1
        """The highest of all records, including those that are not in the ledger."""

        self.state: set[str] = set()
        self.damaged: list[int] = []
        self.size, self.ends_in_newline = 0, True
        """The file's length without a torn last line."""

        self._pack = struct.Struct(f"{self._columns}d").pack
        self._rows: dict[int, int] = {}  # by id
        self._pending: list[tuple[Any, ...]] = []
        self._flushed_at = 0
        self._choices: dict[int, dict[float, float]] = {}  # by variable: old and new x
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

    def _read(self, path: Source) -> None:
        retracted = _retracted(path)
        for number, (line, records, whole) in enumerate(_lines(path), 1):
            finished = line.endswith(b"\n")
            if not finished and not records:
                break  # torn, or being written at this moment
            self.size, self.ends_in_newline = self.size + len(line), finished
            for record in records:
                _check_version(record)
                try:
                    self._take(record, retracted.get(record.get("id"), 0) > number)
                except _MALFORMED:
                    whole = False
            if self.size - self._flushed_at > _SLAB:
                self._flush()
            if not whole and line.strip():
                self.damaged.append(number)
        self._flush()
        del self._rows
        unfinished = self.ledger.evaluations.unfinished
        for each in self.asked.values():
            unfinished.setdefault(each.point, Unfinished(each.ticket, each.x))
        if self.leg.sizes:
            self.ledger.use_sizes(self.leg.sizes)

    def _take(self, record: Record, is_retracted: bool) -> None:
        kind = record["type"]
        if "order" in record:
            self.last_ticket = max(self.last_ticket, _count(record["order"]))
        if self._choices and kind in ("evaluation", "gradient", "ask"):
            for i, new in self._choices.items():
                record["x"][i] = new.get(record["x"][i])
            if None in record["x"]:  # Its choice has been removed, so no x stands for it.
                self.without_choice += kind == "evaluation" and not is_retracted
                self.has_success |= record.get("fun") is not None
                return
        if kind == "evaluation":
            self.asked.pop(record["id"], None)
            if not is_retracted:
                self._take_evaluation(record)
        elif kind == "ask":
            point, ticket, case = (_count(record[key]) for key in ("point", "order", "case"))
            x, start, self.end = self._pack(*record["x"]), float(record["start"]), None
            if (before := self.asked.get(record["id"])) is not None:
                self.ledger.moved[before.x] = point
            self.asked[_count(record["id"])] = Asked(point, ticket, x, case, start)
        elif kind in ("outdated", "retract"):
            self.is_outdated, self.end = True, None
            self.minima = () if kind == "retract" else self.minima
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
            runs, tests = (_count(record.get(key, 0)) for key in ("replicates", "failed_tests"))
            ending = ending_from_record(record["ending"]) if record.get("ending") else None
            self.leg = Leg(
                record["order"],
                start,
                self.minima,
                sizes,
                rounds,
                len(self._rows),
                runs,
                tests,
                ending,
            )
            self.is_outdated = False
        elif kind in ("header", "start"):
            self.end, self.max_evals = None, int(record.get("max_evals") or 0)
            self._choices = _changed_choices(record["variables"], self.ledger.space)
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


def read(path: Source, setting_for: Callable[[Header], Setting] | None = None) -> Stored | None:
    """``None`` if there is no file, or not one whole line in it yet.

    ``setting_for`` chooses the bounds and goal that judge the points, by default the stored ones.
    """
    stored = None
    try:
        exists = isinstance(path, bytes) or path.is_file()
        if exists and (header := (latest := _latest_header(path)) or _stand_in(path)):
            now = setting_for(header) if setting_for else header.setting
            stored = Stored(path, header, latest is None, now)
    except OSError as error:
        raise InputError(f"The journal {path!s} cannot be read: {error.strerror}.") from error
    if stored is not None and stored.damaged:
        shown = ", ".join(f"line {number}" for number in stored.damaged[:10])
        more = f" and {len(stored.damaged) - 10} more" if len(stored.damaged) > 10 else ""
        warn(
            f"The journal {path!s} is damaged at {shown}{more}. Every other record is kept, "
            "and a resume evaluates the missing points again."
        )
    return stored


def standing_evaluations(path: Source) -> Iterator[Record]:
    """The records of the evaluations that have not been retracted."""
    retracted = _retracted(path)
    for number, record in _marked(path, b'{"type":"evaluation"'):
        if record["type"] == "evaluation" and retracted.get(record["id"], 0) < number:
            yield record


def _open(path: Source) -> BinaryIO:
    return io.BytesIO(path) if isinstance(path, bytes) else path.open("rb")


def _lines(path: Source) -> Iterator[tuple[bytes, list[Record], bool]]:
    """Each line, its records, and whether it is undamaged."""
    with _open(path) as file:
        for line in file:
            record = unseal(line.rstrip())
            yield (line, salvage(line), False) if record is None else (line, [record], True)


def _marked(path: Source, mark: bytes) -> Iterator[tuple[int, Record]]:
    """The records of the lines that hold the mark, with their numbers. It parses no other line."""
    with _open(path) as file:
        for number, line in enumerate(file, 1):
            if mark in line:
                whole = unseal(line.rstrip())
                yield from ((number, each) for each in ([whole] if whole else salvage(line)))


def _retracted(path: Source) -> dict[Any, int]:
    """For each id, the number of the last line that retracts it."""
    records = _marked(path, _RETRACT_MARK)
    return {r["id"]: n for n, r in records if r["type"] == "retract" and type(r.get("id")) is int}


def _changed_choices(entries: list[Record], space: Space) -> dict[int, dict[float, float]]:
    """For each choice whose list was another at that time: today's ``x`` for each ``x`` of then."""
    changed = {}
    for i, (entry, new) in enumerate(zip(entries, space.variables.values(), strict=True)):
        old = Choice.from_record(entry)
        if old is not None and isinstance(new, Choice) and old != new:
            today = {new.label(x): x for x in new.xs}
            changed[i] = {x: today[old.label(x)] for x in old.xs if old.label(x) in today}
    return changed


def _latest_header(path: Source) -> Header | None:
    for _, record in reversed(list(_marked(path, _HEADER_MARK))):
        _check_version(record)
        with contextlib.suppress(*_MALFORMED):
            return header_from_record(record)
    return None


def _stand_in(path: Source) -> Header | None:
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
            f"{path!s} holds no record that this release can read: it is not a paropt journal, or "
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
