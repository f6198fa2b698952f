"""The driver's handle on one worker process: start it, feed it, and account for its death."""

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

_SIZE = 2**18
_HEAD = struct.Struct("qd")  # the end of the outcomes; when the running point began, or 0


class Worker:
    def __init__(
        self, name: str, folder: Path, environment: dict[str, str], output: tuple[int, int]
    ) -> None:
        self.name, self._folder, self.mark = name, folder, new_mark()
        self.ready = False
        self.chunk: Chunk | None = None
        self._open = slice(0, 0)  # the points of the chunk that are in no reply yet
        folder.mkdir()
        self._progress = ChunkProgress(folder / "progress")
        environment = {**environment, self.mark: "1"}
        arguments = (str(folder), self.mark)
        self.process, self.connection = start_helper(MAIN, arguments, environment, *output)

    def send(self, chunk: Chunk) -> None:
        self.chunk, self._open = chunk, slice(0, len(chunk.ids))
        self._progress.clear()
        with contextlib.suppress(OSError):  # it has died; the next wait finds that out
            self.connection.send_bytes(_encode_chunk(chunk))

    def receive(self) -> Reply:
        assert self.chunk is not None
        reply = _decode_reply(self.connection.recv_bytes(), self.name, self.chunk.ids[self._open])
        del reply.outcomes[: self._open.start]
        self.chunk = None
        return reply

    def overdue(self, vectorized: bool) -> tuple[float, Reply | None]:
        """The age of the running point; and, if it is slow, a reply that frees its chunk-mates.

        That is safe: a worker announces a point before it looks at the clock, so past the chunk's
        time it begins no point but the one that it has announced.
        """
        assert self.chunk is not None
        now = time.monotonic()
        outcomes, began = self._progress.read()
        age = 0.0 if began is None else now - began
        first, end, running = self._open.start, self._open.stop, len(outcomes)
        if vectorized or end - first == 1 or age <= 2 * self.chunk.seconds:
            return age, None
        self._open = slice(running, running + 1)
        ids = self.chunk.ids[first:running] + self.chunk.ids[running + 1 : end]
        return age, Reply(self.name, ids, outcomes[first:])

    def dismiss(self, patience: float) -> None:
        """Lets an idle worker run its exit handlers and flush its files."""
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self.connection.send_bytes(b"")
            self.process.wait(patience)

    def kill(self) -> None:
        """Ends the process and all that descends from it."""
        kill_tree(self.mark, [self.process.pid])
        self.process.wait()

    def last_reply(self, vectorized: bool, cause: Detail | None) -> Reply:
        """What came of the chunk of a dead worker. With no ``cause``, no point is blamed."""
        assert self.chunk is not None
        outcomes, began = self._progress.read()
        reply = Reply(self.name, self.chunk.ids[self._open], outcomes[self._open.start :])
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

    def death(self) -> str:
        return ending(self.process.returncode)

    def crash(self) -> Detail | None:
        """``None`` after SIGTERM, which is how a machine or a batch system takes a worker away."""
        if self.process.returncode == -signal.SIGTERM:
            return None
        return Detail(CRASH, f"The worker process {self.death()} during this evaluation.")

    def close(self) -> None:
        self.connection.close()
        self._progress.close()


def main(connection: Connection, folder: str, mark: str) -> None:
    """``folder`` is this worker's own; the job is beside it."""
    if sys.platform != "win32":  # Ray blocks SIGINT, and children inherit that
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
            connection.send_bytes(_encode_reply(evaluator.run(_decode_chunk(message))))


# Messages are tuples, which pickle several times faster than arrays and dataclasses.


def _encode_chunk(chunk: Chunk) -> bytes:
    options = (chunk.gradient, chunk.seconds, chunk.keep_below, chunk.keep_failed, chunk.parts)
    return pickle.dumps((chunk.ids, chunk.x.tobytes(), options))


def _decode_chunk(message: bytes) -> Chunk:
    ids, x, options = pickle.loads(message)
    return Chunk(ids, np.frombuffer(x).reshape(len(ids), -1), *options)


def _encode_reply(reply: Reply) -> bytes:
    return pickle.dumps((reply.outcomes, reply.lost, reply.split, reply.interrupted, reply.fatal))


def _decode_reply(message: bytes, worker: str, ids: list[int]) -> Reply:
    return Reply(worker, ids, *pickle.loads(message))


class ChunkProgress:
    def __init__(self, path: Path) -> None:
        with path.open("a+b") as file:
            file.truncate(_SIZE)
            self._memory = mmap.mmap(file.fileno(), _SIZE)
        self._end = _HEAD.size

    def announce(self, outcomes: list[Outcome]) -> bool:
        """The worker is about to begin the point after ``outcomes``. False if there is no room."""
        end = _HEAD.size
        if outcomes:
            latest = pickle.dumps(outcomes[-1])
            end = self._end + len(latest)
            if end > _SIZE:
                return False
            self._memory[self._end : end] = latest
        self._end = end
        # Not pack_into, which shows a reader zeros first.
        self._memory[: _HEAD.size] = _HEAD.pack(end, time.monotonic())
        return True

    def clear(self) -> None:
        self._memory[: _HEAD.size] = _HEAD.pack(_HEAD.size, 0.0)

    def read(self) -> tuple[list[Outcome], float | None]:
        """The finished outcomes, and the monotonic time at which the next point began."""
        while (head := self._memory[: _HEAD.size]) != self._memory[: _HEAD.size]:
            pass  # caught in the middle of a write
        end, began = _HEAD.unpack(head)
        data, outcomes = io.BytesIO(self._memory[_HEAD.size : end]), []
        while data.tell() < end - _HEAD.size:
            outcomes.append(pickle.load(data))
        return outcomes, began or None

    def close(self) -> None:
        self._memory.close()
