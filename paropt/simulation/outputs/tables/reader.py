"""Chooses the table that an ``Output`` means, and reads the wanted cell, row or column from it.

The wanted table is the last one, so a huge file is not read from its start. A ``Walk`` begins a
little before the last title, or before the end of the file, and goes down. If it may have begun
within the wanted table, another walk begins further up. Each ``Table`` that a walk passes keeps
only the cells which the output needs.
"""

from __future__ import annotations

import contextlib
import difflib
import re
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from paropt.errors import EvaluationError, warn
from paropt.simulation.output import Output
from paropt.simulation.outputs.scan import (
    WINDOW,
    Lines,
    literal_pattern,
    quoted,
    shortened,
    similar_line,
    windows,
)
from paropt.simulation.outputs.tables.boundaries import (
    FirstColumn,
    Gap,
    RowDetector,
    continues_table,
    empty_header,
    is_further_row,
    without_numbers,
)
from paropt.simulation.outputs.tables.header import PHRASE, column_named, header_of, name_lists
from paropt.simulation.outputs.tables.layout import (
    SPACES,
    WORDS,
    Layout,
    Row,
    is_rule,
    plain_row_pattern,
    value_of,
)
from paropt.text.formatting import counted

# Choosing the table -------------------------------------------------------------------------------

# The first walk begins this many bytes before the last title, or before the end of the file.
_FIRST_REACH = 2**17
# Each walk reaches this many times further back, so the wasted walks add only a fifteenth.
_GROWTH = 16
# A line whose words are this similar to the title's is the title of another table.
_SIBLING = 0.7


def read_table(path: Path, output: Output) -> tuple[Any, str]:
    """Returns the value, and lines that show where it stood."""
    title = None if output.table is None else _last_title(path, output.table)
    end, reach = path.stat().st_size if title is None else title, _FIRST_REACH
    while True:
        start = max(0, end - reach)
        with path.open("rb") as file:
            walk = Walk(Lines(file, start), output, None if title is None else title + WINDOW)
            if reading := _read_last_table(walk, output, is_from_the_top=start == 0):
                return reading
        reach *= _GROWTH


def _read_last_table(walk: Walk, output: Output, is_from_the_top: bool) -> tuple[Any, str] | None:
    """Reads the walk's last table that has the title, or its last table if no title is given.

    Returns ``None`` if the walk may have begun too far down to see all of that table.
    """
    chosen, below, is_complete = None, walk.gap, False
    bare_title = None  # This is a line with the title's text, but no rows, below the chosen table.
    titles: dict[str, None] = {}
    for index, table in enumerate(walk.tables()):
        if output.table is None or table.title is not None:
            # The walk may begin within a table, and may then take its next page for another one.
            is_complete = index >= 2 or table.above.is_long
            chosen, below, bare_title = table, walk.gap, None
            titles[without_numbers(table.title or "")] = None
        elif table.above.title is not None:
            bare_title = table.above.title
    if bare_title := walk.gap.title or bare_title:
        raise EvaluationError(f"no rows of numbers follow its last line {quoted(bare_title)}.")
    if not (is_complete or is_from_the_top):
        return None
    if chosen is None:
        raise EvaluationError("it holds no table: no line is a row of numbers.")
    _check_for_empty_tables(chosen, below, output)
    reading, title = chosen.reading(), without_numbers(chosen.title or "")
    if others := [other for other in titles if other != title]:
        warn(
            f"table={output.table!r} heads several tables. The last one is read, "
            f"{quoted(title)}, and not {quoted(others[0])}. Give more of the title."
        )
    return reading


def _last_title(path: Path, text: str) -> int:
    """Returns the offset of the last window of the file that holds the text."""
    for window in windows(path):
        if literal_pattern(text).search(window.text):
            return window.offset
    raise EvaluationError(f"no line has the text {text!r}.{similar_line(path, text)}")


def _check_for_empty_tables(table: Table, below: Gap, output: Output) -> None:
    """Raises ``EvaluationError`` if the table that the user means may be one without rows.

    The walk finds only tables that have rows, so it would have chosen a neighbour of that table.
    """
    texts = below.texts()
    names = table.heading[-1:]
    repeats_header = names and names[0] in texts and len(names[0].split()) > 1
    is_next_page = below.breaks_page and all(text in table.heading for text in texts)
    if repeats_header and (output.table is None or is_next_page):
        raise EvaluationError(
            f"its table is cut short: no rows follow its last header, {quoted(names[0])}."
        )
    if table.title is None:
        empty = empty_header(list(below.lines))
    else:
        lines = list(table.above.lines)
        lines = lines[len(lines) - table.above.after_title :]
        while lines and not lines[-1].strip():
            lines.pop()
        above_header = lines[: max(0, len(lines) - len(table.header))]
        has_sibling = any(_is_sibling(line, table.title) for line in lines)
        empty = table.title if has_sibling else empty_header(above_header)
    if empty is not None:
        raise EvaluationError(f"the table under {quoted(empty)} has no rows.")


def _is_sibling(line: str, title: str) -> bool:
    """Whether the line is another title of the same form.

    For example, CalculiX prints both "forces (fx,fy,fz) for set TIP and time 1" and "displacements
    (vx,vy,vz) for set TIP and time 1".
    """
    one, other = without_numbers(line).split(), without_numbers(title).split()
    return len(other) > 4 and difflib.SequenceMatcher(None, one, other).ratio() > _SIBLING


# Walking down the file ----------------------------------------------------------------------------

# This many rows are converted at once. After as many lines of text, the walk checks whether it can
# stop.
_BATCH = 2000


class Walk:
    """Goes down the lines and finds the tables. No title comes after the byte ``last_title``."""

    def __init__(self, lines: Lines, output: Output, last_title: int | None) -> None:
        self._lines, self._output, self._last_title = lines, output, last_title
        self._detector = RowDetector(lines, output)
        self.gap = Gap()
        """The text after the last row so far."""

    def tables(self) -> Iterator[Table]:
        """Yields each table, with all its pages, once the next one begins or the walk ends.

        At that moment ``gap`` is the text below the table.
        """
        table = None
        while (line := self._lines.peek()) is not None:
            if table and self._is_next_page(line, table):
                self._read_rows(table, table.layout.split(line))
            elif sample := self._detector.first_rows(line, self.gap):
                earlier = table
                table = Table(Layout(sample, self._output.decimal), self.gap, self._output)
                if earlier:
                    _check_reprint(earlier, table)
                    yield earlier
                if self._is_past_all_titles():
                    return
                self._read_rows(table, sample[0])
            else:
                self.gap.add(self._lines.take(), self._detector.is_title(line))
                if self.gap.count % _BATCH == 0 and self._is_past_all_titles():
                    break
        if table:
            yield table

    def _is_past_all_titles(self) -> bool:
        title = self._detector.title
        if title is None or self._last_title is None or self.gap.has_title_in_reach:
            return False
        return not self._lines.may_hold(title, self._last_title)

    def _is_next_page(self, line: str, table: Table) -> bool:
        layout = table.layout
        if self.gap.is_long or not (row := self._detector.candidate(line, layout.separator)):
            return False
        is_alike = row.numbers > 0 and row.pattern[0] == layout.pattern[0] and not is_rule(line)
        return (
            is_alike and is_further_row(row, layout.first) and table.continues_with(row, self.gap)
        )

    def _read_rows(self, table: Table, first: Row) -> None:
        """Adds the rows up to the next gap to the table. Ordinary rows are taken in batches."""
        lines, layout = self._lines, table.layout
        if not lines.matches(table.plain_row):
            lines.take()
            table.add_row(first)
        while True:
            while rows := lines.take_matches(table.plain_row, _BATCH):
                table.add(rows)
            line = lines.peek()
            row = self._detector.candidate(line, layout.separator)
            if row is None or not is_further_row(row, layout.first, table.first_column):
                if line is None or not self._has_lost_its_numbers(line, table):
                    break
                row = layout.split(line)
            lines.take()
            table.add_row(row)
        if line is None and lines.lacks_last_line_end:
            table.check_unterminated_row()
        self.gap = Gap()

    def _has_lost_its_numbers(self, line: str, table: Table) -> bool:
        """Whether a line without numbers is still a row: ``tail,,`` or a lone sign at the end."""
        layout = table.layout
        if layout.separator == SPACES or layout.pattern[0] != WORDS:
            return line.strip() == "-" and self._lines.is_at_unterminated_line()
        row = layout.split(line)
        is_header = line in table.header or self._detector.is_title(line)
        return len(row.kinds) == layout.width and row.kinds[0] == WORDS and not is_header


def _check_reprint(earlier: Table, table: Table) -> None:
    """Notes a fault if the table has the same header as the earlier one, but fewer columns."""
    names = [[without_numbers(text) for text in each.heading[-1:]] for each in (earlier, table)]
    is_header = len(PHRASE.findall(" ".join(table.header[-2:]))) > 1 or table.title
    if names[0] == names[1] != [] and is_header and table.layout.width < earlier.layout.width:
        table.fault = EvaluationError(
            f"its table is cut short: {quoted(table.layout.first.line)} has fewer "
            f"cells than the {earlier.layout.width} that stood under the same header before."
        )


# Collecting one table's values --------------------------------------------------------------------

# This many rows are shown from each end of a column.
_SHOWN_ROWS = 3


class Table:
    """Collects what the output needs from the rows of one table, and keeps nothing else.

    An error is stored in ``fault`` and raised only by ``reading``, because this table may turn out
    not to be the wanted one. ``above`` is the text above the table. ``heading`` is that text in the
    form in which pages are compared, and ``header`` is its last block, with the names of the
    columns.
    """

    def __init__(self, layout: Layout, above: Gap, output: Output) -> None:
        self.layout, self.above, self._output = layout, above, output
        self.title = above.title if above.has_title_in_reach else None
        self.heading, self.header = above.texts(), header_of(above.lines)
        self.first_column = FirstColumn()
        self.count = self._page_rows = 0
        self.fault: EvaluationError | None = None
        self._values = array("d")
        self._first_lines: list[str] = []
        self._last_lines: deque[str] = deque(
            maxlen=max(_SHOWN_ROWS + 1, min(-(output.row or 0), 2**31))
        )
        self._wanted_line = ""
        self._width = layout.width - self._ends_in_empty_column()
        self._column: int | None = None
        try:
            self._check_against_header()
            self._column = self._find_column()
        except EvaluationError as error:
            self.fault = error
        self.plain_row = plain_row_pattern(
            layout.pattern, layout.separator, layout.decimal, self._column or 0
        )

    def _header_names(self) -> list[str]:
        """Returns the header's cells if a separator marks them, and otherwise nothing."""
        separator = self.layout.separator
        lines = [line for line in self.header if separator in line and not is_rule(line)]
        return next(name_lists(lines[-1], separator), []) if lines and separator != SPACES else []

    def _ends_in_empty_column(self) -> bool:
        """Whether each row ends in a separator that has no named column after it."""
        return self.layout.ends_in_separator and not any(
            self._header_names()[self.layout.width - 1 :]
        )

    def _check_against_header(self) -> None:
        """Raises ``EvaluationError`` if the header shows that the rows are split wrongly or cut."""
        names, first = self._header_names(), self.layout.first
        for line in self.header[-2:] if first.separator != SPACES else ():
            _check_quotes(line)
        above = [line for line in self.header[-1:] if line != self.title]
        is_narrower = (
            len(names) < self._width - 1 if names else above and len(above[0].split()) == 1
        )
        has_digit_commas = re.fullmatch(r"(?:[-+]?\d+,\d+(?:[Ee][-+]?\d+)?,?)+", first.line.strip())
        if first.separator == "," and has_digit_commas and is_narrower and above:
            raise EvaluationError(
                f"the commas in {shortened(first.line)!r} may mark decimals or columns, and the "
                f'header {shortened(above[0])!r} has too few names. For decimals, give decimal=",".'
            )
        if names and above and any(names[self.layout.width :]) and first.separator in above[0]:
            raise EvaluationError(
                f"its table is cut short: the header {shortened(above[0])!r} has more names than "
                f"{shortened(first.line)!r} has cells."
            )

    def _find_column(self) -> int | None:
        """Returns the index of the wanted column, or ``None`` if a whole row is wanted."""
        column, width = self._output.column, self._width
        if isinstance(column, str):
            return column_named(column, self.header, self.layout)
        size = f"its table has {counted(width, 'column')}"
        example = f"as in {quoted(self.layout.first.line)}"
        if column is None and width > 1 and self._output.row is None:
            raise EvaluationError(f"{size}, {example}. Say which with column=.")
        if column is None:
            return None if width > 1 else 0
        if abs(column) > width:
            raise EvaluationError(f"{size}, {example}, and so no column {column}.")
        return column - 1 if column > 0 else width + column

    def continues_with(self, row: Row, gap: Gap) -> bool:
        """Whether the row, which follows the gap, begins the next page of this table."""
        if gap.title is not None and self.title is None:
            return False
        try:
            key = self.layout.cells(row)[0]
        except EvaluationError:
            return False
        try:
            if not continues_table(self.heading, self.first_column, self._page_rows, gap, key):
                return False
        except EvaluationError as doubt:
            is_the_same_either_way = self._output.row == -1
            self.fault = self.fault or (None if is_the_same_either_way else doubt)
        self._page_rows = 0
        return True

    def add_row(self, row: Row) -> None:
        """Adds one row that the fast path could not read."""
        try:
            _check_quotes(row.line)
            cells = self.layout.cells(row)
        except EvaluationError as error:
            self.fault = self.fault or _in_row(error, self.count + 1, row.line)
            cells = [""] * self.layout.width
        self.add([(row.line, cells[0], cells[self._column or 0])])

    def add(self, rows: Sequence[tuple[Any, ...]]) -> None:
        """Adds rows, each given as its line, its first cell and its cell in the wanted column."""
        lines, keys, cells = zip(*rows, strict=True)
        self.first_column.add(keys)
        self._first_lines += lines[: _SHOWN_ROWS - len(self._first_lines)]
        self._last_lines.extend(lines)
        if (wanted := self._output.row) is None:
            if self.fault is None:
                self._add_values(cells, lines)
        elif self.count < wanted <= self.count + len(lines):
            self._wanted_line = lines[wanted - self.count - 1]
        self.count += len(lines)
        self._page_rows += len(lines)

    def _add_values(self, cells: Sequence[str], lines: Sequence[str]) -> None:
        """Converts the cells all at once if they are plain numbers, and otherwise one by one."""
        decimal, text = self._output.decimal, " ".join(cells)
        if re.fullmatch(rf"[-+0-9EeDd {decimal}]*", text):
            with contextlib.suppress(ValueError):
                plain = text.replace("D", "E").replace("d", "e").replace(",", ".").split(" ")
                values = np.array(plain, dtype=float)
                if len(values) == len(cells) and np.isfinite(values).all():
                    self._values.frombytes(values.tobytes())
                    return
        for number, (cell, line) in enumerate(zip(cells, lines, strict=True), self.count + 1):
            try:
                self._values.append(value_of(cell, decimal))
            except EvaluationError as error:
                self.fault = _in_row(error, number, line)
                return

    def check_unterminated_row(self) -> None:
        """Notes a fault if the file ends within the last row, as when a program is killed."""
        *above, last = list(self._last_lines)[-_SHOWN_ROWS - 1 :]
        lines = [line for line in self.header if not is_rule(line) and line != self.title]
        counts = [
            len(names) for line in lines[-1:] for names in name_lists(line, self.layout.separator)
        ]
        lacks_cells = (
            not above and self._width not in counts and 1 < self._width < max([0, *counts])
        )
        if self.fault is None and (lacks_cells or self.layout.stops_within_a_number(last, above)):
            self.fault = EvaluationError(
                f"its table is cut short: the file ends within the row {quoted(last)}."
            )

    def reading(self) -> tuple[Any, str]:
        """Returns the value, and lines that show where it stood. Raises a fault that was noted."""
        if self.fault is not None:
            raise self.fault
        row, shown = self._output.row, self._first_lines
        if row is None:
            value: Any = np.array(self._values)
            if (others := self.count - len(shown)) > 0:
                last = list(self._last_lines)[-min(others, _SHOWN_ROWS) :]
                shown = [*shown, *["..."] * (others > _SHOWN_ROWS), *last]
            place = counted(self.count, "row")
        elif abs(row) > self.count:
            raise EvaluationError(f"its table has {counted(self.count, 'row')}, and no row {row}.")
        else:
            shown = [self._wanted_line if row > 0 else self._last_lines[row]]
            number = row if row > 0 else self.count + row + 1
            value, place = self._read_row(shown[0], number), f"row {number:,} of {self.count:,}"
        column = "all columns" if self._column is None else f"column {self._column + 1}"
        title = [self.title] if self.title and self.title not in self.header else []
        lines = (
            shortened(line.strip("\f").expandtabs()) for line in (*title, *self.header, *shown)
        )
        return value, "\n".join([f"{column} of {self._width}, {place}", *lines])

    def _read_row(self, line: str, number: int) -> Any:
        cells = self.layout.cells(self.layout.split(line))
        try:
            if self._column is not None:
                return value_of(cells[self._column], self._output.decimal)
            return np.array([value_of(c, self._output.decimal) for c in cells[: self._width]])
        except EvaluationError as error:
            raise _in_row(error, number, line) from None


def _check_quotes(line: str) -> None:
    """Refuses a quoted cell that spans lines. Its row would be lost, or be taken for a header."""
    if line.count('"') % 2 and re.search(
        r'(?:^|[,;\t])"[^"]*$|^[^",;\t]*[^\d"]"(?:[,;\t]|$)', line
    ):
        raise EvaluationError(
            f"a quoted cell goes on over a line end, in {quoted(line)}. "
            "Have the program print each row on one line."
        )


def _in_row(error: EvaluationError, number: int, line: str) -> EvaluationError:
    return EvaluationError(f"in row {number:,} of its table, {error}\nThe line is {quoted(line)}.")
