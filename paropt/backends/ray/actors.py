"""The driver's side of the Ray back end: a set of actors that grows and shrinks with the work.

Each actor has at most one call open. Its answer lands in a queue, so the cost of a ``wait``
depends on the news and not on the number of actors.
"""

from __future__ import annotations

import io
import itertools
import math
import os
import pickle
import tarfile
import tempfile
import time
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from paropt._version import __version__
from paropt.backends.base import Chunk, Reply
from paropt.backends.payload import Payload
from paropt.backends.processes.relay import show
from paropt.backends.ray.archive import extract_archive
from paropt.backends.ray.bad_nodes import BadNodes
from paropt.backends.ray.capacity import Capacity, fitting
from paropt.backends.ray.gateway import Failure
from paropt.backends.ray.proxy import News, Terms
from paropt.backends.ray.scaling import Scaling
from paropt.backends.ray.session import FAREWELL, Session
from paropt.backends.ray.sharing import Claim
from paropt.errors import warn
from paropt.system.cpus import granted_cpus, thread_settings

_EMPTY_WIDTH = 16  # workers to plan for on a cluster that has room for none yet
_AFTER_FALSE_START = 0.5  # seconds without new actors; on a bad node they can die in no time
_MOST_EVENTS = 100  # heard in one wait, so that the driver's loop never pauses for long


@dataclass(eq=False)
class _Actor:
    number: int
    node: str | None = None
    """``None`` until Ray has placed it."""

    name: str = ""
    ids: set[int] = field(default_factory=set)
    """Its points that are in no reply yet."""


class Actors:
    chunk_seconds = 0.02
    inline = False

    def __init__(
        self, payload: Payload, session: Session, capacity: Capacity, workers: int | None
    ) -> None:
        self._payload, self._session, self._capacity = payload, session, capacity
        self._limit = workers
        self._actors: dict[int, _Actor] = {}  # by number
        # Dicts serve as ordered sets.
        self._unready: dict[_Actor, None] = {}  # those that have never been free
        self._unplaced: dict[_Actor, None] = {}
        self._idle: dict[_Actor, None] = {}
        self._births = itertools.count()
        self._bad_nodes = BadNodes(capacity, session.send)
        self._scaling = Scaling(capacity, self._bad_nodes, workers, session.send)
        self._sharing = self._scaling.sharing
        self._points, self._next_birth = 0, 0.0
        self._has_warned_of_memory = False

    @cached_property
    def planned(self) -> int:
        capacity = self._capacity
        if self._limit:
            return self._limit
        if capacity.is_private and capacity.needs.keys() <= {"CPU"}:
            return max(1, fitting(capacity.needs, {"CPU": granted_cpus()}))
        while not capacity.survey.nodes:
            self.wait(0.1, 0)
        return sum(capacity.room().values()) or _EMPTY_WIDTH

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
        self._session.send("step", actor.number, pickle.dumps(chunk))

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        """A run's last call has neither a time-out nor a backlog. It hears all, and cannot fail."""
        is_last = not (timeout or backlog)
        if not is_last:
            self._session.check()
            if (backlog or self._points) and self._capacity.survey.nodes:
                self._resize(backlog)
        replies: list[Reply] = []
        for kind, key, value in self._session.receive(
            timeout, math.inf if is_last else _MOST_EVENTS
        ):
            if kind == "actor" and key in self._actors:
                self._hear(self._actors[key], value, replies)
            elif kind == "survey":
                self._capacity.hear(value)
            elif kind == "probe":
                self._bad_nodes.probed(key, value)
            elif kind == "claims":
                claims = {run: Claim(**fields) for run, fields in value.items()}
                self._sharing.hear(claims, time.monotonic())
        return replies

    def close(self) -> None:
        patience = 2 * FAREWELL + 0.01 * len(self._actors)
        for actor in list(self._unplaced):  # first, or Ray would start them where others leave
            self._dismiss(actor)
        for kind, _, answer in self._session.close(self._sharing.run, patience):
            if kind == "actor" and isinstance(news := _read(answer), News):
                _print(news)

    def _resize(self, backlog: int) -> None:
        sharing, chunks = self._sharing, self.workers - self.free + backlog
        wanted = self._scaling.wanted(self._points + backlog, chunks, backlog, self.workers)
        allowed = int(min(wanted, sharing.may_hold))
        while self._unplaced and len(self._actors) > allowed:
            self._dismiss(next(reversed(self._unplaced)))
        while len(self._actors) > wanted and (self._unready or self._idle):
            self._dismiss(next(iter(self._unready or self._idle)))
        if sharing.placed > sharing.may_hold:
            for actor in [*self._unready, *self._idle]:
                if sharing.owes(actor.node):
                    self._dismiss(actor)
        if len(self._actors) < allowed and time.monotonic() >= self._next_birth:
            self._create(allowed - len(self._actors))

    def _create(self, count: int) -> None:
        avoided = self._bad_nodes.avoided
        for number in itertools.islice(self._births, count):
            if number == 0:
                self._prepare()
            self._actors[number] = actor = _Actor(number)
            self._unready[actor] = self._unplaced[actor] = None
            self._session.send("create", number, avoided)

    def _prepare(self) -> None:
        capacity = self._capacity
        users_own = {
            name: os.environ[name] for name in thread_settings(1, {}) if name in os.environ
        }
        scratch = str(self._session.scratch) if capacity.is_private else None
        terms = Terms(__version__, max(1, int(capacity.needs.get("CPU", 1))), users_own, scratch)
        self._session.send("prepare", self._payload, terms, capacity.actor_options())

    def _hear(self, actor: _Actor, answer: bytes | Failure, replies: list[Reply]) -> None:
        if isinstance(news := _read(answer), Failure):
            self._lose(actor, news, replies)
            return
        if news.node is not None:
            self._place(actor, news.node, news.host)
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
            self._session.send("step", actor.number, None)
        elif self._sharing.owes(actor.node):
            self._dismiss(actor)
        else:
            self._idle[actor] = None
            if actor in self._unready:
                del self._unready[actor]
                self._bad_nodes.started_on(str(actor.node))

    def _place(self, actor: _Actor, node: str, host: str) -> None:
        self._capacity.hosts[node] = host  # the node may be newer than the last survey
        actor.node, actor.name = node, f"worker-{actor.number}@{host}"
        del self._unplaced[actor]
        self._sharing.placed_on(node, time.monotonic())

    def _lose(self, actor: _Actor, error: Failure, replies: list[Reply]) -> None:
        if error.is_out_of_memory and not self._has_warned_of_memory:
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
            self._session.send("step", other.number, None)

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
                    folder = tempfile.mkdtemp(dir=self._session.scratch)
                    extract_archive(archive, Path(folder))
                    detail.folder = folder
                except (OSError, tarfile.TarError) as error:
                    warn(f"A folder from {reply.worker} is not kept: {error}. The run goes on.")

    def _dismiss(self, actor: _Actor) -> None:
        del self._actors[actor.number]
        for group in (self._unready, self._unplaced, self._idle):
            group.pop(actor, None)
        if actor.node is not None:
            self._sharing.gone_from(actor.node)
        self._session.send("kill", actor.number)


def _read(answer: bytes | Failure) -> News | Failure:
    try:
        return answer if isinstance(answer, Failure) else pickle.loads(answer)
    except Exception as error:  # the news is of another release of paropt
        return Failure(str(error))


def _print(news: News) -> None:
    for stream, text in news.printed:
        show(stream, text)
