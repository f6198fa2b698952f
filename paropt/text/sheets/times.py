"""Reads a column of dates or clock times as the seconds since its first row."""

from __future__ import annotations

import contextlib
import datetime
import re
import warnings
from collections.abc import Sequence

from paropt.text.sheets.numerals import is_empty, readings
from paropt.text.sheets.rows import Row
from paropt.text.sheets.sheet import Sheet

_CLOCK = re.compile(
    r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?)|([.,]\d+))?\s*(?:([ap])\.?m\.?)?", re.I
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(?:\d{4}|(?<!-)\d\d)\b")
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d|\d{{8}}T\d|{_DAY_AND_MONTH.pattern}"
    r"|(?:[a-z]+,? )?(?:\d\d?[-. ]+[a-z]{3,9}|[a-z]{3,9}\.? +\d\d?)[-., ]+(?:[\d:]+ )?\d\d",
    re.I,
)
"""The beginnings of whole dates. The parser would also fill in a missing year or day from today."""

_DAY = 86400.0
_ISO = "Write the dates as in 2024-03-01 12:00"


def seconds_by_line(sheet: Sheet, rows: Sequence[Row], column: int) -> dict[int, float] | None:
    """For each row whose cell is not empty. It is ``None`` unless the first such cell is a time."""
    cells = {line: cells[column] for line, cells in rows if not is_empty(cells[column])}
    first = next(iter(cells.values()), "")
    if readings(first) or not (_CLOCK.fullmatch(first) or _DATE.match(first)):
        return None
    read = _clock_times if _CLOCK.fullmatch(first) else _dates
    return dict(zip(cells, read(sheet, column, cells), strict=True))


def _clock_times(sheet: Sheet, column: int, cells: dict[int, str]) -> list[float]:
    """``12:30`` is hours and minutes, and ``12:30.5`` minutes and seconds."""
    times, days = list[float](), 0.0
    for line, cell in cells.items():
        if not (found := _CLOCK.fullmatch(cell.replace(",", "."))):
            raise sheet.refusal(line, column, cell, "which is no time like 00:15:30. Mend the row")
        hours, minutes, seconds, fraction, half = found.groups()
        if fraction:
            hours, minutes, seconds = "0", hours, minutes + fraction
        elif seconds is None and int(hours) > 24:
            why = "which could be hours or minutes. Write all three parts, as in 00:15:30"
            raise sheet.refusal(line, column, cell, why)
        hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
        time = 3600 * hour + 60 * int(minutes) + float(seconds or 0)
        # A clock falls back at midnight. A stopwatch that starts again returns to its first value.
        if times and times[0] not in (0, time) and _DAY / 2 < times[-1] - days - time < _DAY:
            days += _DAY
        times.append(time + days)
    return [time - times[0] for time in times]


def _dates(sheet: Sheet, column: int, cells: dict[int, str]) -> list[float]:
    day_first, dates = _is_day_first(sheet, column, cells), []
    for line, cell in cells.items():
        dates.append(date := _date(cell, day_first))
        if date is None or dates[0] is None:
            raise sheet.refusal(line, column, cell, f"which is no date. {_ISO}")
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            why = "and only some of the dates have a time zone. Give it for all or for none"
            raise sheet.refusal(line, column, cell, why)
    return [(date - dates[0]).total_seconds() for date in dates]  # type: ignore[operator]


def _date(cell: str, day_first: bool) -> datetime.datetime | None:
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
    """A day above 12 shows the order, and so do points between the parts. Nothing else does."""
    found = {line: parts for line, cell in cells.items() if (parts := _DAY_AND_MONTH.match(cell))}
    day_first = any(int(parts[1]) > 12 or parts[2] == "." for parts in found.values())
    month_first = any(int(parts[3]) > 12 for parts in found.values())
    if found and day_first == month_first:
        why = f"and the column does not show whether the day or the month comes first. {_ISO}"
        raise sheet.refusal(min(found), column, cells[min(found)], why)
    return day_first
