"""Turns one sheet of a workbook into text, so that it is read as a CSV file is."""

from __future__ import annotations

import csv
import datetime
import io
import re
from collections.abc import Collection
from typing import Any

from paropt.errors import InputError, suggest
from paropt.text.formatting import listed
from paropt.text.sheets.names import loose, without_unit

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""The first bytes of .xlsx and .ods files, and of .xls files."""


def workbook_text(source: str, data: bytes, title: str | None, names: Collection[str]) -> str:
    """A line for each row. Without a ``title``, just one sheet must have the columns ``names``."""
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
        map(_text, row) for row in sheets[best[0]]
    )
    return text.getvalue()


def _suitability(rows: list[list[Any]], names: Collection[str]) -> tuple[int, bool]:
    cells = {cell for row in rows for cell in row}
    words = {loose(s) for cell in cells if type(cell) is str for s in (cell, without_unit(cell))}
    return len(words & set(map(loose, names))), any(type(cell) in (int, float) for cell in cells)


def _text(cell: Any) -> str:
    if isinstance(cell, float):  # 1.234 could pass for a thousand and more, and 1.2340 cannot
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).split())
