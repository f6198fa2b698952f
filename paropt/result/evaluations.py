"""Collects the evaluations of a point, one for each case, and joins them when all have finished."""

from __future__ import annotations

import math
from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

from paropt.errors import ObjectiveError
from paropt.evaluation import ERROR, OK, Detail, Outcome
from paropt.goal import Cases
from paropt.text.formatting import listed

IN_CASE = "In the case {!r}:"
"""The beginning of a point's error message if one of its cases has failed."""


class Finished(NamedTuple):
    """An evaluation, or a point whose evaluations have all finished."""

    attempts: int
    worker: str
    outcome: Outcome


@dataclass(slots=True)
class Unfinished:
    """A point that still lacks some cases. ``parts`` has the finished ones, by the case's index."""

    ticket: int
    x: bytes
    parts: dict[int, Finished] = field(default_factory=dict)


class Evaluations:
    """A row for each evaluation, in the order of finishing.

    An evaluation's outputs stay here only until all cases of its point have finished.
    """

    def __init__(self, cases: Cases) -> None:
        self._cases = cases
        self.start, self.seconds, self.status = array("d"), array("d"), array("B")
        self.worker: list[str] = []
        self.last = array("q")
        """For each row of the ledger, the index here of the point's last evaluation."""

        self.errors: dict[tuple[int, int], str] = {}
        """The message of each failed evaluation, by the point's id and the case's index."""

        self.unfinished: dict[int, Unfinished] = {}
        """The points that still lack some cases, by their id."""

    def __len__(self) -> int:
        return len(self.status)

    def add(self, id: int, ticket: int, x: bytes, case: int, part: Finished) -> Finished | None:
        """Records one case of the point ``id``. After the last case, returns the whole point."""
        _, start, seconds, detail = part.outcome
        assert detail is not None
        self.start.append(start)
        self.seconds.append(seconds)
        self.worker.append(part.worker)
        self.status.append(detail.status)
        if detail.status != OK:
            self.errors[id, case] = str(detail.error)
        point = self.unfinished.setdefault(id, Unfinished(ticket, x))
        point.ticket, point.parts[case] = min(ticket, point.ticket), part
        if len(point.parts) < len(self._cases):
            return None
        del self.unfinished[id]
        self.last.append(len(self) - 1)
        return self._whole([point.parts[case] for case in range(len(self._cases))])

    def _whole(self, parts: list[Finished]) -> Finished:
        """A point has the start of its earliest case, and the time and worker of its slowest."""
        slowest = max(parts, key=lambda part: part.outcome[2])
        start = min(part.outcome[1] for part in parts)
        detail = self._joined([part.outcome[3] or Detail() for part in parts])
        outcome = (math.inf, start, slowest.outcome[2], detail)
        return Finished(max(part.attempts for part in parts), slowest.worker, outcome)

    def _joined(self, details: list[Detail]) -> Detail:
        """Joins the cases' outputs, or reports the first failed case in the order of the cases."""
        pairs = zip(self._cases.names, details, strict=True)
        if failed := [(name, detail) for name, detail in pairs if detail.status != OK]:
            (name, first), others = failed[0], [repr(name) for name, _ in failed[1:]]
            text = str(first.error)
            error = IN_CASE.format(name) + ("\n" if text.startswith("Traceback") else " ") + text
            error += f"\nIt also failed in {listed(others)}." if others else ""
            return Detail(first.status, error, unusable=first.unusable)
        try:
            return Detail(outputs=self._cases.join([detail.outputs or {} for detail in details]))
        except ObjectiveError as clash:
            return Detail(ERROR, str(clash), unusable=True)
