"""Evaluates in the driver itself: no start-up, no pickling, and a debugger works.

One process cannot survive ``os._exit`` or a segfault in the objective, and its time-out is a
signal, which compiled code does not notice until it returns.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from paropt.backends.base import Chunk, Job, Reply
from paropt.backends.evaluator import Evaluator, TimedOut
from paropt.errors import InputError, warn
from paropt.evaluation import Workspace
from paropt.system.process_tree import guarded


class Serial:
    inline = True
    planned = workers = 1

    def __init__(self, job: Job, journalled: bool) -> None:
        # A point that takes the driver down must not take finished chunk-mates with it.
        self.chunk_seconds = 0.0 if journalled else 0.02
        if job.timeout is not None:
            job = _with_alarm(job, job.timeout)
        if job.memory is not None:
            warn(
                "`memory` is not kept on the serial back end, which has no process to stop but its "
                'own. Use backend="processes", with workers=1 for one point at a time.'
            )
        self._exits = contextlib.ExitStack()
        self._evaluator = Evaluator(job, "serial", functools.cache(self._open_workspace))
        self._chunk: Chunk | None = None
        self._is_prepared = False

    @property
    def free(self) -> int:
        return int(self._chunk is None)

    def submit(self, chunk: Chunk) -> None:
        self._chunk = chunk

    def wait(self, timeout: float, backlog: int) -> list[Reply]:
        chunk, self._chunk = self._chunk, None
        if chunk is None:
            return []
        if not self._is_prepared:  # only now, since a finished run has no use for it
            self._evaluator.prepare()
            self._is_prepared = True
        return [self._evaluator.run(chunk)]

    def close(self) -> None:
        self._exits.close()

    def _open_workspace(self) -> Workspace:
        return Workspace(*self._exits.enter_context(guarded()))


def _with_alarm(job: Job, seconds: float) -> Job:
    if sys.platform == "win32" or threading.current_thread() != threading.main_thread():
        raise InputError(
            "The serial back end can keep a timeout only in the main thread on Linux or macOS. "
            'Use backend="processes", with workers=1 for one point at a time.'
        )

    def ring(*_: object) -> None:
        raise TimedOut

    def timed(function: Callable[..., Any], *args: Any) -> Any:
        handler = signal.signal(signal.SIGALRM, ring)
        # It rings again each second, in case the objective swallows it.
        earlier = signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)
        try:
            return function(*args)
        finally:
            try:
                signal.setitimer(signal.ITIMER_REAL, *earlier)
            finally:
                signal.signal(signal.SIGALRM, handler)

    return dataclasses.replace(
        job,
        objective=functools.partial(timed, job.objective),
        gradient=job.gradient and functools.partial(timed, job.gradient),
    )
