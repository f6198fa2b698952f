"""The driver's side of the Ray back end: a set of actors that grows and shrinks with the work.

Each actor has at most one call open. Its answer lands in a queue, so the cost of a ``wait``
depends on the news and not on the number of actors.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import pickle
import queue
import shutil
import tarfile
import tempfile
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from paropt._version import __version__
from paropt.backends.base import Chunk, Reply
from paropt.backends.payload import Payload
from paropt.backends.processes.relay import show
from paropt.backends.ray.archive import extract_archive
from paropt.backends.ray.capacity import Capacity
from paropt.backends.ray.demand import Demand
from paropt.backends.ray.proxy import News, Proxy, Terms
from paropt.errors import ParoptError, RunError, warn
from paropt.system.cpus import thread_settings

_REVIEW = 1.0  # seconds between looks at the cluster, while workers are short
_FAREWELL = 2.0  # seconds for the actors to end their processes
_FALSE_STARTS = 5  # deaths in a row during start-up, beyond one for each actor
_BURST = 200  # actors created in one wait, so that the first get work meanwhile


@dataclass(eq=False)
class _Actor:
    handle: Any
    number: int
    host: str | None = None
    """``None`` until Ray has placed it."""

    ids: set[int] = field(default_factory=set)
    """Its points that are in no reply yet."""

    @property
    def name(self) -> str:
        return f"worker-{self.number}@{self.host}"


class Actors:
    chunk_seconds = 0.02
    inline = False

    def __init__(self, payload: Payload, capacity: Capacity, workers: int | None) -> None:
        self._payload, self._capacity, self._limit = payload, capacity, workers
        # Dicts serve as ordered sets.
        self._actors: dict[_Actor, None] = {}
        self._unready: dict[_Actor, None] = {}  # those that have never been free
        self._idle: dict[_Actor, None] = {}
        self._answers: queue.SimpleQueue[tuple[_Actor, Future[bytes]]] = queue.SimpleQueue()
        self._births = itertools.count()
        self._points = self._room = self._false_starts = 0
        self._next_review = 0.0
        self._demand: Demand | None = None
        self._error: ParoptError | None = None
        self._inbox: str | None = None

    @cached_property
    def planned(self) -> int:
        return self._limit or self._capacity.planned()

    @property
    def workers(self) -> int:
        return len(self._actors) - len(self._unready)

    @property
    def free(self) -> int:
        return len(self._idle)

    def submit(self, chunk: Chunk) -> None:
        actor, _ = self._idle.popitem()
        actor.ids.update(chunk.ids)
        self._points += len(chunk.ids)
        self._listen(actor, actor.handle.step.remote(pickle.dumps(chunk)))

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        if backlog or self._points:
            self._resize(backlog)
        replies: list[Reply] = []
        with contextlib.suppress(queue.Empty):
            self._hear(*self._answers.get(timeout=timeout), replies)
            for _ in range(self._answers.qsize()):
                self._hear(*self._answers.get_nowait(), replies)
        if self._error is not None and not replies:  # finished points are recorded first
            raise self._error
        return replies

    def close(self) -> None:
        with contextlib.closing(self._capacity):
            actors, self._actors = list(self._actors), {}
            # Calls to a head that has gone, as after SIGTERM to the process group, block.
            farewell = threading.Thread(target=self._dismiss_all, args=(actors,), daemon=True)
            farewell.start()
            farewell.join(2 * _FAREWELL + 0.01 * len(actors))
            if self._inbox is not None:
                shutil.rmtree(self._inbox, ignore_errors=True)

    def _resize(self, backlog: int) -> None:
        capacity, now = self._capacity, time.monotonic()
        if self._demand is None:
            self._demand = Demand(self._limit, not capacity.is_private, now)
        if self.workers:
            capacity.fed()
        if backlog and now >= self._next_review:
            self._next_review, self._room = now + _REVIEW, capacity.count()
            if not self.workers:
                capacity.starving(self._room)
        chunks = self.workers - self.free + backlog
        wanted = self._demand.wanted(
            points=self._points + backlog, chunks=chunks, room=self._room, now=now
        )
        for _ in range(min(wanted - len(self._actors), _BURST)):
            self._create()
        while len(self._actors) > wanted and (self._unready or self._idle):
            self._dismiss(
                next(reversed(self._unready)) if self._unready else next(iter(self._idle))
            )

    @cached_property
    def _recipe(self) -> tuple[Any, Any, Terms]:
        """The actor class, the payload in the object store, and the terms."""
        import ray

        capacity = self._capacity
        users_own = {
            name: os.environ[name] for name in thread_settings(1, {}) if name in os.environ
        }
        threads, scratch = max(1, int(capacity.needs.get("CPU", 1))), capacity.session.scratch
        options = {**capacity.actor_options(), "max_concurrency": 2, "enable_task_events": False}
        terms = Terms(__version__, threads, users_own, str(scratch) if scratch else None)
        return ray.remote(**options)(Proxy), ray.put(self._payload), terms

    def _create(self) -> None:
        kind, payload, terms = self._recipe
        actor = _Actor(kind.remote(), next(self._births))
        self._actors[actor] = self._unready[actor] = None
        self._listen(actor, actor.handle.start.remote(payload, terms))

    def _listen(self, actor: _Actor, call: Any) -> None:
        call.future().add_done_callback(lambda answer: self._answers.put((actor, answer)))

    def _hear(self, actor: _Actor, answer: Future[bytes], replies: list[Reply]) -> None:
        if actor not in self._actors:
            return
        if (error := answer.exception()) is not None:
            self._lose(actor, error, replies)
            return
        news: News = pickle.loads(answer.result())
        actor.host = actor.host or news.host
        _print(news)
        for reply in news.replies:
            reply.worker = actor.name
            actor.ids.difference_update(reply.ids)
            self._points -= len(reply.ids)
            if news.folders:
                self._unpack_folders(reply, news.folders)
            replies.append(reply)
        if news.error is not None:
            self._error = type(news.error)(f"On the Ray node {actor.host}: {news.error}")
        elif news.free:
            self._idle[actor] = None
            if actor in self._unready:
                del self._unready[actor]
                self._false_starts = 0
        else:
            self._listen(actor, actor.handle.step.remote(None))

    def _lose(self, actor: _Actor, error: BaseException, replies: list[Reply]) -> None:
        if actor.ids:
            replies.append(Reply(actor.name, sorted(actor.ids), lost=True))
            self._points -= len(actor.ids)
        if actor in self._unready:
            self._false_start(error)
        self._dismiss(actor)
        # Idle actors may have gone with it. They answer first, or a point could be lost on each.
        while self._idle:
            other, _ = self._idle.popitem()
            self._listen(other, other.handle.step.remote(None))

    def _false_start(self, error: BaseException) -> None:
        from ray.exceptions import RayTaskError, RuntimeEnvSetupError

        self._false_starts += 1
        will_recur = isinstance(error, RayTaskError | RuntimeEnvSetupError)
        will_recur |= getattr(error, "actor_init_failed", False)
        if will_recur or self._false_starts >= _FALSE_STARTS + len(self._actors):
            last_words = "\n".join(str(error).strip().splitlines()[-12:])
            self._error = RunError(
                "A worker cannot start on a Ray node. Every node needs paropt and its dependencies "
                f"installed; `paropt submit` ships them. Ray says:\n{last_words}"
            )

    def _unpack_folders(self, reply: Reply, archives: dict[str, bytes]) -> None:
        for *_, detail in reply.outcomes:
            if detail is not None and detail.folder is not None:
                archive, detail.folder = io.BytesIO(archives[detail.folder]), None
                try:
                    scratch = self._capacity.session.scratch
                    self._inbox = self._inbox or tempfile.mkdtemp(prefix="paropt-", dir=scratch)
                    folder = tempfile.mkdtemp(dir=self._inbox)
                    extract_archive(archive, Path(folder))
                    detail.folder = folder
                except (OSError, tarfile.TarError) as error:
                    warn(f"A folder from {reply.worker} is not kept: {error}. The run goes on.")

    def _dismiss(self, actor: _Actor) -> None:
        import ray

        for group in (self._actors, self._unready, self._idle):
            group.pop(actor, None)
        ray.kill(actor.handle)

    def _dismiss_all(self, actors: list[_Actor]) -> None:
        if not actors:
            return
        import ray

        with contextlib.suppress(ray.exceptions.RayError):
            for actor in actors:  # first, or Ray would start them in the room that others leave
                if actor.host is None:
                    ray.kill(actor.handle)
            placed = [actor.handle for actor in actors if actor.host is not None]
            calls = [handle.close.remote() for handle in placed]
            for call in ray.wait(calls, num_returns=len(calls), timeout=_FAREWELL)[0]:
                with contextlib.suppress(ray.exceptions.RayError):
                    _print(pickle.loads(ray.get(call)))
            for handle in placed:
                ray.kill(handle)


def _print(news: News) -> None:
    for stream, text in news.printed:
        show(stream, text)
