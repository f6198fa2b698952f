"""When a run gives up workers, and how it asks other runs to. No I/O, and no placement.

Ray gives free room to whichever waiting actor fits. So runs share a cluster if those that hold
more make room, and do not ask for it back at once. Each run posts a ``Claim`` once a second.

A run whose actors Ray does not place adds a *request* to its claim: the most workers that each
other run is to keep. The others withdraw their own waiting actors, and give up workers as points
finish. The request follows max-min fairness: a run loses workers only while it keeps at least as
much of what is scarce as the asking run then has. A run with no worker at all may ask for anyone's
last workers, once they have had their turn.

Nobody predicts whether the room will be of use; other programs may hold parts of the same nodes.
The asking run sees what Ray does. If it has no worker and the room stays free, it asks for more.
If that cannot help, it withdraws the request and pauses, and the others take the room back.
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

_CROWDED = 3.0  # seconds without a new worker before a run asks others; most starts take less
_SLOW_START = 30.0  # the same, if the cluster had room for all that the run lacked
_GRACE = 15.0  # seconds for Ray to start a worker in the room that was made
_PAUSE_PER_TRY = 4.0  # a vain request is followed by so many times its length: it wastes a fifth
_ESCALATION = 4  # the factor on the room that a run with no worker asks for, after a vain request
_SLACK = 1e-6  # Ray counts in steps of 1e-4; sums of those are not exact


@dataclass(frozen=True)
class Claim:
    """What a run tells the others. It travels as a dict, since their releases may differ."""

    name: str
    needs: Resources
    """Of one worker."""

    held: Mapping[str, int]
    """Its workers, by the id of their node."""

    waited: float
    """Seconds for which it has held none."""

    keep: Mapping[str, int]
    """Its request, if it has one: the most workers that each other run is to hold."""

    nodes: frozenset[str]
    """The nodes on which it asks for that room."""


class Sharing:
    """One run's side. ``now`` is a monotonic time in seconds."""

    def __init__(self, name: str, needs: Resources) -> None:
        self._name, self._needs, self.run = name, dict(needs), secrets.token_hex(8)
        self.others: dict[str, Claim] = {}
        self.placed = 0
        self.has_had_turn = False
        self._held = Counter[str]()
        self._empty_since = math.inf
        self._obeyed: list[tuple[int, frozenset[str]]] = []
        self._due = math.inf  # when to make a request, or to judge the open one
        self._first_asked, self._was_vain = math.inf, False
        self._forced = 0  # workers' worth of room to ask for, whatever is fair
        self._withdraw()

    @property
    def is_short(self) -> bool:
        return self._due < math.inf

    @property
    def may_hold(self) -> float:
        """The most actors, placed or waiting, that the others' requests allow."""
        return min((keep for keep, _ in self._obeyed), default=math.inf)

    def owes(self, node: str | None) -> bool:
        """Whether a worker on that node is to make way for another run."""
        return any(
            self.placed > keep and node in nodes and (keep or self.has_had_turn)
            for keep, nodes in self._obeyed
        )

    def placed_on(self, node: str, now: float) -> None:
        self._held[node] += 1
        self.placed += 1
        self._empty_since = self._first_asked = math.inf
        self._was_vain, self._forced = False, 0
        if self.is_short:
            self._due = now + (_GRACE if self._keep else _CROWDED)

    def gone_from(self, node: str) -> None:
        self._held[node] -= 1
        self.placed -= 1

    def hear(self, others: dict[str, Claim], now: float) -> None:
        """A run with no worker heeds only those that have waited longer, so one goes first."""
        self.others, waited = others, max(0.0, now - self._empty_since)
        self._obeyed = [
            (claim.keep[self.run], claim.nodes)
            for claim in others.values()
            if self.run in claim.keep and claim.waited >= waited
        ]

    def review(self, wanted: int, nodes: Collection[str], free: Resources, now: float) -> Claim:
        """``wanted`` workers would fit the ``nodes``, and the cluster has ``free`` in all."""
        if not self.placed:
            self._empty_since = min(self._empty_since, now)
        if self.placed >= wanted:
            self._withdraw()
            self._due = self._first_asked = math.inf
        elif not self.is_short:
            has_room = fitting(self._needs, free) >= wanted - self.placed
            self._due = now + (_SLOW_START if has_room else _CROWDED)
        elif not self.placed and not self.may_hold:  # it is another run's turn to ask
            self._withdraw()
            self._due, self._first_asked = min(self._due, now + _CROWDED), math.inf
        else:
            if self._keep:
                self._judge_request(free, now)
            if not self._keep and now >= self._due:
                self._make_request(wanted, frozenset(nodes), free, now)
        waited = max(0.0, now - self._empty_since)
        return Claim(self._name, self._needs, dict(+self._held), waited, self._keep, self._nodes)

    def _withdraw(self) -> None:
        self._keep: dict[str, int] = {}
        self._nodes, self._known, self._target = frozenset[str](), set[str](), 0

    def _judge_request(self, free: Resources, now: float) -> None:
        """Withdraws a request that is met, out of date or vain."""
        if self.placed >= self._target:
            self._due = now + _CROWDED
        elif self.others.keys() != self._known:
            self._due = now
        elif any(self._still_owes(self.others[run], keep) for run, keep in self._keep.items()):
            self._due = now + _GRACE
            return
        elif now < self._due:
            return
        elif not self.placed and fitting(self._needs, free):
            self._forced = _ESCALATION * (self._forced or 1)
        elif self._first_asked < math.inf:  # no worker has come since
            self._pause(now)
        self._withdraw()

    def _still_owes(self, claim: Claim, keep: int) -> bool:
        return sum(claim.held.values()) > keep and not self._nodes.isdisjoint(claim.held)

    def _pause(self, now: float) -> None:
        self._due = now + _PAUSE_PER_TRY * (now - self._first_asked)
        self._first_asked, self._was_vain, self._forced = math.inf, True, 0

    def _make_request(
        self, wanted: int, nodes: frozenset[str], free: Resources, now: float
    ) -> None:
        donors = _Donors(self._needs, self.others, nodes, free)
        # After a vain request it asks for one worker: the room may have gone to slow starters.
        most = self.placed + 1 if self._was_vain else wanted
        fair = self.placed if self._forced else donors.fair_target(self.placed, most)
        if fair > self.placed:
            self._keep, self._nodes = donors.request(fair - self.placed, fair)
        elif not self.placed and donors.can_make_room:
            self._keep, self._nodes = donors.request(self._forced or 1, 0)
        if self._keep:
            self._known, self._target = set(self.others), max(1, fair)
            self._due, self._first_asked = now + _GRACE, min(self._first_asked, now)
        elif self._forced:  # nothing is left to ask for
            self._pause(now)
        else:
            self._first_asked = math.inf


class _Donors:
    """The runs that compete for what a run lacks, and what they hold on the nodes that fit it."""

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
        # If enough is free in all, it lies in pieces or on other nodes, so anything may be lacking.
        scarce = [name for name in needs if free.get(name, 0) + _SLACK < needs[name]]
        self._scarce = {name: needs[name] for name in scarce or filter(held.get, needs)}
        self.can_make_room = bool(self._scarce) and all(
            held[name] and free.get(name, 0) + held[name] + _SLACK >= need
            for name, need in self._scarce.items()
        )

    def fair_target(self, placed: int, most: int) -> int:
        """The most workers, up to ``most``, that the asking run can fairly come to have."""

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
        """What each run is to keep, and on which nodes it is to make room for ``workers`` more.

        The room is taken node by node, so that it adds up for a large worker. The order is random,
        so that another try meets other nodes. If any one worker makes room, every node will do.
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
        """For each competitor, the workers with which it has as much as ``target`` workers take."""
        amounts = {name: target * need for name, need in self._scarce.items()}
        return {
            run: _workers_for(amounts, claim.needs)
            for run, claim in self._others.items()
            if amounts.keys() & claim.needs.keys()
        }

    def _amount(self, name: str, workers: Mapping[str, int]) -> float:
        return sum(count * self._others[run].needs.get(name, 0) for run, count in workers.items())


def _workers_for(amounts: Resources, needs: Resources) -> int:
    """How many workers with these ``needs`` hold the ``amounts``, of what they use at all."""
    return max(math.ceil(amounts[name] / needs[name] - _SLACK) for name in amounts if name in needs)
