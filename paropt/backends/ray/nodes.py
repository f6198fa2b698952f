"""What a run knows of Ray's nodes: how many workers each fits, and where none can start."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from paropt.errors import ParoptError, RunError, warn

Resources = Mapping[str, float]
"""Amounts by Ray's names, such as ``{"CPU": 4, "memory": 2e9}``."""

# Seconds to wait for a node that fits, if one can be expected to join and if none can.
_LONG_PATIENCE, _SHORT_PATIENCE = 1800.0, 10.0
_SLOW_START = 60.0  # seconds without a worker, although a node fits, before a warning

# Seconds for which a bad node is avoided. A fault such as an unreachable package index may pass,
# but each new attempt holds up a worker.
_AVOIDED_FOR = 600.0
# Unexplained deaths in a row during start-up that are tolerated, beyond one for each actor.
_MOST_FAILED_STARTS = 5
_LAST_LINES = 12  # that are quoted of Ray's message; pip's own error is among them


@dataclass(frozen=True)
class ClusterState:
    """What the head reports about the cluster, once a second."""

    nodes: Mapping[str, Resources]
    """The total resources of each living node, by the node's id."""

    hosts: Mapping[str, str]
    free: Resources
    """The resources that no task or actor holds, summed over all nodes."""

    node_types: Sequence[Resources] = ()
    """The resources of each kind of node that the autoscaler may start."""


@dataclass(frozen=True)
class Failure:
    """One of Ray's errors, as plain data."""

    text: str
    is_out_of_memory: bool = False
    will_recur: bool = False
    """Whether the node's set-up is at fault, so that another actor there would fail too."""


class Capacity:
    """Counts the workers that the cluster fits, and limits how long a run waits for one.

    ``needs`` are the resources of one evaluation, and ``patience`` is the argument of
    ``paropt.Ray``. A private Ray is one that paropt has started for this run alone.
    """

    def __init__(self, needs: Resources, patience: float | None, is_private: bool) -> None:
        self.needs, self._patience, self.is_private = needs, patience, is_private
        self.state = ClusterState({}, {}, {})
        self.hosts: dict[str, str] = {}
        """The address of each node that has been seen."""

        self._fits: dict[str, int] = {}
        self._had_room = False
        self.reset_wait()

    def update(self, state: ClusterState) -> None:
        self.state = state
        self.hosts |= state.hosts
        self._fits = {node: fitting(self.needs, offer) for node, offer in state.nodes.items()}
        self._had_room |= any(self._fits.values())

    def room(self, avoided: Collection[str] = ()) -> dict[str, int]:
        """Returns how many workers each node fits when it is empty.

        Nodes that fit none are left out.
        """
        return {node: count for node, count in self._fits.items() if count and node not in avoided}

    def actor_options(self) -> dict[str, Any]:
        """Returns the resources of one actor, as options for ``ray.remote``.

        On a private Ray, actors reserve no CPU. The run can then have more workers than CPUs, and
        tasks that the objective starts find room.
        """
        rest = dict(self.needs)
        cpus = rest.pop("CPU", 0)
        return {
            "num_cpus": 0 if self.is_private else cpus,
            "num_gpus": rest.pop("GPU", 0),
            "memory": rest.pop("memory", None),
            "resources": rest,
        }

    def reset_wait(self) -> None:
        """Ends the wait that ``note_wait`` is timing, because the run has a worker."""
        self._waiting_since, self._warned = math.inf, False

    def note_wait(self, room: int, waiting_for: str) -> None:
        """Notes that points are waiting and no worker is ready. ``room`` workers would fit.

        It warns once. If no node fits a worker for longer than the patience, it raises.
        """
        self._waiting_since = min(self._waiting_since, time.monotonic())
        waited = time.monotonic() - self._waiting_since
        if room:
            if waited > _SLOW_START:
                self._warn_once(
                    f"The run has had no worker for {waited:.0f} s. It waits for {waiting_for}."
                )
            return
        patience = self._patience_in_seconds()
        offers = (
            "; ".join(sorted(set(map(self._describe_node, self.state.nodes.values())))) or "nothing"
        )
        problem = (
            f"No node of this Ray fits an evaluation: it needs {in_words(self.needs)}, "
            f"and the nodes have {offers}."
        )
        if waited >= patience:
            raise RunError(
                f"{problem} Ask for less with cpus=, gpus=, memory= or resources=, add a node that "
                "has it, or wait longer for one with Ray(patience=SECONDS)."
            )
        self._warn_once(f"{problem} The run waits up to {patience:g} s for such a node to join.")

    def _patience_in_seconds(self) -> float:
        if self.is_private:
            return 0.0
        if self._patience is not None:
            return self._patience
        is_empty = not any(node.get("CPU") for node in self.state.nodes.values())
        can_grow = any(fitting(self.needs, kind) for kind in self.state.node_types)
        return _LONG_PATIENCE if is_empty or can_grow or self._had_room else _SHORT_PATIENCE

    def _describe_node(self, node: Resources) -> str:
        return in_words({name: node.get(name, 0) for name in self.needs})

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)


def fitting(needs: Resources, node: Resources) -> int:
    """Returns how many workers with these ``needs`` fit a node. No needs count as one CPU."""
    shares = (node.get(name, 0) / amount for name, amount in (needs or {"CPU": 1}).items())
    return int(min(shares) + 1e-9)


def in_words(resources: Resources) -> str:
    amounts = (
        f"{round(amount / 1e9, 2):,g} GB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in resources.items()
    )
    return " and ".join(amounts) or "nothing"


class BadNodes:
    """Finds the nodes on which a worker cannot start, so that the run avoids them.

    Ray does not say on which node an actor failed if the actor never ran. Each node that has had no
    working actor then gets a *probe*, which is an empty task that fails in the same way. ``send``
    takes a command for the gateway.
    """

    def __init__(self, capacity: Capacity, send: Callable[..., None]) -> None:
        self._capacity, self._send = capacity, send
        self._exclusions: dict[str, tuple[float, ParoptError]] = {}  # until when, and why
        self._pending_warnings: dict[str, ParoptError] = {}
        self._warned_of: set[str] = set()
        self._known_good: set[str] = set()
        self._probes: set[str] = set()
        self._deaths = Counter[str | None]()
        self._unplaced_error: ParoptError | None = None

    @property
    def avoided(self) -> list[str]:
        """The ids of the nodes that are excluded at present."""
        now = time.monotonic()
        return [node for node, (until, _) in self._exclusions.items() if until > now]

    def started_on(self, node: str) -> None:
        """Notes that a worker has become ready on the node."""
        self._known_good.add(node)
        self._deaths[node] = self._deaths[None] = 0
        self._unplaced_error = None

    def exclude(self, node: str, error: ParoptError) -> None:
        """Avoids the node for a while, because of ``error``."""
        error = type(error)(f"On the Ray node {self._capacity.hosts[node]}: {error}")
        self._exclusions[node] = (time.monotonic() + _AVOIDED_FOR, error)
        self._known_good.discard(node)
        if node not in self._warned_of:
            self._pending_warnings[node] = error

    def failed_start(self, node: str | None, error: Failure, actors: int) -> None:
        """Notes that an actor died before it was ready. ``node`` is ``None`` if it never ran.

        ``actors`` is the number of actors that the run has, all of which may die of a single cause.
        """
        self._deaths[node] += 1
        keeps_happening = self._deaths[node] >= _MOST_FAILED_STARTS + actors
        if node is not None:
            if keeps_happening or error.will_recur:
                self.exclude(node, _cannot_start(error))
            return
        if keeps_happening:
            self._unplaced_error = _cannot_start(error)
        if keeps_happening or error.will_recur:
            for suspect in self._capacity.room({*self._known_good, *self._probes, *self.avoided}):
                self._probes.add(suspect)
                self._send("probe", suspect)

    def probed(self, node: str, error: Failure | None) -> None:
        """Takes the outcome of a node's probe."""
        self._probes.remove(node)
        if error is None:
            self._known_good.add(node)
        elif error.will_recur:
            self.exclude(node, _cannot_start(error))

    def review(self, has_workers: bool) -> None:
        """Warns of each bad node if the run has workers, and raises if no usable node is left."""
        if has_workers:
            while self._pending_warnings:
                node, error = self._pending_warnings.popitem()
                self._warned_of.add(node)
                warn(f"A node is left out, and the run goes on with the others. {error}")
        elif (avoided := self.avoided) and not self._capacity.room(avoided):
            if still_there := [node for node in avoided if node in self._capacity.state.nodes]:
                raise self._exclusions[still_there[-1]][1]
        elif self._unplaced_error is not None and not self._probes and not avoided:
            raise self._unplaced_error


def _cannot_start(error: Failure) -> RunError:
    last_lines = "\n".join(error.text.strip().splitlines()[-_LAST_LINES:])
    return RunError(
        "A worker cannot start. Every node needs paropt, its dependencies and the study's "
        f"requirements; `paropt submit` has pip install them there. Ray says:\n{last_lines}"
    )
