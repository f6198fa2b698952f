"""A pool of worker processes that last for the whole run. A worker that dies is replaced."""

from __future__ import annotations

import contextlib
import itertools
import os
import selectors
import subprocess
import time

from paropt.backends.base import Chunk, Reply
from paropt.backends.evaluator import timeout_detail
from paropt.backends.payload import Payload
from paropt.backends.processes.memory_watch import MemoryWatch
from paropt.backends.processes.worker import Worker
from paropt.backends.relay import Relay
from paropt.errors import ObjectiveError, RunError
from paropt.evaluation import CRASH, Detail
from paropt.system.cpus import granted_cpus, thread_settings
from paropt.system.process_tree import ending, guarded, kill_tree

_CHECK_INTERVAL = 0.05  # seconds between checks of the workers' time-outs, health and memory
_EXIT_TIMEOUT = 1.0  # seconds for idle workers to run their exit handlers
_MOST_FAILED_STARTS = 5  # deaths in a row during start-up, beyond one for each worker


class Processes:
    """The ``Backend`` for local worker processes.

    Args:
        workers: The number of workers to plan for; by default, the granted CPUs.
        threads: Each worker's threads for BLAS; by default, the CPUs divided by the workers.
        most: The most workers that are really started. A small budget has no use for more.
        memory_ceiling: When more than this share of the machine's memory is in use, the largest
            point fails. By default that happens just before the system would kill something.
    """

    chunk_seconds = 0.003
    inline = False

    def __init__(
        self,
        payload: Payload,
        workers: int | None,
        threads: int | None = None,
        most: int | None = None,
        memory_ceiling: float | None = None,
    ) -> None:
        cpus = granted_cpus()
        self.planned = workers or cpus
        self._size = min(self.planned, most or self.planned)
        self._payload, self._threads = payload, threads or max(1, cpus // self.planned)
        self._pool: dict[int, Worker] = {}  # by slot
        self._idle: list[Worker] = []
        self._busy = 0
        self._memory = MemoryWatch(payload.memory, memory_ceiling)
        self._worker_numbers = itertools.count()
        self._failed_starts = 0
        self._next_check = 0.0
        self._relays: list[Relay] = []
        self._exits = contextlib.ExitStack()
        self._selector = self._exits.enter_context(selectors.DefaultSelector())

    @property
    def workers(self) -> int:
        return len(self._idle) + self._busy

    @property
    def free(self) -> int:
        return len(self._idle)

    def submit(self, chunk: Chunk) -> None:
        self._busy += 1
        self._idle.pop().send(chunk)

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        if backlog and len(self._pool) < self._size:
            self._start_workers()
        replies: list[Reply] = []
        for key, _ in self._selector.select(min(timeout, _CHECK_INTERVAL)):
            self._receive(key.data, replies)
        if time.monotonic() >= self._next_check:
            self._check_workers(replies)
            self._next_check = time.monotonic() + _CHECK_INTERVAL
        return replies

    def flush(self) -> None:
        """Waits until all that the workers have printed or logged so far is shown."""
        for relay in self._relays:
            relay.flush()

    def close(self) -> None:
        pool, self._pool = list(self._pool.values()), {}
        with self._exits:
            for worker in pool:
                worker.close()
            deadline = time.monotonic() + _EXIT_TIMEOUT
            for worker in self._idle:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    worker.process.wait(max(0.0, deadline - time.monotonic()))
            if pool:
                kill_tree(self._mark, [worker.process.pid for worker in pool])
            for worker in pool:
                worker.process.wait()

    def _start_workers(self) -> None:
        """Starts a worker in each empty slot of the pool."""
        try:
            if not hasattr(self, "_scratch"):
                self._prepare()
            self._payload.write(self._scratch / "job")
            for slot in range(self._size):
                if slot not in self._pool:
                    folder = self._scratch / f"worker-{next(self._worker_numbers)}"
                    worker = Worker(f"worker-{slot}", folder, self._environment, self._output)
                    self._pool[slot] = worker
                    self._selector.register(worker.connection, selectors.EVENT_READ, slot)
        except OSError as error:
            raise RunError(
                f"Cannot start {self._size} worker processes: {error}. Ask for fewer workers, "
                "raise the limits (ulimit -n, ulimit -u), or free the temporary folder."
            ) from error

    def _prepare(self) -> None:
        """Makes what all workers share: the relays, the scratch folder and the environment."""
        enter = self._exits.enter_context
        self._relays = [enter(contextlib.closing(Relay(name))) for name in ("stdout", "stderr")]
        self._output = (self._relays[0].sink, self._relays[1].sink)
        self._scratch, self._mark = enter(guarded())
        threads = thread_settings(self._threads, os.environ)
        self._environment = {**os.environ, **threads, self._mark: "1", "PYTHONIOENCODING": "utf-8"}

    def _receive(self, slot: int, replies: list[Reply]) -> None:
        """Handles a worker's reply, its first message or its death."""
        worker = self._pool[slot]
        has_worked = worker.chunk is not None
        try:
            if has_worked:
                replies.append(worker.receive())
                self._busy -= 1
            elif refusal := worker.connection.recv() or self._memory.admit(worker):
                raise ObjectiveError(refusal)
            else:
                worker.ready, self._failed_starts = True, 0
        except (EOFError, OSError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                # Killing it at once would hide its own exit code.
                worker.process.wait(_EXIT_TIMEOUT)
            self._remove(slot, replies)
        else:
            self._idle.append(worker)
            if has_worked and self._memory.is_leaking(worker):
                worker.dismiss(_EXIT_TIMEOUT)
                self._remove(slot, replies)

    def _check_workers(self, replies: list[Reply]) -> None:
        """Removes the workers that have timed out, have died or hold too much memory."""
        timeout = self._payload.timeout
        for slot, worker in list(self._pool.items()):
            age = 0.0
            if worker.chunk is not None:
                age, reply = worker.check_progress(self._payload.vectorized)
                replies += [reply] if reply else []
            late = timeout is not None and age > timeout
            # A forked child can keep a dead worker's connection open, so the process is polled.
            if (late or worker.process.poll() is not None) and not worker.connection.poll():
                self._remove(slot, replies, timeout_detail(timeout) if late else None)
        busy = {worker: slot for slot, worker in self._pool.items() if worker.chunk is not None}
        for worker, error in list(self._memory.workers_to_stop(busy)):
            if not worker.connection.poll():
                cause = Detail(CRASH, error) if error else None
                self._remove(busy[worker], replies, cause, is_blameless=error is None)

    def _remove(
        self,
        slot: int,
        replies: list[Reply],
        cause: Detail | None = None,
        is_blameless: bool = False,
    ) -> None:
        """Kills a worker, and adds the reply for its chunk to ``replies``.

        The running point fails with ``cause``, or by default as a crash. With ``is_blameless``, the
        point counts as lost and runs again.
        """
        worker = self._pool.pop(slot)
        self._memory.forget(worker)
        self._selector.unregister(worker.connection)
        worker.kill()
        with contextlib.closing(worker):
            if worker.chunk is not None:
                self._busy -= 1
                cause = None if is_blameless else cause or worker.crash()
                replies.append(worker.last_reply(self._payload.vectorized, cause))
            elif worker.ready:
                self._idle.remove(worker)
            else:
                self._failed_starts += 1
        if self._failed_starts >= _MOST_FAILED_STARTS + self._size:
            death = ending(worker.process.returncode)
            raise ObjectiveError(
                f"Workers keep dying while they load the objective; the last {death}. "
                "Check that its module can be imported in a new process, and what it printed."
            )
