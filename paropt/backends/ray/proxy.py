"""The class that runs in a Ray actor. It hosts one worker process, and reports to the driver.

The objective never runs in the actor itself. So crashes, time-outs and process trees are handled as
on the ``processes`` back end, and the death of an actor is never a point's fault.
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

_PRINT_DELAY = 0.25  # seconds that printed text waits for a reply to carry it
_SHORTEST_TOKEN = 8  # characters; a shorter one would be found in ordinary words
# The most lines that are buffered for the driver. Beyond that the worker has to wait.
_MOST_LINES = 10_000

# The share of a node's memory beyond which Ray kills actors, and jobs on the head.
_RAYS_THRESHOLD = 0.95
# The largest point is stopped this far below Ray's threshold, which gives time to act. The margin
# is a share of the memory, held between two sizes in bytes and below a largest share.
_MARGIN_SHARE, _LEAST_MARGIN, _MOST_MARGIN, _MOST_MARGIN_SHARE = 0.05, 2**29, 2**31, 0.15


@dataclass(frozen=True)
class ActorSettings:
    """What the driver tells every actor besides the payload."""

    release: str
    """The driver's version of paropt."""

    threads: int
    environment: dict[str, str]
    """The variables by which the user has limited the threads of numerical libraries."""

    scratch: str | None
    """The folder for temporary files, on a private Ray."""


@dataclass(slots=True)
class ActorReport:
    """An actor's answer to any call. It is sent pickled, because Ray passes bytes on far faster."""

    free: bool
    """Whether the worker can take a chunk. If it cannot, the driver calls ``step`` again."""

    replies: list[Reply] = field(default_factory=list)
    folders: dict[str, bytes] = field(default_factory=dict)
    """The archive of each folder that the replies name, by its path on the node."""

    printed: list[tuple[str, str]] = field(default_factory=list)
    """What the worker has printed, as pairs of a stream's name and text."""

    node: str | None = None
    """The id of the actor's node, in the answer to ``start``."""

    host: str = ""
    error: ParoptError | None = None
    """The reason why no worker can run on this node."""


class Proxy:
    """The actor. It needs two threads, because ``close`` is called while ``step`` is running."""

    def __init__(self) -> None:
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._printed: deque[tuple[str, str]] = deque()
        self._flushing = False
        self._pool: Processes | None = None

    def start(self, payload: Payload, settings: ActorSettings) -> bytes:
        """Prepares the pool, and reports the node. The first ``step`` starts the worker.

        The driver thus learns the node even if the objective never loads.
        """
        import ray

        with self._lock:
            node = ray.get_runtime_context().get_node_id()
            host = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
            report = ActorReport(False, node=node, host=host)
            if settings.release != __version__:
                report.error = RunError(
                    f"It has paropt {__version__}, and the driver {settings.release}. "
                    "Install the same release on every node."
                )
            if os.environ.get("OMP_NUM_THREADS") == str(settings.threads):
                # Ray has set this variable. The pool must not take it for the user's wish.
                del os.environ["OMP_NUM_THREADS"]
            os.environ.update(
                settings.environment, RAY_ADDRESS=ray.get_runtime_context().gcs_address
            )
            tempfile.tempdir = settings.scratch
            sys.stdout = _CapturedStream("stdout", self._buffer_text)
            sys.stderr = _CapturedStream("stderr", self._buffer_text)
            self._pool = Processes(
                _with_local_paths(payload),
                workers=1,
                threads=settings.threads,
                memory_ceiling=_memory_ceiling(),
            )
            return pickle.dumps(report)

    def step(self, chunk: bytes | None) -> bytes:
        """Begins ``chunk``, if one is given, and returns once there is something to report."""
        with self._lock:
            if chunk is not None and self._pool is not None:
                self._pool.submit(pickle.loads(chunk))
            return self._next_report(ActorReport(False))

    def close(self) -> bytes:
        """Ends the worker, and reports what it has printed last."""
        self._closing.set()
        with self._lock:
            if self._pool is not None:
                self._pool.close()
                self._pool = None
            return self._next_report(ActorReport(False))

    def _buffer_text(self, stream: str, text: str) -> None:
        """Keeps printed text for the next report. It waits while the buffer is full."""
        while len(self._printed) >= _MOST_LINES and not (
            self._flushing or self._closing.wait(0.01)
        ):
            pass
        self._printed.append((stream, _without_token(text)))

    def _next_report(self, report: ActorReport) -> bytes:
        """Waits for a reply, a free worker, an error or printed text, and returns the report."""
        pool, prints_due = self._pool, time.monotonic() + _PRINT_DELAY
        while pool and not (
            report.free or report.replies or report.error or self._closing.is_set()
        ):
            if self._printed and time.monotonic() > prints_due:
                break
            try:
                report.replies = pool.wait(0.0 if pool.free else _PRINT_DELAY, backlog=1)
            except ParoptError as error:
                report.error = error
            report.free = pool.free > 0
        if pool and (report.replies or report.error):
            # What a point has logged must travel with its reply, because the driver may kill the
            # actor as soon as it has the reply.
            self._flushing = True
            pool.flush()
            self._flushing = False
        for reply in report.replies:
            for *_, detail in reply.outcomes:
                if detail is not None and detail.error is not None:
                    detail.error = _without_token(detail.error)
                if detail is not None and detail.folder is not None:
                    report.folders[detail.folder] = _take_folder(Path(detail.folder))
        report.printed = [self._printed.popleft() for _ in range(len(self._printed))]
        return pickle.dumps(report)


def _memory_ceiling() -> float | None:
    """Returns the share of the node's memory at which the pool stops its largest point.

    The pool must act before Ray's memory monitor does. That monitor sees the actors but not their
    workers, so it would kill an actor at random.
    """
    total = min((supply.total for supply in Supplies()), default=0)
    if not total or os.environ.get("RAY_memory_monitor_refresh_ms") == "0":  # noqa: SIM112
        return None
    threshold = float(os.environ.get("RAY_memory_usage_threshold") or _RAYS_THRESHOLD)  # noqa: SIM112
    margin = min(max(_MARGIN_SHARE * total, _LEAST_MARGIN), _MOST_MARGIN)
    return threshold - min(margin / total, _MOST_MARGIN_SHARE)


def _with_local_paths(payload: Payload) -> Payload:
    """Points the payload's folder and import path at this node's copy of the job's upload.

    Ray unpacks a job's ``working_dir`` under the same name on each node, but not at the same path.
    """
    here = Path.cwd()
    if not here.name.startswith("_ray_pkg_"):
        return payload

    def moved(path: str) -> str:
        _, found, rest = path.partition(os.sep + here.name)
        return f"{here}{rest}" if found else path

    return replace(payload, folder=moved(payload.folder), path=list(map(moved, payload.path)))


def _without_token(text: str) -> str:
    """Hides Ray's token, which the objective inherits and might print with its environment."""
    token = os.environ.get("RAY_AUTH_TOKEN", "").strip()
    return text.replace(token, "[token]") if len(token) >= _SHORTEST_TOKEN else text


def _take_folder(folder: Path) -> bytes:
    """Returns an archive of the folder, or no bytes if that fails, and deletes the folder."""
    archive = io.BytesIO()
    try:
        write_archive(folder, archive, FOLDER_CAP)
    except OSError:  # A process that the simulator left running is changing the folder.
        return b""
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return archive.getvalue()


class _CapturedStream(io.TextIOBase):
    """Replaces the actor's ``sys.stdout`` or ``sys.stderr``, to which the pool relays its text."""

    def __init__(self, name: str, buffer_text: Callable[[str, str], None]) -> None:
        self._name, self._buffer_text = name, buffer_text

    def write(self, text: str) -> int:
        self._buffer_text(self._name, text)
        return len(text)
