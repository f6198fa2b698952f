"""Nodes on which a worker cannot start. A run avoids them, and ends only when no other is left."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable

from paropt.backends.ray.capacity import Capacity
from paropt.backends.ray.gateway import Failure
from paropt.errors import ParoptError, RunError, warn

_AVOIDED_FOR = 600.0  # seconds; a package index may come back, but each try holds a worker's place
_FALSE_STARTS = 5  # unexplained deaths in a row during start-up, beyond one for each actor
_LAST_LINES = 12  # of Ray's message, where pip's own words are


class BadNodes:
    def __init__(self, capacity: Capacity, send: Callable[..., None]) -> None:
        self._capacity, self._send = capacity, send
        self._refusals: dict[str, tuple[float, ParoptError]] = {}  # until when, and why
        self._unsaid: dict[str, ParoptError] = {}
        self._said: set[str] = set()
        self._proven: set[str] = set()
        self._probes: set[str] = set()
        self._deaths = Counter[str | None]()
        self._unplaced_error: ParoptError | None = None

    @property
    def avoided(self) -> list[str]:
        now = time.monotonic()
        return [node for node, (until, _) in self._refusals.items() if until > now]

    def started_on(self, node: str) -> None:
        """A worker has become ready there."""
        self._proven.add(node)
        self._deaths[node] = self._deaths[None] = 0
        self._unplaced_error = None

    def refused_by(self, node: str, error: ParoptError) -> None:
        error = type(error)(f"On the Ray node {self._capacity.hosts[node]}: {error}")
        self._refusals[node] = (time.monotonic() + _AVOIDED_FOR, error)
        self._proven.discard(node)
        if node not in self._said:
            self._unsaid[node] = error

    def false_start(self, node: str | None, error: Failure, actors: int) -> None:
        """An actor has died before it was ready. Ray does not say where, if it never ran."""
        self._deaths[node] += 1
        keeps_happening = self._deaths[node] >= _FALSE_STARTS + actors
        if node is not None:
            if keeps_happening or error.will_recur:
                self.refused_by(node, _cannot_start(error))
            return
        if keeps_happening:
            self._unplaced_error = _cannot_start(error)
        if keeps_happening or error.will_recur:
            for doubted in self._capacity.room({*self._proven, *self._probes, *self.avoided}):
                self._probes.add(doubted)
                self._send("probe", doubted)

    def probed(self, node: str, error: Failure | None) -> None:
        """The outcome of an empty task, which fails on the node where the actor did."""
        self._probes.remove(node)
        if error is None:
            self._proven.add(node)
        elif error.will_recur:
            self.refused_by(node, _cannot_start(error))

    def review(self, has_workers: bool) -> None:
        """Warns of each bad node while the run goes on, and raises when it cannot."""
        if has_workers:
            while self._unsaid:
                node, error = self._unsaid.popitem()
                self._said.add(node)
                warn(f"A node is left out, and the run goes on with the others. {error}")
        elif (avoided := self.avoided) and not self._capacity.room(avoided):
            if still_there := [node for node in avoided if node in self._capacity.survey.nodes]:
                raise self._refusals[still_there[-1]][1]
        elif self._unplaced_error is not None and not self._probes and not avoided:
            raise self._unplaced_error


def _cannot_start(error: Failure) -> RunError:
    last_words = "\n".join(error.text.strip().splitlines()[-_LAST_LINES:])
    return RunError(
        "A worker cannot start. Every node needs paropt, its dependencies and the study's "
        f"requirements; `paropt submit` has pip install them there. Ray says:\n{last_words}"
    )
