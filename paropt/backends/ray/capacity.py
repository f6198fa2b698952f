"""How many workers a Ray has room for, and what to say while it has room for none."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from paropt.backends.ray.session import Session, connected, will_be_private
from paropt.errors import RunError, warn
from paropt.system.cpus import granted_cpus

EMPTY_WIDTH = 16
"""How many workers to plan for on a cluster that has room for none yet."""

_LONG_PATIENCE, _SHORT_PATIENCE = 1800.0, 10.0  # seconds
_SLOW_START = 60.0  # seconds

Resources = Mapping[str, float]


class Capacity:
    """``needs`` are those of one evaluation, by Ray's names. Ray starts on first use."""

    def __init__(self, address: str | None, needs: Resources, patience: float | None) -> None:
        self._address, self.needs, self._patience = address, needs, patience
        self._exits = contextlib.ExitStack()
        self._nodes: list[Resources] = []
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

    def count(self) -> int:
        """How many workers the living nodes fit, whoever uses them now. This asks the head."""
        import ray

        _ = self.session
        self._nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
        count = sum(fitting(self.needs, node) for node in self._nodes)
        self._had_room |= count > 0
        return count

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

    def starving(self, room: int) -> None:
        """Points wait and no worker is ready. Warns once, and in the end gives up."""
        self._hungry_since = min(self._hungry_since, time.monotonic())
        waited = time.monotonic() - self._hungry_since
        if room:
            if waited > _SLOW_START:
                self._warn(
                    f"No Ray worker has started in {waited:.0f} s. An evaluation needs "
                    f"{_listed(self.needs)}; `ray status` shows who holds that. The run waits."
                )
            return
        patience = self._how_patient()
        offers = "; ".join(sorted({self._offer(node) for node in self._nodes})) or "nothing"
        problem = (
            f"No node of this Ray fits an evaluation: it needs {_listed(self.needs)}, "
            f"and the nodes have {offers}."
        )
        if waited >= patience:
            raise RunError(
                f"{problem} Ask for less with Ray(cpus=, gpus=, resources=), add a node that has "
                "it, or wait longer for one with Ray(patience=SECONDS)."
            )
        self._warn(f"{problem} The run waits up to {patience:g} s for such a node to join.")

    def close(self) -> None:
        self._exits.close()

    def _how_patient(self) -> float:
        if self.is_private:
            return 0.0
        if self._patience is not None:
            return self._patience
        is_empty = not any(node.get("CPU") for node in self._nodes)
        can_grow = any(fitting(self.needs, kind) for kind in _autoscaler_node_types())
        return _LONG_PATIENCE if is_empty or can_grow or self._had_room else _SHORT_PATIENCE

    def _offer(self, node: Resources) -> str:
        return _listed({name: node.get(name, 0) for name in self.needs})

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)


def fitting(needs: Resources, node: Resources) -> int:
    """A worker that needs nothing is counted as needing one CPU."""
    shares = (node.get(name, 0) / amount for name, amount in (needs or {"CPU": 1}).items())
    return int(min(shares) + 1e-9)


def _autoscaler_node_types() -> list[Resources]:
    """Ray has no public call for this, so where it fails none are known."""
    from ray._private.state import state

    with contextlib.suppress(Exception):
        groups = state.get_cluster_config().node_group_configs
        return [dict(group.resources) for group in groups if group.max_count]
    return []


def _listed(resources: Resources) -> str:
    return " and ".join(f"{amount:g} {name}" for name, amount in resources.items()) or "nothing"
