"""Stores the named outputs of a run's points, at 8 bytes a number."""

from __future__ import annotations

import tempfile
import threading
import weakref
from array import array
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import Outputs
from paropt.protocol import Array

_MOST_IN_MEMORY = 2**25  # numbers, or 256 MB; later rows go to a temporary file
_NUMBER = -1  # in the place of a vector's length

Layout = dict[str, tuple[int, int]]
"""For each output's name: where its values begin in a row, and how many there are."""


class OutputTable:
    """A table in which each row is a dict of numbers and vectors.

    The values of all rows stand end to end in one array, which continues in a temporary file once
    it is large. Rows with the same names and lengths share a ``Layout``, which says what each value
    is.
    """

    def __init__(self) -> None:
        self.lengths: dict[str, int | None] = {}
        """The greatest length of each output, or ``None`` for one that was always a number."""

        self._layouts: list[tuple[Layout, int]] = [({}, 0)]  # each with the size of its rows
        self._numbered: dict[tuple[Any, ...], int] = {}  # a layout's index, by names and lengths
        self._layout, self._start = array("i"), array("q")  # each row's layout and first value
        self._values, self._size = array("d"), 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()  # a display may read from a thread of its own

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, ([self.row(row) for row in range(len(self._layout))],)

    def put(self, row: int, outputs: Outputs) -> None:
        """Sets a row. Rows may come in any order, and a row that was never set is empty."""
        values: Any = list(outputs.values())
        key: tuple[Any, ...]
        if set(map(type, values)) <= {float}:
            key, flat = (*outputs,), array("d", values)
        else:
            lengths = (_NUMBER if isinstance(value, float) else len(value) for value in values)
            key, flat = (*outputs, *lengths), array("d", np.hstack(values).tobytes())
        layout = self._numbered.get(key) or self._new_layout(key, outputs)
        with self._lock:
            while len(self._layout) <= row:
                self._layout.append(0)
                self._start.append(0)
            self._layout[row], self._start[row] = layout, self._size
            self._size += len(flat)
            if self._size <= _MOST_IN_MEMORY:
                self._values.extend(flat)
            else:
                self._spill(flat)

    def row(self, row: int) -> Outputs:
        if row >= len(self._layout):
            return {}
        layout, size = self._layouts[self._layout[row]]
        flat = self._read(self._start[row], size)
        return {
            name: flat[at].item() if length == _NUMBER else flat[at : at + length]
            for name, (at, length) in layout.items()
        }

    def column(self, name: str, rows: NDArray[Any]) -> Array:
        """One output in these rows, with NaN where it is missing.

        The shape is ``(rows,)`` for a number and ``(rows, length)`` for a vector.
        """
        longest = self.lengths[name]
        column = np.full((len(rows), 1 if longest is None else longest), np.nan)
        places = np.array([layout.get(name, (0, 0)) for layout, _ in self._layouts])
        with self._lock:
            stored = np.flatnonzero(rows < len(self._layout))
            at, lengths = places[np.frombuffer(self._layout, np.intc)[rows[stored]]].T
            starts, lengths = np.frombuffer(self._start, np.int64)[rows[stored]] + at, abs(lengths)
            # Single numbers in memory are copied in one step, and all others one row at a time.
            quick = (lengths == 1) & (starts < len(self._values))
            column[stored[quick], :1] = np.frombuffer(self._values)[starts[quick], None]
        for i in np.flatnonzero(~quick & (lengths > 0)):
            column[stored[i], : lengths[i]] = self._read(starts[i], lengths[i])
        return column[:, 0] if longest is None else column

    def _new_layout(self, key: tuple[Any, ...], outputs: Outputs) -> int:
        layout, size = {}, 0
        for name, value in outputs.items():
            length = _NUMBER if isinstance(value, float) else len(value)
            layout[name], size = (size, length), size + abs(length)
            longest = self.lengths.setdefault(name, None)
            if length != _NUMBER:
                self.lengths[name] = max(length, longest or 1)
        self._layouts.append((layout, size))
        return self._numbered.setdefault(key, len(self._layouts) - 1)

    def _spill(self, flat: array[float]) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="paropt-outputs-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(0, 2)
        self._file.write(flat)

    def _read(self, start: int, count: int) -> Array:
        with self._lock:
            if self._file is None or start < len(self._values) or not count:
                return np.array(self._values[start : start + count])
            self._file.seek(8 * (start - len(self._values)))
            return np.frombuffer(self._file.read(8 * count)).copy()


def _rebuilt(rows: list[Outputs]) -> OutputTable:
    table = OutputTable()
    for row, outputs in enumerate(rows):
        if outputs:
            table.put(row, outputs)
    return table
