"""The serial back end, which evaluates in the driver: nothing is pickled, and a debugger works.

The run does not survive ``os._exit`` or a segfault in the objective. The time-out is a signal, so
it stops compiled code only when that code returns to Python.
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
    """A ``Backend`` with one worker. ``journalled`` says whether the run has a journal."""

    inline = True
    planned = workers = 1

    def __init__(self, job: Job, journalled: bool) -> None:
        # With a journal each point is a chunk, so that a crash loses no finished point.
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
        if not self._is_prepared:  # Setup waits for the first chunk, since a finished run has none.
            self._evaluator.prepare()
            self._is_prepared = True
        return [self._evaluator.run(chunk)]

    def close(self) -> None:
        self._exits.close()

    def _open_workspace(self) -> Workspace:
        return Workspace(*self._exits.enter_context(guarded()))


def _with_alarm(job: Job, seconds: float) -> Job:
    """Returns a job whose objective and gradient raise ``TimedOut`` after ``seconds``."""
    if sys.platform == "win32" or threading.current_thread() != threading.main_thread():
        raise InputError(
            "The serial back end can enforce a timeout only in the main thread on Linux or macOS. "
            'Use backend="processes", with workers=1 for one point at a time.'
        )

    def raise_timeout(*_: object) -> None:
        raise TimedOut

    def timed(function: Callable[..., Any], *args: Any) -> Any:
        handler = signal.signal(signal.SIGALRM, raise_timeout)
        # The alarm repeats each second, in case the objective catches the exception.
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
