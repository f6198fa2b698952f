"""Passes what workers print to the driver's ``sys.stdout`` and ``sys.stderr``, a line at a time.

Going through those objects is what lets a notebook show it, and a live display print it above
itself.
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
_BOOKMARK = "\x1eparopt-bookmark\n"
_PATIENCE = 30.0  # seconds for which a blocked stream or log handler may hold up the run
_FAREWELL = 1.0  # seconds for the reader to end; a stray child may hold the pipe open for longer

_MARK = f"\x1eparopt-log-{secrets.token_hex(4)} "  # this driver's; a relay between passes it on
_PIECE = 400  # characters; every system writes 512 bytes to a shared pipe in one go
_unfinished: dict[str, list[str]] = {}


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


@dataclass(frozen=True)
class Logs:
    mark: str
    loggers: dict[str, tuple[int, bool, bool, int | None]]
    """The level, ``propagate``, ``disabled``, and the lowest level of a handler if it has one."""

    disabled_up_to: int

    @classmethod
    def here(cls) -> Logs:
        loggers = {}
        for logger in (logging.root, *list(logging.root.manager.loggerDict.values())):
            if isinstance(logger, logging.Logger):
                levels = [h.level for h in logger.handlers if type(h) is not logging.NullHandler]
                state = (logger.level, logger.propagate, logger.disabled, min(levels, default=None))
                if state != (logging.NOTSET, True, False, None):
                    loggers[logger.name] = state
        return cls(_MARK, loggers, logging.root.manager.disable)

    def adopt(self, descriptor: int) -> None:
        """Handlers that a worker's imports have added give way, or records would come twice."""
        logging.disable(self.disabled_up_to)
        for name, (level, propagate, disabled, lowest) in self.loggers.items():
            logger = logging.getLogger(name)
            logger.setLevel(level)
            logger.propagate, logger.disabled = propagate, disabled
            if lowest is not None:
                logger.handlers = [_Sender(lowest, name, self.mark, descriptor)]


class _Sender(logging.Handler):
    """Stands in for all the handlers that one logger has in the driver."""

    def __init__(self, level: int, logger: str, mark: str, descriptor: int) -> None:
        super().__init__(level)
        self._logger, self._mark, self._descriptor = logger, mark, descriptor

    def emit(self, record: logging.LogRecord) -> None:
        try:
            fields = {**vars(record), "msg": record.getMessage(), "args": None, "exc_info": None}
            if record.exc_info and not record.exc_text:
                fields["exc_text"] = logging.Formatter().formatException(record.exc_info)
            text, key = json.dumps([self._logger, fields], default=str), secrets.token_hex(6)
            for start in range(0, len(text), _PIECE):
                more = "+" if start + _PIECE < len(text) else "."
                line = f"{self._mark}{key} {more}{text[start : start + _PIECE]}\n"
                os.write(self._descriptor, line.encode())
        except Exception:
            self.handleError(record)


def deliver(line: str) -> str:
    """Hands on the record in a line from a worker, if it has one, and gives back the rest."""
    printed, is_marked, piece = line.partition(_MARK)
    if is_marked:
        key, _, piece = piece.rstrip("\r\n").partition(" ")
        _unfinished.setdefault(key, []).append(piece[1:])
        if piece.startswith("."):
            with contextlib.suppress(Exception):  # a filter's fault must not end the relay
                name, fields = json.loads("".join(_unfinished.pop(key)))
                _handle(logging.getLogger(name), logging.makeLogRecord(fields))
    return printed


def _handle(logger: logging.Logger, record: logging.LogRecord) -> None:
    if logging.getLogger(record.name).filter(record):
        for handler in logger.handlers:
            if record.levelno >= handler.level:
                handler.handle(record)
