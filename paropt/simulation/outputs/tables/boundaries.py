"""Decides where a table begins, which lines are its rows, and whether it goes on after a gap.

A line of numbers is a row. A line that also has words may as well be a header or a line of a log,
so it needs more evidence: a header with as many names as it has cells, or a similar line below it.

A table that is printed again, as for the next time step, replaces the earlier one. A table that
goes on after a page break or a warning is still one table. The first column tells the two apart:
its values, the *keys*, either start again or continue.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections import deque
from collections.abc import Sequence

import numpy as np

from paropt.errors import EvaluationError
from paropt.simulation.output import Output
from paropt.simulation.outputs.scan import Lines, literal_pattern
from paropt.simulation.outputs.tables.header import PHRASE, header_of, name_lists
from paropt.simulation.outputs.tables.layout import (
    COMMENT,
    NUMBER,
    SPACES,
    WORDS,
    Row,
    is_rule,
    split,
)

# The text between rows, and page breaks -----------------------------------------------------------

# At most this many lines may lie between a title and its rows, or between two pages.
LONGEST_HEADING = 100
# The keys of a new table can continue those of a short one by chance. So keys that merely keep
# their order join two runs of rows only after this many rows: the first number applies across a
# repeated header, and the second across blank lines.
_SHORTEST_PAGE, _SHORTEST_BLOCK = 10, 5

PAGE_NUMBER = re.compile(r"(?i:\b(?:p ?a ?g ?e|seite)\b)[ .:#]*\d|^\s*- \d+ -\s*$")
_CONTINUED = re.compile(r"\bcont(?:inued|'?d)\b|\(cont\.?\)", re.IGNORECASE)
_MESSAGE = re.compile(r"\W*(?:warning|note|info|error)\b", re.IGNORECASE)
_NUMERAL = re.compile(r"[-+]?\d[-+.\dEe]*")


class Gap:
    """The lines of text since the last row. Only the last ``LONGEST_HEADING`` are kept."""

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=LONGEST_HEADING)
        self.count = 0
        self.title: str | None = None
        """The last line that holds the text of ``Output.table``."""
        self.after_title = 0
        """The number of lines below that title."""

    def add(self, line: str, is_title: bool) -> None:
        self.lines.append(line)
        self.count += 1
        self.after_title += 1
        if is_title:
            self.title, self.after_title = line, 0

    @property
    def is_long(self) -> bool:
        return self.count > LONGEST_HEADING

    @property
    def has_title_in_reach(self) -> bool:
        return self.title is not None and self.after_title < LONGEST_HEADING

    @property
    def breaks_page(self) -> bool:
        return any("\f" in line or PAGE_NUMBER.search(line) for line in self.lines)

    def texts(self) -> list[str]:
        """Returns the lines as headings are compared: without rules, page numbers and warnings."""
        return [text for line in self.lines if (text := _heading_text(line))]


@functools.lru_cache(2**10)
def _heading_text(line: str) -> str:
    if is_rule(line) or PAGE_NUMBER.search(line) or _MESSAGE.match(line):
        return ""
    return " ".join(_CONTINUED.sub("", line).replace("()", "").split()).rstrip(",-: ")


def without_numbers(line: str) -> str:
    """Removes a line's numbers, so that the titles of two time steps become equal."""
    return " ".join(_NUMERAL.sub("", line).split())


class FirstColumn:
    """A summary of the keys so far, which tells whether a further key continues them."""

    def __init__(self) -> None:
        self._first: str | None = None
        self._last = self._step = math.nan
        self._rises = self._falls = self._is_whole = True

    def add(self, cells: Sequence[str]) -> None:
        self._first = cells[0].strip('" ') if self._first is None else self._first
        try:
            keys = np.array(cells, dtype=float)
        except ValueError:
            keys = np.array([_as_key(cell) for cell in cells])
        self._is_whole = self._is_whole and "".join(cells).isdigit()
        with np.errstate(all="ignore"):
            steps = np.diff(keys if math.isnan(self._last) else np.append(self._last, keys))
        if steps.size:
            self._rises = self._rises and bool(steps.min() >= 0)
            self._falls = self._falls and bool(steps.max() <= 0)
            self._step = steps[-1]
        self._last = keys[-1]

    @property
    def is_ordered(self) -> bool:
        """Whether the keys only rise or only fall. Falling whole numbers are taken for labels."""
        return self._rises != self._falls and (self._rises or not self._is_whole)

    @property
    def has_labels(self) -> bool:
        """Whether the keys are words or whole numbers, such as nodes, which do not repeat."""
        return self._is_whole or math.isnan(self._last)

    def restarts_at(self, cell: str) -> bool:
        return cell == self._first

    def counts_on(self, cell: str) -> bool:
        """Whether the keys count the rows, and the cell is the next count."""
        return self._is_whole and self._step == 1 and _as_key(cell) == self._last + 1

    def keeps_order(self, cell: str) -> bool:
        key = _as_key(cell)
        return self.is_ordered and (key >= self._last if self._rises else key <= self._last)

    def keeps_step(self, cell: str) -> bool:
        """Whether the cell follows the last key by the same step as that key followed its own."""
        return math.isclose(_as_key(cell), self._last + self._step) and self._step != 0


def _as_key(cell: str) -> float:
    try:
        return float(cell.replace("D", "E").replace("d", "e").replace(",", "."))
    except ValueError:
        return math.nan


def continues_table(
    heading: Sequence[str], first_column: FirstColumn, page_rows: int, gap: Gap, key: str
) -> bool:
    """Whether a row that fits a table still belongs to it after a gap.

    Args:
        heading: The ``Gap.texts`` above the table.
        first_column: The table's keys so far.
        page_rows: The number of rows between the previous gap and this one.
        gap: The lines between the table and the row.
        key: The row's first cell.
    """
    texts = gap.texts()
    new = [text for text in texts if text not in heading]
    if gap.is_long or (texts and first_column.restarts_at(key)):
        return False
    if any(map(_CONTINUED.search, gap.lines)) and not new:
        return True
    if gap.breaks_page:
        # A new page may have new text above its header, but not the title of another time step.
        is_next_step = any(without_numbers(text) in map(without_numbers, heading) for text in new)
        has_new_banner = (
            texts[-1:] == heading[-1:] and not is_next_step and first_column.counts_on(key)
        )
        return (
            (not new or has_new_banner)
            and page_rows > 1
            and _continues_after_page_break(first_column, key)
        )
    if new:
        return False
    if texts:  # The heading is repeated, with no page break.
        is_full_page = page_rows >= _SHORTEST_PAGE and first_column.keeps_order(key)
        is_in_step = page_rows > 2 and first_column.keeps_step(key)
        return is_full_page or is_in_step or (page_rows > 1 and first_column.counts_on(key))
    # The gap has only blank lines, rules and warnings.
    is_interrupted = any(map(_MESSAGE.match, gap.lines)) and not first_column.restarts_at(key)
    is_double_spaced = page_rows == 1 and gap.count == 1
    is_next_block = page_rows >= _SHORTEST_BLOCK and first_column.keeps_order(key)
    return is_interrupted or is_double_spaced or is_next_block or first_column.counts_on(key)


def _continues_after_page_break(first_column: FirstColumn, key: str) -> bool:
    if first_column.is_ordered:
        return first_column.keeps_order(key)
    if first_column.has_labels or first_column.restarts_at(key):
        return not first_column.restarts_at(key)
    raise EvaluationError(
        "its table is in doubt: the rows after a page break may go on with it or replace it, and "
        "the first column does not tell. Have the program number the rows, or print one page."
    )


def empty_header(lines: Sequence[str]) -> str | None:
    """Finds the header of a table without rows: names, a rule, and then a blank line or the end."""
    for names, rule, below in zip(lines, lines[1:], itertools.chain(lines[2:], [""]), strict=False):
        count = len(PHRASE.findall(names))
        are_names = count > 1 and not is_rule(names) and not re.search("[:=]", names)
        if are_names and is_rule(rule) and not below.strip():
            return names
    return None


# Rows and the text around them --------------------------------------------------------------------

# A table's layout is taken from this many rows.
_SAMPLE_ROWS = 30
# A longer run of stars is a rule, and not a number that overflowed its field.
_WIDEST_FIELD = 25
# A line that begins with a number, and has this many numbers for each word, is surely a row.
_NUMBERS_FOR_A_WORD = 3
_SUM = re.compile(r"\W*(?:totals?|sum|mean|average|min|max)\b", re.IGNORECASE)
_MAY_BE_A_ROW = re.compile(r"\d|\*\*\*|[Nn][Aa][Nn]|[Ii][Nn][Ff]")


class RowDetector:
    """Looks ahead in the lines to tell rows from text. It never moves the cursor."""

    def __init__(self, lines: Lines, output: Output) -> None:
        self._lines, self._output = lines, output
        self.title = literal_pattern(output.table) if output.table else None
        self._has_seen_a_table = False
        # This holds the place right below the last line that began no table, and that line's kinds.
        # A line of the same kinds in that place belongs to the same log, and begins none either.
        self._last_log_line: tuple[Gap, int, str] | None = None

    def is_title(self, line: str) -> bool:
        return self.title is not None and self.title.search(line) is not None

    def candidate(self, line: str | None, separator: str | None) -> Row | None:
        """Splits a line that could be a row. Returns ``None`` for a line that is surely text."""
        if not line or not _MAY_BE_A_ROW.search(line) or COMMENT.match(line):
            return None
        if "=" in line and separator in (None, SPACES):
            return None
        row = split(line, self._output.decimal, separator)
        is_heading = row.words and (self.is_title(line) or PAGE_NUMBER.search(line))
        return None if is_heading or not row.kinds else row

    def first_rows(self, line: str, gap: Gap) -> list[Row]:
        """Returns the first rows of the table that begins at the next ``line``, if one does."""
        first = self.candidate(line, "\t" if "\t" in line and _has_tabs(line, gap) else None)
        if first is None or not first.numbers:
            return []
        repeats_a_log_line = first.words and self._last_log_line == (gap, gap.count, first.kinds)
        if repeats_a_log_line or not self._begins_table(first, gap):
            self._last_log_line = (gap, gap.count + 1, first.kinds)
            return []
        self._has_seen_a_table = True
        below = (
            self.candidate(self._lines.peek(i), first.separator) for i in range(1, _SAMPLE_ROWS)
        )
        rows = itertools.takewhile(lambda row: row and is_further_row(row, first), below)
        return [first, *filter(None, rows)]

    def _begins_table(self, row: Row, gap: Gap) -> bool:
        """Whether a line with at least one number is the first row of a table."""
        if is_rule(row.line):
            return self._has_overflowed(row, gap)
        if not row.words:
            # Old Fortran programs print a lone 1 or 0 to make the printer turn the page or skip.
            is_carriage_control = row.line.rstrip() in ("0", "1") and gap.breaks_page
            return not is_carriage_control or bool(self.candidate(self._lines.peek(1), SPACES))
        if row.kinds[0] == WORDS:
            return self._begins_with_a_label(row, gap)
        # The line begins with a number and has words too, as "2 rows written" does.
        below = self._next_row(row)
        repeats = below is not None and below.pattern == row.pattern
        if below and row.cells[0].isdecimal() and below.cells[0] == str(int(row.cells[0][:18]) + 1):
            return below.numbers > below.words  # The row may be a failed step: "1 diverged".
        if row.separator != SPACES:
            return _has_header(row, gap) or (repeats and row.numbers >= row.words)
        is_sure = row.numbers >= _NUMBERS_FOR_A_WORD * row.words
        has_only_a_unit = row.kinds == NUMBER + WORDS and row.words == 1 and "." in row.cells[0]
        if is_sure or (repeats and row.numbers > row.words):
            return True
        if has_only_a_unit and gap.has_title_in_reach and not (self._lines.peek(1) or "").strip():
            return True
        return (repeats or row.numbers > row.kinds.count(WORDS)) and _has_header(row, gap)

    def _begins_with_a_label(self, row: Row, gap: Gap) -> bool:
        """Whether a line whose first cell is text begins a table."""
        above, name = gap.lines[-1] if gap.lines else "", self._output.column
        is_named = isinstance(name, str) and name in above
        mostly_numbers = row.numbers > row.kinds.count(WORDS)
        is_delimited = row.separator != SPACES
        if not (is_delimited or mostly_numbers or is_named or is_rule(above)):
            return False  # It is a line of a log, such as "step 5".
        if is_delimited and _has_header(row, gap):
            return True
        below = self._next_row(row)
        if below and not below.words:
            return False  # It is a header, such as "node 1 2 3".
        repeats = below is not None and below.pattern == row.pattern
        # The notes at a log's end, "time 1.5 2.5", must not take the place of a table above them.
        may_be_wanted = gap.has_title_in_reach or not (self._has_seen_a_table or self.title)
        if repeats and may_be_wanted and (mostly_numbers or is_delimited):
            return True
        return (repeats or is_named or (mostly_numbers and may_be_wanted)) and _has_header(row, gap)

    def _next_row(self, row: Row) -> Row | None:
        below = (self._lines.peek(i) or "" for i in range(1, 4))
        text = next((line for line in below if line.strip() and not is_rule(line)), None)
        return self.candidate(text, row.separator)

    def _has_overflowed(self, stars: Row, gap: Gap) -> bool:
        """Whether a line of stars is a first row whose numbers overflowed, and not a rule."""
        above, below = gap.lines[-1].strip() if gap.lines else "", self._lines.peek(1) or ""
        underlines = abs(len(above) - len(stars.line.strip())) <= 2 and len(stars.kinds) == 1
        if underlines or not _are_fields(stars):
            return False
        if (following := self.candidate(below, SPACES)) is None:
            return not below.strip() and gap.has_title_in_reach
        return _end_alike(stars, following) and not following.words


def is_further_row(row: Row, first: Row, first_column: FirstColumn | None = None) -> bool:
    """Whether a line right below a table's rows is one of them.

    ``first`` is the first row. A damaged row counts, so that it gives an error and does not end the
    table silently.
    """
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
    is_next = first_column is not None and first_column.keeps_step(row.cells[0])
    is_like_a_row = row.pattern == first.pattern or row.numbers > row.words or is_next
    return row.kinds[0] == NUMBER and is_like_a_row


def _has_tabs(line: str, gap: Gap) -> bool:
    """Whether tabs separate the cells, as they do if the header has as many tabs as the line."""
    header = (text for text in header_of(gap.lines) if "\t\t" not in text.strip())
    return any(text.count("\t") == line.count("\t") for text in header)


def _has_header(row: Row, gap: Gap) -> bool:
    """Whether a line above the row has one name for each of its cells."""
    for line in header_of(gap.lines)[-3:]:
        is_text = not is_rule(line) and not split(line, ".", row.separator).numbers
        if is_text and any(
            len(names) == len(row.kinds) for names in name_lists(line, row.separator)
        ):
            return True
    return False


def _are_fields(stars: Row) -> bool:
    """Whether each cell could be a field that Fortran has filled with stars."""
    return all(set(cell) == {"*"} and len(cell) <= _WIDEST_FIELD for cell in stars.cells)


def _end_alike(one: Row, other: Row) -> bool:
    """Whether two rows have as many cells and, if they have only one, the same length."""
    is_as_long = len(one.line.rstrip()) == len(other.line.rstrip())
    return len(one.kinds) == len(other.kinds) and (is_as_long or len(one.kinds) > 1)
