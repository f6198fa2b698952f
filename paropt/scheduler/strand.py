"""One generator's state, and the arithmetic of forking and joining.

Nothing here depends on timing, which is what makes a run repeatable:

- A strand is *charged* for each point that neither it nor an ancestor has seen. Whether a sibling
  happens to have asked first makes no difference.
- Each charge takes a *ticket*, the point's place in the history. The children of a fork
  interleave: of k children, the j-th takes every k-th of its parent's tickets, from the j-th on.
- Each charge uses one of the strand's *quota*, its share of the budget.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from paropt.protocol import Array, Gradient, Search
from paropt.scheduler.dispatch import Point


@dataclass(slots=True, eq=False)
class Batch:
    """The points of one request."""

    strand: Strand
    kind: type | None
    """The request's class, or ``None`` for a plain array."""

    rows: list[bytes]
    keys: list[int]
    known: Array | None = None
    """Each point's value under the known constraints. ``rows`` has only those where it is 0."""

    index: int | None = None
    """Of a collected point."""

    answers: list[Any] = field(default_factory=list)
    """An answer or a ``Point`` for each row so far. The rest wait for budget."""

    charged: int = 0
    waiting: int = 0

    def resolve(self) -> None:
        """It is whole. Its points hold it, so it lets go of them and of all that is large."""
        self.answers = [each.answer if type(each) is Point else each for each in self.answers]
        self.rows, self.keys = [], []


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

    gradients: int = 0
    """Those since it was last charged for a value."""

    started: bool = False
    seen: dict[int, Point] = field(default_factory=dict)
    batch: Batch | None = None
    children: list[Strand] | None = None
    running: int = 0
    """Children that have not returned."""

    result: Any = None
    charged: int = 0
    rounds: int = 0
    collected: int = 0
    """The charges for collected points that it has been sent. They are not in ``charged``."""

    def fork(self, generators: Sequence[Search[Any]], streams: Sequence[Mapping[str, Any]]) -> None:
        count, stride = len(generators), self.stride
        self.children = [
            Strand(
                generator,
                self.ticket + j * stride,
                count * stride,
                0,
                self,
                stream,
                self.idle,
                self.gradients,
            )
            for j, (generator, stream) in enumerate(zip(generators, streams, strict=True))
        ]
        share_out(self.quota, self.children)
        self.quota, self.running = 0, count

    def close(self, batch: Batch, width: int) -> None:
        """Accounts for a batch that is whole."""
        self.charged, self.rounds = self.effort(width)
        self.collected += batch.charged * (batch is not self.batch)
        self.batch, self.idle = None, 0 if batch.charged else self.idle + 1
        if batch.charged:
            self.gradients = self.gradients + batch.charged if batch.kind is Gradient else 0

    def join(self, width: int) -> list[Any]:
        """Closes a fork whose strands have all returned, and gives what they returned."""
        before, children = self.charged, self.children or []
        self.charged, self.rounds = self.effort(width)
        idle = max((child.idle for child in children), default=self.idle)
        self.children, self.idle = None, 0 if self.charged > before else idle + 1
        for j, child in enumerate(children):
            self.ticket = max(self.ticket, child.ticket - j * self.stride)
            self.quota += child.quota
            self.seen.update(child.seen)
        self.gradients = min((child.gradients for child in children), default=self.gradients)
        return [child.result for child in children]

    def effort(self, width: int) -> tuple[int, int]:
        """The points evaluated and the rounds taken so far, by this strand and its children."""
        if self.batch is not None:
            points, longest = max(0, self.batch.charged - self.batch.waiting), 0
        else:
            efforts = [child.effort(width) for child in self.children or ()]
            points = sum(points for points, _ in efforts)
            longest = max((rounds for _, rounds in efforts), default=0)
        return self.charged + points, self.rounds + max(longest, -(-points // width))

    def lineage(self) -> Iterator[Strand]:
        strand: Strand | None = self
        while strand is not None:
            yield strand
            strand = strand.parent

    def descendants(self) -> Iterator[Strand]:
        yield self
        for child in self.children or ():
            yield from child.descendants()


def share_out(budget: int, strands: Sequence[Strand]) -> None:
    """Deals the budget round by round, so a larger one only adds to each strand's share."""
    for j, strand in enumerate(strands):
        strand.quota = budget // len(strands) + (j < budget % len(strands))


class Owner(Protocol):
    stream: Mapping[str, Any] | None


class Streams(np.random.Generator):
    _owner: Owner | None = None

    def switch(self, owner: Owner) -> None:
        if owner is not self._owner:
            if self._owner is not None:
                self._owner.stream = self.bit_generator.state
            if owner.stream is not None:
                self.bit_generator.state = owner.stream
            self._owner = owner

    def branch(self, count: int) -> list[Mapping[str, Any]]:
        """New streams, drawn from the current one."""
        blank = {"bit_generator": "PCG64", "has_uint32": 0, "uinteger": 0}
        return [
            {**blank, "state": {"state": a << 64 | b, "inc": c << 64 | d | 1}}
            for a, b, c, d in self.bit_generator.random_raw((count, 4)).tolist()
        ]

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """NumPy's own counts the calls of all strands together."""
        seeds = self.bit_generator.random_raw((n_children, 4))
        return [np.random.default_rng(seed) for seed in seeds]


_NOT_EVALUATED = -1  # the place of a point outside the known constraints: it is answered at once


class Collection:
    """Each point is a batch of its own."""

    def __init__(self, asynchronous: bool) -> None:
        self._asynchronous = asynchronous
        self.started = self.answered = self.evaluated = 0
        self.is_awaited = False
        """Whether the solver is waiting here."""

        self._finished: list[tuple[int, int, Batch]] = []  # a heap

    @property
    def has_answer(self) -> bool:
        finished = self._finished
        return bool(finished) and (self._asynchronous or finished[0][0] == self.answered)

    def finish(self, batch: Batch) -> None:
        assert batch.index is not None
        place = next(iter(batch.answers), _NOT_EVALUATED) if self._asynchronous else batch.index
        heapq.heappush(self._finished, (place, batch.index, batch))
        self.evaluated += batch.charged

    def take(self) -> Batch:
        self.answered += 1
        return heapq.heappop(self._finished)[2]
