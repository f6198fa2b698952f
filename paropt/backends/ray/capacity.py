"""How many workers a Ray has room for, and what to say while it has room for none."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Collection
from functools import cached_property
from typing import Any

from paropt.backends.ray.fair_share import Resources
from paropt.backends.ray.internals import autoscaler_node_types
from paropt.backends.ray.session import Session, connected, will_be_private
from paropt.errors import RunError, warn
from paropt.system.cpus import granted_cpus

EMPTY_WIDTH = 16
"""How many workers to plan for on a cluster that has room for none yet."""

_LONG_PATIENCE, _SHORT_PATIENCE = 1800.0, 10.0  # seconds
_SLOW_START = 60.0  # seconds

NODE_LABEL = "ray.io/node-id"
"""The label by which work is sent to a node, or kept from it."""


class Capacity:
    """``needs`` are those of one evaluation, by Ray's names. Ray starts on first use."""

    def __init__(self, address: str | None, needs: Resources, patience: float | None) -> None:
        self._address, self.needs, self._patience = address, needs, patience
        self._exits = contextlib.ExitStack()
        self.nodes: dict[str, Resources] = {}
        """The living ones by their ids, as of the last ``count``."""

        self._hosts: dict[str, str] = {}
        self._had_room = False
        self.fed()

    @cached_property
    def session(self) -> Session:
        return self._exits.enter_context(connected(self._address))

    @property
    def is_private(self) -> bool:
        return self.session.scratch is not None

    def planned(self) -> int:
        if will_be_private(self._address) and self.needs.keys() <= {"CPU"}:
            return max(1, fitting(self.needs, {"CPU": granted_cpus()}))
        return self.count() or EMPTY_WIDTH

    def count(self, avoided: Collection[str] = ()) -> int:
        """How many workers the living nodes fit, whoever uses them now. This asks the head."""
        import ray

        _ = self.session
        living = [node for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
        self.nodes = {node["NodeID"]: node["Resources"] for node in living}
        self._hosts |= {node["NodeID"]: node["NodeManagerAddress"] for node in living}
        count = sum(fitting(self.needs, self.nodes[node]) for node in self.nodes.keys() - avoided)
        self._had_room |= count > 0
        return count

    def fitting_nodes(self) -> set[str]:
        self.count()
        return {node for node, offer in self.nodes.items() if fitting(self.needs, offer)}

    def host(self, node: str) -> str:
        if node not in self._hosts:
            self.count()
        return self._hosts.get(node, node)

    def available(self) -> Resources:
        """What no task or actor holds, over all nodes."""
        import ray

        return ray.available_resources()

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
        offers = "; ".join(sorted({self._offer(node) for node in self.nodes.values()})) or "nothing"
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

    def close(self) -> None:
        self._exits.close()

    def _how_patient(self) -> float:
        if self.is_private:
            return 0.0
        if self._patience is not None:
            return self._patience
        is_empty = not any(node.get("CPU") for node in self.nodes.values())
        can_grow = any(fitting(self.needs, kind) for kind in autoscaler_node_types())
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
