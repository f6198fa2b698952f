"""The live display: which screen suits where standard error goes, and what keeps it drawn."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from typing import Any

import numpy as np

from paropt.display.screens import Log, Notebook, Screen, Terminal, in_notebook, is_terminal
from paropt.display.snapshot import Tracker
from paropt.display.text_summary import summary
from paropt.errors import InputError
from paropt.result import Progress, Watcher


def watcher_for(progress: Any, with_summary: bool = True) -> Watcher | None:
    """The watcher for ``minimize``'s ``progress``, or ``None`` for no display.

    A caller who prints the summary itself turns ``with_summary`` off.
    """
    if hasattr(progress, "update") and hasattr(progress, "close"):
        return progress
    if not isinstance(progress, int | np.bool_ | None):
        raise InputError(f"progress is {progress!r}. Give True, False or None.")
    if progress is not None and not progress:
        return None
    if in_notebook():
        return Display(Notebook(), with_summary)
    if is_terminal(sys.stderr):
        return Display(Terminal() if _moves_cursor() else Log(), with_summary)
    return Display(Log(), with_summary) if progress else None


def _moves_cursor() -> bool:
    if os.name == "nt":
        return "WT_SESSION" in os.environ
    return os.environ.get("TERM") not in ("dumb", "unknown")


class Display:
    """It keeps drawing while the scheduler has no news.

    A run outlives its screen: a closed pipe or a lost terminal only ends the drawing.
    """

    def __init__(self, screen: Screen, with_summary: bool) -> None:
        self._screen, self._with_summary = screen, with_summary
        self._tracker: Tracker | None = None
        self._told = 0.0
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def update(self, progress: Progress) -> None:
        with self._lock:
            self._told = time.monotonic()
            if self._tracker is not None:
                self._tracker.add(progress)
                return
            self._tracker = Tracker(progress)
        # The first drawing is made here, where no objective has the streams redirected.
        pause = self._draw()
        self._thread = threading.Thread(
            target=self._keep_drawing, args=(pause,), name="paropt-display", daemon=True
        )
        self._thread.start()

    def close(self, progress: Progress | None) -> None:
        self._closed.set()
        if self._thread is not None:
            self._thread.join()
        text = summary(progress.result) if progress and self._with_summary else None
        with contextlib.suppress(OSError, ValueError):
            self._screen.finish(text)

    def _keep_drawing(self, pause: float | None) -> None:
        while not self._closed.wait(pause):
            pause = self._draw()

    def _draw(self) -> float | None:
        assert self._tracker is not None
        with self._lock:
            snapshot = self._tracker.snapshot(time.monotonic() - self._told)
        try:
            return self._screen.draw(snapshot)
        except (OSError, ValueError):
            return None
