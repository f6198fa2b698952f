"""Turns Ctrl-C and SIGTERM into a flag, so that a run stops between two whole steps."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator

from paropt.evaluation import ATTEMPT


class Interrupts:
    caught: str | None = None

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """Only the main thread can handle signals; in another, this does nothing."""
        with contextlib.ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    earlier = signal.signal(number, self._handle) or signal.SIG_DFL
                    restore.callback(signal.signal, number, earlier)
            yield

    def _handle(self, number: int, _: object) -> None:
        again = self.caught is not None and number == signal.SIGINT
        self.caught = self.caught or signal.Signals(number).name
        attempt = ATTEMPT.get()
        if again or (attempt and attempt.interruptible):  # the objective runs in this thread
            raise KeyboardInterrupt
