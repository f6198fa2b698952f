"""The watcher behind every display. It keeps drawing while the scheduler has no news."""

from __future__ import annotations

import contextlib
import threading
import time
from typing import Protocol

from paropt.display.status import Course, Glance
from paropt.display.summary import summary
from paropt.result import Progress


class Screen(Protocol):
    def draw(self, glance: Glance) -> float:
        """Returns the seconds until it wants to draw again."""

    def finish(self, text: str | None) -> None:
        """Takes the live part down, and leaves ``text`` in its place."""


class Display:
    """A run outlives its screen: a closed pipe or a lost terminal only ends the drawing."""

    def __init__(self, screen: Screen, closing_summary: bool) -> None:
        self._screen, self._closing_summary = screen, closing_summary
        self._course: Course | None = None
        self._told = 0.0
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def update(self, progress: Progress) -> None:
        with self._lock:
            self._told = time.monotonic()
            if self._course is not None:
                self._course.add(progress)
                return
            self._course = Course(progress)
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
        text = summary(progress.result) if progress and self._closing_summary else None
        with contextlib.suppress(OSError, ValueError):
            self._screen.finish(text)

    def _keep_drawing(self, pause: float | None) -> None:
        while not self._closed.wait(pause):
            pause = self._draw()

    def _draw(self) -> float | None:
        assert self._course is not None
        with self._lock:
            glance = self._course.glance(time.monotonic() - self._told)
        try:
            return self._screen.draw(glance)
        except (OSError, ValueError):
            return None
