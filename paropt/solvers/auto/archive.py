"""The one record of evaluated points, whichever search asked for them. Every model reads it.

After a restart, it begins with ``Problem.earlier``. It holds problem points, so it does not
depend on any search's coordinates.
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
"""So many rounds and gradients are kept whatever their size, or a model could miss its points."""

FIRST_VALUES = 40
"""So many values show their usual size. Later ones may lie many orders of magnitude away."""

LARGEST_OUTPUT = 1e150
"""A point with a larger output enters no model, because that output's square would overflow."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a point's outputs: first the *head*, and then the limited outputs.

    The head is a fit's residuals, or the elements of a worst case, or else the objectives.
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
        """With one objective: whether that is the largest of several elements."""
        return self.head > 1 and not self.is_fit

    def objective(self, outputs: Array) -> Any:
        """The one objective of each row."""
        head = outputs[..., : self.head]
        return np.einsum("...i,...i", head, head) if self.is_fit else head.max(axis=-1)

    def excess(self, outputs: Array) -> Array:
        """By how much each limit is broken."""
        return excess(outputs[..., self.head :], self.lower, self.upper)

    def norms(self, outputs: Array) -> Array:
        """The size of each *group* of outputs. The head is one group, and so is each limit."""
        head = np.linalg.norm(outputs[..., : self.head], axis=-1, keepdims=True)
        return np.concatenate([head, np.abs(outputs[..., self.head :])], axis=-1)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(np.maximum(values - upper, lower - values), 0.0)


class Point(NamedTuple):
    x: Array
    value: float = math.nan
    """What ranks it: infinite if it failed, and NaN if it has not been evaluated."""


class Rows(NamedTuple):
    """Evaluated points, a row each."""

    x: Array
    values: Array
    outputs: Array
    """NaN for a point that failed."""

    def take(self, rows: Any) -> Rows:
        return Rows(*(column[rows] for column in self))

    @staticmethod
    def join(parts: list[Rows]) -> Rows:
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    def widened(self, columns: int) -> Rows:
        """With so many outputs. Points that failed before any worked have too few."""
        if self.outputs.shape[1] == columns:
            return self
        return self._replace(outputs=np.full((len(self.x), columns), np.nan))

    @property
    def usable(self) -> Mask:
        """Those that a model can take in."""
        return np.abs(self.outputs).max(axis=1) < LARGEST_OUTPUT


class Archive:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.layout = Layout(problem.objectives)
        """It is known once a point has worked."""
        self.best = Point(problem.x0, math.inf)
        self.count = 0
        """Of the distinct points that have finished."""
        self.magnitude = 0.0
        """The usual size of the values around the start, up to 1."""
        self._first_sizes: list[float] = []
        self._chunks: deque[Rows] = deque()
        self._kept = 0
        self._finished: dict[int, bool] = {}
        if (earlier := problem.earlier) is not None:
            for first in range(0, len(earlier.points), FIRST_VALUES):
                rows = slice(first, first + FIRST_VALUES)
                self.add(earlier.points[rows], earlier.measured[rows])

    def __len__(self) -> int:
        """The distinct points that have been asked for."""
        return len(self._finished)

    def claim(self, x: Array) -> Mask:
        """Notes that these points are asked for. Returns which of them never were before."""
        new = np.zeros(len(x), dtype=bool)
        for row, key in enumerate(_keys(x)):
            new[row] = key not in self._finished
            self._finished.setdefault(key, False)
        return new

    def is_new(self, x: Array) -> Mask:
        return np.array([key not in self._finished for key in _keys(x)], dtype=bool)

    def add(self, x: Array, measured: Measured) -> Rows:
        """Returns the rows of all these points. A repeat is stored again only under noise."""
        rows, fresh = Rows(x, measured.values, self._outputs(measured)), []
        for row, key in enumerate(_keys(x)):
            fresh += [] if self._finished.get(key) and not self._problem.noisy else [row]
            self._finished[key] = True
        rows = rows.widened(self.layout.columns)
        self._chunks.append(rows if len(fresh) == len(x) else rows.take(fresh))
        self.count, self._kept = self.count + len(fresh), self._kept + len(fresh)
        dim, width = self._problem.dim, self._problem.width
        most = max(MOST_NUMBERS // (dim + self.layout.columns + 64), LEAST_ROUNDS * (dim + width))
        while self._kept - len(self._chunks[0].x) >= most:
            self._kept -= len(self._chunks.popleft().x)
        least = int(rows.values.argmin())
        if rows.values[least] < self.best.value:
            self.best = Point(x[least].copy(), float(rows.values[least]))
        if len(self._first_sizes) < FIRST_VALUES:
            self._first_sizes += np.abs(rows.values[rows.values < INFEASIBLE]).tolist()
            self.magnitude = min(1.0, float(np.quantile(self._first_sizes or 0.0, 0.75)))
        return rows

    def since(self, count: int) -> Rows:
        """The points that finished after the first ``count``, as far as they are still kept."""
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

    def everything(self) -> Rows:
        """The points that a model can take in, and then those that a changed bound has cut off."""
        parts, earlier = [self.since(0)], self._problem.earlier
        if earlier is not None and earlier.outside is not None:
            x, measured = earlier.outside
            parts.append(Rows(x, measured.values, self._outputs(measured)))
        rows = Rows.join([part.widened(self.layout.columns) for part in parts])
        return rows.take(rows.usable)

    def latest(self, count: int) -> Rows:
        return self.since(self.count - count)

    def _outputs(self, measured: Measured) -> Array:
        head = measured.objectives if measured.elements is None else measured.elements
        head = measured.residuals if self._problem.least_squares else head
        if self.best.value == math.inf and measured.values.min(initial=math.inf) < math.inf:
            is_fit = self._problem.least_squares
            self.layout = Layout(head.shape[1], is_fit, measured.lower, measured.upper)
        return np.hstack([head, measured.constraints])


def _keys(x: Array) -> list[int]:
    return [xxhash.xxh3_64_intdigest(point.tobytes()) for point in x]
