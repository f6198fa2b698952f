"""Writes a run's history as CSV: numbers that read back exactly, and text that stays text."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np
import orjson
from numpy.typing import NDArray

from paropt.result.columns import Columns
from paropt.result.result import Result
from paropt.text.formatting import text_cell

_CELLS_AT_ONCE = 2**21  # more would save little time, and a cell takes about 50 bytes
_NEEDS_QUOTES = re.compile(r'[,"\n]')


def write_csv(result: Result, file: TextIO) -> None:
    """``file`` was opened with ``newline=""``."""
    columns = Columns(result.history)
    file.write(",".join(map(_cell, columns.names)) + "\n")
    step = max(1, _CELLS_AT_ONCE // max(len(columns.names), 100))
    for first in range(0, len(result.history), step):
        slab = columns.at(np.arange(first, min(first + step, len(result.history))))
        file.writelines(",".join(row) + "\n" for row in zip(*_pieces(slab), strict=True))


def _pieces(columns: list[NDArray[Any]]) -> Iterator[list[str]]:
    """Each row's text for one column, or for neighbouring columns of floats."""
    for are_floats, group in itertools.groupby(columns, lambda column: column.dtype == float):
        if are_floats:
            yield list(map(_floats, np.column_stack(list(group))))
            continue
        for values in (column.tolist() for column in group):
            cells = {value: _cell(value) for value in set(values)}
            yield [cells[value] for value in values]


def _floats(row: NDArray[Any]) -> str:
    """NaN is an empty cell. orjson writes floats ten times as fast as ``repr``, but no infinity."""
    if np.isinf(row).any():
        return ",".join(repr(value) if value == value else "" for value in row.tolist())
    text = orjson.dumps(np.ascontiguousarray(row), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[1:-1].replace(b"null", b"").decode()


def _cell(value: Any) -> str:
    text = text_cell(value) if isinstance(value, str) else str(value)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text
