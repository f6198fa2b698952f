"""Walks down a file, tells the rows from the text between them, and gives its tables."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from paropt.errors import EvaluationError
from paropt.simulation.output import Output
from paropt.simulation.outputs.lines import Lines
from paropt.simulation.outputs.scan import plain_text, shortened
from paropt.simulation.outputs.tables.cells import (
    COMMENT,
    NUMBER,
    SPACES,
    WORDS,
    Row,
    is_rule,
    split,
)
from paropt.simulation.outputs.tables.header import PHRASE, header_of, splits
from paropt.simulation.outputs.tables.layout import Layout
from paropt.simulation.outputs.tables.pages import PAGE_NUMBER, Gap, Keys, wording
from paropt.simulation.outputs.tables.table import Table

_SAMPLE = 30  # rows that a layout is taken from
_BATCH = 2000  # rows that are converted at once
_WIDEST_FIELD = 25  # characters; more stars than this are a rule
_SUM = re.compile(r"\W*(?:totals?|sum|mean|average|min|max)\b", re.IGNORECASE)
_MAY_BE_A_ROW = re.compile(r"\d|\*\*\*|[Nn][Aa][Nn]|[Ii][Nn][Ff]")


class Walk:
    """``last_title`` is an offset in the file, past which no title comes."""

    def __init__(self, lines: Lines, output: Output, last_title: int | None) -> None:
        self._lines, self._output, self._last_title = lines, output, last_title
        self._title = plain_text(output.table) if output.table else None
        self._refused: tuple[Gap, int, str] | None = None  # the place below such a line, its kinds
        self.gap = Gap()
        """The text after the last row so far."""

    def tables(self) -> Iterator[Table]:
        """Each when it has ended, so that ``gap`` is the text below it."""
        table = None
        while (line := self._lines.peek()) is not None:
            if table and self._is_next_page(line, table):
                self._read_rows(table, [table.layout.split(line)])
            elif sample := self._first_rows(line):
                earlier, table = (
                    table,
                    Table(Layout(sample, self._output.decimal), self.gap, self._output),
                )
                if earlier:
                    _check_against(earlier, table)
                    yield earlier
                if self._is_past_all_titles():
                    return
                self._read_rows(table, sample)
            else:
                self.gap.add(self._lines.take(), self._is_title(line))
                if self.gap.count % 1000 == 0 and self._is_past_all_titles():
                    break
        if table:
            yield table

    def _is_title(self, line: str) -> bool:
        return self._title is not None and self._title.search(line) is not None

    def _is_past_all_titles(self) -> bool:
        if self._title is None or self._last_title is None or self.gap.has_title_in_reach:
            return False
        return not self._lines.may_hold(self._title, self._last_title)

    def _row(self, line: str | None, separator: str | None) -> Row | None:
        """``None`` for a line that is text, whatever stands around it."""
        if not line or not _MAY_BE_A_ROW.search(line) or COMMENT.match(line):
            return None
        if "=" in line and separator in (None, SPACES):
            return None
        row = split(line, self._output.decimal, separator)
        is_heading = row.words and (self._is_title(line) or PAGE_NUMBER.search(line))
        return None if is_heading or not row.kinds else row

    def _is_next_page(self, line: str, table: Table) -> bool:
        if self.gap.is_long or not (row := self._row(line, table.layout.separator)):
            return False
        is_alike = row.numbers and row.pattern[0] == table.layout.pattern[0] and not is_rule(line)
        return (
            bool(is_alike)
            and _follows(row, table.layout.first)
            and table.goes_on_with(row, self.gap)
        )

    def _first_rows(self, line: str) -> list[Row]:
        """Nothing, unless a table begins with this line."""
        first = self._row(line, "\t" if "\t" in line and self._has_tabs(line) else None)
        if first is None or not first.numbers:
            return []
        repeats_a_log_line = first.words and self._refused == (
            self.gap,
            self.gap.count,
            first.kinds,
        )
        if repeats_a_log_line or not self._begins_table(first):
            self._refused = (self.gap, self.gap.count + 1, first.kinds)
            return []
        below = (self._row(self._lines.peek(i), first.separator) for i in range(1, _SAMPLE))
        rows = itertools.takewhile(lambda row: row and _follows(row, first), below)
        return [first, *filter(None, rows)]

    def _has_tabs(self, line: str) -> bool:
        """Tabs separate if the header has as many. Otherwise they are blanks, and may repeat."""
        header = (text for text in header_of(self.gap.lines) if "\t\t" not in text.strip())
        return any(text.count("\t") == line.count("\t") for text in header)

    def _begins_table(self, row: Row) -> bool:
        if is_rule(row.line):
            return self._has_overflowed(row)
        if not row.words:
            is_carriage_control = row.line.rstrip() in ("0", "1") and self.gap.breaks_page
            return not (is_carriage_control and self._row(self._lines.peek(1), SPACES) is None)
        is_labelled = row.kinds[0] == WORDS
        mostly_numbers = row.numbers > row.kinds.count(WORDS)
        is_prose = row.separator == SPACES and is_labelled and not mostly_numbers
        if is_prose and not self._is_marked_out(repeats=True):
            return False
        below = (self._lines.peek(i) or "" for i in range(1, 4))
        text = next((line for line in below if line.strip() and not is_rule(line)), None)
        following = self._row(text, row.separator)
        if is_labelled and following and not following.words:
            return False  # a header such as "node 1 2 3"
        repeats = following is not None and following.pattern == row.pattern
        if row.separator != SPACES:
            return self._is_headed(row) or (repeats and row.numbers >= row.words)
        if not is_labelled:
            is_sure = row.numbers >= 3 * row.words or (repeats and row.numbers > row.words)
            return is_sure or ((repeats or mostly_numbers) and self._is_headed(row))
        if repeats and mostly_numbers and self.gap.has_title_in_reach:
            return True
        return (mostly_numbers or self._is_marked_out(repeats)) and self._is_headed(row)

    def _is_marked_out(self, repeats: bool) -> bool:
        """Whether "wing 1.5" is more than a line of a log: by a rule, or by the column's name."""
        above, name = self.gap.lines[-1] if self.gap.lines else "", self._output.column
        return (repeats and is_rule(above)) or (isinstance(name, str) and name in above)

    def _is_headed(self, row: Row) -> bool:
        """Whether a line of as many names stands above it."""
        for line in header_of(self.gap.lines)[-3:]:
            is_text = not is_rule(line) and not split(line, ".", row.separator).numbers
            if is_text and any(len(n) == len(row.kinds) for n in splits(line, row.separator)):
                return True
        return False

    def _has_overflowed(self, stars: Row) -> bool:
        """Whether a line of stars is a table's first row, and no rule."""
        above = self.gap.lines[-1].strip() if self.gap.lines else ""
        below = self._lines.peek(1) or ""
        underlines = abs(len(above) - len(stars.line.strip())) <= 2 and len(stars.kinds) == 1
        if underlines or not _are_fields(stars):
            return False
        if (following := self._row(below, SPACES)) is None:
            return not below.strip() and self.gap.has_title_in_reach
        return _end_alike(stars, following) and not following.words

    def _read_rows(self, table: Table, sample: list[Row]) -> None:
        lines, layout = self._lines, table.layout
        if not lines.matches(table.plain_row):
            lines.take()
            table.add_row(sample[0])
        while True:
            while rows := lines.take_matches(table.plain_row, _BATCH):
                table.add(rows)
            line = lines.peek()
            row = self._row(line, layout.separator)
            if row is None or not _follows(row, layout.first, table.keys):
                if line is None or not self._has_lost_its_numbers(line, table):
                    break
                row = layout.split(line)
            lines.take()
            table.add_row(row)
        if line is None and lines.has_open_end:
            table.end_without_line_end()
        self.gap = Gap()

    def _has_lost_its_numbers(self, line: str, table: Table) -> bool:
        """Whether it is a row all the same: ``tail,,`` or, where the file ends, a lone sign."""
        layout = table.layout
        if layout.separator == SPACES or layout.pattern[0] != WORDS:
            return line.strip() == "-" and self._lines.is_last_and_open()
        row = layout.split(line)
        is_header = line in table.header or self._is_title(line)
        return len(row.kinds) == layout.width and row.kinds[0] == WORDS and not is_header


def _follows(row: Row, first: Row, keys: Keys | None = None) -> bool:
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


def _are_fields(stars: Row) -> bool:
    return all(set(cell) == {"*"} and len(cell) <= _WIDEST_FIELD for cell in stars.cells)


def _end_alike(one: Row, other: Row) -> bool:
    """A rule may be as long as a row, but then it is one piece under several columns."""
    is_as_long = len(one.line.rstrip()) == len(other.line.rstrip())
    return len(one.kinds) == len(other.kinds) and (is_as_long or len(one.kinds) > 1)


def _check_against(earlier: Table, table: Table) -> None:
    """A table that is printed again has the same columns, unless its first row is cut short."""
    names = [[wording(text) for text in each.heading[-1:]] for each in (earlier, table)]
    is_header = len(PHRASE.findall(" ".join(table.header[-2:]))) > 1 or table.title
    if names[0] == names[1] != [] and is_header and table.layout.width < earlier.layout.width:
        table.fault = EvaluationError(
            f"its table is cut short: {shortened(table.layout.first.line.strip())!r} has fewer "
            f"cells than the {earlier.layout.width} that stood under the same header before."
        )
