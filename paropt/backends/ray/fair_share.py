"""Which run should hold how many workers on which node. No I/O: every driver works it out alike.

The rule is max-min fairness: a run gets a worker from another as long as that leaves the other
with at least as much of what is scarce. A run with no worker at all takes turns with the rest.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

Resources = Mapping[str, float]

_SLACK = 1e-6  # Ray counts in steps of 1e-4; sums of those are not exact


@dataclass(frozen=True)
class Claim:
    """What a run tells the others."""

    name: str
    needs: Resources
    """Of one worker."""

    wanted: int
    held: Mapping[str, int] = field(default_factory=dict)
    """Its workers, by the id of their node."""

    avoided: Iterable[str] = ()
    """Nodes on which it cannot work."""

    waited: float = 0.0
    """Seconds for which it has held none."""

    had_turn: bool = False
    """Whether it has worked long enough to make way for a run that has no worker."""


def fair_shares(
    claims: Mapping[str, Claim], nodes: Mapping[str, Resources], foreign: Resources
) -> dict[str, Counter[str]]:
    """For each run, its workers by node. ``foreign`` is what other programs hold, anywhere."""
    division = _Division(claims, nodes, foreign)
    short = {run for run, claim in claims.items() if claim.needs}
    while short:
        run = min(short, key=division.urgency)
        if division.held[run].total() >= claims[run].wanted or not division.add_worker(run):
            short.remove(run)
    return {run: +held for run, held in division.held.items()}


def summed(parts: Iterable[tuple[Resources, int]]) -> dict[str, float]:
    """Each part is some resources, and how many times they count."""
    total: dict[str, float] = {}
    for resources, count in parts:
        for name, amount in resources.items():
            total[name] = total.get(name, 0.0) + count * amount
    return total


class _Division:
    def __init__(
        self, claims: Mapping[str, Claim], nodes: Mapping[str, Resources], foreign: Resources
    ) -> None:
        self._claims = claims
        self._total = summed((node, 1) for node in nodes.values())
        self._spare = summed([(self._total, 1), (foreign, -1)])
        self._free = {node: dict(nodes[node]) for node in sorted(nodes)}
        self._donors: set[str] = set()
        self.held = {run: Counter[str]() for run in sorted(claims)}
        for run, claim in claims.items():
            for node in claim.held.keys() & nodes.keys():
                self._move(run, node, claim.held[node])

    def urgency(self, run: str) -> tuple[float, float, str]:
        """The least goes first: the smallest part of the cluster, then the longest wait."""
        claim = self._claims[run]
        part = max(amount / (self._total.get(name) or 1) for name, amount in claim.needs.items())
        return part * self.held[run].total(), -claim.waited, run

    def add_worker(self, run: str) -> bool:
        """In free room if there is any, else where the fewest others have to leave."""
        usable = [node for node in self._free if node not in self._claims[run].avoided]
        ways: list[tuple[str, list[str]]] = []
        if (
            free := next((node for node in usable if not self._lacks(run, node)), None)
        ) is not None:
            ways.append((free, []))
        elif run not in self._donors:  # or two runs could pass a worker to and fro
            tried = ((node, self._who_must_leave(run, node)) for node in usable)
            ways += [(node, leaving) for node, leaving in tried if leaving]
        if not ways:
            return False
        node, leaving = min(ways, key=lambda way: len(way[1]))
        for donor in leaving:
            self._move(donor, node, -1)
        self._donors.update(leaving)
        self._move(run, node, 1)
        return True

    def _who_must_leave(self, run: str, node: str) -> list[str]:
        """A run's name for each of its workers. Empty if no fair choice makes room."""
        leaving: list[str] = []
        while scarce := self._lacks(run, node):
            here = (other for other, held in self.held.items() if held[node] and other != run)
            donors = [other for other in here if self._must_yield(other, run, scarce)]
            if not donors:
                break
            leaving.append(max(donors, key=self.urgency))
            self._move(leaving[-1], node, -1)
        for donor in leaving:
            self._move(donor, node, 1)
        return [] if scarce else leaving

    def _must_yield(self, donor: str, taker: str, scarce: list[str]) -> bool:
        gives, takes = self._claims[donor], self._claims[taker]
        left, gained = self.held[donor].total() - 1, self.held[taker].total() + 1
        contested = [name for name in scarce if name in gives.needs]
        stays_ahead = all(
            left * gives.needs[name] + _SLACK >= gained * takes.needs[name] for name in contested
        )
        is_takers_turn = gained == 1 and gives.had_turn
        return bool(contested) and (stays_ahead or is_takers_turn)

    def _lacks(self, run: str, node: str) -> list[str]:
        free, spare = self._free[node], self._spare
        return [
            name
            for name, amount in self._claims[run].needs.items()
            if min(free.get(name, 0), spare.get(name, 0)) + _SLACK < amount
        ]

    def _move(self, run: str, node: str, count: int) -> None:
        self.held[run][node] += count
        for name, amount in self._claims[run].needs.items():
            for room in (self._free[node], self._spare):
                room[name] = room.get(name, 0) - count * amount
