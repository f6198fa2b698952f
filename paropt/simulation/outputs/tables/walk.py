"""Walks down a file, and gives its tables, each with all its pages."""

from __future__ import annotations

from collections.abc import Iterator

from paropt.errors import EvaluationError
from paropt.simulation.output import Output
from paropt.simulation.outputs.lines import Lines
from paropt.simulation.outputs.scan import shortened
from paropt.simulation.outputs.tables.cells import SPACES, WORDS, Row, is_rule
from paropt.simulation.outputs.tables.header import PHRASE
from paropt.simulation.outputs.tables.layout import Layout
from paropt.simulation.outputs.tables.pages import Gap, wording
from paropt.simulation.outputs.tables.rows import Rows, follows
from paropt.simulation.outputs.tables.table import Table

_BATCH = 2000  # rows that are converted at once, and lines of text between looks for the end


class Walk:
    """``last_title`` is an offset in the file, past which no title comes."""

    def __init__(self, lines: Lines, output: Output, last_title: int | None) -> None:
        self._lines, self._output, self._last_title = lines, output, last_title
        self._rows = Rows(lines, output)
        self.gap = Gap()
        """The text after the last row so far."""

    def tables(self) -> Iterator[Table]:
        """Each when it has ended, so that ``gap`` is the text below it."""
        table = None
        while (line := self._lines.peek()) is not None:
            if table and self._is_next_page(line, table):
                self._read_rows(table, table.layout.split(line))
            elif sample := self._rows.first_rows(line, self.gap):
                earlier = table
                table = Table(Layout(sample, self._output.decimal), self.gap, self._output)
                if earlier:
                    _check_against(earlier, table)
                    yield earlier
                if self._is_past_all_titles():
                    return
                self._read_rows(table, sample[0])
            else:
                self.gap.add(self._lines.take(), self._rows.is_title(line))
                if self.gap.count % _BATCH == 0 and self._is_past_all_titles():
                    break
        if table:
            yield table

    def _is_past_all_titles(self) -> bool:
        title = self._rows.title
        if title is None or self._last_title is None or self.gap.has_title_in_reach:
            return False
        return not self._lines.may_hold(title, self._last_title)

    def _is_next_page(self, line: str, table: Table) -> bool:
        layout = table.layout
        if self.gap.is_long or not (row := self._rows.candidate(line, layout.separator)):
            return False
        is_alike = row.numbers > 0 and row.pattern[0] == layout.pattern[0] and not is_rule(line)
        return is_alike and follows(row, layout.first) and table.goes_on_with(row, self.gap)

    def _read_rows(self, table: Table, first: Row) -> None:
        lines, layout = self._lines, table.layout
        if not lines.matches(table.plain_row):
            lines.take()
            table.add_row(first)
        while True:
            while rows := lines.take_matches(table.plain_row, _BATCH):
                table.add(rows)
            line = lines.peek()
            row = self._rows.candidate(line, layout.separator)
            if row is None or not follows(row, layout.first, table.keys):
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
        is_header = line in table.header or self._rows.is_title(line)
        return len(row.kinds) == layout.width and row.kinds[0] == WORDS and not is_header


def _check_against(earlier: Table, table: Table) -> None:
    """A table that is printed again has the same columns, unless its first row is cut short."""
    names = [[wording(text) for text in each.heading[-1:]] for each in (earlier, table)]
    is_header = len(PHRASE.findall(" ".join(table.header[-2:]))) > 1 or table.title
    if names[0] == names[1] != [] and is_header and table.layout.width < earlier.layout.width:
        table.fault = EvaluationError(
            f"its table is cut short: {shortened(table.layout.first.line.strip())!r} has fewer "
            f"cells than the {earlier.layout.width} that stood under the same header before."
        )
