"""A history as named columns, for ``to_dataframe()`` and for the CSV file of ``paropt export``.

In the CSV file, numbers read back exactly, and a spreadsheet takes no text for a formula.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Iterator
from typing import Any, TextIO

import numpy as np
import orjson
from numpy.typing import NDArray

from paropt.errors import warn
from paropt.result.history import History
from paropt.text.formatting import listed, text_cell

LONGEST_VECTOR = 5000
"""The most elements of an output that get a column each. A spreadsheet has 16,384 columns."""


_CELLS_AT_ONCE = 2**21  # more would save little time, and a cell takes about 50 bytes
_NEEDS_QUOTES = re.compile(r'[,"\n]')


class Columns:
    """The columns are the variables, ``fun``, ``status``, the outputs, and the timings."""

    def __init__(self, history: History) -> None:
        self._history, lengths = history, history.output_lengths
        cases = history.ledger.goal.cases
        long = [name for name, length in lengths.items() if (length or 0) > LONGEST_VECTOR]
        if long := cases.without_parts(long, long):
            warn(
                f"The vectors {listed(long)} have over {LONGEST_VECTOR:,} elements, too many for "
                "columns, and are left out. `paropt.load(run_dir).history.outputs` has them."
            )
        # An output that has columns for each case gets no further columns for the joined vector.
        joined = {n for n in lengths if cases and all(f"{n}.{c}" in lengths for c in cases.names)}
        left_out = joined.union(long)
        self._outputs = cases.without_parts((n for n in lengths if n not in left_out), long)
        self._errors = np.full(len(history), "", dtype=object)
        self._errors[list(history.errors)] = np.array(list(history.errors.values()), dtype=object)
        taken: dict[str, None] = {}
        for name, _ in self._named(np.arange(0)):
            taken[free_name(name, taken)] = None
        self.names = list(taken)

    def at(self, indices: NDArray[np.intp]) -> list[NDArray[Any]]:
        """The values of each column for the points at these indices in the history."""
        return [column for _, column in self._named(indices)]

    def _named(self, indices: NDArray[np.intp]) -> Iterator[tuple[str, NDArray[Any]]]:
        history, goal = self._history, self._history.ledger.goal
        x = history.ledger.points.take(history.rows[indices])
        for (name, kind), column in zip(history.ledger.space.variables.items(), x.T, strict=True):
            yield name, kind.column(column)
        yield "fun", history.fun[indices]
        yield "status", history.status[indices]
        if goal.limits:
            yield "feasible", history.feasible[indices]
        if goal.is_front:
            yield "front", np.isin(indices, history.front)
        if history.recommendation is not None:
            yield (
                "replicate",
                np.isin(history.rows[indices], history.recommendation.point.confirming),
            )
            means = np.full((len(history), 2, len(goal.names)), np.nan)
            for index, each in history.means.items():
                means[index] = each.objectives, each.objectives_stderr
            for i, title in enumerate(goal.names if goal.is_front else ["fun"]):
                yield from (
                    (f"{title}_mean", means[indices, 0, i]),
                    (f"{title}_stderr", means[indices, 1, i]),
                )
        for name in self._outputs:
            values = history.output(name, indices)
            if values.ndim == 1:
                yield name, values
            else:
                yield from ((f"{name}[{i}]", element) for i, element in enumerate(values.T))
        for name in ("id", "attempts", "start", "seconds", "worker"):
            yield name, getattr(history, name)[indices]
        yield "error", self._errors[indices]


def free_name(name: str, taken: Container[str]) -> str:
    """``name``, with enough underscores after it to differ from all ``taken`` names."""
    while name in taken:
        name += "_"
    return name


def write_csv(history: History, file: TextIO) -> None:
    """Writes a header, and a line for each point. ``file`` must be opened with ``newline=""``."""
    columns = Columns(history)
    file.write(",".join(map(_cell, columns.names)) + "\n")
    step = max(1, _CELLS_AT_ONCE // max(len(columns.names), 100))
    for first in range(0, len(history), step):
        slab = columns.at(np.arange(first, min(first + step, len(history))))
        file.writelines(",".join(row) + "\n" for row in zip(*_pieces(slab), strict=True))


def _pieces(columns: list[NDArray[Any]]) -> Iterator[list[str]]:
    """Yields the texts of one column at a time. Neighbouring columns of floats come as one."""
    for are_floats, group in itertools.groupby(columns, lambda column: column.dtype == float):
        if are_floats:
            yield list(map(_floats, np.column_stack(list(group))))
            continue
        for values in (column.tolist() for column in group):
            cells = {value: _cell(value) for value in set(values)}
            yield [cells[value] for value in values]


def _floats(row: NDArray[Any]) -> str:
    """Joins floats with commas, and writes NaN as an empty cell.

    orjson is ten times as fast as ``repr``, but cannot write an infinity.
    """
    if np.isinf(row).any():
        return ",".join(repr(value) if value == value else "" for value in row.tolist())
    text = orjson.dumps(np.ascontiguousarray(row), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[1:-1].replace(b"null", b"").decode()


def _cell(value: Any) -> str:
    text = text_cell(value) if isinstance(value, str) else str(value)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text
