"""Tells rows from the text around them.

A line of numbers is a row. One with words in it may as well be a header or a line of a log, and
needs more to show for it: a header with as many names, or another line like it.
"""

from __future__ import annotations

import itertools
import re

from paropt.simulation.output import Output
from paropt.simulation.outputs.lines import Lines
from paropt.simulation.outputs.scan import plain_text
from paropt.simulation.outputs.tables.cells import (
    COMMENT,
    NUMBER,
    SPACES,
    WORDS,
    Row,
    is_rule,
    split,
)
from paropt.simulation.outputs.tables.header import header_of, splits
from paropt.simulation.outputs.tables.pages import PAGE_NUMBER, Gap, Keys

_SAMPLE = 30  # rows that a layout is taken from
_WIDEST_FIELD = 25  # characters; more stars than this are a rule
_NUMBERS_FOR_A_WORD = 3  # with so many, a line that begins with a number is a row by itself
_SUM = re.compile(r"\W*(?:totals?|sum|mean|average|min|max)\b", re.IGNORECASE)
_MAY_BE_A_ROW = re.compile(r"\d|\*\*\*|[Nn][Aa][Nn]|[Ii][Nn][Ff]")


class Rows:
    """Looks at the next lines, and takes none of them."""

    def __init__(self, lines: Lines, output: Output) -> None:
        self._lines, self._output = lines, output
        self.title = plain_text(output.table) if output.table else None
        self._has_seen_a_table = False
        self._refused: tuple[Gap, int, str] | None = None  # the place below such a line, its kinds

    def is_title(self, line: str) -> bool:
        return self.title is not None and self.title.search(line) is not None

    def candidate(self, line: str | None, separator: str | None) -> Row | None:
        """``None`` for a line that is text, whatever stands around it."""
        if not line or not _MAY_BE_A_ROW.search(line) or COMMENT.match(line):
            return None
        if "=" in line and separator in (None, SPACES):
            return None
        row = split(line, self._output.decimal, separator)
        is_heading = row.words and (self.is_title(line) or PAGE_NUMBER.search(line))
        return None if is_heading or not row.kinds else row

    def first_rows(self, line: str, gap: Gap) -> list[Row]:
        """Nothing, unless a table begins with this line."""
        first = self.candidate(line, "\t" if "\t" in line and _has_tabs(line, gap) else None)
        if first is None or not first.numbers:
            return []
        repeats_a_log_line = first.words and self._refused == (gap, gap.count, first.kinds)
        if repeats_a_log_line or not self._begins_table(first, gap):
            self._refused = (gap, gap.count + 1, first.kinds)
            return []
        self._has_seen_a_table = True
        below = (self.candidate(self._lines.peek(i), first.separator) for i in range(1, _SAMPLE))
        rows = itertools.takewhile(lambda row: row and follows(row, first), below)
        return [first, *filter(None, rows)]

    def _begins_table(self, row: Row, gap: Gap) -> bool:
        if is_rule(row.line):
            return self._has_overflowed(row, gap)
        if not row.words:
            is_carriage_control = row.line.rstrip() in ("0", "1") and gap.breaks_page
            return not is_carriage_control or bool(self.candidate(self._lines.peek(1), SPACES))
        if row.kinds[0] == WORDS:
            return self._begins_with_a_label(row, gap)
        below = self._next_row(row)
        repeats = below is not None and below.pattern == row.pattern
        if below and row.cells[0].isdecimal() and below.cells[0] == _successor(row.cells[0]):
            return below.numbers > below.words  # "1 diverged"
        if row.separator != SPACES:
            return _is_headed(row, gap) or (repeats and row.numbers >= row.words)
        is_sure = row.numbers >= _NUMBERS_FOR_A_WORD * row.words
        has_only_a_unit = row.kinds == NUMBER + WORDS and row.words == 1 and "." in row.cells[0]
        if is_sure or (repeats and row.numbers > row.words):
            return True
        if has_only_a_unit and gap.has_title_in_reach and not (self._lines.peek(1) or "").strip():
            return True
        return (repeats or row.numbers > row.kinds.count(WORDS)) and _is_headed(row, gap)

    def _begins_with_a_label(self, row: Row, gap: Gap) -> bool:
        above, name = gap.lines[-1] if gap.lines else "", self._output.column
        is_named = isinstance(name, str) and name in above
        mostly_numbers = row.numbers > row.kinds.count(WORDS)
        is_delimited = row.separator != SPACES
        if not (is_delimited or mostly_numbers or is_named or is_rule(above)):
            return False  # as "step 5" is
        if is_delimited and _is_headed(row, gap):
            return True
        below = self._next_row(row)
        if below and not below.words:
            return False  # a header such as "node 1 2 3"
        repeats = below is not None and below.pattern == row.pattern
        # The notes at a log's end, "time 1.5 2.5", must not take the place of a table above them.
        has_no_rival = gap.has_title_in_reach or not (self._has_seen_a_table or self.title)
        if repeats and has_no_rival and (mostly_numbers or is_delimited):
            return True
        return (repeats or is_named or (mostly_numbers and has_no_rival)) and _is_headed(row, gap)

    def _next_row(self, row: Row) -> Row | None:
        below = (self._lines.peek(i) or "" for i in range(1, 4))
        text = next((line for line in below if line.strip() and not is_rule(line)), None)
        return self.candidate(text, row.separator)

    def _has_overflowed(self, stars: Row, gap: Gap) -> bool:
        """Whether a line of stars is a table's first row, and no rule."""
        above, below = gap.lines[-1].strip() if gap.lines else "", self._lines.peek(1) or ""
        underlines = abs(len(above) - len(stars.line.strip())) <= 2 and len(stars.kinds) == 1
        if underlines or not _are_fields(stars):
            return False
        if (following := self.candidate(below, SPACES)) is None:
            return not below.strip() and gap.has_title_in_reach
        return _end_alike(stars, following) and not following.words


def follows(row: Row, first: Row, keys: Keys | None = None) -> bool:
    """Whether a line right below a table's rows is one of them, even a damaged one."""
    if is_rule(row.line):
        return _are_fields(row) and _end_alike(row, first)
    begins_alike = row.pattern[0] == first.pattern[0]
    if not row.words:
        return row.numbers > 0 or row.line.lstrip(" \t+-.")[:1].isdigit()
    if row.separator != SPACES:
        if begins_alike:
            return len(row.kinds) > 1 and (row.numbers > 0 or row.kinds[0] != WORDS)
        return len(row.kinds) == len(first.kinds) and row.numbers > 0 and not _SUM.match(row.line)
    if first.kinds[0] == WORDS:
        has_one_label = WORDS not in row.kinds[1:] or row.pattern == first.pattern
        return begins_alike and row.numbers > 0 and has_one_label
    is_next = keys is not None and keys.step_on(row.cells[0])
    is_like_a_row = row.pattern == first.pattern or row.numbers > row.words or is_next
    return row.kinds[0] == NUMBER and is_like_a_row


def _successor(count: str) -> str:
    return str(int(count[:18]) + 1)


def _has_tabs(line: str, gap: Gap) -> bool:
    """Tabs separate if the header has as many. Otherwise they are blanks, and may repeat."""
    header = (text for text in header_of(gap.lines) if "\t\t" not in text.strip())
    return any(text.count("\t") == line.count("\t") for text in header)


def _is_headed(row: Row, gap: Gap) -> bool:
    """Whether a line of as many names stands above it."""
    for line in header_of(gap.lines)[-3:]:
        is_text = not is_rule(line) and not split(line, ".", row.separator).numbers
        if is_text and any(len(names) == len(row.kinds) for names in splits(line, row.separator)):
            return True
    return False


def _are_fields(stars: Row) -> bool:
    return all(set(cell) == {"*"} and len(cell) <= _WIDEST_FIELD for cell in stars.cells)


def _end_alike(one: Row, other: Row) -> bool:
    """A rule may be as long as a row, but then it is one piece under several columns."""
    is_as_long = len(one.line.rstrip()) == len(other.line.rstrip())
    return len(one.kinds) == len(other.kinds) and (is_as_long or len(one.kinds) > 1)
