"""Passes what workers print to the driver's ``sys.stdout`` and ``sys.stderr``, a line at a time.

Going through those objects is what lets a notebook show it, and a live display print it above
itself.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import sys
import threading
from multiprocessing.connection import wait
from typing import Any

from paropt.backends.payload.logs import deliver
from paropt.text.decoding import LEGACY

_LONGEST_LINE = 2**16
_LINES = re.compile(r".*\n|.+")
_BOOKMARK = "\x1eparopt-bookmark\n"
_PATIENCE = 30.0  # seconds for which a blocked stream or log handler may hold up the run
_FAREWELL = 1.0  # seconds for the reader to end; a stray child may hold the pipe open for longer


class _Source(io.FileIO):
    """The reading end of a pipe. Its reader comes back for more once all whole lines are shown."""

    _is_waiting, _ends_a_line = False, True

    def readinto(self, buffer: Any, /) -> int:
        if os.name == "posix":  # Windows cannot wait for a pipe without reading it
            self._is_waiting = self._ends_a_line
            wait([self.fileno()])
            self._is_waiting = False
        size = super().readinto(buffer) or 0
        self._ends_a_line = buffer[size - 1 : size] == b"\n"
        return size

    def is_all_shown(self) -> bool:
        """The pipe is checked first, since the reader stops waiting before it empties it."""
        return os.name == "posix" and not wait([self.fileno()], 0) and self._is_waiting


class Relay:
    """What is written to the file descriptor ``sink`` ends up in ``sys.<stream>``."""

    def __init__(self, stream: str) -> None:
        source, self.sink = os.pipe()
        self._source, self._stream = _Source(source), stream
        self._caught_up = threading.Semaphore(0)
        self._thread = threading.Thread(target=self._copy, name="paropt-relay", daemon=True)
        self._thread.start()

    def flush(self) -> None:
        """Returns once all that has been written so far is shown."""
        if not self._source.is_all_shown():
            os.write(self.sink, _BOOKMARK.encode())
            self._caught_up.acquire(timeout=_PATIENCE)

    def close(self) -> None:
        try:
            self.flush()
        finally:
            os.close(self.sink)
        self._thread.join(_FAREWELL)

    def _copy(self) -> None:
        source = io.BufferedReader(self._source)
        with io.TextIOWrapper(source, encoding="utf-8", errors=LEGACY, newline="") as lines:
            while line := lines.readline(_LONGEST_LINE):
                if "\x1e" in line[-len(_BOOKMARK) :] and not line.endswith(("\n", "\r")):
                    line += lines.readline(len(_BOOKMARK))  # the limit may have cut a bookmark
                if text := line.removesuffix(_BOOKMARK):
                    show(self._stream, text)
                if text != line:
                    self._caught_up.release()


def show(stream: str, text: str) -> None:
    """Never raises: reading must go on whatever became of the stream, or the workers block."""
    text = "".join(map(deliver, _LINES.findall(text)))
    with contextlib.suppress(OSError, ValueError, AttributeError):
        target = getattr(sys, stream)
        encoding = getattr(target, "encoding", None) or "utf-8"
        target.write(text.encode(encoding, "replace").decode(encoding))
        target.flush()
