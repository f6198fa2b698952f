"""Finds the table in a sheet: its delimiter, its header if it has one, and its first row.

A title or an instrument's settings may stand above it, and rows of units below its header.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from paropt.text.sheets.names import loose, without_unit
from paropt.text.sheets.numerals import TIME, is_empty, readings
from paropt.text.sheets.rows import BLANKS, DELIMITERS, ONE_COLUMN, Row, Unreadable, lines, split

MOST_LINES_ABOVE = 1000

# These trade a surer guess for the time that it takes.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _SAMPLE_COLUMNS = MOST_LINES_ABOVE + 20, 200_000, 100
_VOTING_LINES = 9
# A line of only numbers shows its delimiter surely; one with text less so; prose has blanks too.
_SURE, _LIKELY, _POSSIBLE = 9, 3, 1

_MOST_UNIT_ROWS = 3  # Origin writes a long name, a unit and a comment
_DASHES = "-\u2013\u2014"
_BEGINS_AS_NUMBER = re.compile(r"(?!1/|10\^)[-+.,\u2212]*\d")
_NO_NAME = re.compile(rf"[{_DASHES}]*|[(\[].*[)\]]")
_NO_LABEL = re.compile(r"[-+]?inf(inity)?|[#<>~*].*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first_line: int
    width: int
    header: Row | None = None
    headings: list[list[str]] = field(default_factory=list)
    """The rows from the header to the table. Files that were joined repeat them."""

    sure_rows: list[Row] = field(default_factory=list)
    """Some that surely are data. They show the decimal mark, and which columns hold numbers."""

    may_be_one_column: bool = False
    """As in ``1,5`` or ``1 234`` on every line, with no header to tell."""


def find_layout(text: str, names: Collection[str]) -> Layout | None:
    """The header is the row that has most of ``names``. With none, the numbers show the table."""
    sample = _sample(text)
    likeliest = _likeliest_delimiter(sample)
    cuts = {d: _Cut(sample, d) for d in DELIMITERS if d in sample or d in (ONE_COLUMN, likeliest)}
    wanted, candidates = set(map(loose, names)), []
    for cut in cuts.values() if wanted else ():
        for count, index, cells in cut.headers(wanted):
            below = cuts[likeliest] if cut.is_header_for(cells, cuts[likeliest]) else cut
            line = cut.rows[index].line
            nearness = -below.rows_to_numbers(line)
            rank = (count, below.delimiter == likeliest, nearness, cut.delimiter != BLANKS)
            candidates.append(((*rank, len(cells)), below, cut.rows[index], cells))
    if not candidates:
        return cuts[likeliest].by_numbers()
    _, below, row, cells = max(candidates, key=lambda candidate: candidate[0])
    return (below if len(cells) > 1 else cuts[ONE_COLUMN]).under(row, cells)


def layout_under_header(text: str) -> Layout | None:
    """For a table that has a header and perhaps no number: the header is its first full row."""
    sample, best = _sample(text), (0, 0, ONE_COLUMN, list[Row]())
    for delimiter in DELIMITERS:
        rows = _Cut(sample, delimiter).rows
        rows = [row for row in rows if not row.is_note]
        widths = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        for width, count in widths.most_common(1):
            # Blanks separate only if nothing else does, and then on most lines.
            is_likely = 2 * count > len(rows) and not (delimiter == BLANKS and best[0])
            if is_likely and count > best[0]:
                best = (count, width, delimiter, [row for row in rows if len(row.cells) == width])
    _, width, delimiter, table = best
    table = table or [row for row in _Cut(sample, ONE_COLUMN).rows if not row.is_note]
    if not table:
        return None
    filled = [sum(map(bool, row.cells[1:])) for row in table]
    header, *below = table[filled.index(max(filled)) :]
    # A row of units has no name in the first column, and no number in the others.
    units = [r for r in below[:1] if _NO_NAME.fullmatch(r.cells[0]) and not _kinds(r.cells)[0]]
    last = [header, *units][-1]
    first = last.line + sum(cell.count("\n") for cell in last.cells) + 1
    headings = [row.cells for row in (header, *units)]
    return Layout(delimiter, first, width or 1, header, headings, below[len(units) :])


def _sample(text: str) -> str:
    kept, size = [], 0
    for line in itertools.islice(lines(text), _SAMPLE_LINES):
        kept.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(kept) > 1 + _MOST_UNIT_ROWS:
            break
    return "".join(kept)


def _likeliest_delimiter(sample: str) -> str:
    """By the last lines that hold numbers, since a preamble comes first."""
    shown = filter(None, map(_shown_by, reversed(sample.split("\n"))))
    votes = collections.Counter[str]()
    for weight, delimiter in itertools.islice(shown, _VOTING_LINES):
        votes[delimiter] += weight
    return max(DELIMITERS, key=votes.__getitem__)


def _shown_by(line: str) -> tuple[int, str] | None:
    found = []
    for delimiter in DELIMITERS:
        with contextlib.suppress(Unreadable, StopIteration):
            row = next(split(line, delimiter))
            numbers, texts = _kinds(row.cells)
            if len(row.cells) > 1 and numbers and not row.is_note:
                weight = _SURE if not texts else _POSSIBLE if delimiter == BLANKS else _LIKELY
                found.append((weight, delimiter))
    alone = (_SURE, ONE_COLUMN) if readings(line.strip(' "')) else None
    return max(found, key=lambda vote: vote[0], default=alone)


def _kinds(cells: Sequence[str]) -> tuple[set[int], set[int]]:
    """The columns that hold a number, and those that hold text."""
    filled = {i for i, cell in enumerate(cells[:_SAMPLE_COLUMNS]) if not is_empty(cell)}
    numbers = {i for i in filled if readings(cells[i]) and not cells[i].endswith(",")}
    return numbers, filled - numbers


class _Cut:
    """The sample's rows under one delimiter, without the empty ones."""

    def __init__(self, sample: str, delimiter: str) -> None:
        self.delimiter, self._lines = delimiter, sample.split("\n")
        self.rows: list[Row] = []
        with contextlib.suppress(Unreadable):  # under the wrong delimiter, quotes make no sense
            self.rows.extend(row for row in split(sample, delimiter) if any(row.cells))

    @functools.cached_property
    def _body(self) -> list[Row]:
        """The longest run of rows with text in the same columns; best of all, in none."""
        kinds = [(row, *_kinds(row.cells)) for row in self.rows if not row.is_note]
        runs = itertools.groupby(kinds, key=lambda kind: kind[2] if kind[1] else None)
        ranked = [(texts, [kind[0] for kind in run]) for texts, run in runs if texts is not None]
        ranked.reverse()  # of equal runs the last, since a preamble comes first
        best = max(ranked, key=lambda r: (not r[0] and len(r[1]) > 1, len(r[1])), default=None)
        return best[1] if best else []

    @functools.cached_property
    def _numeric(self) -> set[int]:
        return set().union(*(_kinds(row.cells)[0] for row in self._body))

    @functools.cached_property
    def _width(self) -> int:
        return max((len(row.cells) for row in self._body), default=0)

    def headers(self, wanted: set[str]) -> Iterator[tuple[int, int, list[str]]]:
        """Each row that has some of the names, once: how many, its index and its cells."""
        seen = set()
        for index, row in enumerate(self.rows):
            words = [cell for cell in row.cells if not _BEGINS_AS_NUMBER.match(cell)]
            if not words or tuple(row.cells) in seen:
                continue
            seen.add(tuple(row.cells))
            if self.delimiter == BLANKS and not _mentions(self._lines[row.line - 1], wanted):
                continue  # which saves looking at the table
            cells = self._names_in(row)
            if count := len(wanted & {loose(s) for c in cells for s in (c, without_unit(c))}):
                yield count, index, cells

    def _names_in(self, row: Row) -> list[str]:
        """Between blanks, a name may have blanks too: the table's width tells."""
        if self.delimiter != BLANKS:
            return row.cells
        line = self._lines[row.line - 1].strip().lstrip("#%!/").strip()
        words = re.findall(r'"[^"]*"|\S+(?:\s[(\[][^()\[\]]*[)\]](?!\S))?', line)
        after_label = words[1:] if words and words[0].endswith(":") else words
        ways = (words, re.split(r"\s{2,}|\t", line), after_label)
        names = next((way for way in ways if len(way) == self._width), words)
        return [name.strip('"') for name in names]

    def is_header_for(self, cells: list[str], other: _Cut) -> bool:
        """A script may put commas in its header and blanks between its numbers, or the reverse."""
        is_other = other is not self and other._width == len(cells) > 1
        return is_other and self.delimiter not in self._lines[other._body[0].line - 1].strip()

    def rows_to_numbers(self, line: int) -> float:
        below = (row for row in self.rows if row.line > line)
        return next((i for i, row in enumerate(below) if self._is_data(row)), math.inf)

    def _is_data(self, row: Row) -> bool:
        numbers, texts = _kinds(row.cells)
        return bool(numbers & self._numeric) and not texts & self._numeric and not row.is_note

    def _is_units(self, row: Row) -> bool:
        """Words or dashes where the table has numbers. A lone ``1`` is a unit too."""
        cells = [row.cells[i] for i in self._numeric if i < len(row.cells) and row.cells[i]]
        words = [cell for cell in cells if cell != "1"]
        is_lost_value = any(is_empty(word) and word.strip(_DASHES) for word in words)
        has_number = any(map(_BEGINS_AS_NUMBER.match, words)) or any(map(TIME.search, row.cells))
        has_unit = any(word.strip(_DASHES) for word in words) or 2 * len(words) > len(cells)
        return has_unit and not (is_lost_value or has_number)

    def under(self, header: Row, names: list[str]) -> Layout:
        below = [row for row in self.rows if row.line > header.line and not row.is_note]
        headings = [header, *itertools.takewhile(self._is_units, below[:_MOST_UNIT_ROWS])]
        last = headings[-1].line + sum(cell.count("\n") for cell in headings[-1].cells)
        delimiter, table = self.delimiter, below[len(headings) - 1 :]
        if self._is_aligned_by_tabs(names, table):
            delimiter, names = BLANKS, [name for name in names if name]
        first = table[0].line if table and len(names) == 1 else last + 1
        repeated = [row.cells for row in headings] + [[names[0].lstrip("#% "), *names[1:]]]
        return Layout(delimiter, first, len(names), Row(header.line, names), repeated, self._body)

    def _is_aligned_by_tabs(self, names: list[str], table: list[Row]) -> bool:
        """Two tabs in a row then stand for no empty cell."""
        places = {
            tuple(i for i, cell in enumerate(cells) if cell)
            for cells in (names, *(row.cells for row in table))
        }
        return self.delimiter == "\t" and len(places) > 1 and len(set(map(len, places))) == 1

    def by_numbers(self) -> Layout | None:
        """From the first row that is as full as the table, so that a bad cell cuts nothing off."""
        if not self._body:
            return None
        rows = [row for row in self.rows if not row.is_note]
        full = (i for i, row in enumerate(rows) if _kinds(row.cells)[0] >= self._numeric)
        start = next((i for i in full if len(rows[i].cells) <= self._width), len(rows))
        # A number alone above several columns is a count of the rows.
        first = next(row for row in self._body if len(row.cells) > 1 or self._width == 1)
        start = min(start, rows.index(first))
        while start and self._is_flawed_data(rows[start - 1]):
            start -= 1
        above = [row for row in self.rows if row.line < rows[start].line][-1 - _MOST_UNIT_ROWS :]
        headings = list(itertools.takewhile(self._is_as_wide, reversed(above)))
        header = Row(headings[-1].line, self._names_in(headings[-1])) if headings else None
        are_whole = [bool(readings(self._lines[row.line - 1].strip())) for row in rows[start:]]
        is_doubtful = self._width > 1 and header is None and all(are_whole)
        repeated = [row.cells for row in headings]
        return Layout(
            self.delimiter,
            rows[start].line,
            self._width,
            header,
            repeated,
            self._body,
            is_doubtful,
        )

    def _is_flawed_data(self, row: Row) -> bool:
        """It has an empty or a bad cell, and does not begin with a setting's label."""
        if len(row.cells) != self._width or not _kinds(row.cells)[0] & self._numeric:
            return False
        first = row.cells[min(self._numeric)]
        return is_empty(first) or bool(_BEGINS_AS_NUMBER.match(first) or _NO_LABEL.fullmatch(first))

    def _is_as_wide(self, row: Row) -> bool:
        return len(self._names_in(row)) == self._width


def _mentions(line: str, names: set[str]) -> bool:
    words = set(re.findall(r"\w+", loose(line)))
    return any(words.issuperset(re.findall(r"\w+", name)) for name in names)
