"""Takes what the objective logs in a worker to the driver's handlers.

A record travels as marked lines on the worker's standard error. So it needs no channel of its own
on any back end, keeps its place among printed lines, and may come from a forked child.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import secrets
from dataclasses import dataclass

_MARK = f"\x1eparopt-log-{secrets.token_hex(4)} "  # this driver's; a relay between passes it on
_PIECE = 400  # characters; every system writes 512 bytes to a shared pipe in one go
_unfinished: dict[str, list[str]] = {}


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
