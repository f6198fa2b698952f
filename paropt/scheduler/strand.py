"""One generator's state, and the arithmetic of forking and joining.

Nothing here depends on timing, which is what makes a run repeatable:

- A strand is *charged* for each point that neither it nor an ancestor has seen. Whether a sibling
  happens to have asked first makes no difference.
- Each charge takes a *ticket*, the point's place in the history. The children of a fork
  interleave: of k children, the j-th takes every k-th of its parent's tickets, from the j-th on.
- Each charge uses one of the strand's *quota*, its share of the budget.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from paropt.protocol import Search
from paropt.scheduler.point import Point


@dataclass(slots=True)
class Batch:
    rows: list[bytes]
    keys: list[int]
    gradient: bool
    answers: list[Any] = field(default_factory=list)
    """A value or a ``Point`` for each row so far. The rest wait for budget."""

    charged: int = 0
    waiting: int = 0


@dataclass(slots=True, eq=False)
class Strand:
    generator: Search[Any]
    ticket: int
    stride: int = 1
    quota: int = 0
    parent: Strand | None = None
    stream: Mapping[str, Any] | None = None
    idle: int = 0
    """Steps in a row with no charge."""

    started: bool = False
    seen: dict[int, Point] = field(default_factory=dict)
    batch: Batch | None = None
    children: list[Strand] = field(default_factory=list)
    running: int = 0
    """Children that have not returned."""

    result: Any = None
    charged: int = 0
    rounds: int = 0

    def fork(self, generators: Sequence[Search[Any]], streams: Sequence[Mapping[str, Any]]) -> None:
        count, stride = len(generators), self.stride
        self.children = [
            Strand(generator, self.ticket + j * stride, count * stride, 0, self, stream, self.idle)
            for j, (generator, stream) in enumerate(zip(generators, streams, strict=True))
        ]
        share_out(self.quota, self.children)
        self.quota, self.running = 0, count

    def answer(self, width: int) -> Any:
        """Closes the finished batch or fork, and returns what the generator is to be sent."""
        before = self.charged
        self.charged, self.rounds = self.effort(width)
        children, batch = self.children, self.batch
        self.children, self.batch = [], None
        idle = max(child.idle for child in children) if children else self.idle
        self.idle = 0 if self.charged > before else idle + 1
        if batch is not None:
            return [answer.value if type(answer) is Point else answer for answer in batch.answers]
        for j, child in enumerate(children):
            self.ticket = max(self.ticket, child.ticket - j * self.stride)
            self.quota += child.quota
            self.seen.update(child.seen)
        return [child.result for child in children]

    def effort(self, width: int) -> tuple[int, int]:
        """The points evaluated and the rounds taken so far, by this strand and its children."""
        if self.batch is not None:
            points, longest = max(0, self.batch.charged - self.batch.waiting), 0
        else:
            efforts = [child.effort(width) for child in self.children]
            points = sum(points for points, _ in efforts)
            longest = max((rounds for _, rounds in efforts), default=0)
        return self.charged + points, self.rounds + max(longest, -(-points // width))

    def lineage(self) -> Iterator[Strand]:
        strand: Strand | None = self
        while strand is not None:
            yield strand
            strand = strand.parent

    def family(self) -> Iterator[Strand]:
        yield self
        for child in self.children:
            yield from child.family()


def share_out(budget: int, strands: Sequence[Strand]) -> None:
    """Deals the budget round by round, so a larger one only adds to each strand's share."""
    for j, strand in enumerate(strands):
        strand.quota = budget // len(strands) + (j < budget % len(strands))
