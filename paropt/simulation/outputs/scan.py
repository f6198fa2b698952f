"""Reads a file of any size as text, in bounded memory."""

from __future__ import annotations

import difflib
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from paropt.text.decoding import decode, encoding_of

LOGS = STDOUT, STDERR = "paropt.stdout", "paropt.stderr"
WINDOW = 2**20  # bytes
_OVERLAP = 2**16
_MARGIN = 2**12  # characters; well inside the overlap, in any encoding
_WORD = re.compile(r"(?<![\d.])[^\W\d]\w*")
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Window(NamedTuple):
    """A match counts if it begins in ``trusted``. One near a cut is whole in the next window."""

    text: str
    trusted: range
    offset: int
    """Where it begins in the file, in bytes."""


def windows(
    path: Path, size: int = WINDOW, start: int = 0, end: int | None = None
) -> Iterator[Window]:
    """Overlapping stretches, the last one first, that cover the bytes from ``start`` to ``end``."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4096))
        end = total = file.seek(0, os.SEEK_END) if end is None else end
        first = max(0, start - _OVERLAP) // 4 * 4  # whole UTF-16 and UTF-32 units
        while True:
            offset = file.seek(max(first, end - size) // 4 * 4)
            text = as_shown(decode(file.read(end - offset), encoding=encoding))
            last = len(text) + 1 if end == total else len(text) - _MARGIN
            yield Window(text, range(_MARGIN if offset else 0, last), offset)
            if offset == first:
                return
            end = offset + _OVERLAP


def as_shown(text: str) -> str:
    """Without colour codes and padding bytes."""
    return (_COLOUR.sub("", text) if "\x1b" in text else text).replace("\0", " ")


@functools.lru_cache
def plain_text(text: str) -> re.Pattern[str]:
    """Finds the text as it is, but for the number of spaces between its words."""
    words = re.split(r"(?<=\S)[^\S\n]+(?=\S)", text)
    return re.compile(r"[^\S\n]+".join(map(re.escape, words)))


def last_lines(path: Path, count: int) -> list[str]:
    """For messages: without blank lines, and cut to a length that can be read."""
    try:
        lines = next(windows(path, 2 * _OVERLAP)).text.split("\n")
    except OSError:
        return []
    return [shortened(line, keep_end=True) for line in lines if line.strip()][-count:]


def shortened(line: str, keep_end: bool = False) -> str:
    line = line.rstrip()
    if len(line) <= 200:
        return line
    return f"...{line[-197:]}" if keep_end else f"{line[:197]}..."


def line_at(text: str, position: int) -> str:
    """The line, or the part of a long one, that holds ``position``."""
    before = text[max(0, position - 80) : position].rpartition("\n")[2]
    return (before + text[position : position + 120].partition("\n")[0]).strip()


def similar_line(path: Path, text: str) -> str:
    """For a text that was not found: a sentence with a line that nearly has it, or nothing."""
    lines = next(windows(path, 2 * _OVERLAP)).text.split("\n")[-2000:]
    wanted = _WORD.findall(text.casefold())
    phrases = {}
    for line in lines if wanted else ():
        words = _WORD.findall(line[:200].casefold())
        for start in range(len(words)):
            phrases[" ".join(words[start : start + len(wanted)])] = line
    nearest = difflib.get_close_matches(" ".join(wanted), phrases, n=1, cutoff=0.75)
    return f" The nearest line is {shortened(phrases[nearest[0]].strip())!r}." if nearest else ""
