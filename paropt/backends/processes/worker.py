"""The driver's handle on one worker process: start it, feed it, and account for its death."""

from __future__ import annotations

import contextlib
import math
import signal
import subprocess
import time
from pathlib import Path

from paropt.backends.base import Chunk, Reply
from paropt.backends.processes.progress import ChunkProgress
from paropt.backends.processes.worker_main import decode_reply, encode_chunk
from paropt.evaluation import CRASH, Detail
from paropt.system.exit_codes import ending
from paropt.system.helper import start_helper
from paropt.system.process_tree import kill_tree, new_mark

MAIN = "paropt.backends.processes.worker_main"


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
            self.connection.send_bytes(encode_chunk(chunk))

    def receive(self) -> Reply:
        assert self.chunk is not None
        reply = decode_reply(self.connection.recv_bytes(), self.name, self.chunk.ids[self._open])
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
