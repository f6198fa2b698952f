"""Follows what a running program prints: for the texts of ``fail_if``, and for no end to it."""

from __future__ import annotations

import contextlib
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from paropt.simulation.outputs.scan import LOGS, line_at, plain_text, windows

MOST_PRINTED = 2**30  # bytes for one point; far more than any log that someone will read
_RESERVE = 2**28  # bytes of disk that stay free, so that the run can still be saved
_PERIOD = 0.05  # seconds between looks: their cost, against how far a flood overshoots
_GRACE = 1.0  # seconds that a program gets to explain itself after a text of fail_if


class Watch:
    """One for each point. It reads the logs as they grow, and so sees all of them once."""

    def __init__(self, folder: Path, fail_if: Sequence[str]) -> None:
        self._folder, self._fail_if = folder, fail_if
        self._searched = dict.fromkeys(LOGS, 0)
        self.verdict: str | None = None
        """Why the point has failed, to follow the program's name."""

    @contextlib.contextmanager
    def following(self, stop: Callable[[], None]) -> Iterator[None]:
        """``stop`` is called if there is a verdict and the program goes on."""
        ended = threading.Event()
        thread = threading.Thread(target=self._follow, args=(ended, stop), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
        thread.join()

    def _follow(self, ended: threading.Event, stop: Callable[[], None]) -> None:
        deadline = float("inf")
        while not ended.wait(_PERIOD):
            if excess := self._excess():
                self.verdict, deadline = self.verdict or excess, 0
            elif self.verdict is None and self.search(most=2**24):
                deadline = time.monotonic() + _GRACE
            if time.monotonic() > deadline:
                return stop()

    def search(self, most: int | None = None) -> str | None:
        """Looks for ``fail_if`` in what is new, or in the next ``most`` bytes of that."""
        for name in LOGS if self._fail_if else ():
            with contextlib.suppress(OSError):  # the program has removed its log
                path, start = self._folder / name, self._searched[name]
                size = path.stat().st_size
                end = size if most is None else min(size, start + most)
                if self.verdict is None and end != start:
                    self.verdict = self._find(path, start if start < end else 0, end)
                self._searched[name] = end
        return self.verdict

    def _find(self, path: Path, start: int, end: int) -> str | None:
        verdict = None
        for window in windows(path, start=start, end=end):  # backwards, so the first one stays
            for text in self._fail_if:
                if found := plain_text(text).search(window.text):
                    line = line_at(window.text, found.start())
                    verdict = f"printed {text!r}, which fail_if names: {line}"
                    break
        return verdict

    def _excess(self) -> str | None:
        with contextlib.suppress(OSError):
            if sum(os.path.getsize(self._folder / name) for name in LOGS) > MOST_PRINTED:
                return (
                    f"was stopped, since it printed over {MOST_PRINTED >> 30} GB. If that is no "
                    "endless loop, run it from a script that sends the output to a file."
                )
            if shutil.disk_usage(self._folder).free < _RESERVE < _size(self._folder):
                return (
                    "was stopped, since it has all but filled the disk. If that is no endless "
                    "loop, set TMPDIR to a folder with more room."
                )
        return None


def _size(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.rglob("*"))
