"""``Sheet``: the columns of a table by name or number, its rows, and their cells as numbers."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, suggest
from paropt.text.decoding import decode
from paropt.text.files import read_bytes
from paropt.text.formatting import counted, one_line
from paropt.text.sheets.layout import MOST_LINES_ABOVE, Layout, find_layout, layout_under_header
from paropt.text.sheets.names import SPELLINGS
from paropt.text.sheets.numerals import TIME, decimal_mark, is_empty, readings
from paropt.text.sheets.rows import BLANKS, ONE_COLUMN, Row, Unreadable, lines, split
from paropt.text.sheets.workbooks import SIGNATURES, workbook_text

MOST_BYTES = 256 * 2**20

_MOST_SUGGESTED = 50


class Sheet:
    """Columns count from 0. ``names`` are those that its header may have: they help to find it.

    With ``has_header``, the table may be all text, and its header is its first full row.
    ``title`` names a workbook's sheet, and ``missing`` has further marks of an empty cell.
    """

    def __init__(
        self,
        path: Path,
        names: Collection[str] = (),
        has_header: bool = False,
        title: str | None = None,
        missing: Collection[str | float] = (),
    ) -> None:
        self.source = str(path)
        data = read_bytes(path, MOST_BYTES, "Keep only the rows and columns that are needed.")
        is_workbook = data.startswith(SIGNATURES)
        if title is not None and not is_workbook:
            raise InputError(
                f"{path} is no workbook, so it has no sheet {title!r}. Remove `sheet`."
            )
        self._text = workbook_text(self.source, data, title, names) if is_workbook else decode(data)
        marks = {str(mark).strip(): readings(str(mark).strip()) for mark in missing}
        self._missing = {number for meanings in marks.values() for number in meanings.values()}
        # Words are replaced first, or else they could pass for a row of units.
        for word in sorted((m for m in marks if m and not marks[m]), key=len, reverse=True):
            cell = rf"(?i)(?<![^\s,;|\"]){re.escape(word)}(?![^\s,;|\"])"
            self._text = re.sub(cell, "NaN", self._text)
        found = layout_under_header(self._text) if has_header else find_layout(self._text, names)
        self._layout = found or Layout(ONE_COLUMN, 1, 0)
        self.width = self._layout.width
        self.header = self._layout.header.cells if self._layout.header else []

    def find(self, names: Sequence[str], taken: Collection[int] = ()) -> dict[str, int]:
        """The column of each name that has one. An exact spelling goes before a loose one."""
        found: dict[str, int] = {}
        for of_cell, of_name in SPELLINGS:
            if not (missing := [name for name in names if name not in found]):
                break
            used, places = {*taken, *found.values()}, dict[str, list[int]]()
            for i, cell in enumerate(self.header):
                if i not in used:
                    places.setdefault(of_cell(cell), []).append(i)
            for name in missing:
                match = places.pop(of_name(name), [])
                if len(match) > 1:
                    raise self._two_columns(name, match)
                if match:
                    found[name] = match[0]
        return {name: found[name] for name in names if name in found}

    def columns(self, keys: Sequence[str | int]) -> list[int]:
        """By name, or by number as users count: from 1, and from -1 at the end."""
        if not self.width:
            raise InputError(
                f"{self.source} has no table of numbers in its first {MOST_LINES_ABOVE:,} lines. "
                f"{self.beginning}. Save the data as CSV."
            )
        if self._layout.may_be_one_column and set(keys) <= {1, -1}:
            raise InputError(
                f"{self.source}, line {self._layout.first_line}: this could be one number or "
                "several columns. Put a header above the table, and give the column's name."
            )
        return [self._numbered(key) if isinstance(key, int) else self._named(key) for key in keys]

    def _named(self, name: str) -> int:
        if found := self.find([name]):
            return found[name]
        hint = f"It has no header, so give the column's number, from 1 to {self.width}."
        if known := [one_line(cell, 40) for cell in self.header[:_MOST_SUGGESTED] if cell]:
            hint = suggest(name, known)
        raise InputError(f"{self.source} has no column {name!r}. {hint}")

    def _numbered(self, number: int) -> int:
        if not 1 <= abs(number) <= self.width:
            raise InputError(
                f"{self.source} has no column {number}: its table, from line "
                f"{self._layout.first_line}, has {counted(self.width, 'column')}. "
                "They count from 1."
            )
        return number - 1 if number > 0 else self.width + number

    def _two_columns(self, name: str, columns: list[int]) -> InputError:
        assert self._layout.header is not None
        return InputError(
            f"{self.source}, line {self._layout.header.line}: columns {columns[0] + 1} and "
            f"{columns[1] + 1} could both be {name!r}. Remove or rename one."
        )

    def title(self, column: int) -> str:
        """What a message calls the column."""
        name = self.header[column] if column < len(self.header) else ""
        return repr(one_line(name, 60)) if name else f"column {column + 1}"

    @property
    def beginning(self) -> str:
        """A sentence without its full stop, to show what kind of file this is."""
        first = next((line.strip() for line in lines(self._text) if line.strip()), "")
        return f'It begins "{one_line(first, 80)}"' if first else "It is empty"

    def rows(self) -> Iterator[Row]:
        """The rows of data, each as wide as the table. In a single column, a gap is a row."""
        layout, held = self._layout, list[Row]()
        try:
            for row in split(self._text, layout.delimiter, layout.first_line, strict=True):
                if row.is_note or row.cells in layout.headings:
                    continue
                if not any(row.cells):
                    held += [row] * (self.width == 1)
                elif self._may_be_footer(row):
                    held.append(row)
                else:
                    yield from map(self._as_wide_as_the_table, [*held, row])
                    held.clear()
        except Unreadable as error:
            line, cause = error.args
            raise InputError(
                f"{self.source}, line {line}: {cause}. Mend its quotation marks."
            ) from None

    def _may_be_footer(self, row: Row) -> bool:
        """Such as ``End of data``, where the table has numbers. It is one if no data follow."""
        first, sure = row.cells[0], self._layout.sure_rows
        usual = sure[0].cells[0] if sure else ""
        if len(row.cells) == self.width or not (readings(usual) or TIME.search(usual)):
            return False
        is_alone = self._layout.delimiter == BLANKS or not any(row.cells[1:])
        return is_alone and not any(map(str.isdigit, first[:2]))

    def _as_wide_as_the_table(self, row: Row) -> Row:
        lacking = self.width - len(row.cells)
        if not lacking:
            return row
        place = f"{self.source}, line {row.line}"
        if self._layout.delimiter == BLANKS:
            raise InputError(
                f"{place}: the row has {counted(len(row.cells), 'cell')} and the table "
                f"{counted(self.width, 'column')}. Between blanks, write NaN for an empty cell, "
                'and text with spaces in "quotes".'
            )
        if any(row.cells[self.width :]):
            raise InputError(
                f"{place}: there are more cells than the table has columns. "
                "With decimal commas, put semicolons between the columns."
            )
        return Row(row.line, row.cells[: self.width] + [""] * lacking)

    def numbers(
        self,
        rows: Iterable[Row],
        columns: Sequence[int],
        needed: Collection[int] = (),
        readers: Mapping[int, Callable[[str], float]] | None = None,
        hint: str = "",
    ) -> tuple[NDArray[np.float64], Sequence[int]]:
        """The ``(rows, columns)`` array, and each row's line.

        An empty cell is NaN, but an error in a ``needed`` column. A column in ``readers`` holds
        text. A cell like 1.234 waits for the others to show the decimal mark. ``hint`` ends the
        error about a cell that is no number.
        """
        values, places, marks, doubtful = array("d"), array("q"), set[str](), []
        readers = readers or {}
        for line, cells in rows:
            places.append(line)
            for column in columns:
                cell = cells[column]
                if column in readers:
                    values.append(readers[column](cell))
                elif (meanings := readings(cell)) and self._missing.isdisjoint(meanings.values()):
                    if len(meanings) == 1:
                        marks.update(meanings)
                    elif meanings["."] != meanings[","]:
                        doubtful.append((len(values), line, column, cell))
                    values.append(meanings.popitem()[1])
                elif (meanings or is_empty(cell)) and column not in needed:
                    values.append(math.nan)
                else:
                    raise self.refusal(
                        line, column, cell, f"which is no number. Mend the row{hint}"
                    )
        if doubtful and not marks:
            others = (readings(cell) for row in self._layout.sure_rows for cell in row.cells)
            marks = {mark for meanings in others if len(meanings) == 1 for mark in meanings}
        for place, line, column, cell in doubtful:
            values[place] = self._settled(marks, line, column, cell)
        return np.array(values).reshape(len(places), len(columns)), places

    def _settled(self, marks: set[str], line: int, column: int, cell: str) -> float:
        meanings, delimiter = readings(cell), self._layout.delimiter
        mark = decimal_mark(marks, delimiter if self.width > 1 else "", cell)
        if mark is None:
            small, large = sorted(meanings.values(), key=abs)
            fix = f"which could be {small:g} or {large:g}. Write {cell}0 or {large:g}"
            raise self.refusal(line, column, cell, fix)
        return meanings[mark]

    def refusal(self, line: int, column: int, cell: str, why: str) -> InputError:
        return InputError(
            f"{self.source}, line {line}: {self.title(column)} is '{one_line(cell, 40)}', {why}."
        )
