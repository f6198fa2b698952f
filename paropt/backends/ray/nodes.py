"""How many workers a Ray has room for, and what to say while it has room for none."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from paropt.errors import ParoptError, RunError, warn

Resources = Mapping[str, float]

_LONG_PATIENCE, _SHORT_PATIENCE = 1800.0, 10.0  # seconds
_SLOW_START = 60.0  # seconds

_AVOIDED_FOR = 600.0  # seconds; a package index may come back, but each try holds a worker's place
_FALSE_STARTS = 5  # unexplained deaths in a row during start-up, beyond one for each actor
_LAST_LINES = 12  # of Ray's message, where pip's own words are


@dataclass(frozen=True)
class Survey:
    """What the head says of the cluster."""

    nodes: Mapping[str, Resources]
    """All that each living node has, by its id."""

    hosts: Mapping[str, str]
    free: Resources
    """What no task or actor holds, over all nodes."""

    node_types: Sequence[Resources] = ()
    """The kinds of node that the autoscaler may start."""


@dataclass(frozen=True)
class Failure:
    """One of Ray's errors, as plain data."""

    text: str
    is_out_of_memory: bool = False
    will_recur: bool = False
    """Whether the node's set-up is at fault, so that another actor there would fail alike."""


class Capacity:
    """``needs`` are those of one evaluation, by Ray's names."""

    def __init__(self, needs: Resources, patience: float | None, is_private: bool) -> None:
        self.needs, self._patience, self.is_private = needs, patience, is_private
        self.survey = Survey({}, {}, {})
        self.hosts: dict[str, str] = {}
        """The address of each node that has been seen."""

        self._fits: dict[str, int] = {}
        self._had_room = False
        self.fed()

    def hear(self, survey: Survey) -> None:
        self.survey = survey
        self.hosts |= survey.hosts
        self._fits = {node: fitting(self.needs, offer) for node, offer in survey.nodes.items()}
        self._had_room |= any(self._fits.values())

    def room(self, avoided: Collection[str] = ()) -> dict[str, int]:
        """How many workers each node fits, whoever uses it now, if it fits any."""
        return {node: count for node, count in self._fits.items() if count and node not in avoided}

    def actor_options(self) -> dict[str, Any]:
        """A private Ray has no one to share with. Its workers hold no CPU, so there can be any
        number of them, and tasks that an objective starts find room."""
        rest = dict(self.needs)
        cpus = rest.pop("CPU", 0)
        return {
            "num_cpus": 0 if self.is_private else cpus,
            "num_gpus": rest.pop("GPU", 0),
            "memory": rest.pop("memory", None),
            "resources": rest,
        }

    def fed(self) -> None:
        """There is a worker, or no need of one."""
        self._hungry_since, self._warned = math.inf, False

    def starving(self, room: int, waiting_for: str) -> None:
        """Points wait and no worker is ready. Warns once, and in the end gives up."""
        self._hungry_since = min(self._hungry_since, time.monotonic())
        waited = time.monotonic() - self._hungry_since
        if room:
            if waited > _SLOW_START:
                self._warn(
                    f"The run has had no worker for {waited:.0f} s. It waits for {waiting_for}."
                )
            return
        patience = self._how_patient()
        offers = "; ".join(sorted(set(map(self._offer, self.survey.nodes.values())))) or "nothing"
        problem = (
            f"No node of this Ray fits an evaluation: it needs {in_words(self.needs)}, "
            f"and the nodes have {offers}."
        )
        if waited >= patience:
            raise RunError(
                f"{problem} Ask for less with cpus=, gpus=, memory= or resources=, add a node that "
                "has it, or wait longer for one with Ray(patience=SECONDS)."
            )
        self._warn(f"{problem} The run waits up to {patience:g} s for such a node to join.")

    def _how_patient(self) -> float:
        if self.is_private:
            return 0.0
        if self._patience is not None:
            return self._patience
        is_empty = not any(node.get("CPU") for node in self.survey.nodes.values())
        can_grow = any(fitting(self.needs, kind) for kind in self.survey.node_types)
        return _LONG_PATIENCE if is_empty or can_grow or self._had_room else _SHORT_PATIENCE

    def _offer(self, node: Resources) -> str:
        return in_words({name: node.get(name, 0) for name in self.needs})

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)


def fitting(needs: Resources, node: Resources) -> int:
    """A worker that needs nothing is counted as needing one CPU."""
    shares = (node.get(name, 0) / amount for name, amount in (needs or {"CPU": 1}).items())
    return int(min(shares) + 1e-9)


def in_words(resources: Resources) -> str:
    amounts = (
        f"{round(amount / 1e9, 2):,g} GB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in resources.items()
    )
    return " and ".join(amounts) or "nothing"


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
