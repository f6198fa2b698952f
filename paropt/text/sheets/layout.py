"""Finds the table in a sheet: its delimiter, its header if it has one, and its first row.

A title or an instrument's settings may stand above the table, and rows of units may stand below its
header. Only a sample from the top of the file is examined:

1. The last lines of the sample vote for a delimiter.
2. Under each delimiter, the longest run of similar rows with numbers is the *body*. The body shows
   how wide the table is, and which of its columns hold numbers.
3. The header is the row that has most of the names which the caller expects. If no row has any, the
   table begins where the rows begin to look like the body.

A table that may hold no numbers at all has a simpler rule, in ``find_text_layout``.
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

from paropt.text.sheets.cells import (
    BLANKS,
    DELIMITERS,
    ONE_COLUMN,
    TIME,
    QuotingError,
    Row,
    is_empty,
    lines,
    loose,
    loose_spellings,
    readings,
    split,
)

# The table must begin within this many lines.
MOST_LINES_ABOVE = 1000

# A larger sample would give a surer guess, and take longer.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _SAMPLE_COLUMNS = MOST_LINES_ABOVE + 20, 200_000, 100
_VOTING_LINES = 9
# These are the weights of a line's vote. A line of numbers alone shows its delimiter surely, and a
# line with some text less so. Blanks between words count least, since prose has them too.
_SURE, _LIKELY, _POSSIBLE = 9, 3, 1

# The program Origin writes three rows below the header: a long name, a unit and a comment.
_MOST_UNIT_ROWS = 3
_DASHES = "-\u2013\u2014"
_BEGINS_AS_NUMBER = re.compile(r"(?!1/|10\^)[-+.,\u2212]*\d")
_NO_NAME = re.compile(rf"[{_DASHES}]*|[(\[].*[)\]]")
# This matches what stands in place of a number that went wrong, such as #DIV/0! or <0.1.
_BAD_VALUE = re.compile(r"[-+]?inf(inity)?|[#<>~*].*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Where a sheet's table is, and how its rows are split."""

    delimiter: str
    first_line: int
    width: int
    header: Row | None = None
    headings: list[list[str]] = field(default_factory=list)
    """The header and the rows of units. A file that was joined from several files repeats them."""

    sample_rows: list[Row] = field(default_factory=list)
    """Rows that are surely data. They show the decimal mark, and which columns hold numbers."""

    may_be_one_column: bool = False
    """Whether there is no header, and each line could also be one number, like ``1,5``."""


def find_layout(text: str, names: Collection[str]) -> Layout | None:
    """Finds a table of numbers whose header may have ``names``.

    Returns ``None`` if there is none.
    """
    sample = _sample(text)
    likeliest = _likeliest_delimiter(sample)
    splits = {
        d: _SplitSample(sample, d)
        for d in DELIMITERS
        if d in sample or d in (ONE_COLUMN, likeliest)
    }
    wanted, candidates = set(map(loose, names)), []
    for attempt in splits.values() if wanted else ():
        for count, row, cells in attempt.headers(wanted):
            below = (
                splits[likeliest] if attempt.is_header_for(cells, splits[likeliest]) else attempt
            )
            # The best header has the most names, then the likeliest delimiter, then data nearby.
            nearness = -below.rows_to_numbers(row.line)
            rank = (count, below.delimiter == likeliest, nearness, attempt.delimiter != BLANKS)
            candidates.append(((*rank, len(cells)), below, row, cells))
    if not candidates:
        return splits[likeliest].layout_without_names()
    _, below, row, cells = max(candidates, key=lambda ranked: ranked[0])
    return (below if len(cells) > 1 else splits[ONE_COLUMN]).layout_under(row, cells)


def find_text_layout(text: str) -> Layout | None:
    """Finds a table that has a header and perhaps no numbers, such as a table of cases.

    The delimiter is the one that gives most rows the same width. The header is the first of the
    rows that have the most cells filled.
    """
    sample, best = _sample(text), (0, 0, ONE_COLUMN, list[Row]())
    for delimiter in DELIMITERS:
        rows = _SplitSample(sample, delimiter).uncommented
        widths = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        for width, count in widths.most_common(1):
            # Blanks separate only if nothing else does, and then on most lines.
            is_likely = 2 * count > len(rows) and not (delimiter == BLANKS and best[0])
            if is_likely and count > best[0]:
                best = (count, width, delimiter, [row for row in rows if len(row.cells) == width])
    _, width, delimiter, table = best
    table = table or _SplitSample(sample, ONE_COLUMN).uncommented
    if not table:
        return None
    filled = [sum(map(bool, row.cells[1:])) for row in table]
    header, *below = table[filled.index(max(filled)) :]
    # A row of units has no name in the first column, and no number in the others.
    units = [
        r for r in below[:1] if _NO_NAME.fullmatch(r.cells[0]) and not _number_columns(r.cells)
    ]
    first = _line_after([header, *units][-1])
    headings = [row.cells for row in (header, *units)]
    return Layout(delimiter, first, width or 1, header, headings, below[len(units) :])


def _line_after(row: Row) -> int:
    """Returns the number of the line below a row, whose quoted cells may span several lines."""
    return row.line + sum(cell.count("\n") for cell in row.cells) + 1


def _sample(text: str) -> str:
    """Returns the first lines of the text. Even if they are very long, one row of data is kept."""
    kept, size = [], 0
    for line in itertools.islice(lines(text), _SAMPLE_LINES):
        kept.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(kept) > 1 + _MOST_UNIT_ROWS:
            break
    return "".join(kept)


def _likeliest_delimiter(sample: str) -> str:
    """Lets the last lines that hold numbers vote, because the first lines may be a preamble."""
    shown = filter(None, map(_vote, reversed(sample.split("\n"))))
    votes = collections.Counter[str]()
    for weight, delimiter in itertools.islice(shown, _VOTING_LINES):
        votes[delimiter] += weight
    return max(DELIMITERS, key=votes.__getitem__)


def _vote(line: str) -> tuple[int, str] | None:
    """Returns the weight and the delimiter of a line's vote, or ``None`` if it has no numbers."""
    found = []
    for delimiter in DELIMITERS:
        with contextlib.suppress(QuotingError, StopIteration):
            row = next(split(line, delimiter))
            numbers, texts = _number_and_text_columns(row.cells)
            if len(row.cells) > 1 and numbers and not row.is_comment:
                weight = _SURE if not texts else _POSSIBLE if delimiter == BLANKS else _LIKELY
                found.append((weight, delimiter))
    alone = (_SURE, ONE_COLUMN) if readings(line.strip(' "')) else None
    return max(found, key=lambda vote: vote[0], default=alone)


def _number_columns(cells: Sequence[str]) -> set[int]:
    """Returns the columns in which a row has a number. In "1, 2" split at blanks, "1," is none."""
    first_cells = enumerate(cells[:_SAMPLE_COLUMNS])
    return {i for i, cell in first_cells if readings(cell) and not cell.endswith(",")}


def _number_and_text_columns(cells: Sequence[str]) -> tuple[set[int], set[int]]:
    filled = {i for i, cell in enumerate(cells[:_SAMPLE_COLUMNS]) if not is_empty(cell)}
    numbers = _number_columns(cells)
    return numbers, filled - numbers


class _SplitSample:
    """The sample, split into rows by one delimiter. Empty rows are left out."""

    def __init__(self, sample: str, delimiter: str) -> None:
        self.delimiter, self._lines = delimiter, sample.split("\n")
        self.rows: list[Row] = []
        with contextlib.suppress(QuotingError):  # A wrong delimiter can unpair the quotes.
            self.rows.extend(row for row in split(sample, delimiter) if any(row.cells))
        self.uncommented = [row for row in self.rows if not row.is_comment]

    @functools.cached_property
    def _body(self) -> list[Row]:
        """The longest run of rows that have numbers, and that have text in the same columns.

        A run of several rows with no text at all goes before any other.
        """
        kinds = [(row, *_number_and_text_columns(row.cells)) for row in self.uncommented]
        runs = itertools.groupby(kinds, key=lambda kind: kind[2] if kind[1] else None)
        ranked = [(texts, [kind[0] for kind in run]) for texts, run in runs if texts is not None]
        ranked.reverse()  # Of two equal runs the later one wins, since a preamble comes first.
        best = max(ranked, key=lambda r: (not r[0] and len(r[1]) > 1, len(r[1])), default=None)
        return best[1] if best else []

    @functools.cached_property
    def _numeric_columns(self) -> set[int]:
        return set().union(*(_number_columns(row.cells) for row in self._body))

    @functools.cached_property
    def _width(self) -> int:
        return max((len(row.cells) for row in self._body), default=0)

    def headers(self, wanted: set[str]) -> Iterator[tuple[int, Row, list[str]]]:
        """Yields each distinct row that has some of the ``wanted`` names, in their loose spelling.

        An item holds the number of wanted names in the row, the row, and all the names in it.
        """
        seen = set()
        for row in self.rows:
            if all(map(_BEGINS_AS_NUMBER.match, row.cells)) or tuple(row.cells) in seen:
                continue
            seen.add(tuple(row.cells))
            if self.delimiter == BLANKS and not _mentions(self._lines[row.line - 1], wanted):
                continue  # This test is quick, while _names_in has to analyze the body.
            cells = self._names_in(row)
            if count := len(wanted & loose_spellings(cells)):
                yield count, row, cells

    def _names_in(self, row: Row) -> list[str]:
        """Splits a row into names.

        If blanks are the delimiter, a name may contain blanks too, so the split that gives one name
        for each column of the body is chosen.
        """
        if self.delimiter != BLANKS:
            return row.cells
        line = self._lines[row.line - 1].strip().lstrip("#%!/").strip()
        words = re.findall(r'"[^"]*"|\S+(?:\s[(\[][^()\[\]]*[)\]](?!\S))?', line)
        after_label = words[1:] if words and words[0].endswith(":") else words
        ways = (words, re.split(r"\s{2,}|\t", line), after_label)
        names = next((way for way in ways if len(way) == self._width), words)
        return [name.strip('"') for name in names]

    def is_header_for(self, cells: list[str], other: _SplitSample) -> bool:
        """Whether this header belongs to rows that have the delimiter of ``other``.

        A script may put commas in its header and blanks between its numbers, or the reverse.
        """
        is_other = other is not self and other._width == len(cells) > 1
        return is_other and self.delimiter not in self._lines[other._body[0].line - 1].strip()

    def rows_to_numbers(self, line: int) -> float:
        """Counts the rows between a line and the next row of data below it."""
        below = (row for row in self.rows if row.line > line)
        return next((i for i, row in enumerate(below) if self._is_data(row)), math.inf)

    def _is_data(self, row: Row) -> bool:
        numbers, texts = _number_and_text_columns(row.cells)
        return (
            bool(numbers & self._numeric_columns)
            and not texts & self._numeric_columns
            and not row.is_comment
        )

    def _is_units(self, row: Row) -> bool:
        """Whether the row has words or dashes where the body has numbers.

        ``1`` can be a unit too.
        """
        cells = [row.cells[i] for i in self._numeric_columns if i < len(row.cells) and row.cells[i]]
        words = [cell for cell in cells if cell != "1"]
        is_lost_value = any(is_empty(word) and word.strip(_DASHES) for word in words)
        has_number = any(map(_BEGINS_AS_NUMBER.match, words)) or any(map(TIME.search, row.cells))
        has_unit = any(word.strip(_DASHES) for word in words) or 2 * len(words) > len(cells)
        return has_unit and not (is_lost_value or has_number)

    def layout_under(self, header: Row, names: list[str]) -> Layout:
        """Returns the layout of the table that has this header, and any rows of units below it."""
        below = [row for row in self.uncommented if row.line > header.line]
        headings = [header, *itertools.takewhile(self._is_units, below[:_MOST_UNIT_ROWS])]
        delimiter, table = self.delimiter, below[len(headings) - 1 :]
        if self._is_aligned_by_tabs(names, table):
            delimiter, names = BLANKS, [name for name in names if name]
        first = table[0].line if table and len(names) == 1 else _line_after(headings[-1])
        repeated = [row.cells for row in headings] + [[names[0].lstrip("#% "), *names[1:]]]
        return Layout(delimiter, first, len(names), Row(header.line, names), repeated, self._body)

    def _is_aligned_by_tabs(self, names: list[str], table: list[Row]) -> bool:
        """Whether tabs only line up the columns, so that two tabs do not enclose an empty cell."""
        places = {
            tuple(i for i, cell in enumerate(cells) if cell)
            for cells in (names, *(row.cells for row in table))
        }
        return self.delimiter == "\t" and len(places) > 1 and len(set(map(len, places))) == 1

    def layout_without_names(self) -> Layout | None:
        """Returns the layout that the numbers alone show, or ``None`` if there are no numbers.

        The table begins at the first row that has all the numbers of the body, or at damaged rows
        right above it. A bad cell must give an error later, and must not cut off the rows above it.
        """
        if not self._body:
            return None
        rows = self.uncommented
        full = (
            i for i, row in enumerate(rows) if _number_columns(row.cells) >= self._numeric_columns
        )
        start = next((i for i in full if len(rows[i].cells) <= self._width), len(rows))
        # A number alone above several columns is a count of the rows.
        first = next(row for row in self._body if len(row.cells) > 1 or self._width == 1)
        start = min(start, rows.index(first))
        while start and self._is_damaged_row(rows[start - 1]):
            start -= 1
        above = [row for row in self.rows if row.line < rows[start].line][-1 - _MOST_UNIT_ROWS :]
        headings = list(itertools.takewhile(self._has_name_for_each_column, reversed(above)))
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

    def _is_damaged_row(self, row: Row) -> bool:
        """Whether the row is data with an empty or bad cell, and not a setting with its label."""
        if len(row.cells) != self._width or not _number_columns(row.cells) & self._numeric_columns:
            return False
        first = row.cells[min(self._numeric_columns)]
        return is_empty(first) or bool(
            _BEGINS_AS_NUMBER.match(first) or _BAD_VALUE.fullmatch(first)
        )

    def _has_name_for_each_column(self, row: Row) -> bool:
        return len(self._names_in(row)) == self._width


def _mentions(line: str, names: set[str]) -> bool:
    """Whether the line has all the words of at least one of the names."""
    words = set(re.findall(r"\w+", loose(line)))
    return any(words.issuperset(re.findall(r"\w+", name)) for name in names)
