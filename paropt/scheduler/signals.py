"""Turns Ctrl-C and SIGTERM into a flag, so that a run stops between two whole steps.

A second Ctrl-C raises ``KeyboardInterrupt``, and ``watchdog`` acts if that does not end the run.
"""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from paropt.evaluation import ATTEMPT
from paropt.scheduler.watchdog import watchdog

_replaced: list[tuple[int, Any]] = []  # each signal that is being caught, with its own handler


class Interrupts:
    caught: str | None = None
    _postponed: tuple[int, FrameType | None] | None = None

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """On leaving, the script's own handler gets a signal that was caught.

        Only the main thread can handle signals; in another, this does nothing.
        """
        depth = len(_replaced)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                _replaced.append((number, signal.signal(number, self._handle) or signal.SIG_DFL))
        handlers = dict(_replaced[depth:])
        try:
            with watchdog() if handlers else contextlib.nullcontext():
                yield
        finally:
            _restore(depth)
            if self._postponed and _is_the_scripts(handler := handlers[self._postponed[0]]):
                handler(*self._postponed)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        again = self.caught is not None and number == signal.SIGINT
        self.caught = self.caught or signal.Signals(number).name
        self._postponed = self._postponed or (number, frame)
        attempt = ATTEMPT.get()
        if again or (attempt and attempt.interruptible):  # the objective runs in this thread
            raise KeyboardInterrupt


def _is_the_scripts(handler: Any) -> bool:
    """Not Python's, nor one that Ray or asyncio put there unasked, which would lose the result."""
    module = getattr(getattr(handler, "func", handler), "__module__", None) or ""
    is_default = handler is signal.default_int_handler or not callable(handler)
    return not is_default and module.partition(".")[0] not in ("ray", "asyncio")


def _restore(depth: int = 0) -> None:
    while len(_replaced) > depth:
        signal.signal(*_replaced.pop())


if sys.platform != "win32":  # a pool that the objective forks must die when it is told to
    _masks = threading.local()

    def _hold() -> None:
        """A signal that a child got before its handlers are restored would be lost."""
        caught = [number for number, _ in _replaced]
        _masks.earlier = signal.pthread_sigmask(signal.SIG_BLOCK, caught)

    def _release() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _masks.earlier)

    os.register_at_fork(after_in_child=_restore)
    os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_release)
