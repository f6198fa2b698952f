"""How many actors a run should have, which it owes to other runs, and what it is waiting for.

Actors that Ray cannot place yet are the autoscaler's cue. Ray gives room to whichever actor asked
first, so while another run is short of its share, this one asks for no more than its own.
"""

from __future__ import annotations

import math
import os
import socket
import time
from collections import Counter, deque
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

from paropt.backends.ray.bad_nodes import BadNodes
from paropt.backends.ray.capacity import Capacity, in_words
from paropt.backends.ray.claims import Claims
from paropt.backends.ray.fair_share import Claim, Resources, fair_shares, summed
from paropt.text.formatting import listed

_REVIEW = 1.0  # seconds between looks at the cluster
_PEAK_LIFE = 30.0  # seconds; a peak of demand is remembered for between one and two of these
_LEAST_REACH = 64  # actors that may wait for new nodes, however small the cluster
_CROWDED = 3.0  # seconds short of workers before a run asks who else is there; a start takes less
_LEAST_TURN = 10.0  # seconds of work before a run gives its last worker to one that has none
_TURN_PER_START = 4.0  # a turn also lasts this many start-ups, which then cost a fifth at most
_FOREIGN_LIFE = 60.0  # seconds for which what is taken may be a worker that is still starting


@dataclass(frozen=True)
class Observer:
    """A run's name among the others, and who hears what it is waiting for."""

    name: str = ""
    tell: Callable[[str], None] = lambda waiting_for: None


OBSERVER: ContextVar[Observer] = ContextVar("observer", default=Observer())  # noqa: B039


class Demand:
    """``workers`` is the user's limit, and ``room`` what the cluster fits now."""

    def __init__(self, workers: int | None, can_grow: bool, now: float) -> None:
        self._workers, self._can_grow = workers, can_grow
        self._earlier, self._peak, self._since = 0, workers or 0, now

    def wanted(self, *, points: int, chunks: int, room: int, now: float) -> int:
        """``points`` are running or waiting. ``chunks`` counts a worker's share as one.

        Points that are cheap enough to share a chunk are worth the room there is, but no new node.
        """
        if now - self._since > _PEAK_LIFE and self._can_grow:
            self._earlier, self._peak, self._since = self._peak, 0, now
        # A huge batch doubles the cluster step by step, and does not flood the head.
        limit = self._workers or room + (max(room, _LEAST_REACH) if self._can_grow else 0)
        self._peak = max(self._peak, min(max(min(points, room), chunks), limit))
        return max(self._earlier, self._peak)


class Scaling:
    """The back end reports each actor that Ray has placed, and each of those that has gone."""

    def __init__(self, capacity: Capacity, bad_nodes: BadNodes, workers: int | None) -> None:
        self._capacity, self._bad_nodes, self._limit = capacity, bad_nodes, workers
        self._observer, self._claims = OBSERVER.get(), Claims()
        self._name = self._observer.name or f"process {os.getpid()} on {socket.gethostname()}"
        self._held = Counter[str]()
        self._demand: Demand | None = None
        self._share = math.inf  # finite while another run is short of its own
        self._owed = Counter[str]()  # by node
        self._wanted = self._room = 0
        self._next_review, self._turn_ends = 0.0, math.inf
        self._short_since = self._empty_since = self._starting_since = math.inf
        self._unexplained: deque[tuple[float, Resources]] = deque()

    def wanted(self, points: int, chunks: int, backlog: int, workers: int) -> int:
        """How many actors there is work for. ``workers`` are the ready ones."""
        capacity, now = self._capacity, time.monotonic()
        if self._demand is None:
            self._demand = Demand(self._limit, not capacity.is_private, now)
        self._bad_nodes.review(workers > 0)
        is_due = now >= self._next_review
        if is_due and (backlog or self._claims.others):
            self._room = capacity.count(self._bad_nodes.avoided)
        self._wanted = self._demand.wanted(points=points, chunks=chunks, room=self._room, now=now)
        self._keep_time(workers, now)
        if is_due:
            self._next_review = now + _REVIEW
            self._review(backlog, workers, now)
        if self._claims.have_news():
            self._divide(now)
        return self._wanted

    @property
    def may_ask_for(self) -> float:
        """How many actors may wait for Ray to place them."""
        return max(0, self._share - self._held.total() + self._owed.total())

    @property
    def is_owing(self) -> bool:
        return bool(self._owed)

    def owes(self, node: str | None) -> bool:
        """Whether a worker on that node is to make way for another run."""
        return node in self._owed

    def placed_on(self, node: str) -> None:
        self._held[node] += 1

    def gone_from(self, node: str) -> None:
        self._held[node] -= 1
        self._owed -= Counter([node])

    def close(self) -> None:
        self._claims.withdraw()

    def _keep_time(self, workers: int, now: float) -> None:
        placed = self._held.total()
        is_short = placed < min(self._wanted, self._room)
        self._short_since = min(self._short_since, now) if is_short else math.inf
        self._empty_since = math.inf if placed else min(self._empty_since, now)
        if not workers:
            self._turn_ends = math.inf
            self._starting_since = min(self._starting_since, now) if placed else math.inf
        elif self._turn_ends == math.inf:
            start_up = max(0.0, now - self._starting_since)
            self._turn_ends = now + max(_LEAST_TURN, _TURN_PER_START * start_up)
            self._capacity.fed()
            self._observer.tell(self._waiting_for(workers))

    def _review(self, backlog: int, workers: int, now: float) -> None:
        capacity = self._capacity
        if capacity.needs and not capacity.is_private:
            self._claims.post(self._claim(now), start_register=now - self._short_since > _CROWDED)
        waiting_for = self._waiting_for(workers)
        self._observer.tell(waiting_for)
        if backlog and not workers:
            capacity.starving(self._room, waiting_for)

    def _claim(self, now: float) -> Claim:
        return Claim(
            self._name,
            dict(self._capacity.needs),
            self._wanted,
            dict(+self._held),
            self._bad_nodes.avoided,
            waited=max(0.0, now - self._empty_since),
            had_turn=now >= self._turn_ends,
        )

    def _divide(self, now: float) -> None:
        others, run = self._claims.others, self._claims.run
        self._share, self._owed = math.inf, Counter()
        if others:
            claims = {**others, run: self._claim(now)}
            shares = fair_shares(claims, self._capacity.nodes, self._foreign(claims, now))
            if any(shares[key].total() > sum(others[key].held.values()) for key in others):
                self._share, self._owed = shares[run].total(), self._held - shares[run]

    def _foreign(self, claims: dict[str, Claim], now: float) -> Resources:
        """What other programs hold: the least that has lately been neither free nor claimed."""
        parts = [(node, 1) for node in self._capacity.nodes.values()]
        parts += [(claim.needs, -sum(claim.held.values())) for claim in claims.values()]
        recent = self._unexplained
        recent.append((now, summed([*parts, (self._capacity.available(), -1)])))
        while recent[0][0] < now - _FOREIGN_LIFE:
            recent.popleft()
        names = {name for claim in claims.values() for name in claim.needs}
        return {name: max(0, min(seen.get(name, 0) for _, seen in recent)) for name in names}

    def _waiting_for(self, workers: int) -> str:
        needs, own = in_words(self._capacity.needs), self._capacity.needs.keys()
        rivals = [c.name for c in self._claims.others.values() if c.held and own & c.needs.keys()]
        if rivals and self._short_since < math.inf:
            names = listed(sorted(rivals))
            if workers:
                return f"more workers, as it shares the cluster with {names}"
            return f"its share of the workers of {names}, which come free as points finish"
        if workers:
            return ""
        if not self._room:
            return f"a node that has {needs}"
        if self._held.total():
            return "its workers to load the objective"
        return f"a worker to start, which needs {needs}; `ray status` shows what is in use"
