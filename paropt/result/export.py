"""Writes a run's history as CSV: numbers that read back exactly, and text that stays text."""

from __future__ import annotations

import csv
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from paropt.result.columns import Columns
from paropt.result.result import Result
from paropt.text.formatting import text_cell

_CELLS_AT_ONCE = 2**21  # more would save little time, and a cell takes about 50 bytes


def write_csv(result: Result, file: TextIO) -> None:
    """``file`` was opened with ``newline=""``."""
    writer, columns = csv.writer(file, lineterminator="\n"), Columns(result.history)
    writer.writerow(map(text_cell, columns.names))
    step = max(1, _CELLS_AT_ONCE // max(len(columns.names), 100))
    for first in range(0, result.nfev, step):
        slab = columns.at(np.arange(first, min(first + step, result.nfev)))
        writer.writerows(zip(*map(_cells, slab), strict=True))


def _cells(column: NDArray[Any]) -> list[Any]:
    values = column.tolist()
    if column.dtype.kind in "OU":
        cells = {value: text_cell(value) for value in set(values) if isinstance(value, str)}
        return [cells.get(value, value) for value in values]
    return [value if value == value else "" for value in values]  # NaN is an empty cell
