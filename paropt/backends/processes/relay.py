"""Passes what workers print to the driver's ``sys.stdout`` and ``sys.stderr``, a line at a time.

Going through those objects is what lets a notebook show it, and a live display print it above
itself.
"""

from __future__ import annotations

import contextlib
import os
import re
import sys
import threading

from paropt.backends.payload.logs import deliver
from paropt.text.decoding import LEGACY

_LONGEST_LINE = 2**16
_LINES = re.compile(r".*\n|.+")
_BOOKMARK = "\x1eparopt-bookmark\n"
_PATIENCE = 30.0  # seconds for which a blocked stream or log handler may hold up the run


class Relay:
    """What is written to the file descriptor ``sink`` ends up in ``sys.<stream>``."""

    def __init__(self, stream: str) -> None:
        source, self.sink = os.pipe()
        self._stream, self._caught_up = stream, threading.Semaphore(0)
        threading.Thread(
            target=self._copy, args=(source,), name="paropt-relay", daemon=True
        ).start()

    def flush(self) -> None:
        """Returns once all that has been written so far is shown."""
        os.write(self.sink, _BOOKMARK.encode())
        self._caught_up.acquire(timeout=_PATIENCE)

    def close(self) -> None:
        try:
            self.flush()
        finally:
            os.close(self.sink)

    def _copy(self, source: int) -> None:
        with open(source, encoding="utf-8", errors=LEGACY, newline="") as lines:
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
