"""A job's log as text, whatever bytes it holds, and as it grows. Each byte is sent once.

The dashboard streams a file only from its start. So after a break in a long log, an errand copies
the rest to a file of its own, and that is streamed.
"""

from __future__ import annotations

import contextlib
import io
import queue
import threading
import time
from collections.abc import Callable, Iterator

from paropt.cluster import head
from paropt.cluster.dashboard import Dashboard, Details, errand, has_ended
from paropt.text.decoding import LEGACY

_CHEAPER_THAN_AN_ERRAND = 2**18  # bytes that are rather sent again
_LONGEST_LINE = 2**20  # bytes; a longer one is shown in pieces
_QUIET = 0.3  # seconds without a byte, after which the log of an ended job may be complete
_STALLED = 20.0  # seconds without a byte, after which a stream that lacks some is given up
_TAIL_LINES, _TAIL_BYTES = 3, 4096  # by which the end of the log is known
_BLOCKS_AHEAD = 16  # that are read while the caller is busy


def whole_log(dashboard: Dashboard, details: Details) -> str:
    """A job that could not start has no log, so Ray's reason stands for it."""
    file = io.BytesIO()
    if not dashboard.download(details, _name(details), file):
        return details["message"] if details["status"] == "FAILED" else ""
    return dashboard.redacted(file.getvalue().decode("utf-8", LEGACY))


def growing_log(
    dashboard: Dashboard, look_up: Callable[[], Details], pause: Callable[[], float]
) -> Iterator[str]:
    """Whole lines, until the job has ended. ``pause`` gives the seconds between look-ups."""
    while not (details := look_up()).get("driver_node_id") or details["status"] == "PENDING":
        if has_ended(details):
            yield from filter(None, [whole_log(dashboard, details)])
            return
        time.sleep(pause())
    rest = b""
    for block in _Follower(dashboard, details, look_up, pause).blocks():
        rest += block
        if end := rest.rfind(b"\n") + 1 or _cut(rest):
            yield dashboard.redacted(rest[:end].decode("utf-8", LEGACY))
            rest = rest[end:]
    if rest:
        yield dashboard.redacted(rest.decode("utf-8", LEGACY))


def _cut(line: bytes) -> int:
    """Where to break an endless line: after a space or a return, so that no token is halved."""
    if len(line) < _LONGEST_LINE:
        return 0
    return max(line.rfind(b" "), line.rfind(b"\r")) + 1 or len(line)


def _name(details: Details) -> str:
    return f"job-driver-{details['submission_id']}.log"


class _Follower:
    def __init__(
        self,
        dashboard: Dashboard,
        details: Details,
        look_up: Callable[[], Details],
        pause: Callable[[], float],
    ) -> None:
        self._dashboard, self._details = dashboard, details
        self._look_up, self._pause = look_up, pause
        self._received, self._tail, self._is_complete = 0, b"", False

    def blocks(self) -> Iterator[bytes]:
        while not self._is_complete:
            with contextlib.ExitStack() as exits:
                name, start = _name(self._details), 0
                if self._received > _CHEAPER_THAN_AN_ERRAND:
                    start = self._received - 1  # the dashboard answers only once there is a byte
                    relay = errand(self._dashboard, "relay", name, str(start))
                    name = exits.enter_context(relay)[0]["name"]
                stream = exits.enter_context(_streamed(self._dashboard, self._details, name))
                yield from self._read(stream, self._received - start)
            if not self._is_complete:
                time.sleep(self._pause())
                self._details = self._look_up()  # raises if the head stays out of reach
                self._is_complete = has_ended(self._details) and self._end_of_log() is None

    def _read(self, stream: queue.Queue[bytes], known: int) -> Iterator[bytes]:
        """Until the log is complete, or this stream is of no more use."""
        opened = heard = looked = time.monotonic()
        while (now := time.monotonic()) < opened + head.LINGER / 2:
            if not has_ended(self._details) and now > looked + self._pause():
                self._details, looked = self._look_up(), now
            try:
                block = stream.get(timeout=_QUIET)
            except queue.Empty:
                if has_ended(self._details):
                    end = self._end_of_log()
                    self._is_complete = end is None or (not known and self._tail.endswith(end))
                    if self._is_complete or now > heard + _STALLED:
                        return
                continue
            if not block:
                return
            block, known, heard = block[known:], max(0, known - len(block)), now
            self._received += len(block)
            self._tail = (self._tail + block[-_TAIL_BYTES:])[-_TAIL_BYTES:]
            yield block

    def _end_of_log(self) -> bytes | None:
        """``None`` if the head no longer has it."""
        file, details = io.BytesIO(), self._details
        found = self._dashboard.download(details, _name(details), file, last_lines=_TAIL_LINES)
        return file.getvalue()[-_TAIL_BYTES:] if found else None


@contextlib.contextmanager
def _streamed(dashboard: Dashboard, details: Details, name: str) -> Iterator[queue.Queue[bytes]]:
    """The blocks of a file, read by a thread, since a read blocks. An empty one marks a break."""
    blocks, done = queue.Queue[bytes](_BLOCKS_AHEAD), threading.Event()

    def put(block: bytes) -> None:
        while not done.is_set():
            with contextlib.suppress(queue.Full):
                return blocks.put(block, timeout=_QUIET)

    def read(source: Iterator[bytes]) -> None:
        try:
            for block in source:
                put(block)
                if done.is_set():
                    break
        finally:
            put(b"")

    source, hang_up = dashboard.stream(details, name)
    threading.Thread(target=read, args=(source,), name="paropt-log", daemon=True).start()
    try:
        yield blocks
    finally:
        done.set()
        hang_up()
