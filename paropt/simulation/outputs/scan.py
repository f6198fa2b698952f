"""Reads a file of any size as text, from its end and in bounded memory."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from paropt.text.decoding import decode, encoding_of

WINDOW = 2**20  # bytes
_OVERLAP = 2**16
_MARGIN = 2**12  # characters; well inside the overlap, in any encoding
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Window(NamedTuple):
    """A match counts if it begins in ``trusted``. One near a cut is whole in the next window."""

    text: str
    trusted: range


def windows(path: Path, size: int = WINDOW) -> Iterator[Window]:
    """Overlapping stretches of the file, the last one first."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4096))
        end = total = file.seek(0, os.SEEK_END)
        while True:
            start = max(0, end - size) // 4 * 4  # whole UTF-16 and UTF-32 units
            file.seek(start)
            text = decode(file.read(end - start), encoding=encoding).replace("\0", " ")
            if "\x1b" in text:
                text = _COLOUR.sub("", text)
            last = len(text) + 1 if end == total else len(text) - _MARGIN
            yield Window(text, range(_MARGIN if start else 0, last))
            if start == 0:
                return
            end = start + _OVERLAP


def last_lines(path: Path, count: int) -> list[str]:
    """For messages: without blank lines, and cut to a length that can be read."""
    try:
        lines = next(windows(path, 2 * _OVERLAP)).text.split("\n")
    except OSError:
        return []
    kept = [line.rstrip() for line in lines if line.strip()][-count:]
    return [line if len(line) <= 200 else f"...{line[-197:]}" for line in kept]


def line_at(text: str, position: int) -> str:
    """The line, or the part of a long one, that holds ``position``."""
    before = text[max(0, position - 80) : position].rpartition("\n")[2]
    return (before + text[position : position + 120].partition("\n")[0]).strip()
