"""Decides when a run gives up workers, and what it asks of other runs. It does no I/O.

Ray places the actors, and gives free room to whichever waiting actor fits. So runs share a cluster
if those that hold more make room, and do not ask for it back at once. To that end each run posts a
``Claim`` once a second, and reads the claims of the others.

A run whose actors Ray does not place adds a *request* to its claim: the most workers that each
other run is to keep. Those runs withdraw their own waiting actors, and give up workers as points
finish. The request follows max-min fairness: a run loses workers only while it keeps at least as
much of the scarce resource as the asking run then has. A run with no worker at all may ask for the
last workers of any run that has had its turn.

No run predicts whether the room will be of use, because other programs may hold parts of the same
nodes. The asking run watches what Ray does instead. If it still has no worker and the room stays
free, it asks for more room. If that cannot help, the request has *failed*: the run withdraws it and
pauses, and the others take the room back.
"""

from __future__ import annotations

import bisect
import math
import random
import secrets
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from paropt.backends.ray.nodes import Resources, fitting

# Seconds without a new worker before a run makes a request. Most starts take less.
_REQUEST_DELAY = 3.0
_REQUEST_DELAY_WITH_ROOM = 30.0  # the same, if the cluster had room for all that the run lacked
_GRACE = 15.0  # seconds for Ray to start a worker in the room that was made
# The pause after a failed request, in multiples of the request's duration. Failed requests thus
# take a fifth of the time at most.
_PAUSE_PER_TRY = 4.0
_ESCALATION = 4  # The factor by which a run with no worker enlarges a request that gave it none.
_SLACK = 1e-6  # Ray counts in steps of 1e-4; sums of those are not exact


@dataclass(frozen=True)
class Claim:
    """What a run tells the other runs. It travels as a dict, since their releases may differ."""

    name: str
    needs: Resources
    """The resources of one of the run's workers."""

    held: Mapping[str, int]
    """The number of the run's workers on each node, by the node's id."""

    waited: float
    """The seconds for which the run has had no worker."""

    keep: Mapping[str, int]
    """The run's request: the most workers that each other run is to hold. It may be empty."""

    nodes: frozenset[str]
    """The nodes on which the request asks for room."""


class Sharing:
    """One run's part in the sharing. In every method, ``now`` is a monotonic time in seconds.

    ``run`` is the run's id, and ``placed`` counts the actors that Ray has placed for it.
    """

    def __init__(self, name: str, needs: Resources) -> None:
        self._name, self._needs, self.run = name, dict(needs), secrets.token_hex(8)
        self.others: dict[str, Claim] = {}
        self.placed = 0
        self.has_had_turn = False
        self._held = Counter[str]()
        self._empty_since = math.inf
        self._requests_to_obey: list[tuple[int, frozenset[str]]] = []
        self._due = math.inf  # when to make a request or review the open one, if short of workers
        self._first_asked, self._has_failed = math.inf, False
        self._forced_room = 0  # the room to ask for regardless of fairness, in workers
        self._withdraw()

    @property
    def is_short(self) -> bool:
        """Whether the run has fewer workers than it wants."""
        return self._due < math.inf

    @property
    def may_hold(self) -> float:
        """The most actors, placed or waiting, that the requests of the other runs allow."""
        return min((keep for keep, _ in self._requests_to_obey), default=math.inf)

    def must_release(self, node: str | None) -> bool:
        """Whether a worker on that node has to make way for another run."""
        return any(
            self.placed > keep and node in nodes and (keep or self.has_had_turn)
            for keep, nodes in self._requests_to_obey
        )

    def placed_on(self, node: str, now: float) -> None:
        """Notes that Ray has placed an actor. That is progress, so the next request can wait."""
        self._held[node] += 1
        self.placed += 1
        self._empty_since = self._first_asked = math.inf
        self._has_failed, self._forced_room = False, 0
        if self.is_short:
            self._due = now + (_GRACE if self._keep else _REQUEST_DELAY)

    def gone_from(self, node: str) -> None:
        self._held[node] -= 1
        self.placed -= 1

    def update_claims(self, others: dict[str, Claim], now: float) -> None:
        """Takes the other runs' claims, and picks out the requests that this run must obey.

        A run with no worker obeys only runs that have waited longer, so that one of them goes
        first.
        """
        self.others, waited = others, max(0.0, now - self._empty_since)
        self._requests_to_obey = [
            (claim.keep[self.run], claim.nodes)
            for claim in others.values()
            if self.run in claim.keep and claim.waited >= waited
        ]

    def review(self, wanted: int, nodes: Collection[str], free: Resources, now: float) -> Claim:
        """Makes, keeps or withdraws the run's request, and returns the claim to post.

        The run wants ``wanted`` workers, which fit on ``nodes``. ``free`` is what the whole cluster
        has free.
        """
        if not self.placed:
            self._empty_since = min(self._empty_since, now)
        if self.placed >= wanted:
            self._withdraw()
            self._due = self._first_asked = math.inf
        elif not self.is_short:
            has_room = fitting(self._needs, free) >= wanted - self.placed
            self._due = now + (_REQUEST_DELAY_WITH_ROOM if has_room else _REQUEST_DELAY)
        elif not self.placed and not self.may_hold:  # It is another run's turn to ask.
            self._withdraw()
            self._due, self._first_asked = min(self._due, now + _REQUEST_DELAY), math.inf
        else:
            if self._keep:
                self._review_request(free, now)
            if not self._keep and now >= self._due:
                self._make_request(wanted, frozenset(nodes), free, now)
        waited = max(0.0, now - self._empty_since)
        return Claim(self._name, self._needs, dict(+self._held), waited, self._keep, self._nodes)

    def _withdraw(self) -> None:
        """Clears the request. ``_target`` is the number of workers that a request aims at."""
        self._keep: dict[str, int] = {}
        self._nodes, self._runs_at_request, self._target = frozenset[str](), set[str](), 0

    def _review_request(self, free: Resources, now: float) -> None:
        """Withdraws the request if it is met, is out of date or has failed, and times the next."""
        if self.placed >= self._target:
            self._due = now + _REQUEST_DELAY
        elif self.others.keys() != self._runs_at_request:
            self._due = now
        elif any(
            self._has_yet_to_release(self.others[run], keep) for run, keep in self._keep.items()
        ):
            self._due = now + _GRACE
            return
        elif now < self._due:
            return
        elif not self.placed and fitting(self._needs, free):
            self._forced_room = _ESCALATION * (self._forced_room or 1)
        elif self._first_asked < math.inf:  # No worker has come since the first request.
            self._pause(now)
        self._withdraw()

    def _has_yet_to_release(self, claim: Claim, keep: int) -> bool:
        """Whether another run still holds workers that the request asks it to give up."""
        return sum(claim.held.values()) > keep and not self._nodes.isdisjoint(claim.held)

    def _pause(self, now: float) -> None:
        self._due = now + _PAUSE_PER_TRY * (now - self._first_asked)
        self._first_asked, self._has_failed, self._forced_room = math.inf, True, 0

    def _make_request(
        self, wanted: int, nodes: frozenset[str], free: Resources, now: float
    ) -> None:
        """Asks for the run's fair share, or for one worker's room if it has no worker."""
        donors = _Donors(self._needs, self.others, nodes, free)
        # After a failed request, ask for one worker only. The room may have gone to actors of this
        # run that are slow to start.
        most = self.placed + 1 if self._has_failed else wanted
        fair = self.placed if self._forced_room else donors.fair_target(self.placed, most)
        if fair > self.placed:
            self._keep, self._nodes = donors.request(fair - self.placed, fair)
        elif not self.placed and donors.can_make_room:
            self._keep, self._nodes = donors.request(self._forced_room or 1, 0)
        if self._keep:
            self._runs_at_request, self._target = set(self.others), max(1, fair)
            self._due, self._first_asked = now + _GRACE, min(self._first_asked, now)
        elif self._forced_room:  # Nothing is left to ask for.
            self._pause(now)
        else:
            self._first_asked = math.inf


class _Donors:
    """The other runs as sources of room, for a run whose workers have these ``needs``.

    A resource is *scarce* if too little of it is free for one such worker. A run's *usable* workers
    are those on the ``nodes`` that fit such a worker.
    """

    def __init__(
        self, needs: Resources, others: Mapping[str, Claim], nodes: frozenset[str], free: Resources
    ) -> None:
        self._others, self._nodes = others, nodes
        self._total = {run: sum(claim.held.values()) for run, claim in others.items()}
        self._usable = {
            run: sum(count for node, count in claim.held.items() if node in nodes)
            for run, claim in others.items()
        }
        held = {name: self._amount(name, self._usable) for name in needs}
        # If enough of everything is free in total, it is split over nodes or lies on the wrong
        # ones. Every resource that the others hold then counts as scarce.
        scarce = [name for name in needs if free.get(name, 0) + _SLACK < needs[name]]
        self._scarce = {name: needs[name] for name in scarce or filter(held.get, needs)}
        self.can_make_room = bool(self._scarce) and all(
            held[name] and free.get(name, 0) + held[name] + _SLACK >= need
            for name, need in self._scarce.items()
        )

    def fair_target(self, placed: int, most: int) -> int:
        """Returns the most workers, up to ``most``, that the asking run can fairly have."""

        def is_unfair(target: int) -> bool:
            spare = {
                run: max(0, min(self._usable[run], self._total[run] - floor))
                for run, floor in self._floors(target).items()
            }
            return any(
                self._amount(name, spare) + _SLACK < (target - placed) * need
                for name, need in self._scarce.items()
            )

        targets = range(placed + 1, most + 1 if self.can_make_room else 0)
        return placed + bisect.bisect_left(targets, True, key=is_unfair)

    def request(self, workers: int, target: int) -> tuple[dict[str, int], frozenset[str]]:
        """Returns what each run is to keep, and the nodes on which it is to make room.

        The room is for ``workers`` more workers, and no run drops below its floor for ``target``.
        It is taken node by node, so that it adds up for a large worker. The order is random, so
        that a second request tries other nodes. If every released worker makes enough room, any
        node will do.
        """
        floors, chosen, is_larger = self._floors(target), set(), False
        keep = {run: max(self._total[run], floor) for run, floor in floors.items()}
        missing = {name: workers * need for name, need in self._scarce.items()}
        for node in random.Random().sample(list(self._nodes), len(self._nodes)):
            for run, floor in floors.items():
                claim = self._others[run]
                if count := min(claim.held.get(node, 0), keep[run] - floor):
                    count = min(count, max(0, _workers_for(missing, claim.needs)))
                if count:
                    keep[run] -= count
                    chosen.add(node)
                    for name, need in self._scarce.items():
                        missing[name] -= count * claim.needs.get(name, 0)
                        is_larger |= need > claim.needs.get(name, 0)
        return keep, frozenset(chosen) if is_larger else self._nodes

    def _floors(self, target: int) -> dict[str, int]:
        """Returns each competitor's floor: the workers that hold as much as ``target`` of ours."""
        amounts = {name: target * need for name, need in self._scarce.items()}
        return {
            run: _workers_for(amounts, claim.needs)
            for run, claim in self._others.items()
            if amounts.keys() & claim.needs.keys()
        }

    def _amount(self, name: str, workers: Mapping[str, int]) -> float:
        """Returns how much of the resource ``name`` the given workers of each run hold."""
        return sum(count * self._others[run].needs.get(name, 0) for run, count in workers.items())


def _workers_for(amounts: Resources, needs: Resources) -> int:
    """Returns how many workers with these ``needs`` it takes to hold the ``amounts``.

    Resources that such a worker does not use are ignored.
    """
    return max(math.ceil(amounts[name] / needs[name] - _SLACK) for name in amounts if name in needs)
