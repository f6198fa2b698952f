"""The fields of each kind of record, both ways. Evaluations are in ``writer`` and ``reader``."""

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
from paropt.space import KINDS, Kind, Space
from paropt.text.formatting import encodable

Record = dict[str, Any]

_BEGINNING = re.compile(rb'\{"type":"')
_ENDING = re.compile(rb',"crc":"[0-9a-f]{8}"\}')
_ENDING_SIZE = len(b',"crc":"00000000"}')


def seal(record: Record) -> bytes:
    """``record`` begins with its ``type``."""
    body = orjson.dumps(record)[:-1]
    return b'%b,"crc":"%08x"}\n' % (body, zlib.crc32(body))


def unseal(text: bytes) -> Record | None:
    """The record, if ``text`` is exactly one and is whole."""
    if text[-_ENDING_SIZE:] == b',"crc":"%08x"}' % zlib.crc32(text[:-_ENDING_SIZE]):
        with contextlib.suppress(orjson.JSONDecodeError):
            return orjson.loads(text)
    return None


def salvage(line: bytes) -> list[Record]:
    """The whole records inside a damaged line, as when a line end was overwritten."""
    records, done = [], 0
    for ending in _ENDING.finditer(line):
        for beginning in _BEGINNING.finditer(line, done, ending.start()):
            if (record := unseal(line[beginning.start() : ending.end()])) is not None:
                records.append(record)
                break
        done = ending.end()
    return records


FILE_NAME = "journal.jsonl"
FORMAT = "paropt-journal"
VERSION = 3


@dataclass(frozen=True)
class Ending:
    """How the search before a confirmation ended, and the ``stall`` that it had."""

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
    start: Array | None = None
    minima: Sequence[Minimum] = ()
    """Those that earlier legs found, as the user's points and values."""

    sizes: Sizes = field(default_factory=dict)
    rounds: int | None = None
    """Those of the earlier legs, if the seed alone has led to this one. Otherwise ``None``."""

    known: int = 0
    """How many points had finished when the leg began. They are the ledger's first rows."""

    replicates: int = 0
    """In a noisy run, the number of confirming runs that this leg makes or that it plans for."""

    failed_tests: int = 0
    """How many confirmations in a row have missed a limit or the target before this leg."""

    ending: Ending | None = None
    """Only a leg that confirms its ``start`` has one."""

    def confirming_rows(self, ledger: Ledger) -> list[int]:
        """The ledger's rows of the confirming runs that have finished."""
        if self.ending is None or self.start is None:
            return []
        space, tickets = ledger.space, np.array(ledger.ticket)
        rows = np.argsort(tickets, kind="stable")[np.count_nonzero(tickets < self.ticket) :]
        x = space.to_user(space.to_solver(self.start)[None])
        return rows[(ledger.points.take(rows) == x).all(axis=1)].tolist()

    def confirmed(self, ledger: Ledger) -> Means | None:
        """``None`` until all confirming runs have finished: the quick ones may be untypical."""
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
    """Digests of its parts, by name."""

    python: str
    """The version that compiled the objective's code."""

    version: int = VERSION
    """The format in which the digests were taken."""


def header_to_record(header: Header) -> Record:
    setting, space = header.setting, header.setting.space
    return {
        "format": FORMAT,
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
    space = Space({name: _kind(entry) for name, entry in entries.items()}, record["named"], start)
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
        "minima": minima_to_record(standing.minima),
        "repeatable": standing.repeatable,
    }


def standing_from_record(record: Record) -> Standing:
    return Standing(
        Status(record["status"]),
        str(record["message"]),
        int(record["nit"]),
        int(record["rounds"]),
        float(record["utilization"]),
        minima_from_record(record["minima"]),
        bool(record.get("repeatable", True)),
    )


def leg_to_record(leg: Leg) -> Record:
    return {
        "order": leg.ticket,
        "x": None if leg.start is None else leg.start.tolist(),
        "minima": minima_to_record(leg.minima),
        "sizes": leg.sizes,
        "rounds": leg.rounds,
        "replicates": leg.replicates,
        "failed_tests": leg.failed_tests,
        "ending": leg.ending and vars(leg.ending) | {"message": encodable(leg.ending.message)},
    }


def ending_from_record(record: Record) -> Ending:
    return Ending(
        Status(record["status"]), str(record["message"]), int(record["nit"]), record["stall"]
    )


def minima_to_record(minima: Sequence[Minimum]) -> list[Record]:
    return [
        {"x": m.x.tolist(), "fun": m.fun, "converged": m.converged, "searches": m.searches}
        for m in minima
    ]


def minima_from_record(entries: list[Record]) -> list[Minimum]:
    return [
        Minimum(
            np.array(entry["x"], dtype=float),
            float(entry["fun"]),
            bool(entry["converged"]),
            int(entry.get("searches", 1)),
        )
        for entry in entries
    ]


def _kind(entry: Record) -> Kind:
    return next(kind for each in KINDS if (kind := each.from_record(entry)) is not None)
