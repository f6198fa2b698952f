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
from paropt.backends.ray.bad_nodes import BadNodes
from paropt.backends.ray.capacity import NODE_LABEL, Capacity
from paropt.backends.ray.proxy import News, Proxy, Terms
from paropt.backends.ray.scaling import Scaling
from paropt.errors import warn
from paropt.system.cpus import thread_settings

_FAREWELL = 2.0  # seconds for the actors to end their processes
_AFTER_FALSE_START = 0.5  # seconds without new actors; on a bad node they can die in no time
_BURST = 200  # actors created in one wait, so that the first get work meanwhile


@dataclass(eq=False)
class _Actor:
    handle: Any
    number: int
    node: str | None = None
    """``None`` until Ray has placed it."""

    name: str = ""
    ids: set[int] = field(default_factory=set)
    """Its points that are in no reply yet."""


class Actors:
    chunk_seconds = 0.02
    inline = False

    def __init__(self, payload: Payload, capacity: Capacity, workers: int | None) -> None:
        self._payload, self._capacity, self._limit = payload, capacity, workers
        # Dicts serve as ordered sets.
        self._actors: dict[_Actor, None] = {}
        self._unready: dict[_Actor, None] = {}  # those that have never been free
        self._unplaced: dict[_Actor, None] = {}
        self._idle: dict[_Actor, None] = {}
        self._answers: queue.SimpleQueue[tuple[_Actor, Future[bytes]]] = queue.SimpleQueue()
        self._births = itertools.count()
        self._bad_nodes = BadNodes(capacity)
        self._scaling = Scaling(capacity, self._bad_nodes, workers)
        self._points, self._next_birth = 0, 0.0
        self._has_warned_of_memory = False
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
        scaling, chunks = self._scaling, self.workers - self.free + backlog
        wanted = scaling.wanted(self._points + backlog, chunks, backlog, self.workers)
        may_ask_for = scaling.may_ask_for
        while self._unplaced and (len(self._unplaced) > may_ask_for or len(self._actors) > wanted):
            self._dismiss(next(reversed(self._unplaced)))
        while len(self._actors) > wanted and (self._unready or self._idle):
            self._dismiss(next(iter(self._unready or self._idle)))
        if scaling.is_owing:
            for actor in [*self._unready, *self._idle]:
                if scaling.owes(actor.node):
                    self._dismiss(actor)
        if time.monotonic() >= self._next_birth:
            missing = min(wanted - len(self._actors), may_ask_for - len(self._unplaced), _BURST)
            for _ in range(int(missing)):
                self._create()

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
        if avoided := self._bad_nodes.avoided:
            kind = kind.options(label_selector={NODE_LABEL: f"!in({','.join(avoided)})"})
        actor = _Actor(kind.remote(), next(self._births))
        self._actors[actor] = self._unready[actor] = self._unplaced[actor] = None
        self._listen(actor, actor.handle.start.remote(payload, terms))

    def _listen(self, actor: _Actor, call: Any) -> None:
        call.future().add_done_callback(lambda answer: self._answers.put((actor, answer)))

    def _hear(self, actor: _Actor, answer: Future[bytes], replies: list[Reply]) -> None:
        if actor not in self._actors:
            return
        try:
            news: News = pickle.loads(answer.result())
        except Exception as error:  # Ray's, or the news is of another release of paropt
            self._lose(actor, error, replies)
            return
        if news.node is not None:
            self._place(actor, news.node)
        _print(news)
        for reply in news.replies:
            reply.worker = actor.name
            actor.ids.difference_update(reply.ids)
            self._points -= len(reply.ids)
            if news.folders:
                self._unpack_folders(reply, news.folders)
            replies.append(reply)
        if news.error is not None:
            self._bad_nodes.refused_by(str(actor.node), news.error)
            self._give_up(actor, replies)
        elif not news.free:
            self._listen(actor, actor.handle.step.remote(None))
        elif self._scaling.owes(actor.node):
            self._dismiss(actor)
        else:
            self._idle[actor] = None
            if actor in self._unready:
                del self._unready[actor]
                self._bad_nodes.started_on(str(actor.node))

    def _place(self, actor: _Actor, node: str) -> None:
        actor.node, actor.name = node, f"worker-{actor.number}@{self._capacity.host(node)}"
        del self._unplaced[actor]
        self._scaling.placed_on(node)

    def _lose(self, actor: _Actor, error: BaseException, replies: list[Reply]) -> None:
        from ray.exceptions import OutOfMemoryError

        if isinstance(error, OutOfMemoryError) and not self._has_warned_of_memory:
            self._has_warned_of_memory = True
            warn(
                f"Ray has killed {actor.name or 'a worker'}, as its node ran out of memory. Points "
                "that are lost so are run again. Use fewer workers, or state what one evaluation "
                "needs with `memory`."
            )
        if actor in self._unready:
            self._bad_nodes.false_start(actor.node, error, len(self._actors))
            self._next_birth = time.monotonic() + _AFTER_FALSE_START
        self._give_up(actor, replies)
        # Idle actors may have gone with it. They answer first, or a point could be lost on each.
        while self._idle:
            other, _ = self._idle.popitem()
            self._listen(other, other.handle.step.remote(None))

    def _give_up(self, actor: _Actor, replies: list[Reply]) -> None:
        if actor.ids:
            replies.append(Reply(actor.name, sorted(actor.ids), lost=True))
            self._points -= len(actor.ids)
        self._dismiss(actor)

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

        for group in (self._actors, self._unready, self._unplaced, self._idle):
            group.pop(actor, None)
        if actor.node is not None:
            self._scaling.gone_from(actor.node)
        ray.kill(actor.handle)

    def _dismiss_all(self, actors: list[_Actor]) -> None:
        self._scaling.close()
        if not actors:
            return
        import ray

        with contextlib.suppress(ray.exceptions.RayError):
            for actor in actors:  # first, or Ray would start them in the room that others leave
                if actor.node is None:
                    ray.kill(actor.handle)
            placed = [actor.handle for actor in actors if actor.node is not None]
            calls = [handle.close.remote() for handle in placed]
            for call in ray.wait(calls, num_returns=len(calls), timeout=_FAREWELL)[0]:
                with contextlib.suppress(ray.exceptions.RayError):
                    _print(pickle.loads(ray.get(call)))
            for handle in placed:
                ray.kill(handle)


def _print(news: News) -> None:
    for stream, text in news.printed:
        show(stream, text)
