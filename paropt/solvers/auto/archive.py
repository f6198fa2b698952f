"""The one record of evaluated points, whichever search asked for them. Every model reads it.

After a restart, the archive begins with ``Problem.earlier``. It holds problem points, so it does
not depend on the coordinates of any search.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xxhash

from paropt.protocol import INFEASIBLE, Array, Measured, Problem
from paropt.solvers.auto.box import Mask

MOST_NUMBERS = 2**22
"""Beyond so many coordinates and outputs the oldest points are forgotten, to bound the memory."""

LEAST_ROUNDS = 4
"""However large the points are, so many rounds and so many gradients' worth of them are kept.
Otherwise a point could be forgotten before its search has read it."""

FIRST_VALUES = 40
"""The first so many values set ``Archive.magnitude``. Later values may lie many orders of magnitude
away."""

LARGEST_OUTPUT = 1e150
"""A point with a larger output enters no model, because that output's square would overflow."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Says what the columns of a point's outputs mean.

    The first ``head`` columns make up the objective. They are the residuals of a fit, or the
    elements of a worst case, or else the objectives themselves. The other columns are the limited
    outputs, which must lie between ``lower`` and ``upper``.

    Noise and slopes are estimated for *groups* of outputs. The head is one group, and each limited
    output is a group of its own.
    """

    head: int = 1
    is_fit: bool = False
    lower: Array = field(default_factory=lambda: np.empty(0))
    upper: Array = field(default_factory=lambda: np.empty(0))

    @property
    def columns(self) -> int:
        return self.head + len(self.lower)

    @property
    def is_worst_case(self) -> bool:
        """Whether the objective is the largest of several elements. It must be the only one."""
        return self.head > 1 and not self.is_fit

    def objective(self, outputs: Array) -> Any:
        """Returns the objective of each row: the head's sum of squares, or its largest element."""
        head = outputs[..., : self.head]
        return np.einsum("...i,...i", head, head) if self.is_fit else head.max(axis=-1)

    def excess(self, outputs: Array) -> Array:
        """Returns by how much each limit is broken, or 0 where it is met."""
        return excess(outputs[..., self.head :], self.lower, self.upper)

    def norms(self, outputs: Array) -> Array:
        """Returns the Euclidean norm of each group of outputs."""
        head = np.linalg.norm(outputs[..., : self.head], axis=-1, keepdims=True)
        return np.concatenate([head, np.abs(outputs[..., self.head :])], axis=-1)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """Returns how far each value lies outside its interval, or 0 if it lies inside."""
    return np.maximum(np.maximum(values - upper, lower - values), 0.0)


class Point(NamedTuple):
    """A problem point and its value."""

    x: Array
    value: float = math.nan
    """The value is infinite if the point failed, and NaN if it has not been evaluated."""


class Rows(NamedTuple):
    """Evaluated problem points, with a row for each."""

    x: Array
    values: Array
    outputs: Array
    """The columns are those of the ``Layout``. A point that failed has NaN."""

    def take(self, rows: Any) -> Rows:
        return Rows(*(column[rows] for column in self))

    @staticmethod
    def join(parts: list[Rows]) -> Rows:
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    def widened(self, columns: int) -> Rows:
        """Returns the rows with ``columns`` outputs.

        The number of outputs is unknown until a point has worked. Points that failed before then
        have too few, and get NaN.
        """
        if self.outputs.shape[1] == columns:
            return self
        return self._replace(outputs=np.full((len(self.x), columns), np.nan))

    @property
    def usable(self) -> Mask:
        """Which points a model can use: those whose outputs are finite and not huge."""
        return np.abs(self.outputs).max(axis=1) < LARGEST_OUTPUT


class Archive:
    """The points that have been asked for, and the results of those that have finished."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.layout = Layout(problem.objectives)
        """The meaning of the outputs. It is a placeholder until a point has worked."""
        self.modelled: Mask = np.empty(0, dtype=bool)
        """Which of the limited outputs need a model. The others are known constraints."""
        self.best = Point(problem.x0, math.inf)
        self.count = 0
        """How many points have finished. A repeat counts only in a noisy problem."""
        self.magnitude = 0.0
        """The usual size of the values around the start, or 1 if that is less. Absolute tolerances
        are multiplied by it, so that they suit an objective whose values are all tiny."""
        self._first_sizes: list[float] = []
        self._chunks: deque[Rows] = deque()
        self._kept = 0
        self._asked: set[int] = set()
        """The hashes of all points that have been asked for, forgotten points included."""
        if (earlier := problem.earlier) is not None:
            for first in range(0, len(earlier.points), FIRST_VALUES):
                rows = slice(first, first + FIRST_VALUES)
                self.add(earlier.points[rows], earlier.measured[rows])

    def __len__(self) -> int:
        """The number of distinct points that have been asked for."""
        return len(self._asked)

    def claim(self, x: Array) -> Mask:
        """Notes that these points are asked for, and returns which of them will be evaluated.

        A repeat is answered from the scheduler's cache, unless the problem is noisy.
        """
        new = np.zeros(len(x), dtype=bool)
        for row, key in enumerate(_keys(x)):
            new[row] = self._problem.noisy or key not in self._asked
            self._asked.add(key)
        return new

    def is_new(self, x: Array) -> Mask:
        """Tells which of the points have never been asked for."""
        return np.array([key not in self._asked for key in _keys(x)], dtype=bool)

    def add(self, x: Array, measured: Measured, new: Mask | None = None) -> Rows:
        """Stores those of the finished points that are no repeats, and returns the rows of all.

        ``new`` is what ``claim`` returned for the points. Without it, they are claimed now.
        """
        new = self.claim(x) if new is None else new
        rows = self._rows(x, measured)
        stored = rows if new.all() else rows.take(new)
        self._chunks.append(stored)
        self.count, self._kept = self.count + len(stored.x), self._kept + len(stored.x)
        dim, width = self._problem.dim, self._problem.width
        most = max(MOST_NUMBERS // (dim + self.layout.columns + 64), LEAST_ROUNDS * (dim + width))
        while self._kept - len(self._chunks[0].x) >= most:
            self._kept -= len(self._chunks.popleft().x)
        least = int(rows.values.argmin())
        if rows.values[least] < self.best.value and _has_worked(measured):
            self.best = Point(x[least].copy(), float(rows.values[least]))
        if len(self._first_sizes) < FIRST_VALUES:
            self._first_sizes += np.abs(rows.values[rows.values < INFEASIBLE]).tolist()
            self.magnitude = min(1.0, float(np.quantile(self._first_sizes or 0.0, 0.75)))
        return rows

    def since(self, count: int) -> Rows:
        """Returns the points that finished after the first ``count``, unless they are forgotten."""
        parts = [
            Rows(np.empty((0, self._problem.dim)), np.empty(0), np.empty((0, self.layout.columns)))
        ]
        wanted = self.count - count
        for chunk in reversed(self._chunks):
            if wanted <= 0:
                break
            parts.append(chunk if len(chunk.x) <= wanted else chunk.take(slice(-wanted, None)))
            wanted -= len(chunk.x)
        return Rows.join([part.widened(self.layout.columns) for part in reversed(parts)])

    def latest(self, count: int) -> Rows:
        return self.since(self.count - count)

    def everything(self) -> Rows:
        """Returns all points that a model can use, last those that a changed bound has cut off."""
        rows, earlier = self.since(0), self._problem.earlier
        if earlier is not None and earlier.outside is not None:
            rows = Rows.join([rows, self._rows(*earlier.outside)])
        return rows.take(rows.usable)

    def _rows(self, x: Array, measured: Measured) -> Rows:
        """Arranges the outputs by the layout, which the first point that works settles."""
        is_fit, known = self._problem.least_squares, self._problem.known
        head = measured.objectives if measured.elements is None else measured.elements
        head = measured.residuals if is_fit else head
        if self.best.value == math.inf and _has_worked(measured):
            self.layout = Layout(head.shape[1], is_fit, measured.lower, measured.upper)
            self.modelled = ~np.isin(measured.names, known(x[:1]).names if known else ())
        outputs = np.hstack([head, measured.constraints])
        return Rows(x, measured.values, outputs).widened(self.layout.columns)


def _has_worked(measured: Measured) -> bool:
    """Whether any of the points has a value and outputs.

    A point that breaks a known constraint has only a value, because it is never evaluated.
    """
    return bool((np.isfinite(measured.values) & np.isfinite(measured.objectives[:, 0])).any())


def _keys(x: Array) -> list[int]:
    return [xxhash.xxh3_64_intdigest(point.tobytes()) for point in x]
