"""Reads a file of any size forwards, line by line and in bounded memory."""

from __future__ import annotations

import codecs
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from paropt.errors import EvaluationError
from paropt.simulation.outputs.scan import as_shown
from paropt.text.decoding import LEGACY, encoding_of, with_plain_line_ends

_CHUNK = 2**18  # bytes
_LONGEST_LINE = 2**24  # characters


class Lines:
    """A cursor. Lines have no line end, and one that the start cuts in two is left out."""

    def __init__(self, file: BinaryIO, start: int) -> None:
        encoding = encoding_of(file.read(4096))
        errors = LEGACY if encoding == "utf-8" else "replace"
        self._file, self._decoder = file, codecs.getincrementaldecoder(encoding)(errors)
        self._text, self._position, self._unfinished = "", 0, ""
        self._ahead: list[str] = []  # the lines from the position on that have been looked at
        self._ahead_size = 0
        self.has_open_end = False
        """Whether the file has been read to its end, and has no line end there."""
        if file.seek(start // 4 * 4) and self.peek() is not None:
            self.take()

    @classmethod
    @contextlib.contextmanager
    def opened(cls, path: Path, start: int) -> Iterator[Lines]:
        with path.open("rb") as file:
            yield cls(file, start)

    def peek(self, index: int = 0) -> str | None:
        """The next line, or one further down; ``None`` past the end."""
        while len(self._ahead) <= index:
            start = self._position + self._ahead_size
            if (end := self._text.find("\n", start)) >= 0:
                self._ahead.append(self._text[start:end])
                self._ahead_size += end + 1 - start
            elif not self._read():
                return None
        return self._ahead[index]

    def take(self) -> str:
        """Moves past the line that ``peek`` gave."""
        line = self._ahead.pop(0)
        self._position += len(line) + 1
        self._ahead_size -= len(line) + 1
        return line

    def matches(self, pattern: re.Pattern[str]) -> bool:
        return self.peek() is not None and bool(pattern.match(self._text, self._position))

    def take_matches(self, pattern: re.Pattern[str], most: int) -> list[tuple[Any, ...]]:
        """The groups of the next lines that match, line end included. It may stop early."""
        self.peek()
        rows: list[tuple[Any, ...]] = []
        match, text, position = pattern.match, self._text, self._position
        for _ in range(most):
            if (found := match(text, position)) is None:
                break
            rows.append(found.groups())
            position = found.end()
        if rows:
            self._position, self._ahead, self._ahead_size = position, [], 0
        return rows

    def is_last_and_open(self) -> bool:
        return self.peek(1) is None and self.has_open_end

    def may_hold(self, pattern: re.Pattern[str], end: int) -> bool:
        """Whether the pattern may yet come, if it is known not to come after the offset ``end``."""
        is_unread = self._file.tell() < end or pattern.search(self._unfinished)
        return bool(is_unread or pattern.search(self._text, self._position))

    def _read(self) -> bool:
        data = self._file.read(_CHUNK)
        text = self._unfinished + self._decoder.decode(data, final=not data)
        if data:
            whole = text.rstrip("\r")  # a line feed may follow
            cut = max(whole.rfind("\n"), whole.rfind("\r")) + 1
            text, self._unfinished = text[:cut], text[cut:]
            if len(self._unfinished) > _LONGEST_LINE:
                raise EvaluationError(f"it has a line of over {_LONGEST_LINE >> 20} MB.")
        elif text:
            self._unfinished, self.has_open_end = "", not text.endswith("\r")
            text += "\n"
        else:
            return False
        shown = as_shown(with_plain_line_ends(text)).replace("\ufeff", "").replace("\x1a", "")
        # A form feed gets a line of its own, so that a row may follow it.
        self._text = self._text[self._position :] + shown.replace("\f", "\f\n")
        self._position = 0
        return True
