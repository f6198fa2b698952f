"""The public class ``paropt.Ray``: which Ray to use, and what one evaluation needs from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from paropt.backends.base import Backend, Job
from paropt.errors import InputError
from paropt.text import arguments
from paropt.text.arguments import is_number


@dataclass(frozen=True)
class Ray:
    """Evaluates on Ray: the caller's if one is running, else at ``address``, else a private one.

    Args:
        address: The head's ``host:port`` (6379 by custom), or ``"auto"`` on a node of the
            cluster. By default, ``RAY_ADDRESS``.
        cpus: CPUs for one evaluation, and its share of BLAS threads.
        gpus: GPUs for one evaluation, which it finds in ``CUDA_VISIBLE_DEVICES``.
        resources: Custom resources for one evaluation, such as ``{"licence": 1}``.
        patience: Seconds to wait while no node fits an evaluation. By default, 30 minutes where
            such a node can be expected to join, and otherwise 10 seconds.
        memory: What one evaluation may take, in bytes or as ``"2 GB"``; by default the run's
            ``memory``. Ray puts no more on a node than fit, and a point that takes more fails.
    """

    address: str | None = None
    cpus: float = 1
    gpus: float = 0
    resources: Mapping[str, float] | None = None
    patience: float | None = None
    memory: float | str | None = None

    def __post_init__(self) -> None:
        if self.address is not None:
            _check_address(self.address)
        if not isinstance(self.resources, Mapping | None):
            raise InputError(f"resources is {self.resources!r}. Give a dict like {{'licence': 1}}.")
        arguments.memory("memory", self.memory)
        _check_amount("cpus", self.cpus)
        _check_amount("gpus", self.gpus)
        for name, amount in (self.resources or {}).items():
            if not isinstance(name, str) or name in ("", "CPU", "GPU", "object_store_memory"):
                raise InputError(
                    f"resources names {name!r}. Give the names of custom resources there, "
                    "and CPUs and GPUs as cpus= and gpus=."
                )
            _check_amount(f"resources[{name!r}]", amount)
        if self.patience is not None and not (is_number(self.patience) and self.patience >= 0):
            raise InputError(f"patience is {self.patience!r}. Give a number of seconds, or None.")

    def open(self, job: Job, workers: int | None) -> Backend:
        """Returns the back end for one run. Ray itself starts only when a worker is needed."""
        from paropt.backends.payload import pack
        from paropt.backends.ray.actors import Actors
        from paropt.backends.ray.gateway import Session
        from paropt.backends.ray.nodes import Capacity

        memory = arguments.memory("memory", self.memory) or job.memory
        if job.memory not in (None, memory):
            raise InputError(
                f"memory is {job.memory:,} bytes for the run, and {self.memory!r} in paropt.Ray. "
                "Give it in one place."
            )
        amounts = {"CPU": self.cpus, "GPU": self.gpus, **(self.resources or {})}
        amounts |= {"memory": memory} if memory else {}
        needs = {name: float(amount) for name, amount in amounts.items() if amount}
        session = Session(self.address)
        capacity = Capacity(needs, self.patience, session.is_private)
        return Actors(pack(replace(job, memory=memory)), session, capacity, workers)


def _check_address(address: Any) -> None:
    if not isinstance(address, str) or not address:
        raise InputError(f"address is {address!r}. Give the head's host:port, or None.")
    if "://" in address:
        raise InputError(
            "The address of the Ray back end is the head's host:port (such as 10.0.0.1:6379) or "
            "'auto', on a node of the cluster. From outside it, use `paropt submit` or "
            "paropt.Cluster with the dashboard's URL."
        )


def _check_amount(name: str, amount: Any) -> None:
    """Refuses an amount that Ray cannot reserve. Ray counts resources in steps of 0.0001."""
    if not (is_number(amount) and (amount == 0 or 1e-4 <= amount < math.inf)):
        raise InputError(f"{name} is {amount!r}. Give 0, or a number of at least 0.0001.")
    if name != "cpus" and amount > 1 and amount != int(amount):
        raise InputError(f"{name} is {amount!r}. Above 1, Ray takes only whole numbers.")
