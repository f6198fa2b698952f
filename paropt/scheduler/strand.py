"""The state of one of the solver's generators, and the arithmetic of forking and joining.

A *strand* is one generator. The solver itself is the root strand, and each generator of a ``Fork``
is a child of the strand that yielded the fork.

Nothing here depends on timing, which is what makes a run repeatable:

- A strand is *charged* for each point that neither it nor an ancestor has seen. Whether a sibling
  happens to have asked first makes no difference.
- Each charge takes a *ticket*, the point's place in the history. The children of a fork
  interleave: of k children, the j-th takes every k-th of its parent's tickets, from the j-th on.
- Each charge uses one of the strand's *quota*, its share of the budget.
- Each strand draws its random numbers from a *stream* of its own.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paropt.protocol import Array, Gradient, Search
from paropt.scheduler.dispatch import Point

_NOT_EVALUATED = -1
"""A collected point outside the known constraints sorts first, since it is answered at once."""


@dataclass(slots=True, eq=False)
class Batch:
    """The points that a strand has asked for with one ``yield``."""

    strand: Strand
    kind: type | None
    """The class of the request, such as ``Measure``, or ``None`` for a plain array."""

    rows: list[bytes]
    keys: list[int]
    """The cache key of each point in ``rows``."""

    violations: Array | None = None
    """How far each point breaks the known constraints. ``rows`` holds only the points that break
    none.
    """

    index: int | None = None
    """The number of a point that was started with ``Collect``, counted from 0."""

    answers: list[Any] = field(default_factory=list)
    """An answer or a ``Point`` for each row that has been claimed. The other rows wait for
    budget.
    """

    charged: int = 0
    waiting: int = 0
    """How many of the batch's points are still under way."""


@dataclass(slots=True, eq=False)
class Strand:
    """One generator. Its next charge takes ``ticket``, which then grows by ``stride``."""

    generator: Search[Any]
    ticket: int
    stride: int = 1
    quota: int = 0
    ancestors: tuple[Strand, ...] = ()
    """The parent, the grandparent and so on up to the root."""

    stream: Mapping[str, Any] | None = None
    """The state of the random generator, while another strand runs."""

    idle: int = 0
    """How many steps in a row the strand has made without being charged."""

    gradients: int = 0
    """How many gradients the strand has asked for since it was last charged for a value."""

    started: bool = False
    seen: dict[int, Point] = field(default_factory=dict)
    """The points that the strand was charged for and that are not settled in the cache, by key."""

    batch: Batch | None = None
    children: list[Strand] | None = None
    running: int = 0
    """How many of the children have not returned yet."""

    result: Any = None
    charged: int = 0
    rounds: int = 0
    collected: int = 0
    """The charges for the collected points that the strand was sent. They are not in
    ``charged``.
    """

    def fork(self, generators: Sequence[Search[Any]], streams: Sequence[Mapping[str, Any]]) -> None:
        """Starts a child for each generator, and divides this strand's quota among them."""
        self.children = [
            Strand(
                generator,
                ticket=self.ticket + j * self.stride,
                stride=len(generators) * self.stride,
                ancestors=(self, *self.ancestors),
                stream=stream,
                idle=self.idle,
                gradients=self.gradients,
            )
            for j, (generator, stream) in enumerate(zip(generators, streams, strict=True))
        ]
        divide(self.quota, self.children)
        self.quota, self.running = 0, len(generators)

    def account_for(self, batch: Batch, width: int) -> None:
        """Adds a finished batch to the strand's counts."""
        self.charged, self.rounds = self.effort(width)
        self.collected += batch.charged * (batch is not self.batch)
        self.batch, self.idle = None, 0 if batch.charged else self.idle + 1
        if batch.charged:
            self.gradients = self.gradients + batch.charged if batch.kind is Gradient else 0

    def join(self, width: int) -> list[Any]:
        """Closes a fork whose strands have all returned, and returns their results."""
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
        """Returns the points and the rounds that this strand and its children have taken so far."""
        if self.batch is not None:
            points, longest = max(0, self.batch.charged - self.batch.waiting), 0
        else:
            efforts = [child.effort(width) for child in self.children or ()]
            points = sum(points for points, _ in efforts)
            longest = max((rounds for _, rounds in efforts), default=0)
        return self.charged + points, self.rounds + max(longest, -(-points // width))

    def descendants(self) -> Iterator[Strand]:
        """Yields this strand and all strands below it."""
        yield self
        for child in self.children or ():
            yield from child.descendants()


def divide(budget: int, strands: Sequence[Strand]) -> None:
    """Divides a budget into quotas, so that a larger budget makes no strand's quota smaller."""
    for j, strand in enumerate(strands):
        strand.quota = budget // len(strands) + (j < budget % len(strands))


class Streams(np.random.Generator):
    """One random generator that has a separate stream for each strand.

    All strands share the solver's ``rng``, and timing decides the order in which they run. The
    generator's state is swapped whenever another strand runs, so the draws do not depend on that
    order.
    """

    _strand: Strand | None = None

    def switch(self, strand: Strand) -> None:
        """Saves the stream of the strand that ran last, and loads the stream of ``strand``."""
        if strand is not self._strand:
            if self._strand is not None:
                self._strand.stream = self.bit_generator.state
            if strand.stream is not None:
                self.bit_generator.state = strand.stream
            self._strand = strand

    def new_streams(self, count: int) -> list[Mapping[str, Any]]:
        """Draws the states of ``count`` new streams from the current stream."""
        blank = {"bit_generator": "PCG64", "has_uint32": 0, "uinteger": 0}
        return [
            {**blank, "state": {"state": a << 64 | b, "inc": c << 64 | d | 1}}
            for a, b, c, d in self.bit_generator.random_raw((count, 4)).tolist()
        ]

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Replaces NumPy's method, whose result depends on how often any strand has called it."""
        seeds = self.bit_generator.random_raw((n_children, 4))
        return [np.random.default_rng(seed) for seed in seeds]


class Collection:
    """The points that a solver has started with ``Collect``, each as a batch of its own.

    A synchronous run hands them to the solver in the order of asking. An asynchronous run hands
    them over in the order of the ledger's rows, which is the order of finishing and of the journal.
    A stored point comes before any new one, so a replay hands them over as they first came.
    """

    def __init__(self, asynchronous: bool) -> None:
        self._asynchronous = asynchronous
        self.started = self.answered = self.evaluated = 0
        self.is_awaited = False
        """Whether the solver is waiting for one of these points."""

        self._finished: list[tuple[int, int, Batch]] = []  # It is a heap.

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
