"""One worker process: the driver's handle ``Worker``, and the loop ``main`` that the process runs.

The process loads the job, and then sends ``None`` if it is ready, or else an error message. After
that it answers each chunk with one reply, until it gets an empty message or the connection closes.
Chunks and replies travel as tuples, which pickle several times faster than dataclasses.

During a chunk, the process shows its progress in shared memory (``ChunkProgress``). So the driver
can time the running point, blame a crash on that point alone, and save the finished points.
"""

from __future__ import annotations

import contextlib
import faulthandler
import io
import math
import mmap
import pickle
import signal
import struct
import subprocess
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from paropt.backends.base import Chunk, Reply
from paropt.backends.evaluator import Evaluator
from paropt.errors import ObjectiveError
from paropt.evaluation import CRASH, Detail, Outcome, Workspace
from paropt.system.helper import start_helper
from paropt.system.process_tree import ending, kill_tree, new_mark

MAIN = __name__

_PROGRESS_BYTES = 2**18
# Where the pickled outcomes end, and when the running point began (0 if none has).
_HEADER = struct.Struct("qd")


class Worker:
    """The driver's handle on a worker process, which it starts.

    ``folder`` is a new folder for this worker, and the payload is in the file ``job`` beside it.
    ``output`` has the file descriptors for the worker's standard output and standard error.
    """

    def __init__(
        self, name: str, folder: Path, environment: dict[str, str], output: tuple[int, int]
    ) -> None:
        self.name, self._folder, self.mark = name, folder, new_mark()
        self.ready = False
        self.chunk: Chunk | None = None
        self._unreported = slice(0, 0)  # the points of the chunk that are in no reply yet
        folder.mkdir()
        self._progress = ChunkProgress(folder / "progress")
        environment = {**environment, self.mark: "1"}
        arguments = (str(folder), self.mark)
        self.process, self.connection = start_helper(MAIN, arguments, environment, *output)

    def send(self, chunk: Chunk) -> None:
        self.chunk, self._unreported = chunk, slice(0, len(chunk.ids))
        self._progress.clear()
        options = (chunk.gradient, chunk.seconds, chunk.keep_below, chunk.keep_failed, chunk.parts)
        with contextlib.suppress(OSError):  # The worker has died, which the next wait notices.
            self.connection.send_bytes(pickle.dumps((chunk.ids, chunk.x.tobytes(), options)))

    def receive(self) -> Reply:
        """Reads the reply to the chunk, without the points that ``check_progress`` has reported."""
        assert self.chunk is not None
        fields = pickle.loads(self.connection.recv_bytes())
        reply = Reply(self.name, self.chunk.ids[self._unreported], *fields)
        del reply.outcomes[: self._unreported.start]
        self.chunk = None
        return reply

    def check_progress(self, vectorized: bool) -> tuple[float, Reply | None]:
        """Returns the seconds for which the current point has run, and perhaps an early reply.

        If the point is slow, the early reply reports the finished points of the chunk and hands
        back those that have not begun. No point can then run twice: a worker announces a point
        before it reads the clock, so after the chunk's time it begins no point but the announced
        one.
        """
        assert self.chunk is not None
        now = time.monotonic()
        outcomes, began = self._progress.read()
        age = 0.0 if began is None else now - began
        first, end, running = self._unreported.start, self._unreported.stop, len(outcomes)
        if vectorized or end - first == 1 or age <= 2 * self.chunk.seconds:
            return age, None
        self._unreported = slice(running, running + 1)
        ids = self.chunk.ids[first:running] + self.chunk.ids[running + 1 : end]
        return age, Reply(self.name, ids, outcomes[first:])

    def dismiss(self, timeout: float) -> None:
        """Asks an idle worker to exit, so that it runs its exit handlers and flushes its files."""
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self.connection.send_bytes(b"")
            self.process.wait(timeout)

    def kill(self) -> None:
        """Ends the process and all that descends from it."""
        kill_tree(self.mark, [self.process.pid])
        self.process.wait()

    def last_reply(self, vectorized: bool, cause: Detail | None) -> Reply:
        """Returns the reply for the chunk of a dead worker.

        The running point fails with ``cause``. If that is ``None``, no point is blamed, and the
        unfinished points count as lost.
        """
        assert self.chunk is not None
        outcomes, began = self._progress.read()
        reply = Reply(
            self.name, self.chunk.ids[self._unreported], outcomes[self._unreported.start :]
        )
        if cause is None or began is None or len(reply.outcomes) == len(reply.ids):
            reply.lost = True
        elif vectorized and len(reply.ids) > 1:
            reply.split = True
        else:
            if self.chunk.keep_failed:
                folders = self._folder.glob(f"point-{reply.ids[len(reply.outcomes)]}-*")
                cause.folder = next(map(str, folders), None)
            seconds = time.monotonic() - began
            reply.outcomes.append((math.inf, time.time() - seconds, seconds, cause))
        return reply

    def crash(self) -> Detail | None:
        """Describes the worker's death as the failure of its point.

        Returns ``None`` after SIGTERM, which is how a machine or a batch system takes a worker
        away.
        """
        if self.process.returncode == -signal.SIGTERM:
            return None
        death = ending(self.process.returncode)
        return Detail(CRASH, f"The worker process {death} during this evaluation.")

    def close(self) -> None:
        self.connection.close()
        self._progress.close()


def main(connection: Connection, folder: str, mark: str) -> None:
    """The main function of a worker process. ``Worker`` describes ``folder``."""
    if sys.platform != "win32":  # Ray blocks SIGINT, and its children inherit that.
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
    faulthandler.enable()
    workspace = Workspace(Path(folder), mark)
    progress = ChunkProgress(workspace.folder / "progress")
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            with (workspace.folder.parent / "job").open("rb") as file:
                job = pickle.load(file).unpack()
            evaluator = Evaluator(job, "", lambda: workspace, progress.announce)
            evaluator.prepare()
        except ObjectiveError as error:
            connection.send(str(error))
            return
        connection.send(None)
        while message := connection.recv_bytes():
            ids, x, options = pickle.loads(message)
            reply = evaluator.run(Chunk(ids, np.frombuffer(x).reshape(len(ids), -1), *options))
            fields = (reply.outcomes, reply.lost, reply.split, reply.interrupted, reply.fatal)
            connection.send_bytes(pickle.dumps(fields))


class ChunkProgress:
    """A memory-mapped file with the finished outcomes of a chunk, and the running point's start.

    The worker writes to it with no system call, and the driver reads it.
    """

    def __init__(self, path: Path) -> None:
        with path.open("a+b") as file:
            file.truncate(_PROGRESS_BYTES)
            self._memory = mmap.mmap(file.fileno(), _PROGRESS_BYTES)
        self._end = _HEADER.size

    def announce(self, outcomes: list[Outcome]) -> bool:
        """Stores the last of ``outcomes``, and notes that the next point begins now.

        Returns false if the outcome does not fit.
        """
        end = _HEADER.size
        if outcomes:
            latest = pickle.dumps(outcomes[-1])
            end = self._end + len(latest)
            if end > _PROGRESS_BYTES:
                return False
            self._memory[self._end : end] = latest
        self._end = end
        # pack_into would write zeros first, which the driver might read.
        self._memory[: _HEADER.size] = _HEADER.pack(end, time.monotonic())
        return True

    def clear(self) -> None:
        self._memory[: _HEADER.size] = _HEADER.pack(_HEADER.size, 0.0)

    def read(self) -> tuple[list[Outcome], float | None]:
        """Returns the finished outcomes, and the monotonic time when the running point began."""
        while (header := self._memory[: _HEADER.size]) != self._memory[: _HEADER.size]:
            pass  # The worker was in the middle of a write.
        end, began = _HEADER.unpack(header)
        data, outcomes = io.BytesIO(self._memory[_HEADER.size : end]), []
        while data.tell() < end - _HEADER.size:
            outcomes.append(pickle.load(data))
        return outcomes, began or None

    def close(self) -> None:
        self._memory.close()
