"""Cuts a sheet's text into rows of cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from paropt.text.sheets.numerals import readings

BLANKS = " "
"""Any run of spaces and tabs."""

ONE_COLUMN = ";"
"""It leaves 0,5 in one piece."""

DELIMITERS = (ONE_COLUMN, "\t", "|", ",", BLANKS)
"""The later ones occur inside cells more often."""

_PADDING = " \t\n\xa0\x1a\ufeff\0"
_BETWEEN_BLANKS = re.compile(r'"([^"]*)"|(?<=[ \t])[#%] .*|([^ \t\n\x1a]+)')
_NOTE_MARK = re.compile(r"(?:#|%|//|!)(?:(?P<spaced>\s|$)|(?!\d|[A-Z/0]+[!?]?$))")


class Row(NamedTuple):
    line: int
    """Where it begins, from 1."""

    cells: list[str]

    @property
    def is_note(self) -> bool:
        """``#N/A`` and ``#4`` begin no note, and neither does ``#first`` beside numbers."""
        mark = _NOTE_MARK.match(self.cells[0]) if self.cells else None
        if mark is None:
            return False
        return mark["spaced"] is not None or not any(map(readings, self.cells))


class Unreadable(Exception):
    """Its arguments are the line and the cause."""


def split(text: str, delimiter: str, first_line: int = 1, strict: bool = False) -> Iterator[Row]:
    """Every row from ``first_line`` on. ``strict`` refuses quotation marks that do not pair."""
    below = itertools.islice(lines(text), first_line - 1, None)
    if delimiter == BLANKS:
        yield from map(Row, itertools.count(first_line), map(_words, below))
        return
    reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, [cell.strip(_PADDING) for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise Unreadable(line, str(error)) from None


def lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _words(line: str) -> list[str]:
    """Up to a note at the end of the line."""
    found = _BETWEEN_BLANKS.finditer(line.lstrip(_PADDING))
    return [word[word.lastindex] for word in found if word.lastindex]
