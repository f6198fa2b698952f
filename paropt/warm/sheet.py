"""The earlier points of a CSV file, as paropt, a script or a spreadsheet saved it."""

from __future__ import annotations

import csv
import itertools
import math
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from paropt.errors import InputError, warn
from paropt.evaluation import OK, STATUS_NAMES
from paropt.protocol import Array
from paropt.result.columns import free_name
from paropt.space import Space
from paropt.text.decoding import read_text
from paropt.text.formatting import listed, one_line
from paropt.text.sheet_header import Header, find_header, lines
from paropt.text.sheet_numerals import decimal_mark, readings
from paropt.warm.earlier import Earlier, check_columns, free_names

_FAILED_STATUSES = set(STATUS_NAMES) - {STATUS_NAMES[OK]}
_FAILED_VALUE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|#.+", re.IGNORECASE)  # as in #DIV/0!


def read_sheet(path: Path, space: Space, output: str | None) -> Earlier:
    source, text = str(path), read_text(path)
    header = find_header(source, text, space.names)
    found = header.columns(source, space.names)
    others = [cell for i, cell in enumerate(header.cells) if cell and i not in found.values()]
    check_columns(source, space, found, others)
    value = _column(source, header, found, [output, "fun", "value", "objective"])
    status = _column(source, header, found, ["status"])
    names = [name for name in free_names(space) if name in found]
    table = _Table(source, header, [found[name] for name in names], value)
    for line, cells in _rows(source, text, header):
        if not (
            (status is not None and cells[status].lower() in _FAILED_STATUSES)
            or (value is not None and _FAILED_VALUE.fullmatch(cells[value]))
        ):
            table.add(line, cells)
    numbers = table.finish()
    if value is None and others and len(numbers) > 1:
        warn(
            f"The warm start {source} has no column of values, so all of its {len(numbers):,} "
            f"points are evaluated. If one of {listed([repr(cell) for cell in others])} holds "
            "the objective's values, name it 'fun'."
        )
    return Earlier(
        source,
        names,
        numbers[:, -1],
        lambda indices: [numbers[indices, :-1]],
        lambda index: f"line {table.lines[index]}",
    )


def _column(
    source: str, header: Header, variables: dict[str, int], names: list[str | None]
) -> int | None:
    """The column of the first of these names that has one."""
    for name in filter(None, names):
        if found := header.columns(source, [free_name(name, variables)], [*variables.values()]):
            return found.popitem()[1]
    return None


def _rows(source: str, text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row of data with its line, as wide as the header."""
    below = itertools.islice(lines(text), header.line, None)
    rows = csv.reader(below, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    names, line = [cell.strip().removeprefix("# ") for cell in header.cells], header.line + 1
    try:
        for row in rows:
            cells = [cell.strip(" \t\n\xa0\x1a\ufeff") for cell in row]
            if any(cells[len(names) :]):
                raise InputError(
                    f"{source}, line {line}: there are more cells than the header has columns. "
                    "With decimal commas, put semicolons between the columns."
                )
            if any(cells) and cells != names and not cells[0].startswith("# "):
                yield line, cells + [""] * (len(names) - len(cells))
            line = header.line + rows.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Mend its quotation marks.") from None


class _Table:
    """Gathers the variables and the value of each row. A cell like 1.234 waits for the others."""

    def __init__(self, source: str, header: Header, variables: list[int], value: int | None):
        self._source, self._header, self._variables, self._value = source, header, variables, value
        self._numbers, self.lines = array("d"), array("q")
        self._marks: set[str] = set()
        self._doubtful: list[tuple[int, int, int, str]] = []

    def add(self, line: int, cells: list[str]) -> None:
        self.lines.append(line)
        for column in self._variables:
            self._add_cell(line, column, cells[column])
        if self._value is not None and cells[self._value]:
            self._add_cell(line, self._value, cells[self._value])
        else:
            self._numbers.append(math.nan)

    def finish(self) -> Array:
        for place, line, column, cell in self._doubtful:
            mark, meanings = decimal_mark(self._marks, self._header.delimiter, cell), readings(cell)
            if mark is None:
                small, large = sorted(meanings.values(), key=abs)
                fix = f"which could be {small:g} or {large:g}. Write {cell}0 or {large:g}"
                raise self._refusal(line, column, cell, fix)
            self._numbers[place] = meanings[mark]
        return np.array(self._numbers).reshape(-1, len(self._variables) + 1)

    def _add_cell(self, line: int, column: int, cell: str) -> None:
        meanings = readings(cell)
        if not meanings:
            raise self._refusal(line, column, cell, "which is no number. Mend or remove the row")
        if len(meanings) == 1:
            self._marks.update(meanings)
        elif meanings["."] != meanings[","]:
            self._doubtful.append((len(self._numbers), line, column, cell))
        self._numbers.append(meanings.popitem()[1])

    def _refusal(self, line: int, column: int, cell: str, why: str) -> InputError:
        name = self._header.cells[column]
        return InputError(
            f"{self._source}, line {line}: {name!r} is '{one_line(cell, 40)}', {why}."
        )
