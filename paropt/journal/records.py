"""The journal's records: how each is written as a line, and which fields each kind has.

A record is one line of JSON that begins with its ``type`` and ends in its own checksum. This module
converts headers, legs and ends in both directions. Evaluations are converted in ``writer`` and
``reader``, where speed matters. A record's ``order`` is what the code calls a ticket.
"""

from __future__ import annotations

import contextlib
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import orjson

from paropt.goal import Goal
from paropt.goal.limits import Sizes
from paropt.protocol import Array, Minimum
from paropt.result import Setting, Standing, Status
from paropt.result.ledger import Ledger
from paropt.result.means import Means, confirm
from paropt.space import KINDS, Space
from paropt.text.formatting import encodable

FILE_NAME = "journal.jsonl"
_FORMAT = "paropt-journal"
VERSION = 3

Record = dict[str, Any]

_BEGINNING = re.compile(rb'\{"type":"')
_ENDING = re.compile(rb',"crc":"[0-9a-f]{8}"\}')
_ENDING_SIZE = len(b',"crc":"00000000"}')


def seal(record: Record) -> bytes:
    """Returns a record's line, with its checksum. The record's first key must be ``type``."""
    body = orjson.dumps(record)[:-1]
    return b'%b,"crc":"%08x"}\n' % (body, zlib.crc32(body))


def unseal(text: bytes) -> Record | None:
    """Returns the record, or ``None`` unless ``text`` is exactly one undamaged record."""
    if text[-_ENDING_SIZE:] == b',"crc":"%08x"}' % zlib.crc32(text[:-_ENDING_SIZE]):
        with contextlib.suppress(orjson.JSONDecodeError):
            return orjson.loads(text)
    return None


def salvage(line: bytes) -> list[Record]:
    """Returns the undamaged records inside a damaged line, as when a line end was overwritten."""
    records, done = [], 0
    for ending in _ENDING.finditer(line):
        for beginning in _BEGINNING.finditer(line, done, ending.start()):
            if (record := unseal(line[beginning.start() : ending.end()])) is not None:
                records.append(record)
                break
        done = ending.end()
    return records


@dataclass(frozen=True)
class Ending:
    """How the search before a confirmation ended, and which ``stall`` option that search had."""

    status: Status
    message: str
    nit: int
    stall: int | None = None


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch of a run with one start of the solver.

    A later leg follows a change of the goal, the bounds or the start, a diverged replay, a tighter
    tolerance for an equality, or a point that an ``AskTell``'s user has added, moved or withdrawn.
    In a noisy run, each confirmation is a leg too, and so is each search after one.
    """

    ticket: int = 0
    """The first ticket of this leg. The first leg of a run has 0."""

    start: Array | None = None
    """The user's point from which the solver starts, if that is not the study's own start."""

    minima: Sequence[Minimum] = ()
    """The minima that earlier legs found, in the user's coordinates and sign."""

    sizes: Sizes = field(default_factory=dict)
    """The sizes of outputs from which the default tolerances of equalities at zero follow."""

    rounds: int | None = None
    """The rounds that the earlier legs took, if the seed alone has led to this leg. It is ``None``
    if something else has, so that the run cannot be repeated.
    """

    known: int = 0
    """How many points had finished when the leg began. They are the ledger's first rows."""

    replicates: int = 0
    """In a noisy run, the number of confirming runs that this leg makes or that it plans for."""

    failed_tests: int = 0
    """How many confirmations in a row have missed a limit or the target before this leg."""

    ending: Ending | None = None
    """In a leg that confirms its ``start``, how the search ended. In other legs it is ``None``."""

    def confirming_rows(self, ledger: Ledger) -> list[int]:
        """Returns the ledger's rows of this leg's confirming runs that have finished."""
        if self.ending is None or self.start is None:
            return []
        space, tickets = ledger.space, np.array(ledger.ticket)
        rows = np.argsort(tickets, kind="stable")[np.count_nonzero(tickets < self.ticket) :]
        x = space.to_user(space.to_solver(self.start)[None])
        return rows[(ledger.points.take(rows) == x).all(axis=1)].tolist()

    def confirmed(self, ledger: Ledger) -> Means | None:
        """Returns the means of the confirming runs, or ``None`` until all of them have finished.

        The runs that finish first may be untypical, so their means would be biased.
        """
        rows = self.confirming_rows(ledger)
        return confirm(ledger, rows, self.failed_tests) if len(rows) >= self.replicates else None

    @property
    def is_repeatable(self) -> bool:
        return not self.ticket or self.rounds is not None


class Asked(NamedTuple):
    """An evaluation that an ``AskTell`` has handed out. ``point`` is the id of its point."""

    point: int
    ticket: int
    x: bytes
    case: int
    start: float


@dataclass(frozen=True)
class Header:
    """What a journal's evaluations mean, and so what a resume has to agree with."""

    setting: Setting
    objective: dict[str, str]
    """The digests of the objective's parts, by the name of each part."""

    python: str
    """The version of Python that compiled the objective's code."""

    version: int = VERSION
    """The version of the journal's format, which decides how the digests were taken."""


def header_to_record(header: Header) -> Record:
    setting, space = header.setting, header.setting.space
    return {
        "format": _FORMAT,
        "version": VERSION,
        "variables": [
            {"name": name, **kind.record(), "start": space.start.get(name)}
            for name, kind in space.variables.items()
        ],
        "named": space.named,
        "goal": setting.goal.record(),
        "solver": setting.solver,
        "seed": setting.seed if setting.seed < 2**53 else str(setting.seed),
        "width": setting.width,
        "asynchronous": setting.asynchronous,
        "name": setting.name and encodable(setting.name),
        "command": setting.command and encodable(setting.command),
        "objective": header.objective,
        "python": header.python,
    }


def header_from_record(record: Record) -> Header:
    entries = {str(entry["name"]): entry for entry in record["variables"]}
    if not entries:
        raise ValueError("no variables")
    start = {name: float(e["start"]) for name, e in entries.items() if e["start"] is not None}
    variables = {
        name: next(kind for each in KINDS if (kind := each.from_record(entry)) is not None)
        for name, entry in entries.items()
    }
    space = Space(variables, record["named"], start)
    if record["version"] == 1:
        goal = Goal((record["output"],), (-1.0 if record["maximize"] else 1.0,))
    else:
        goal = Goal.from_record(record["goal"], space)
    setting = Setting(
        space,
        goal,
        str(record["solver"]),
        int(record["seed"]),
        max(1, int(record["width"])),
        bool(record.get("asynchronous")),
        record.get("name"),
        record.get("command"),
    )
    return Header(setting, dict(record["objective"]), record["python"], record["version"])


def standing_to_record(standing: Standing) -> Record:
    return {
        "status": standing.status.value,
        "message": encodable(standing.message),
        "nit": standing.nit,
        "rounds": standing.rounds,
        "utilization": standing.utilization,
        "minima": _minima_to_record(standing.minima),
        "repeatable": standing.repeatable,
    }


def standing_from_record(record: Record) -> Standing:
    return Standing(
        Status(record["status"]),
        str(record["message"]),
        int(record["nit"]),
        int(record["rounds"]),
        float(record["utilization"]),
        _minima_from_record(record["minima"]),
        bool(record.get("repeatable", True)),
    )


def leg_to_record(leg: Leg) -> Record:
    return {
        "order": leg.ticket,
        "x": None if leg.start is None else leg.start.tolist(),
        "minima": _minima_to_record(leg.minima),
        "sizes": leg.sizes,
        "rounds": leg.rounds,
        "replicates": leg.replicates,
        "failed_tests": leg.failed_tests,
        "ending": leg.ending and vars(leg.ending) | {"message": encodable(leg.ending.message)},
    }


def leg_from_record(record: Record, start: Array | None, known: int) -> Leg:
    """Reads a ``restart`` record. The caller has checked its ``x``, and gives that as ``start``."""
    ending, rounds = record.get("ending") or None, record.get("rounds")
    if ending is not None:
        status, message = Status(ending["status"]), str(ending["message"])
        ending = Ending(status, message, int(ending["nit"]), ending["stall"])
    return Leg(
        ticket=record["order"],
        start=start,
        minima=_minima_from_record(record.get("minima", [])),
        sizes={name: tuple(map(float, sizes)) for name, sizes in record.get("sizes", {}).items()},
        rounds=None if rounds is None else checked_count(rounds),
        known=known,
        replicates=checked_count(record.get("replicates", 0)),
        failed_tests=checked_count(record.get("failed_tests", 0)),
        ending=ending,
    )


def checked_count(value: Any) -> int:
    """Raises ``ValueError`` unless a record's field is a count that fits the ledger's columns."""
    if type(value) is not int or not 0 <= value < 2**63:
        raise ValueError("not a count")
    return value


def _minima_to_record(minima: Sequence[Minimum]) -> list[Record]:
    return [
        {"x": m.x.tolist(), "fun": m.fun, "converged": m.converged, "searches": m.searches}
        for m in minima
    ]


def _minima_from_record(entries: list[Record]) -> list[Minimum]:
    return [
        Minimum(
            np.array(entry["x"], dtype=float),
            float(entry["fun"]),
            bool(entry["converged"]),
            int(entry.get("searches", 1)),
        )
        for entry in entries
    ]
