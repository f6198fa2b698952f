"""Writes a run's history as CSV: numbers that read back exactly, and text that stays text."""

from __future__ import annotations

import csv
from typing import Any, TextIO

from numpy.typing import NDArray

from paropt.result import Result
from paropt.result.columns import outcome_columns, variable_columns
from paropt.result.history import x_in_slabs
from paropt.text.formatting import text_cell

_ROWS_AT_ONCE = 4096


def write_csv(result: Result, file: TextIO) -> None:
    """``file`` was opened with ``newline=""``."""
    writer, done = csv.writer(file, lineterminator="\n"), 0
    outcomes = outcome_columns(result.variables, result.history)
    writer.writerow(map(text_cell, [*result.variables, *outcomes]))
    for slab in x_in_slabs(result.history):
        for first in range(0, len(slab), _ROWS_AT_ONCE):
            x = slab[first : first + _ROWS_AT_ONCE]
            columns = list(variable_columns(result.variables, x).values())
            columns += [column[done : done + len(x)] for column in outcomes.values()]
            writer.writerows(zip(*map(_cells, columns), strict=True))
            done += len(x)


def _cells(column: NDArray[Any]) -> list[Any]:
    values = column.tolist()
    if column.dtype.kind in "OU":
        cells = {text: text_cell(text) for text in set(values)}
        return [cells[text] for text in values]
    return [value if value == value else "" for value in values]  # NaN is an empty cell
