"""How many actors a run should have, and what it is waiting for.

Actors that Ray cannot place yet are the autoscaler's cue.
"""

from __future__ import annotations

import math
import os
import socket
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

from paropt.backends.ray.bad_nodes import BadNodes
from paropt.backends.ray.capacity import Capacity, in_words
from paropt.backends.ray.sharing import Sharing
from paropt.text.formatting import listed

_REVIEW = 1.0  # seconds between looks at the cluster
_PEAK_LIFE = 30.0  # seconds; a peak of demand is remembered for between one and two of these
_LEAST_REACH = 64  # actors that may wait for new nodes, however small the cluster
_LONELY = 2.0  # seconds short of workers before a run asks who else is there
_LEAST_TURN = 10.0  # seconds of work before a run gives its last worker to one that has none
_TURN_PER_START = 4.0  # a turn also lasts this many start-ups, which then cost a fifth at most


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
    """``send`` takes a command for the gateway."""

    def __init__(
        self,
        capacity: Capacity,
        bad_nodes: BadNodes,
        workers: int | None,
        send: Callable[..., None],
    ) -> None:
        self._capacity, self._bad_nodes, self._send = capacity, bad_nodes, send
        self._observer = OBSERVER.get()
        name = self._observer.name or f"process {os.getpid()} on {socket.gethostname()}"
        self.sharing = Sharing(name, capacity.needs)
        self._demand = Demand(workers, not capacity.is_private, time.monotonic())
        self._room, self._next_review = 0, 0.0
        self._turn_ends = self._short_since = self._starting_since = math.inf

    def wanted(self, points: int, chunks: int, backlog: int, workers: int) -> int:
        """How many actors there is work for. ``workers`` are the ready ones."""
        capacity, now = self._capacity, time.monotonic()
        self._bad_nodes.review(workers > 0)
        self._keep_turn(workers, now)
        if now < self._next_review:
            return self._demand.wanted(points=points, chunks=chunks, room=self._room, now=now)
        nodes = capacity.room(self._bad_nodes.avoided)
        self._room, self._next_review = sum(nodes.values()), now + _REVIEW
        wanted = self._demand.wanted(points=points, chunks=chunks, room=self._room, now=now)
        if capacity.needs and not capacity.is_private:
            claim = self.sharing.review(min(wanted, self._room), nodes, capacity.survey.free, now)
            self._short_since = min(self._short_since, now) if self.sharing.is_short else math.inf
            self._send("post", self.sharing.run, vars(claim), now - self._short_since > _LONELY)
        waiting_for = self._waiting_for(workers)
        self._observer.tell(waiting_for)
        if backlog and not workers:
            capacity.starving(self._room, waiting_for)
        return wanted

    def _keep_turn(self, workers: int, now: float) -> None:
        if not workers:
            self._turn_ends = math.inf
            is_starting = self.sharing.placed > 0
            self._starting_since = min(self._starting_since, now) if is_starting else math.inf
        elif self._turn_ends == math.inf:
            start_up = max(0.0, now - self._starting_since)
            self._turn_ends = now + max(_LEAST_TURN, _TURN_PER_START * start_up)
            self._capacity.fed()
            self._observer.tell(self._waiting_for(workers))
        self.sharing.has_had_turn = now >= self._turn_ends

    def _waiting_for(self, workers: int) -> str:
        needs, own = in_words(self._capacity.needs), self._capacity.needs.keys()
        rivals = [c.name for c in self.sharing.others.values() if c.held and own & c.needs.keys()]
        if rivals and self.sharing.is_short:
            names = listed(sorted(rivals))
            if workers:
                return f"more workers, as it shares the cluster with {names}"
            return f"its share of the workers of {names}, which come free as points finish"
        if workers:
            return ""
        if not self._room:
            return f"a node that has {needs}"
        if self.sharing.placed:
            return "its workers to load the objective"
        return f"a worker to start, which needs {needs}; `ray status` shows what is in use"
