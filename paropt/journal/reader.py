"""Rebuilds a run from its journal, even if that is damaged or is still being written.

Reading parses JSON and runs none of the user's code. A damaged line costs only its own records.
"""

from __future__ import annotations

import contextlib
import io
import math
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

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
    checked_count,
    header_from_record,
    leg_from_record,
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
from paropt.text.formatting import listed
from paropt.text.vectors import vector_from_json

_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError, struct.error)
"""A record whose checksum is right but whose fields are wrong raises one of these errors."""

_HEADER_MARK = b',"variables":['
_RETRACT_MARK = b'{"type":"retract"'
_FLUSH_BYTES = 2**18
"""The records of so many bytes of the journal are added to the ledger in one call."""

_CODES = {name: code for code, name in enumerate(STATUS_NAMES)}

Source: TypeAlias = Path | bytes
"""A journal's file, or the content of a journal that is kept in memory."""


class Stored:
    """All that a journal holds. ``header`` is its latest header, or a stand-in if all are damaged.

    The bounds and the goal of ``now`` judge the points, whatever they were evaluated for.
    """

    def __init__(self, source: Source, header: Header, header_is_lost: bool, now: Setting) -> None:
        self.header, self.header_is_lost = header, header_is_lost
        self._columns, self._goal = len(header.setting.space.names), now.goal
        self.ledger = Ledger(now.space, now.goal)
        self.ledger.outside = {}
        self.leg = Leg()
        self.end: Standing | None = None
        """How the latest call ended, unless it has not ended or the run has gone on since."""

        self.minima: Sequence[Minimum] = ()
        """The minima of the latest call that ended, or of a leg that has begun since."""

        self.has_success = False
        """Whether any point succeeded under the goal that it was evaluated for."""

        self.max_evals = 0
        """The budget that the latest call gave, or 0 if it gave none."""

        self.asked: dict[int, Asked] = {}
        """By id, the evaluations that an ``AskTell`` has handed out, and that have no answer."""

        self.is_outdated = False
        """Whether the solver has to start again, because a point was added, moved or retracted."""

        self.without_choice = 0
        """How many evaluations are not in the ledger, because their choice has been removed."""

        self.last_ticket = -1
        """The highest ticket of all records, including those that are not in the ledger."""

        self.state: set[str] = set()
        """The parts that the objective has changed itself, from ``changes.made_by_running``."""

        self.damaged: list[int] = []
        """The numbers of the lines that could not be read whole."""

        self.size, self.ends_in_newline = 0, True
        """The file's length without a torn last line."""

        self._pack = struct.Struct(f"{self._columns}d").pack
        self._rows: dict[int, int] = {}  # It holds the ledger's row for each point's id.
        self._unflushed: list[tuple[Any, ...]] = []
        self._flushed_at = 0
        self._choices: dict[int, dict[float, float]] = {}  # See ``_changed_choices``.
        self._read(source)

    def utilization(self) -> float:
        """Returns the stored utilization, or estimates it from each worker's span of work."""
        if self.end is not None:
            return self.end.utilization
        ledger, spans = self.ledger.timed, dict[str, tuple[float, float]]()
        for worker, start, seconds in zip(ledger.worker, ledger.start, ledger.seconds, strict=True):
            spans[worker] = (spans.get(worker, (start,))[0], start + seconds)
        capacity = sum(last - first for first, last in spans.values())
        return min(1.0, sum(ledger.seconds) / capacity) if capacity > 0 else 0.0

    def _read(self, source: Source) -> None:
        retracted = _retracted(source)
        for number, line, records, whole in _lines(source):
            finished = line.endswith(b"\n")
            if not finished and not records:
                break  # The last line is torn, or is being written at this moment.
            self.size, self.ends_in_newline = self.size + len(line), finished
            for record in records:
                try:
                    self._take(record, retracted.get(record.get("id"), 0) > number)
                except _MALFORMED:
                    whole = False
            if self.size - self._flushed_at > _FLUSH_BYTES:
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
        """Applies one record of any type."""
        kind = record["type"]
        if "order" in record:
            self.last_ticket = max(self.last_ticket, checked_count(record["order"]))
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
            point, ticket, case = (checked_count(record[key]) for key in ("point", "order", "case"))
            x, start, self.end = self._pack(*record["x"]), float(record["start"]), None
            if (before := self.asked.get(record["id"])) is not None:
                self.ledger.moved[before.x] = point
            self.asked[checked_count(record["id"])] = Asked(point, ticket, x, case, start)
        elif kind in ("outdated", "retract"):
            self.is_outdated, self.end = True, None
            self.minima = () if kind == "retract" else self.minima
        elif kind == "gradient":
            key = point_key(self._point(record["x"]).tobytes())
            self.ledger.gradients[key] = self._point(record["gradient"] or ["nan"] * self._columns)
        elif kind == "order" and record["id"] in self._rows:
            self._flush()
            self.ledger.reorder(self._rows[record["id"]], checked_count(record["order"]))
        elif kind == "restart":
            start = record["x"] and self._point(record["x"])
            self.leg = leg_from_record(record, start, known=len(self._rows))
            self.minima = self.leg.minima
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
        id = checked_count(record["id"])
        status = _CODES[record["status"]]
        x = self._pack(*record["x"])
        goal, outputs, detail, value = self._goal, record.get("outputs"), None, math.inf
        if status == OK and not outputs:
            value = goal.sign * record["fun"]
            outputs = None if goal.is_plain else {goal.bare_name: float(record["fun"])}
        if outputs and not set(map(type, outputs.values())) <= {float}:
            outputs = {name: _output(stored) for name, stored in outputs.items()}
        if status != OK or outputs:
            detail = Detail(status, None if status == OK else str(record["error"]), outputs)
        outcome = (value, float(record["start"]), float(record["seconds"]), detail)
        attempts, worker = checked_count(record["attempts"]) % 2**32, sys.intern(record["worker"])
        if goal.cases or "case" in record:
            self._take_case(record, x, Finished(attempts, worker, outcome))
        elif id not in self._rows:
            self._unflushed.append(
                (x, id, checked_count(record["order"]), attempts, worker, outcome)
            )
            self._rows[id] = len(self._rows)
            self.has_success |= status == OK

    def _take_case(self, record: Record, x: bytes, part: Finished) -> None:
        """Applies the evaluation of one case. The last case of a point gives the point its row."""
        id, ticket = checked_count(record["point"]), checked_count(record["order"])
        case, evaluations = self._goal.cases.index[record["case"]], self.ledger.evaluations
        point = evaluations.unfinished.get(id)
        if part.outcome[3] is None or (point and point.x != x):
            raise ValueError("no case of this point")
        if id in self._rows or (point and case in point.parts):
            return
        ticket = min(ticket, point.ticket) if point else ticket
        if (whole := evaluations.add(id, ticket, x, case, part)) is None:
            return
        detail, stored_error = whole.outcome[3], str(record.get("point_error", ""))
        if detail is not None and stored_error.startswith(detail.error or ""):
            detail.error = stored_error or None  # It also says where the folder is kept.
        self._rows[id] = len(self._rows)
        self._unflushed.append((x, id, ticket, *whole))
        self.has_success |= record["fun"] is not None

    def _point(self, values: Any) -> Any:
        return np.array(values, dtype=float).reshape(self._columns)

    def _flush(self) -> None:
        self._flushed_at = self.size
        if self._unflushed:
            x, *columns = map(list, zip(*self._unflushed, strict=True))
            self.ledger.add(from_rows(x), *columns)
            self._unflushed = []


def read(source: Source, setting_for: Callable[[Header], Setting] | None = None) -> Stored | None:
    """Reads a journal. Returns ``None`` if there is no file, or if it has no whole line yet.

    ``setting_for`` is given the header, and chooses the bounds and the goal that judge the points.
    By default the stored ones do.
    """
    stored = None
    try:
        exists = isinstance(source, bytes) or source.is_file()
        if exists and (header := (latest := _latest_header(source)) or _stand_in(source)):
            now = setting_for(header) if setting_for else header.setting
            stored = Stored(source, header, latest is None, now)
    except OSError as error:
        raise InputError(f"The journal {source!s} cannot be read: {error.strerror}.") from error
    if stored is not None and stored.damaged:
        lines = listed([f"line {number}" for number in stored.damaged], 10)
        warn(
            f"The journal {source!s} is damaged at {lines}. Every other record is kept, "
            "and a resume evaluates the missing points again."
        )
    return stored


def valid_evaluations(source: Source) -> Iterator[Record]:
    """Yields the records of the evaluations that have not been retracted."""
    retracted = _retracted(source)
    for number, record in _records(source, b'{"type":"evaluation"'):
        if record["type"] == "evaluation" and retracted.get(record["id"], 0) < number:
            yield record


def _lines(source: Source, mark: bytes = b"") -> Iterator[tuple[int, bytes, list[Record], bool]]:
    """Yields each line's number, its text, its records and whether it is undamaged.

    With a ``mark``, lines that do not hold these bytes are skipped without being parsed.
    """
    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
        for number, line in enumerate(file, 1):
            if mark in line:
                whole = unseal(line.rstrip())
                records = salvage(line) if whole is None else [whole]
                for record in records:
                    if isinstance(version := record.get("version"), int) and version > VERSION:
                        raise InputError(
                            f"The journal has format version {version}, and this release of "
                            f"paropt reads up to {VERSION}. Upgrade paropt."
                        )
                yield number, line, records, whole is not None


def _records(source: Source, mark: bytes) -> Iterator[tuple[int, Record]]:
    """Yields the records of the lines that hold ``mark``, each with the number of its line."""
    return ((number, each) for number, _, records, _ in _lines(source, mark) for each in records)


def _retracted(source: Source) -> dict[Any, int]:
    """Returns, for each retracted id, the number of the last line that retracts it."""
    records = _records(source, _RETRACT_MARK)
    return {r["id"]: n for n, r in records if r["type"] == "retract" and type(r.get("id")) is int}


def _changed_choices(entries: list[Record], space: Space) -> dict[int, dict[float, float]]:
    """Compares a header's variables with today's, and finds the lists of choices that differ.

    The result maps the index of each such variable to a dict from a stored ``x`` to today's ``x``.
    """
    changed = {}
    for i, (entry, new) in enumerate(zip(entries, space.variables.values(), strict=True)):
        old = Choice.from_record(entry)
        if old is not None and isinstance(new, Choice) and old != new:
            today = {new.label(x): x for x in new.xs}
            changed[i] = {x: today[old.label(x)] for x in old.xs if old.label(x) in today}
    return changed


def _latest_header(source: Source) -> Header | None:
    for _, record in reversed(list(_records(source, _HEADER_MARK))):
        with contextlib.suppress(*_MALFORMED):
            return header_from_record(record)
    return None


def _stand_in(source: Source) -> Header | None:
    """Makes up a header from the first point of a journal in which every header is damaged."""
    has_lines = False
    for _, line, records, _ in _lines(source):
        has_lines |= line.endswith(b"\n")
        for record in records:
            if isinstance(x := record.get("x"), list) and x:
                anywhere = dict.fromkeys(default_names(len(x)), Real(-math.inf, math.inf))
                outputs = record.get("outputs") or {}
                output = next((n for n in outputs if outputs[n] == record.get("fun")), None)
                space, goal = Space(anywhere, False, {}), Goal((output,))
                return Header(Setting(space, goal, "unknown", 0, 1), {}, "")
    if has_lines:
        raise InputError(
            f"{source!s} holds no record that this release can read: it is not a paropt journal, "
            "or is of a later release. Upgrade paropt, name another run folder, or start again "
            "with --fresh (fresh=True), which keeps the file."
        )
    return None


def _output(stored: Any) -> Any:
    """Reads an output, which is a vector unless it has exactly one number."""
    value = vector_from_json(stored)
    return value if isinstance(value, np.ndarray) and len(value) != 1 else float(value)
