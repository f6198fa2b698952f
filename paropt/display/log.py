"""Progress as plain lines on standard error, for a log file or a batch job."""

from __future__ import annotations

import sys

from paropt.display.status import Glance

_LONGEST_PAUSE = 60.0  # seconds


class Log:
    """Lines come quickly at first, while someone may be checking that the run has started."""

    def __init__(self) -> None:
        self._stream, self._pause = sys.stderr, 0.5

    def draw(self, glance: Glance) -> float:
        self._write(f"paropt: {glance.as_line()}")
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        return self._pause

    def finish(self, text: str | None) -> None:
        if text is not None:
            self._write(text)

    def _write(self, text: str) -> None:
        if self._stream is not None:
            self._stream.write(text + "\n")  # in one piece, since workers' lines go here too
            self._stream.flush()
