"""``Sheet`` opens a text file or a workbook, finds columns in it, and reads them as numbers.

A workbook is first converted to CSV text, so that all files are read by the same rules. A column of
dates or clock times can be read as seconds. Every error names the file and the line.
"""

from __future__ import annotations

import contextlib
import csv
import datetime
import io
import math
import re
import warnings
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError, suggest
from paropt.text.decoding import decode, read_bytes
from paropt.text.formatting import counted, listed, one_line
from paropt.text.sheets.cells import (
    BLANKS,
    ONE_COLUMN,
    SPELLINGS,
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
from paropt.text.sheets.layout import MOST_LINES_ABOVE, Layout, find_layout, find_text_layout

MOST_BYTES = 256 * 2**20

_MOST_SUGGESTED_NAMES = 50


class Sheet:
    """The table in one file. Methods take and return column indices that count from 0.

    Args:
        path: A text file or a workbook.
        names: The names that the header is expected to have. They help to find it.
        has_header: Whether the table surely has a header. It then need not hold any number.
        title: The name of the sheet to read from a workbook.
        missing: Further texts and numbers that mark an empty cell.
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
        is_workbook = data.startswith(_WORKBOOK_SIGNATURES)
        if title is not None and not is_workbook:
            raise InputError(
                f"{path} is no workbook, so it has no sheet {title!r}. Remove `sheet`."
            )
        self._text = (
            _workbook_text(self.source, data, title, names) if is_workbook else decode(data)
        )
        marks = {str(mark).strip(): readings(str(mark).strip()) for mark in missing}
        self._missing = {number for meanings in marks.values() for number in meanings.values()}
        # Text marks become NaN before the table is sought, or they could pass for a row of units.
        for word in sorted((m for m in marks if m and not marks[m]), key=len, reverse=True):
            cell = rf"(?i)(?<![^\s,;|\"]){re.escape(word)}(?![^\s,;|\"])"
            self._text = re.sub(cell, "NaN", self._text)
        found = find_text_layout(self._text) if has_header else find_layout(self._text, names)
        self._layout = found or Layout(ONE_COLUMN, 1, 0)
        self.width = self._layout.width
        self.header = self._layout.header.cells if self._layout.header else []

    def find(self, names: Sequence[str], taken: Collection[int] = ()) -> dict[str, int]:
        """Returns the column of each name that the header has, ignoring the ``taken`` columns.

        An exact spelling is preferred to a loose one.
        """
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
                    assert self._layout.header is not None
                    raise InputError(
                        f"{self.source}, line {self._layout.header.line}: columns {match[0] + 1} "
                        f"and {match[1] + 1} could both be {name!r}. Remove or rename one."
                    )
                if match:
                    found[name] = match[0]
        return {name: found[name] for name in names if name in found}

    def columns(self, keys: Sequence[str | int]) -> list[int]:
        """Returns the column for each key, or raises ``InputError``.

        A key is a name, or a number as users count: from 1, or from -1 at the end.
        """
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
        return [
            self._column_numbered(key) if isinstance(key, int) else self._column_named(key)
            for key in keys
        ]

    def _column_named(self, name: str) -> int:
        if found := self.find([name]):
            return found[name]
        hint = f"It has no header, so give the column's number, from 1 to {self.width}."
        if known := [one_line(cell, 40) for cell in self.header[:_MOST_SUGGESTED_NAMES] if cell]:
            hint = suggest(name, known)
        raise InputError(f"{self.source} has no column {name!r}. {hint}")

    def _column_numbered(self, number: int) -> int:
        if not 1 <= abs(number) <= self.width:
            raise InputError(
                f"{self.source} has no column {number}: its table, from line "
                f"{self._layout.first_line}, has {counted(self.width, 'column')}. "
                "They count from 1."
            )
        return number - 1 if number > 0 else self.width + number

    def title(self, column: int) -> str:
        """Returns the words by which a message refers to the column."""
        name = self.header[column] if column < len(self.header) else ""
        return repr(one_line(name, 60)) if name else f"column {column + 1}"

    @property
    def beginning(self) -> str:
        """A sentence for messages that quotes the file's first line. It has no full stop."""
        first = next((line.strip() for line in lines(self._text) if line.strip()), "")
        return f'It begins "{one_line(first, 80)}"' if first else "It is empty"

    def rows(self) -> Iterator[Row]:
        """Yields the rows of data, each with as many cells as the table has columns.

        Empty lines and a footer are held back in ``pending``, and count as rows only if more data
        follow. An empty line is a row only in a table of one column.
        """
        layout, pending = self._layout, list[Row]()
        try:
            for row in split(self._text, layout.delimiter, layout.first_line, strict=True):
                if row.is_comment or row.cells in layout.headings:
                    continue
                if not any(row.cells):
                    pending += [row] * (self.width == 1)
                elif self._may_be_footer(row):
                    pending.append(row)
                else:
                    yield from map(self._as_wide_as_the_table, [*pending, row])
                    pending.clear()
        except QuotingError as error:
            line, cause = error.args
            raise InputError(
                f"{self.source}, line {line}: {cause}. Mend its quotation marks."
            ) from None

    def _may_be_footer(self, row: Row) -> bool:
        """Whether the row is a lone text, such as ``End of data``, where the table has numbers."""
        first, sure = row.cells[0], self._layout.sample_rows
        usual = sure[0].cells[0] if sure else ""
        if len(row.cells) == self.width or not (readings(usual) or TIME.search(usual)):
            return False
        is_alone = self._layout.delimiter == BLANKS or not any(row.cells[1:])
        return is_alone and not any(map(str.isdigit, first[:2]))

    def _as_wide_as_the_table(self, row: Row) -> Row:
        """Pads a short row with empty cells.

        Raises ``InputError`` if its cells cannot be placed.
        """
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
        """Returns an array with the given rows and columns, and the line number of each row.

        An empty cell is NaN. A cell such as 1.234 has two readings, and is settled at the end, when
        the other cells have shown the decimal mark.

        Args:
            rows: Rows that ``Sheet.rows`` gave.
            columns: The columns to read.
            needed: The columns in which an empty cell is an error.
            readers: For each column that holds text, the function that turns a cell into a number.
            hint: Words that are added to the error about a cell that is not a number.
        """
        values, line_numbers, marks, ambiguous = array("d"), array("q"), set[str](), []
        readers = readers or {}
        for line, cells in rows:
            line_numbers.append(line)
            for column in columns:
                cell = cells[column]
                if column in readers:
                    values.append(readers[column](cell))
                elif (meanings := readings(cell)) and self._missing.isdisjoint(meanings.values()):
                    if len(meanings) == 1:
                        marks.update(meanings)
                    elif meanings["."] != meanings[","]:
                        ambiguous.append((len(values), line, column, cell))
                    values.append(meanings.popitem()[1])
                elif (meanings or is_empty(cell)) and column not in needed:
                    values.append(math.nan)
                else:
                    raise self.cell_error(
                        line, column, cell, f"which is no number. Mend the row{hint}"
                    )
        if ambiguous and not marks:
            others = (readings(cell) for row in self._layout.sample_rows for cell in row.cells)
            marks = {mark for meanings in others if len(meanings) == 1 for mark in meanings}
        for place, line, column, cell in ambiguous:
            values[place] = self._resolve_decimal_mark(marks, line, column, cell)
        return np.array(values).reshape(len(line_numbers), len(columns)), line_numbers

    def _resolve_decimal_mark(self, marks: set[str], line: int, column: int, cell: str) -> float:
        """Reads a cell that has two readings, given the decimal ``marks`` that other cells have.

        If no other cell shows a mark, the usual one is assumed, provided that the cell has it. The
        usual mark is the comma between semicolons, and the point elsewhere.
        """
        meanings = readings(cell)
        usual = "," if self._layout.delimiter == ";" and self.width > 1 else "."
        possible = marks or {usual}.intersection(cell)
        if len(possible) != 1:
            small, large = sorted(meanings.values(), key=abs)
            fix = f"which could be {small:g} or {large:g}. Write {cell}0 or {large:g}"
            raise self.cell_error(line, column, cell, fix)
        return meanings[min(possible)]

    def cell_error(self, line: int, column: int, cell: str, why: str) -> InputError:
        """Returns an error about one cell. ``why`` continues the sentence that quotes the cell."""
        return InputError(
            f"{self.source}, line {line}: {self.title(column)} is '{one_line(cell, 40)}', {why}."
        )


# Dates and clock times ----------------------------------------------------------------------------

_CLOCK = re.compile(
    r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?)|([.,]\d+))?\s*(?:([ap])\.?m\.?)?", re.I
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(?:\d{4}|(?<!-)\d\d)\b")
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d|\d{{8}}T\d|{_DAY_AND_MONTH.pattern}"
    r"|(?:[a-z]+,? )?(?:\d\d?[-. ]+[a-z]{3,9}|[a-z]{3,9}\.? +\d\d?)[-., ]+(?:[\d:]+ )?\d\d",
    re.I,
)
"""Matches the start of a whole date.

The parser alone would take a missing year or day from today.
"""

_DAY = 86400.0
_WRITE_ISO = "Write the dates as in 2024-03-01 12:00"


def seconds_by_line(sheet: Sheet, rows: Sequence[Row], column: int) -> dict[int, float] | None:
    """Reads a column of dates or clock times as the seconds since its first filled cell.

    The keys are the line numbers of the filled cells. Returns ``None`` for any other kind of
    column.
    """
    cells = {line: cells[column] for line, cells in rows if not is_empty(cells[column])}
    first = next(iter(cells.values()), "")
    if readings(first) or not (_CLOCK.fullmatch(first) or _DATE.match(first)):
        return None
    read = _clock_times if _CLOCK.fullmatch(first) else _dates
    return dict(zip(cells, read(sheet, column, cells), strict=True))


def _clock_times(sheet: Sheet, column: int, cells: dict[int, str]) -> list[float]:
    """Reads clock times. ``12:30`` is hours and minutes, and ``12:30.5`` is minutes and seconds."""
    times, days = list[float](), 0.0
    for line, cell in cells.items():
        if not (found := _CLOCK.fullmatch(cell.replace(",", "."))):
            raise sheet.cell_error(
                line, column, cell, "which is no time like 00:15:30. Mend the row"
            )
        hours, minutes, seconds, fraction, half = found.groups()
        if fraction:
            hours, minutes, seconds = "0", hours, minutes + fraction
        elif seconds is None and int(hours) > 24:
            why = "which could be hours or minutes. Write all three parts, as in 00:15:30"
            raise sheet.cell_error(line, column, cell, why)
        hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
        time = 3600 * hour + 60 * int(minutes) + float(seconds or 0)
        # A large step back means that midnight has passed, unless a stopwatch has started again.
        if times and times[0] not in (0, time) and _DAY / 2 < times[-1] - days - time < _DAY:
            days += _DAY
        times.append(time + days)
    return [time - times[0] for time in times]


def _dates(sheet: Sheet, column: int, cells: dict[int, str]) -> list[float]:
    day_first, dates = _is_day_first(sheet, column, cells), []
    for line, cell in cells.items():
        dates.append(date := _parse_date(cell, day_first))
        if date is None or dates[0] is None:
            raise sheet.cell_error(line, column, cell, f"which is no date. {_WRITE_ISO}")
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            why = "and only some of the dates have a time zone. Give it for all or for none"
            raise sheet.cell_error(line, column, cell, why)
    return [(date - dates[0]).total_seconds() for date in dates]  # type: ignore[operator]


def _parse_date(cell: str, day_first: bool) -> datetime.datetime | None:
    from dateutil import parser

    if not _DATE.match(cell):
        return None
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(cell)
    # The parser only warns of a zone that it does not know, such as CEST, and would drop it.
    with (
        contextlib.suppress(ValueError, OverflowError, Warning),
        warnings.catch_warnings(action="error"),
    ):
        return parser.parse(cell, dayfirst=day_first and bool(_DAY_AND_MONTH.match(cell)))
    return None


def _is_day_first(sheet: Sheet, column: int, cells: dict[int, str]) -> bool:
    """Whether dates such as 01/03/2024 begin with the day.

    The order shows only in a day above 12, or in points between the parts. If it does not show,
    ``InputError`` is raised.
    """
    found = {line: parts for line, cell in cells.items() if (parts := _DAY_AND_MONTH.match(cell))}
    day_first = any(int(parts[1]) > 12 or parts[2] == "." for parts in found.values())
    month_first = any(int(parts[3]) > 12 for parts in found.values())
    if found and day_first == month_first:
        why = f"and the column does not show whether the day or the month comes first. {_WRITE_ISO}"
        raise sheet.cell_error(min(found), column, cells[min(found)], why)
    return day_first


# Workbooks ----------------------------------------------------------------------------------------

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""The first bytes of an .xlsx or .ods file, and those of an .xls file."""


def _workbook_text(source: str, data: bytes, title: str | None, names: Collection[str]) -> str:
    """Converts one sheet of a workbook to CSV text, with a line for each row.

    Without a ``title``, one sheet must suit the column ``names`` better than all the others.
    """
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if title is not None and title not in book.sheet_names:
            raise InputError(f"{source} has no sheet {title!r}. {suggest(title, book.sheet_names)}")
        sheets = {
            each: book.get_sheet_by_name(each).to_python(skip_empty_area=False)
            for each in (book.sheet_names if title is None else [title])
        }
    except (CalamineError, OSError) as error:
        raise InputError(
            f"{source} cannot be read as a workbook: {error}. Save the sheet as CSV."
        ) from None
    ranks = {each: _suitability(rows, names) for each, rows in sheets.items()}
    best = [each for each in ranks if ranks[each] == max(ranks.values())]
    if len(best) != 1:
        raise InputError(
            f"{source} has the sheets {listed(list(map(repr, best)), 20)}. For a fit's data, name "
            "one with `sheet`. Otherwise save it as a file of its own."
        )
    text = io.StringIO()
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(
        map(_cell_text, row) for row in sheets[best[0]]
    )
    return text.getvalue()


def _suitability(rows: list[list[Any]], names: Collection[str]) -> tuple[int, bool]:
    """Ranks a sheet by how many of the names it has, and then by whether it has any number."""
    cells = {cell for row in rows for cell in row}
    words = loose_spellings(cell for cell in cells if type(cell) is str)
    return len(words & set(map(loose, names))), any(type(cell) in (int, float) for cell in cells)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):  # 1.234 could be read as 1234, so it is written as 1.2340.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).split())
