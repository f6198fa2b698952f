"""What runs in a Ray actor: one worker process, and the calls that pass its news on.

The objective never runs in the actor. So crashes, time-outs and process trees are handled as on
the ``processes`` back end, and the death of an actor says nothing about a point.
"""

from __future__ import annotations

import io
import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from paropt._version import __version__
from paropt.backends.base import Reply
from paropt.backends.payload import Payload
from paropt.backends.processes.memory_watch import Supplies
from paropt.backends.processes.pool import Processes
from paropt.backends.ray.archive import write_archive
from paropt.errors import ParoptError, RunError

FOLDER_CAP = 64 * 2**20
"""The most bytes of one evaluation's folder that are sent to the driver."""

_PRINT_DELAY = 0.25  # seconds that printed text may wait for a reply to travel with
_SHORTEST_TOKEN = 8  # characters; a shorter one would be found in ordinary words
_MOST_LINES = 10_000  # that wait for the driver; then the worker has to wait too

_RAYS_THRESHOLD = 0.95  # of a node's memory; past it Ray kills actors, and jobs on the head
# How far below that the largest point is ended: time to act, against memory left unused.
_LEAD_SHARE, _LEAST_LEAD, _MOST_LEAD, _MOST_LEAD_SHARE = 0.05, 2**29, 2**31, 0.15


@dataclass(frozen=True)
class Terms:
    """What the driver tells every actor beside the payload."""

    release: str
    threads: int
    environment: dict[str, str]
    scratch: str | None


@dataclass(slots=True)
class News:
    """Sent as bytes, which Ray passes on several times faster than an object."""

    free: bool
    replies: list[Reply] = field(default_factory=list)
    folders: dict[str, bytes] = field(default_factory=dict)
    """The archive of each ``Detail.folder``."""

    printed: list[tuple[str, str]] = field(default_factory=list)
    """The name of a stream, and text for it."""

    node: str | None = None
    """The id of the actor's node, in the answer to ``start``."""

    host: str = ""
    error: ParoptError | None = None


class Proxy:
    """``close`` is called beside a running ``step``, so the actor needs two threads."""

    def __init__(self) -> None:
        self._turn, self._closing = threading.Lock(), threading.Event()
        self._printed: deque[tuple[str, str]] = deque()
        self._flushing = False
        self._pool: Processes | None = None

    def start(self, payload: Payload, terms: Terms) -> bytes:
        """Returns at once, so that the driver knows the node whatever the objective does."""
        import ray

        with self._turn:
            node = ray.get_runtime_context().get_node_id()
            host = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
            news = News(False, node=node, host=host)
            if terms.release != __version__:
                news.error = RunError(
                    f"It has paropt {__version__}, and the driver {terms.release}. "
                    "Install the same release on every node."
                )
            if os.environ.get("OMP_NUM_THREADS") == str(terms.threads):
                del os.environ["OMP_NUM_THREADS"]  # Ray's doing, and not to be taken for the user's
            os.environ.update(terms.environment, RAY_ADDRESS=ray.get_runtime_context().gcs_address)
            tempfile.tempdir = terms.scratch
            sys.stdout = _Tap("stdout", self._keep)
            sys.stderr = _Tap("stderr", self._keep)
            self._pool = Processes(
                _rebased(payload),
                workers=1,
                threads=terms.threads,
                memory_ceiling=_memory_ceiling(),
            )
            return pickle.dumps(news)

    def step(self, chunk: bytes | None) -> bytes:
        """Begins ``chunk``, if there is one, and returns as soon as there is news."""
        with self._turn:
            if chunk is not None and self._pool is not None:
                self._pool.submit(pickle.loads(chunk))
            return self._await(News(False))

    def close(self) -> bytes:
        self._closing.set()
        with self._turn:
            if self._pool is not None:
                self._pool.close()
                self._pool = None
            return self._await(News(False))

    def _keep(self, stream: str, text: str) -> None:
        while len(self._printed) >= _MOST_LINES and not (
            self._flushing or self._closing.wait(0.01)
        ):
            pass
        self._printed.append((stream, _without_token(text)))

    def _await(self, news: News) -> bytes:
        pool, prints_due = self._pool, time.monotonic() + _PRINT_DELAY
        while pool and not (news.free or news.replies or news.error or self._closing.is_set()):
            if self._printed and time.monotonic() > prints_due:
                break
            try:
                news.replies = pool.wait(0.0 if pool.free else _PRINT_DELAY, backlog=1)
            except ParoptError as error:
                news.error = error
            news.free = pool.free > 0
        if pool and (news.replies or news.error):
            # What a point has logged travels with its reply, after which the actor may be killed.
            self._flushing = True
            pool.flush()
            self._flushing = False
        for reply in news.replies:
            for *_, detail in reply.outcomes:
                if detail is not None and detail.error is not None:
                    detail.error = _without_token(detail.error)
                if detail is not None and detail.folder is not None:
                    news.folders[detail.folder] = _take_folder(Path(detail.folder))
        news.printed = [self._printed.popleft() for _ in range(len(self._printed))]
        return pickle.dumps(news)


def _memory_ceiling() -> float | None:
    """Ray's monitor sees this actor but not its worker, so it would kill at random."""
    total = min((supply.total for supply in Supplies()), default=0)
    if not total or os.environ.get("RAY_memory_monitor_refresh_ms") == "0":  # noqa: SIM112
        return None
    threshold = float(os.environ.get("RAY_memory_usage_threshold") or _RAYS_THRESHOLD)  # noqa: SIM112
    lead = min(max(_LEAD_SHARE * total, _LEAST_LEAD), _MOST_LEAD)
    return threshold - min(lead / total, _MOST_LEAD_SHARE)


def _rebased(payload: Payload) -> Payload:
    """Ray unpacks a job's ``working_dir`` on each node under one name, but not at one path."""
    here = Path.cwd()
    if not here.name.startswith("_ray_pkg_"):
        return payload

    def moved(path: str) -> str:
        _, found, rest = path.partition(os.sep + here.name)
        return f"{here}{rest}" if found else path

    return replace(payload, folder=moved(payload.folder), path=list(map(moved, payload.path)))


def _without_token(text: str) -> str:
    """The objective inherits the token, to reach Ray. Some programs print their environment."""
    token = os.environ.get("RAY_AUTH_TOKEN", "").strip()
    return text.replace(token, "[token]") if len(token) >= _SHORTEST_TOKEN else text


def _take_folder(folder: Path) -> bytes:
    archive = io.BytesIO()
    try:
        write_archive(folder, archive, FOLDER_CAP)
    except OSError:  # something that the simulator left running is changing it
        return b""
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return archive.getvalue()


class _Tap(io.TextIOBase):
    """Stands in for a standard stream, to which the pool relays what its worker prints."""

    def __init__(self, name: str, keep: Callable[[str, str], None]) -> None:
        self._name, self._keep = name, keep

    def write(self, text: str) -> int:
        self._keep(self._name, text)
        return len(text)
