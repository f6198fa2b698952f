"""Reads a file of any size as text, in bounded memory.

``windows`` reads backwards in overlapping pieces, which suits a search for the last match.
``Lines`` reads forwards with lookahead, which suits a table. Both decode the file and remove colour
codes. The remaining functions quote a file's lines in messages.
"""

from __future__ import annotations

import codecs
import difflib
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from paropt.errors import EvaluationError
from paropt.text.decoding import LEGACY, decode, encoding_of, with_plain_line_ends

LOGS = STDOUT, STDERR = "paropt.stdout", "paropt.stderr"
WINDOW = 2**20  # bytes
# Two neighbouring windows share this many bytes.
_OVERLAP = 2**16
# A match that begins within this many characters of a cut is left to the neighbouring window. The
# margin lies well inside the overlap in any encoding.
_MARGIN = 2**12
_WORD = re.compile(r"(?<![\d.])[^\W\d]\w*")
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Window(NamedTuple):
    """A decoded piece of a file."""

    text: str
    trusted: range
    """The positions at which a match may begin. A match nearer to a cut may be incomplete."""

    offset: int
    """The position in the file at which the text begins, in bytes."""


def windows(
    path: Path, size: int = WINDOW, start: int = 0, end: int | None = None
) -> Iterator[Window]:
    """Yields overlapping windows that cover the bytes from ``start`` to ``end``, last one first."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4096))
        end = total = file.seek(0, os.SEEK_END) if end is None else end
        first = max(0, start - _OVERLAP) // 4 * 4  # A multiple of 4 splits no UTF-32 unit.
        while True:
            offset = file.seek(max(first, end - size) // 4 * 4)
            text = without_colours(decode(file.read(end - offset), encoding=encoding))
            last = len(text) + 1 if end == total else len(text) - _MARGIN
            yield Window(text, range(_MARGIN if offset else 0, last), offset)
            if offset == first:
                return
            end = offset + _OVERLAP


def without_colours(text: str) -> str:
    """Removes a terminal's colour codes, and turns the zero bytes of padding into spaces."""
    return (_COLOUR.sub("", text) if "\x1b" in text else text).replace("\0", " ")


@functools.lru_cache
def literal_pattern(text: str) -> re.Pattern[str]:
    """Builds a pattern that finds the text as it is, with any spacing between its words."""
    words = re.split(r"(?<=\S)[^\S\n]+(?=\S)", text)
    return re.compile(r"[^\S\n]+".join(map(re.escape, words)))


def last_lines(path: Path, count: int) -> list[str]:
    """Returns the file's last lines that are not blank, shortened for a message."""
    try:
        lines = next(windows(path, 2 * _OVERLAP)).text.split("\n")
    except OSError:
        return []
    return [shortened(line, keep_end=True) for line in lines if line.strip()][-count:]


def shortened(line: str, keep_end: bool = False) -> str:
    """Cuts a line to 200 characters, at its end or, with ``keep_end``, at its start."""
    line = line.rstrip()
    if len(line) <= 200:
        return line
    return f"...{line[-197:]}" if keep_end else f"{line[:197]}..."


def quoted(line: str) -> str:
    """Returns a line as a message shows it: stripped, shortened and in quotes."""
    return repr(shortened(line.strip()))


def line_at(text: str, position: int) -> str:
    """Returns the line that holds ``position``, or the part of a long line around it."""
    before = text[max(0, position - 80) : position].rpartition("\n")[2]
    return (before + text[position : position + 120].partition("\n")[0]).strip()


def similar_line(path: Path, text: str) -> str:
    """Returns a sentence that quotes a line with nearly this text, or "" if there is none."""
    lines = next(windows(path, 2 * _OVERLAP)).text.split("\n")[-2000:]
    wanted = _WORD.findall(text.casefold())
    phrases = {}
    for line in lines if wanted else ():
        words = _WORD.findall(line[:200].casefold())
        for start in range(len(words)):
            phrases[" ".join(words[start : start + len(wanted)])] = line
    nearest = difflib.get_close_matches(" ".join(wanted), phrases, n=1, cutoff=0.75)
    return f" The nearest line is {quoted(phrases[nearest[0]])}." if nearest else ""


# Reading forwards, line by line -------------------------------------------------------------------

_CHUNK = 2**18  # bytes
_LONGEST_LINE = 2**24  # characters


class Lines:
    """A cursor over the lines of a file, from the byte ``start`` on.

    The lines have no line ends. If ``start`` is not 0, the first line is skipped, because it may be
    only a part of a line.
    """

    def __init__(self, file: BinaryIO, start: int) -> None:
        encoding = encoding_of(file.read(4096))
        errors = LEGACY if encoding == "utf-8" else "replace"
        self._file, self._decoder = file, codecs.getincrementaldecoder(encoding)(errors)
        self._text, self._position, self._unfinished = "", 0, ""
        self._ahead: list[str] = []  # These lines have been peeked at, but not yet taken.
        self._ahead_size = 0
        self.lacks_last_line_end = False
        """Whether the file has been read to its end, and has no line end there."""
        if file.seek(start // 4 * 4) and self.peek() is not None:
            self.take()

    def peek(self, index: int = 0) -> str | None:
        """Returns the next line, or the line ``index`` further down, or ``None`` past the end."""
        while len(self._ahead) <= index:
            start = self._position + self._ahead_size
            if (end := self._text.find("\n", start)) >= 0:
                self._ahead.append(self._text[start:end])
                self._ahead_size += end + 1 - start
            elif not self._read():
                return None
        return self._ahead[index]

    def take(self) -> str:
        """Returns the next line and moves past it. ``peek`` must have been called for that line."""
        line = self._ahead.pop(0)
        self._position += len(line) + 1
        self._ahead_size -= len(line) + 1
        return line

    def matches(self, pattern: re.Pattern[str]) -> bool:
        """Whether the next line, with its line end, matches the pattern."""
        return self.peek() is not None and bool(pattern.match(self._text, self._position))

    def take_matches(self, pattern: re.Pattern[str], most: int) -> list[tuple[Any, ...]]:
        """Takes up to ``most`` lines that match the pattern, and returns the groups of each.

        The pattern must match the line end too. Fewer lines are taken if the buffer ends first.
        """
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

    def is_at_unterminated_line(self) -> bool:
        """Whether the next line is the last, and has no line end."""
        return self.peek(1) is None and self.lacks_last_line_end

    def may_hold(self, pattern: re.Pattern[str], end: int) -> bool:
        """Whether the pattern may still come, given that it never does after the byte ``end``."""
        is_unread = self._file.tell() < end or pattern.search(self._unfinished)
        return bool(is_unread or pattern.search(self._text, self._position))

    def _read(self) -> bool:
        """Adds the next chunk's whole lines to the buffer. Returns false at the end of the file."""
        data = self._file.read(_CHUNK)
        text = self._unfinished + self._decoder.decode(data, final=not data)
        if data:
            whole = text.rstrip("\r")  # The next chunk may begin with this line's line feed.
            cut = max(whole.rfind("\n"), whole.rfind("\r")) + 1
            text, self._unfinished = text[:cut], text[cut:]
            if len(self._unfinished) > _LONGEST_LINE:
                raise EvaluationError(f"it has a line of over {_LONGEST_LINE >> 20} MB.")
        elif text:
            self._unfinished, self.lacks_last_line_end = "", not text.endswith("\r")
            text += "\n"
        else:
            return False
        shown = (
            without_colours(with_plain_line_ends(text)).replace("\ufeff", "").replace("\x1a", "")
        )
        # A form feed gets a line of its own, so that a row may follow it.
        self._text = self._text[self._position :] + shown.replace("\f", "\f\n")
        self._position = 0
        return True
