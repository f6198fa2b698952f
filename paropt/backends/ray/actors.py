"""The driver's side of the Ray back end: a set of actors that grows and shrinks with the work.

``Actors`` is the back end. Each actor has at most one call open, whose answer arrives as an event
from the gateway. So the cost of a ``wait`` depends on the number of events, and not on the number
of actors.

``Scaling`` decides how many actors there should be. That may be more than the cluster fits, because
actors that Ray cannot place are what makes the autoscaler add nodes.
"""

from __future__ import annotations

import io
import itertools
import math
import os
import pickle
import socket
import tarfile
import tempfile
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from paropt._version import __version__
from paropt.backends.base import Chunk, Reply
from paropt.backends.payload import Payload
from paropt.backends.ray.archive import extract_archive
from paropt.backends.ray.gateway import EXIT_TIMEOUT, Session
from paropt.backends.ray.nodes import BadNodes, Capacity, Failure, fitting, in_words
from paropt.backends.ray.proxy import ActorReport, ActorSettings
from paropt.backends.ray.sharing import Claim, Sharing
from paropt.backends.relay import show
from paropt.errors import warn
from paropt.system.cpus import granted_cpus, thread_settings
from paropt.text.formatting import listed

_WIDTH_IF_EMPTY = 16  # workers to plan for on a cluster that has room for none yet
_PAUSE_AFTER_FAILED_START = 0.5  # seconds; on a bad node, actors would die in a tight loop
_MOST_EVENTS = 100  # handled in one wait, so that the driver's loop never pauses for long

_REVIEW_INTERVAL = 1.0  # seconds between two reviews of the cluster's room and the other runs
# Seconds. A peak of demand keeps its workers for between one and two such periods.
_PEAK_LIFE = 30.0
_LEAST_PENDING = 64  # actors that may wait for new nodes, however small the cluster
_REGISTRY_DELAY = 2.0  # seconds short of workers before a run starts the registry
_LEAST_TURN = 10.0  # seconds of work before a run gives its last worker to one that has none
# A turn lasts at least this many start-ups, so that starting takes a fifth of the time at most.
_TURN_PER_START = 4.0


@dataclass(eq=False)
class _Actor:
    number: int
    node: str | None = None
    """The id of the actor's node, or ``None`` until Ray has placed the actor."""

    name: str = ""
    ids: set[int] = field(default_factory=set)
    """The points that the actor was sent, and that are in no reply yet."""


class Actors:
    """The ``Backend`` for Ray. ``workers`` is the user's limit on the number of actors.

    An actor is *unplaced* until Ray has started it on a node, and *unready* until its worker has
    loaded the objective. From then on it is idle or busy.
    """

    chunk_seconds = 0.02
    inline = False

    def __init__(
        self, payload: Payload, session: Session, capacity: Capacity, workers: int | None
    ) -> None:
        self._payload, self._session, self._capacity = payload, session, capacity
        self._limit = workers
        self._actors: dict[int, _Actor] = {}  # by number
        # Dicts serve as ordered sets.
        self._unready: dict[_Actor, None] = {}
        self._unplaced: dict[_Actor, None] = {}
        self._idle: dict[_Actor, None] = {}
        self._actor_numbers = itertools.count()
        self._bad_nodes = BadNodes(capacity, session.send)
        self._scaling = Scaling(capacity, self._bad_nodes, workers, session.send)
        self._sharing = self._scaling.sharing
        self._points, self._next_creation = 0, 0.0
        self._has_warned_of_memory = False

    @cached_property
    def planned(self) -> int:
        """The user's ``workers``, or else the number of workers that the cluster fits now."""
        capacity = self._capacity
        if self._limit:
            return self._limit
        if capacity.is_private and capacity.needs.keys() <= {"CPU"}:
            return max(1, fitting(capacity.needs, {"CPU": granted_cpus()}))
        while not capacity.state.nodes:
            self.wait(0.1, 0)
        return sum(capacity.room().values()) or _WIDTH_IF_EMPTY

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
        """Adjusts the number of actors, and handles the gateway's events.

        A run's last call has neither a time-out nor a backlog. That call handles every event, and
        raises no error of the session, so that no finished point is lost.
        """
        is_last = not (timeout or backlog)
        if not is_last:
            self._session.check()
            if (backlog or self._points) and self._capacity.state.nodes:
                self._resize(backlog)
        replies: list[Reply] = []
        for kind, key, value in self._session.receive(
            timeout, math.inf if is_last else _MOST_EVENTS
        ):
            if kind == "actor" and key in self._actors:
                self._handle_answer(self._actors[key], value, replies)
            elif kind == "state":
                self._capacity.update(value)
            elif kind == "probe":
                self._bad_nodes.probed(key, value)
            elif kind == "claims":
                claims = {run: Claim(**fields) for run, fields in value.items()}
                self._sharing.update_claims(claims, time.monotonic())
        return replies

    def close(self) -> None:
        patience = 2 * EXIT_TIMEOUT + 0.01 * len(self._actors)
        # Unplaced actors go first, or Ray would start them in the room that the others leave.
        for actor in list(self._unplaced):
            self._dismiss(actor)
        for kind, _, answer in self._session.close(self._sharing.run, patience):
            if kind == "actor" and isinstance(report := _unpickled(answer), ActorReport):
                _show_printed(report)

    def _resize(self, backlog: int) -> None:
        """Creates or dismisses actors to match the work and the other runs. Busy actors stay."""
        sharing, chunks = self._sharing, self.workers - self.free + backlog
        wanted = self._scaling.wanted(self._points + backlog, chunks, backlog, self.workers)
        allowed = int(min(wanted, sharing.may_hold))
        while self._unplaced and len(self._actors) > allowed:
            self._dismiss(next(reversed(self._unplaced)))
        while len(self._actors) > wanted and (self._unready or self._idle):
            self._dismiss(next(iter(self._unready or self._idle)))
        if sharing.placed > sharing.may_hold:
            for actor in [*self._unready, *self._idle]:
                if sharing.must_release(actor.node):
                    self._dismiss(actor)
        if len(self._actors) < allowed and time.monotonic() >= self._next_creation:
            self._create(allowed - len(self._actors))

    def _create(self, count: int) -> None:
        avoided = self._bad_nodes.avoided
        for number in itertools.islice(self._actor_numbers, count):
            if number == 0:
                self._prepare()
            self._actors[number] = actor = _Actor(number)
            self._unready[actor] = self._unplaced[actor] = None
            self._session.send("create", number, avoided)

    def _prepare(self) -> None:
        """Sends the gateway what it needs to create actors."""
        capacity = self._capacity
        users_own = {
            name: os.environ[name] for name in thread_settings(1, {}) if name in os.environ
        }
        scratch = str(self._session.scratch) if capacity.is_private else None
        settings = ActorSettings(
            __version__, max(1, int(capacity.needs.get("CPU", 1))), users_own, scratch
        )
        self._session.send("prepare", self._payload, settings, capacity.actor_options())

    def _handle_answer(self, actor: _Actor, answer: bytes | Failure, replies: list[Reply]) -> None:
        """Takes an actor's answer, and then polls the actor, dismisses it or marks it idle."""
        if isinstance(report := _unpickled(answer), Failure):
            self._lose(actor, report, replies)
            return
        if report.node is not None:
            self._place(actor, report.node, report.host)
        _show_printed(report)
        for reply in report.replies:
            reply.worker = actor.name
            actor.ids.difference_update(reply.ids)
            self._points -= len(reply.ids)
            if report.folders:
                self._unpack_folders(reply, report.folders)
            replies.append(reply)
        if report.error is not None:
            self._bad_nodes.exclude(str(actor.node), report.error)
            self._dismiss_with_points(actor, replies)
        elif not report.free:
            self._session.send("step", actor.number, None)
        elif self._sharing.must_release(actor.node):
            self._dismiss(actor)
        else:
            self._idle[actor] = None
            if actor in self._unready:
                del self._unready[actor]
                self._bad_nodes.started_on(str(actor.node))

    def _place(self, actor: _Actor, node: str, host: str) -> None:
        self._capacity.hosts[node] = host  # The node may be newer than the last state.
        actor.node, actor.name = node, f"worker-{actor.number}@{host}"
        del self._unplaced[actor]
        self._sharing.placed_on(node, time.monotonic())

    def _lose(self, actor: _Actor, error: Failure, replies: list[Reply]) -> None:
        """Handles the death of an actor."""
        if error.is_out_of_memory and not self._has_warned_of_memory:
            self._has_warned_of_memory = True
            warn(
                f"Ray has killed {actor.name or 'a worker'}, as its node ran out of memory. Points "
                "that are lost so are run again. Use fewer workers, or state what one evaluation "
                "needs with `memory`."
            )
        if actor in self._unready:
            self._bad_nodes.failed_start(actor.node, error, len(self._actors))
            self._next_creation = time.monotonic() + _PAUSE_AFTER_FAILED_START
        self._dismiss_with_points(actor, replies)
        # Idle actors may have died with the same node. Each must answer a call before it gets work,
        # or one point could be lost on each of them in turn.
        while self._idle:
            other, _ = self._idle.popitem()
            self._session.send("step", other.number, None)

    def _dismiss_with_points(self, actor: _Actor, replies: list[Reply]) -> None:
        """Dismisses an actor, and reports its unfinished points as lost."""
        if actor.ids:
            replies.append(Reply(actor.name, sorted(actor.ids), lost=True))
            self._points -= len(actor.ids)
        self._dismiss(actor)

    def _unpack_folders(self, reply: Reply, archives: dict[str, bytes]) -> None:
        """Extracts the folders that came with a reply, and puts their local paths in the reply."""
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


def _unpickled(answer: bytes | Failure) -> ActorReport | Failure:
    try:
        return answer if isinstance(answer, Failure) else pickle.loads(answer)
    except Exception as error:  # The report is from another release of paropt.
        return Failure(str(error))


def _show_printed(report: ActorReport) -> None:
    for stream, text in report.printed:
        show(stream, text)


@dataclass(frozen=True)
class Observer:
    """The name by which other runs know this run, and a callback for what it is waiting for.

    A submitted job sets ``OBSERVER``, so that its status can show why it has no workers.
    """

    name: str = ""
    tell: Callable[[str], None] = lambda waiting_for: None


OBSERVER: ContextVar[Observer] = ContextVar("observer", default=Observer())  # noqa: B039


class Demand:
    """Turns the amount of work into a number of actors, and remembers recent peaks.

    ``workers`` is the user's limit, and ``can_grow`` says whether the cluster may get more nodes.
    """

    def __init__(self, workers: int | None, can_grow: bool, now: float) -> None:
        self._workers, self._can_grow = workers, can_grow
        self._earlier_peak, self._peak, self._since = 0, workers or 0, now

    def wanted(self, *, points: int, chunks: int, room: int, now: float) -> int:
        """Returns how many actors to have. ``room`` is the number that the cluster fits now.

        ``points`` counts the points that are running or waiting, and ``chunks`` counts the same
        work with each running chunk as one. Points that are cheap enough to share a chunk may fill
        the present room, but only chunks make the cluster grow.
        """
        if now - self._since > _PEAK_LIFE and self._can_grow:
            self._earlier_peak, self._peak, self._since = self._peak, 0, now
        # The limit lets a huge batch double the cluster step by step, and not flood the head.
        limit = self._workers or room + (max(room, _LEAST_PENDING) if self._can_grow else 0)
        self._peak = max(self._peak, min(max(min(points, room), chunks), limit))
        return max(self._earlier_peak, self._peak)


class Scaling:
    """Reviews the cluster once a second, posts the run's claim, and says how many actors to have.

    ``send`` takes a command for the gateway.
    """

    def __init__(
        self,
        capacity: Capacity,
        bad_nodes: BadNodes,
        workers: int | None,
        send: Callable[..., None],
    ) -> None:
        self._capacity, self._bad_nodes, self._send = capacity, bad_nodes, send
        self._observer = OBSERVER.get()
        name = self._observer.name or f"process {os.getpid()} on {socket.gethostname()}"
        self.sharing = Sharing(name, capacity.needs)
        self._demand = Demand(workers, not capacity.is_private, time.monotonic())
        self._room, self._next_review = 0, 0.0
        self._turn_ends = self._short_since = self._starting_since = math.inf

    def wanted(self, points: int, chunks: int, backlog: int, workers: int) -> int:
        """Returns how many actors there is work for.

        ``points`` and ``chunks`` are as in ``Demand.wanted``, ``backlog`` counts the waiting
        points, and ``workers`` the ready actors.
        """
        capacity, now = self._capacity, time.monotonic()
        self._bad_nodes.review(workers > 0)
        self._update_turn(workers, now)
        if now < self._next_review:
            return self._demand.wanted(points=points, chunks=chunks, room=self._room, now=now)
        nodes = capacity.room(self._bad_nodes.avoided)
        self._room, self._next_review = sum(nodes.values()), now + _REVIEW_INTERVAL
        wanted = self._demand.wanted(points=points, chunks=chunks, room=self._room, now=now)
        if capacity.needs and not capacity.is_private:
            claim = self.sharing.review(min(wanted, self._room), nodes, capacity.state.free, now)
            self._short_since = min(self._short_since, now) if self.sharing.is_short else math.inf
            self._send(
                "post", self.sharing.run, vars(claim), now - self._short_since > _REGISTRY_DELAY
            )
        waiting_for = self._waiting_for(workers)
        self._observer.tell(waiting_for)
        if backlog and not workers:
            capacity.note_wait(self._room, waiting_for)
        return wanted

    def _update_turn(self, workers: int, now: float) -> None:
        """Times the run's turn, which begins with its first ready worker.

        During its turn, a run keeps its last worker even if another run has none.
        """
        if not workers:
            self._turn_ends = math.inf
            is_starting = self.sharing.placed > 0
            self._starting_since = min(self._starting_since, now) if is_starting else math.inf
        elif self._turn_ends == math.inf:
            start_up = max(0.0, now - self._starting_since)
            self._turn_ends = now + max(_LEAST_TURN, _TURN_PER_START * start_up)
            self._capacity.reset_wait()
            self._observer.tell(self._waiting_for(workers))
        self.sharing.has_had_turn = now >= self._turn_ends

    def _waiting_for(self, workers: int) -> str:
        """Returns the words that complete "The run waits for", or "" if it lacks nothing."""
        needs, own = in_words(self._capacity.needs), self._capacity.needs.keys()
        competitors = [
            c.name for c in self.sharing.others.values() if c.held and own & c.needs.keys()
        ]
        if competitors and self.sharing.is_short:
            names = listed(sorted(competitors))
            if workers:
                return f"more workers, as it shares the cluster with {names}"
            return f"its share of the workers of {names}, which come free as points finish"
        if workers:
            return ""
        if not self._room:
            return f"a node that has {needs}"
        if self.sharing.placed:
            return "its workers to load the objective"
        return f"a worker to start, which needs {needs}; `ray status` shows what is in use"
