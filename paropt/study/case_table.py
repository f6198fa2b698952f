"""Reads ``cases = "conditions.csv"``: a row for each case, and a column for each field."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from paropt.errors import InputError, warn
from paropt.text.formatting import one_line
from paropt.text.sheets import Row, Sheet, is_empty, readings, without_unit

# A cell such as 007 is a name, and must reach the program with its zeros.
_PADDED = re.compile(r"0\d+")
_SUMMARY = re.compile(r"(?i)(totals?|sum|mean|average)\W*")


def read_case_table(path: Path) -> dict[str, dict[str, Any]]:
    """Returns the fields of each case by the case's name, which stands in the first column.

    An empty cell gives no field. The first column is also a field if it holds numbers, or if it is
    the only column.
    """
    sheet = Sheet(path, has_header=True)
    rows = [row for row in sheet.rows() if any(row.cells) and not row.cells[0].startswith("```")]
    if not rows or any(map(readings, sheet.header)):
        raise InputError(
            f"{sheet.source} has no header with cases below it. {sheet.beginning}. Write a row of "
            "names such as 'name,speed', and then a row for each case."
        )
    first, *others = (i for i in range(sheet.width) if any(row.cells[i] for row in rows))
    cases: dict[str, dict[str, Any]] = {}
    for line, cells in rows:
        if not cells[first] or cells[first] in cases:
            raise sheet.cell_error(
                line, first, cells[first], "and each case needs a name of its own"
            )
        cases[cells[first]] = {}
    if rows[1:] and _SUMMARY.fullmatch(name := rows[-1].cells[first]):
        warn(
            f"{sheet.source}: the last row, {name!r}, is run as a case. If that row only sums up "
            "the others, remove it."
        )
    is_field = not others or all(readings(name) for name in cases)
    columns: dict[str, int] = {}
    for column in [first] * (is_field and bool(sheet.header[first])) + others:
        key = without_unit(sheet.header[column])
        if not key or columns.setdefault(key, column) != column:
            raise InputError(
                f"{sheet.source}: column {column + 1} needs a name of its own in the header."
            )
        for fields, value in zip(cases.values(), _values(sheet, rows, column), strict=True):
            fields.update({} if value is None else {key: value})
    return cases


def _values(sheet: Sheet, rows: Sequence[Row], column: int) -> list[Any]:
    """Reads one column. A cell becomes an ``int``, a ``float``, a ``str``, or ``None`` if empty."""
    cells = {row.line: row.cells[column] for row in rows}
    is_padded = any(map(_PADDED.fullmatch, cells.values()))
    numeric = [] if is_padded else [row for row in rows if readings(row.cells[column])]
    numbers, lines = sheet.numbers(numeric, [column])
    values: dict[int, Any] = {
        line: None if not cell or (numeric and is_empty(cell)) else cell
        for line, cell in cells.items()
    }
    for line, number in zip(lines, numbers[:, 0].tolist(), strict=True):
        digits = re.sub(r"\D", "", cells[line])
        values[line] = int(number) if digits == f"{abs(number):.0f}" else number
    if numeric and (texts := [line for line, value in values.items() if isinstance(value, str)]):
        warn(
            f"{sheet.source}, line {texts[0]}: {sheet.title(column)} is "
            f"'{one_line(cells[texts[0]], 40)}', where other cases have a number. It is passed on "
            "as text."
        )
    return list(values.values())
