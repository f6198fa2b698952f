"""Gathers what an ``Output`` wants of one table's rows, and no more of them."""

from __future__ import annotations

import contextlib
import re
from array import array
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from paropt.errors import EvaluationError
from paropt.simulation.output import Output
from paropt.simulation.outputs.scan import shortened
from paropt.simulation.outputs.tables.cells import SPACES, Row, is_rule, value_of
from paropt.simulation.outputs.tables.header import column_named, header_of, splits
from paropt.simulation.outputs.tables.layout import Layout
from paropt.simulation.outputs.tables.pages import Gap, Keys, goes_on
from paropt.text.formatting import counted

_SHOWN = 3  # rows at each end


class Table:
    """A fault is only noted here, since the table may not be the one that is wanted."""

    def __init__(self, layout: Layout, above: Gap, output: Output) -> None:
        self.layout, self.above, self._output = layout, above, output
        self.title = above.title if above.has_title_in_reach else None
        self.heading, self.header = above.texts(), header_of(above.lines)
        self.keys = Keys()
        self.count = self._page_rows = 0
        self.fault: EvaluationError | None = None
        self._values = array("d")
        self._first_lines: list[str] = []
        self._last_lines: deque[str] = deque(maxlen=max(_SHOWN + 1, min(-(output.row or 0), 2**31)))
        self._wanted_line = ""
        self._width = layout.width - self._has_idle_separator()
        self._column: int | None = None
        try:
            self._check_against_header()
            self._column = self._find_column()
        except EvaluationError as error:
            self.fault = error
        self.plain_row = layout.plain_row(self._column or 0)

    def _names(self) -> list[str]:
        """The header's cells, where a separator makes them sure."""
        separator = self.layout.separator
        lines = [line for line in self.header if separator in line and not is_rule(line)]
        return next(splits(lines[-1], separator), []) if lines and separator != SPACES else []

    def _has_idle_separator(self) -> bool:
        return self.layout.ends_in_separator and not any(self._names()[self.layout.width - 1 :])

    def _check_against_header(self) -> None:
        names, first = self._names(), self.layout.first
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
        """From 0; ``None`` for a whole row."""
        column, width = self._output.column, self._width
        if isinstance(column, str):
            return column_named(column, self.header, self.layout)
        size = f"its table has {counted(width, 'column')}"
        example = f"as in {shortened(self.layout.first.line.strip())!r}"
        if column is None and width > 1 and self._output.row is None:
            raise EvaluationError(f"{size}, {example}. Say which with column=.")
        if column is None:
            return None if width > 1 else 0
        if abs(column) > width:
            raise EvaluationError(f"{size}, {example}, and so no column {column}.")
        return column - 1 if column > 0 else width + column

    def goes_on_with(self, row: Row, gap: Gap) -> bool:
        """Whether the row, which follows the gap, begins this table's next page."""
        if gap.title is not None and self.title is None:
            return False
        try:
            key = self.layout.cells(row)[0]
        except EvaluationError:
            return False
        try:
            if not goes_on(self.heading, self.keys, self._page_rows, gap, key):
                return False
        except EvaluationError as doubt:
            is_the_same_either_way = self._output.row == -1
            self.fault = self.fault or (None if is_the_same_either_way else doubt)
        self._page_rows = 0
        return True

    def add_row(self, row: Row) -> None:
        try:
            _check_quotes(row.line)
            cells = self.layout.cells(row)
        except EvaluationError as error:
            self.fault = self.fault or _in_row(error, self.count + 1, row.line)
            cells = [""] * self.layout.width
        self.add([(row.line, cells[0], cells[self._column or 0])])

    def add(self, rows: Sequence[tuple[Any, ...]]) -> None:
        """Each is a line, its first cell, and its cell in the wanted column."""
        lines, keys, cells = zip(*rows, strict=True)
        self.keys.add(keys)
        self._first_lines += lines[: _SHOWN - len(self._first_lines)]
        self._last_lines.extend(lines)
        if (wanted := self._output.row) is None:
            if self.fault is None:
                self._add_values(cells, lines)
        elif self.count < wanted <= self.count + len(lines):
            self._wanted_line = lines[wanted - self.count - 1]
        self.count += len(lines)
        self._page_rows += len(lines)

    def _add_values(self, cells: Sequence[str], lines: Sequence[str]) -> None:
        decimal, text = self._output.decimal, " ".join(cells)
        if re.fullmatch(rf"[-+0-9EeDd {decimal}]*", text):
            with contextlib.suppress(ValueError):
                plain = text.replace("D", "E").replace("d", "e").replace(",", ".").split(" ")
                values = np.array(plain, dtype=float)
                if len(values) == len(cells) and np.isfinite(values).all():
                    return self._values.frombytes(values.tobytes())
        for number, (cell, line) in enumerate(zip(cells, lines, strict=True), self.count + 1):
            try:
                self._values.append(_quick_value(cell, decimal))
            except EvaluationError as error:
                self.fault = _in_row(error, number, line)
                return None
        return None

    def end_without_line_end(self) -> None:
        """The file ends in its last row, which is how a program leaves it that was stopped."""
        *above, last = list(self._last_lines)[-_SHOWN - 1 :]
        lines = [line for line in self.header if not is_rule(line) and line != self.title]
        counts = [
            len(names) for line in lines[-1:] for names in splits(line, self.layout.separator)
        ]
        lacks_cells = (
            not above and self._width not in counts and 1 < self._width < max([0, *counts])
        )
        if self.fault is None and (lacks_cells or self.layout.stops_within_a_number(last, above)):
            self.fault = EvaluationError(
                f"its table is cut short: the file ends within the row {shortened(last.strip())!r}."
            )

    def reading(self) -> tuple[Any, str]:
        """The value, and lines that show where it stood."""
        if self.fault is not None:
            raise self.fault
        row, shown = self._output.row, self._first_lines
        if row is None:
            value: Any = np.array(self._values)
            if (others := self.count - len(shown)) > 0:
                last = list(self._last_lines)[-min(others, _SHOWN) :]
                shown = [*shown, *["..."] * (others > _SHOWN), *last]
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
    """A row that goes on in the next line would be lost, or taken for a header."""
    if line.count('"') % 2 and re.search(
        r'(?:^|[,;\t])"[^"]*$|^[^",;\t]*[^\d"]"(?:[,;\t]|$)', line
    ):
        raise EvaluationError(
            f"a quoted cell goes on over a line end, in {shortened(line.strip())!r}. "
            "Have the program print each row on one line."
        )


def _quick_value(cell: str, decimal: str) -> float:
    is_plain = decimal == "." and re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+(?:[Ee][-+]?\d\d?)?", cell)
    return float(cell) if is_plain and len(cell) < 100 else value_of(cell, decimal)


def _in_row(error: EvaluationError, number: int, line: str) -> EvaluationError:
    return EvaluationError(
        f"in row {number:,} of its table, {error}\nThe line is {shortened(line.strip())!r}."
    )
