"""Brings what workers print and log to the driver's streams and log handlers.

A thread reads each pipe that the workers print to, and writes the lines to ``sys.stdout`` or
``sys.stderr``. Going through those objects lets a notebook show the text, and lets a live display
print it above itself.

A log record travels as marked lines of JSON on the worker's standard error. So it needs no channel
of its own on any back end, keeps its place among the printed lines, and may come from a forked
child of the worker.
"""

from __future__ import annotations

import contextlib
import io
import json
import logging
import os
import re
import secrets
import sys
import threading
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

from paropt.text.decoding import LEGACY

_LONGEST_LINE = 2**16
_LINES = re.compile(r".*\n|.+")
_BOOKMARK = "\x1eparopt-bookmark\n"  # Written by Relay.flush, and never shown.
_FLUSH_TIMEOUT = 30.0  # seconds for which a blocked stream or log handler may hold up the run
# Seconds for the reader to end. A stray child may hold the pipe open for longer.
_JOIN_TIMEOUT = 1.0

# Begins each line of a log record. It is unique to this driver, so the relay in a Ray actor passes
# such lines on unchanged.
_RECORD_MARK = f"\x1eparopt-log-{secrets.token_hex(4)} "
# Characters of a record in one line. Every system writes 512 bytes to a pipe atomically.
_PIECE_LENGTH = 400
_partial_records: dict[str, list[str]] = {}


class _PipeReader(io.FileIO):
    """The reading end of a pipe, which knows whether all that was written to it has been shown.

    The relay's thread calls ``readinto`` again only after it has shown every complete line. So all
    is shown while that call waits at the end of a line. This spares most flushes their bookmark.
    """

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
        """Checks the pipe first, because the reader stops waiting before it empties the pipe."""
        return os.name == "posix" and not wait([self.fileno()], 0) and self._is_waiting


class Relay:
    """A pipe and a thread that copy from the file descriptor ``sink`` to ``sys.<stream>``."""

    def __init__(self, stream: str) -> None:
        source, self.sink = os.pipe()
        self._source, self._stream = _PipeReader(source), stream
        self._caught_up = threading.Semaphore(0)
        self._thread = threading.Thread(target=self._copy, name="paropt-relay", daemon=True)
        self._thread.start()

    def flush(self) -> None:
        """Waits until all that was written so far is shown, by sending a bookmark after it."""
        if not self._source.is_all_shown():
            os.write(self.sink, _BOOKMARK.encode())
            self._caught_up.acquire(timeout=_FLUSH_TIMEOUT)

    def close(self) -> None:
        try:
            self.flush()
        finally:
            os.close(self.sink)
        self._thread.join(_JOIN_TIMEOUT)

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
    """Writes a worker's text to ``sys.<stream>``, and hands its log records to the handlers.

    It never raises. If the relay stopped reading, the workers would block on a full pipe.
    """
    text = "".join(map(_deliver_record, _LINES.findall(text)))
    with contextlib.suppress(OSError, ValueError, AttributeError):
        target = getattr(sys, stream)
        encoding = getattr(target, "encoding", None) or "utf-8"
        target.write(text.encode(encoding, "replace").decode(encoding))
        target.flush()


@dataclass(frozen=True)
class LogSettings:
    """The driver's configuration of ``logging``, so that a worker logs the same records."""

    mark: str
    loggers: dict[str, tuple[int, bool, bool, int | None]]
    """By a logger's name: its level, ``propagate``, ``disabled`` and its handlers' lowest level."""

    disabled_up_to: int

    @classmethod
    def capture(cls) -> LogSettings:
        loggers = {}
        for logger in (logging.root, *list(logging.root.manager.loggerDict.values())):
            if isinstance(logger, logging.Logger):
                levels = [h.level for h in logger.handlers if type(h) is not logging.NullHandler]
                state = (logger.level, logger.propagate, logger.disabled, min(levels, default=None))
                if state != (logging.NOTSET, True, False, None):
                    loggers[logger.name] = state
        return cls(_RECORD_MARK, loggers, logging.root.manager.disable)

    def apply(self, descriptor: int) -> None:
        """Configures a worker's loggers, and sends their records to the file ``descriptor``.

        Handlers that the worker's imports have added are removed, or records would appear twice.
        """
        logging.disable(self.disabled_up_to)
        for name, (level, propagate, disabled, lowest) in self.loggers.items():
            logger = logging.getLogger(name)
            logger.setLevel(level)
            logger.propagate, logger.disabled = propagate, disabled
            if lowest is not None:
                logger.handlers = [_ForwardingHandler(lowest, name, self.mark, descriptor)]


class _ForwardingHandler(logging.Handler):
    """Stands in a worker for all the handlers that one logger has in the driver.

    It writes a record in pieces. Each line has the mark, a key for the record, and "+" if more
    pieces follow or "." if none does.
    """

    def __init__(self, level: int, logger: str, mark: str, descriptor: int) -> None:
        super().__init__(level)
        self._logger, self._mark, self._descriptor = logger, mark, descriptor

    def emit(self, record: logging.LogRecord) -> None:
        try:
            fields = {**vars(record), "msg": record.getMessage(), "args": None, "exc_info": None}
            if record.exc_info and not record.exc_text:
                fields["exc_text"] = logging.Formatter().formatException(record.exc_info)
            text, key = json.dumps([self._logger, fields], default=str), secrets.token_hex(6)
            for start in range(0, len(text), _PIECE_LENGTH):
                more = "+" if start + _PIECE_LENGTH < len(text) else "."
                line = f"{self._mark}{key} {more}{text[start : start + _PIECE_LENGTH]}\n"
                os.write(self._descriptor, line.encode())
        except Exception:
            self.handleError(record)


def _deliver_record(line: str) -> str:
    """Returns the printed part of a line. If the line completes a log record, it handles that."""
    printed, is_marked, piece = line.partition(_RECORD_MARK)
    if is_marked:
        key, _, piece = piece.rstrip("\r\n").partition(" ")
        _partial_records.setdefault(key, []).append(piece[1:])
        if piece.startswith("."):
            with contextlib.suppress(Exception):  # a filter's fault must not end the relay
                name, fields = json.loads("".join(_partial_records.pop(key)))
                _handle(logging.getLogger(name), logging.makeLogRecord(fields))
    return printed


def _handle(logger: logging.Logger, record: logging.LogRecord) -> None:
    """Passes a record to the handlers of one logger. The worker has done the propagation."""
    if logging.getLogger(record.name).filter(record):
        for handler in logger.handlers:
            if record.levelno >= handler.level:
                handler.handle(record)
