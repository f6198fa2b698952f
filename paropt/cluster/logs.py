"""Reads a job's log as text, either whole or as it grows. Bytes that are not UTF-8 do no harm.

The dashboard can stream a file only from its start. So that a broken connection does not make it
send a long log again, an errand copies the rest of the log to a new file, which is then streamed.
"""

from __future__ import annotations

import contextlib
import io
import queue
import time
from collections.abc import Callable, Iterator

from paropt.cluster import head
from paropt.cluster.dashboard import Dashboard, Details, has_ended
from paropt.text.decoding import LEGACY

_MOST_BYTES_RESENT = 2**18  # Sending this much again is cheaper than starting an errand.
_LONGEST_LINE = 2**20  # bytes; a longer one is shown in pieces
# Seconds without data after which the log of an ended job is checked for completeness.
_QUIET = 0.3
# Seconds without data after which an incomplete stream of an ended job is opened again.
_STALLED = 20.0
_TAIL_LINES, _TAIL_BYTES = 3, 4096  # The size of the tail by which the log's end is recognized.


def whole_log(dashboard: Dashboard, details: Details) -> str:
    """Returns the log so far. A job that could not start has none, so Ray's reason is returned."""
    file = io.BytesIO()
    if not dashboard.download(details, _log_name(details), file):
        return details["message"] if details["status"] == "FAILED" else ""
    return dashboard.redacted(file.getvalue().decode("utf-8", LEGACY))


def growing_log(
    dashboard: Dashboard, look_up: Callable[[], Details], pause: Callable[[], float]
) -> Iterator[str]:
    """Yields the log in whole lines until the job has ended.

    ``look_up`` fetches the job's current details, and ``pause`` gives the seconds between look-ups.
    """
    while not (details := look_up()).get("driver_node_id") or details["status"] == "PENDING":
        if has_ended(details):
            yield from filter(None, [whole_log(dashboard, details)])
            return
        time.sleep(pause())
    rest = b""
    for block in _Follower(dashboard, details, look_up, pause).blocks():
        rest += block
        if end := rest.rfind(b"\n") + 1 or _break_point(rest):
            yield dashboard.redacted(rest[:end].decode("utf-8", LEGACY))
            rest = rest[end:]
    if rest:
        yield dashboard.redacted(rest.decode("utf-8", LEGACY))


def _break_point(line: bytes) -> int:
    """Returns where to break an overlong line, or 0 if the line is not overlong.

    The break comes after a space or a carriage return, because a token that was cut in two would
    not be redacted.
    """
    if len(line) < _LONGEST_LINE:
        return 0
    return max(line.rfind(b" "), line.rfind(b"\r")) + 1 or len(line)


def _log_name(details: Details) -> str:
    return f"job-driver-{details['submission_id']}.log"


class _Follower:
    """Streams the bytes of one job's log, and reconnects when the stream breaks."""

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
        """Yields each byte of the log once, until the job has ended and the log is complete."""
        while not self._is_complete:
            with contextlib.ExitStack() as exits:
                name, start = _log_name(self._details), 0
                if self._received > _MOST_BYTES_RESENT:
                    start = self._received - 1  # the dashboard answers only once there is a byte
                    relay = self._dashboard.errand("relay", name, str(start))
                    name = exits.enter_context(relay)[0]["name"]
                stream = exits.enter_context(self._dashboard.stream(self._details, name))
                yield from self._read(stream, self._received - start)
            if not self._is_complete:
                time.sleep(self._pause())
                self._details = self._look_up()  # raises if the head stays out of reach
                self._is_complete = has_ended(self._details) and self._end_of_log() is None

    def _read(self, stream: queue.Queue[bytes], to_skip: int) -> Iterator[bytes]:
        """Yields the blocks of one stream, without its first ``to_skip`` bytes, which came earlier.

        It returns when the log is complete, or when the stream has broken, stalled or grown so old
        that the errand behind it may soon end.
        """
        opened_at = last_block_at = last_look_up = time.monotonic()
        while (now := time.monotonic()) < opened_at + head.LINGER / 2:
            if not has_ended(self._details) and now > last_look_up + self._pause():
                self._details, last_look_up = self._look_up(), now
            try:
                block = stream.get(timeout=_QUIET)
            except queue.Empty:
                if has_ended(self._details):
                    end = self._end_of_log()
                    self._is_complete = end is None or (not to_skip and self._tail.endswith(end))
                    if self._is_complete or now > last_block_at + _STALLED:
                        return
                continue
            if not block:
                return
            block, to_skip, last_block_at = block[to_skip:], max(0, to_skip - len(block)), now
            self._received += len(block)
            self._tail = (self._tail + block[-_TAIL_BYTES:])[-_TAIL_BYTES:]
            yield block

    def _end_of_log(self) -> bytes | None:
        """Returns the last bytes of the log, or ``None`` if the head no longer has the file."""
        file, details = io.BytesIO(), self._details
        found = self._dashboard.download(details, _log_name(details), file, last_lines=_TAIL_LINES)
        return file.getvalue()[-_TAIL_BYTES:] if found else None
