"""How many workers a Ray has room for, and what to say while it has room for none."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from paropt.errors import RunError, warn

Resources = Mapping[str, float]

_LONG_PATIENCE, _SHORT_PATIENCE = 1800.0, 10.0  # seconds
_SLOW_START = 60.0  # seconds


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
