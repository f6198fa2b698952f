"""How the runs on one cluster learn of each other: each posts its ``Claim`` to a named actor.

That actor is started by the first run that finds the cluster full, and ends with it. It keeps
nothing that the next second's posts do not bring again, so any run can start another.
"""

from __future__ import annotations

import contextlib
import dataclasses
import secrets
import time
from concurrent.futures import Future
from typing import Any

from paropt.backends.ray.capacity import NODE_LABEL
from paropt.backends.ray.fair_share import Claim

_NAMESPACE, _NAME = "paropt", "claims-1"  # a new number for a Claim with other fields
_LIFE = 10.0  # seconds that a claim counts: a slow solver keeps its share, a dead one loses it

Posted = dict[str, dict[str, Any]]


class Register:
    """The actor. Plain data goes in and out, since the runs may be of different releases."""

    def __init__(self) -> None:
        self._posts: dict[str, tuple[float, dict[str, Any]]] = {}

    def post(self, run: str, claim: dict[str, Any] | None) -> Posted:
        """Returns the claims of the other runs. ``None`` withdraws one."""
        now = time.monotonic()
        others = {key: post for key, post in self._posts.items() if key != run and post[0] > now}
        self._posts = others if claim is None else {**others, run: (now + _LIFE, claim)}
        return {key: fields for key, (_, fields) in others.items()}


class Claims:
    """One run's line to the register. It never waits for an answer, and never fails the run."""

    def __init__(self) -> None:
        self.run = secrets.token_hex(8)
        self.others: dict[str, Claim] = {}
        self._register: Any = None
        self._answer: Future[Posted] | None = None
        self._stale_at = 0.0

    def post(self, claim: Claim, start_register: bool) -> None:
        if self._answer is not None:
            return
        self._register = self._register or _register(start_register)
        if self._register is not None:
            self._answer = self._register.post.remote(self.run, dataclasses.asdict(claim)).future()

    def have_news(self) -> bool:
        """Brings ``others`` up to date. True if an answer has come, or the last is too old."""
        now = time.monotonic()
        if self._answer is not None and self._answer.done():
            answer, self._answer = self._answer, None
            if answer.exception() is None:
                self.others = {run: Claim(**fields) for run, fields in answer.result().items()}
                self._stale_at = now + _LIFE
                return True
            self._register = None
        if self.others and now > self._stale_at:
            self.others = {}
            return True
        return False

    def withdraw(self) -> None:
        """Ray ends the register when the handle of the run that started it goes."""
        register, self._register = self._register, None
        if register is not None:
            register.post.remote(self.run, None)


def _register(start: bool) -> Any:
    import ray

    with contextlib.suppress(ValueError, ray.exceptions.RayError):  # there is none
        if not start:
            return ray.get_actor(_NAME, _NAMESPACE)
        beside_driver = {NODE_LABEL: ray.get_runtime_context().get_node_id()}
        kind: Any = ray.remote(Register)
        return kind.options(
            name=_NAME,
            namespace=_NAMESPACE,
            get_if_exists=True,
            num_cpus=0,
            label_selector=beside_driver,
            enable_task_events=False,
        ).remote()
    return None
