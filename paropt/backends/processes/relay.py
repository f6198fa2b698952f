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
from collections.abc import Iterator

from paropt.backends.payload.logs import deliver
from paropt.text.decoding import LEGACY

_LONGEST_LINE = 2**16
_LINES = re.compile(r".*\n|.+")


@contextlib.contextmanager
def relayed(stream: str) -> Iterator[int]:
    """A file descriptor whose text ends up in ``sys.<stream>``."""
    source, sink = os.pipe()
    thread = threading.Thread(target=_copy, args=(source, stream), name="paropt-relay", daemon=True)
    thread.start()
    try:
        yield sink
    finally:
        os.close(sink)
        thread.join(timeout=2)


def _copy(source: int, stream: str) -> None:
    with open(source, encoding="utf-8", errors=LEGACY, newline="") as lines:
        while line := lines.readline(_LONGEST_LINE):
            show(stream, line)


def show(stream: str, text: str) -> None:
    """Never raises: reading must go on whatever became of the stream, or the workers block."""
    text = "".join(map(deliver, _LINES.findall(text)))
    with contextlib.suppress(OSError, ValueError, AttributeError):
        target = getattr(sys, stream)
        encoding = getattr(target, "encoding", None) or "utf-8"
        target.write(text.encode(encoding, "replace").decode(encoding))
        target.flush()
