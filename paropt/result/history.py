"""``History``: the points of a run as arrays, in an order that does not depend on timing.

The ledger holds the points in the order in which they finished. The history sorts them by ticket,
which is the order in which the solver asked for them. Throughout the package, a *row* is a point's
place in the ledger, and an *index* is its place in the history.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import OK, STATUS_NAMES
from paropt.protocol import Array
from paropt.result.ledger import Ledger
from paropt.result.means import Means, Recommendation
from paropt.result.points import gathered

_PAUSE = 10.0
"""Seconds. A longer time without any evaluation, as before a resume, is not running time."""


class Timings(NamedTuple):
    """When and where each evaluation ran. With cases, the entries are in the order of finishing."""

    start: Array
    seconds: Array
    worker: NDArray[np.object_]
    failed: NDArray[np.bool_]


class History:
    """The points of a run. Each array has one entry for each point, and is built when first used.

    With cases, a point has the ``start`` of its first case, the ``seconds`` and the ``worker`` of
    its slowest case, and the most ``attempts`` that any of its cases took.
    """

    def __init__(self, ledger: Ledger, recommendation: Recommendation | None = None) -> None:
        self.recommendation = recommendation
        """The answer of a noisy run. In such a run, each repeat of a point has its own entry."""

        self.ledger, self._count, self._evaluations = ledger, len(ledger), len(ledger.timed)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<History of {self._count} {self.ledger.goal.row_name}s>"

    @cached_property
    def x(self) -> Array:
        """The points, a row for each. Above 256 MB, this is a read-only map of a temporary file."""
        return self.ledger.points.take(self.rows)

    def points(self, indices: Any) -> Array:
        """``x[indices]``, without building the rest of ``x``."""
        return self.ledger.points.take(self.rows[indices])

    @cached_property
    def fun(self) -> Array:
        """The objective's value at each point, or NaN where the evaluation failed."""
        ok = self._column(self.ledger.status) == OK
        return np.where(ok, self.ledger.goal.sign * self._column(self.ledger.objectives[0]), np.nan)

    @cached_property
    def objectives(self) -> Array:
        """The objectives' values with the user's signs, a column for each.

        A point that failed or lies outside the bounds has NaN. In a noisy run, the recommended
        point and the points of the front have their means here.
        """
        columns = [self._column(column) for column in self.ledger.objectives]
        values = np.column_stack(columns) * self.ledger.goal.signs
        for index, means in self.means.items():
            values[index] = means.objectives
        return np.where(np.isfinite(self.value)[:, None], values, np.nan)

    @cached_property
    def value(self) -> Array:
        """The number that ranks each point as the goal does. The lowest is the best."""
        return self._column(self.ledger.value)

    @cached_property
    def feasible(self) -> NDArray[np.bool_]:
        """Whether each point succeeded and meets every limit."""
        return self.ledger.goal.is_feasible(self.value)

    @cached_property
    def front(self) -> NDArray[np.intp]:
        """The indices of the Pareto front's points. With one objective, there are none."""
        if not self.ledger.goal.is_front:
            return np.arange(0)
        found = self.recommendation
        rows = [each.row for each in found.front] if found else self.ledger.non_dominated(self.rows)
        return np.argsort(self.rows)[rows]

    @cached_property
    def means(self) -> dict[int, Means]:
        """In a noisy run, the means of the recommended point and of the front, by their index."""
        found, index = self.recommendation, np.argsort(self.rows)
        return {int(index[m.row]): m for m in (*found.front, found.point)} if found else {}

    @cached_property
    def status(self) -> NDArray[np.str_]:
        """For each point: ``ok``, ``error``, ``nan``, ``timeout`` or ``crash``."""
        return np.array(STATUS_NAMES)[self._column(self.ledger.status)]

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """The values of each named output and formula, with NaN where a point did not give one."""
        return {name: self.output(name) for name in self.output_lengths}

    @cached_property
    def output_lengths(self) -> dict[str, int | None]:
        """The greatest length of each output, or ``None`` for an output that is always a number."""
        return dict(sorted((self.ledger.outputs.lengths | self.ledger.derived.lengths).items()))

    def output(self, name: str, indices: NDArray[Any] | None = None) -> Array:
        """``outputs[name][indices]``, without building the rest of ``outputs``."""
        ledger = self.ledger
        table = ledger.derived if name in ledger.derived.lengths else ledger.outputs
        rows, length = self.rows if indices is None else self.rows[indices], table.lengths[name]
        column = functools.partial(table.column, name)
        return column(rows) if length is None else gathered(column, rows, length)

    @cached_property
    def errors(self) -> dict[int, str]:
        """The traceback or message of each failed evaluation, by its index in the history."""
        failed = np.flatnonzero(self._column(self.ledger.status) != OK)
        return {int(i): self.ledger.errors[self.rows[i]] for i in failed}

    @cached_property
    def id(self) -> NDArray[np.int64]:
        """The id that ``current_evaluation()`` gave. With cases, it is the whole point's id."""
        return self._column(self.ledger.id)

    @cached_property
    def attempts(self) -> NDArray[np.int64]:
        return self._column(self.ledger.attempts).astype(np.int64)

    @cached_property
    def start(self) -> Array:
        """When the last attempt began, in Unix time by the worker's clock."""
        return self._column(self.ledger.start)

    @cached_property
    def seconds(self) -> Array:
        """How long the last attempt took."""
        return self._column(self.ledger.seconds)

    @cached_property
    def worker(self) -> NDArray[np.object_]:
        return np.array(self.ledger.worker[: self._count], dtype=object)[self.rows]

    @property
    def timings(self) -> Timings:
        if not self.ledger.goal.cases:
            return Timings(self.start, self.seconds, self.worker, np.isnan(self.fun))
        each, own = self.ledger.evaluations, slice(self._evaluations)
        start, seconds, status = (np.array(c[own]) for c in (each.start, each.seconds, each.status))
        return Timings(start, seconds, np.array(each.worker[own], dtype=object), status != OK)

    @property
    def running_time(self) -> float:
        """The seconds from the first evaluation's start to the last one's end, without pauses."""
        timings = self.timings
        return float((start_times(timings) + timings.seconds).max(initial=0.0))

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        """For each index in the history, the point's row in the ledger."""
        return np.argsort(self.ledger.ticket[: self._count], kind="stable")

    def _column(self, column: Any) -> NDArray[Any]:
        return np.array(column[: self._count])[self.rows]


def x_in_slabs(history: History, indices: NDArray[Any] | None = None) -> Iterator[Array]:
    """Yields ``history.x[indices]`` a few megabytes at a time, without building ``history.x``."""
    rows = history.rows
    return history.ledger.points.slabs(rows if indices is None else rows[indices])


def start_times(timings: Timings) -> Array:
    """When each evaluation began, in seconds since the first. Long pauses are left out."""
    order = np.argsort(timings.start, kind="stable")
    starts = timings.start[order] - timings.start.min(initial=np.inf)
    gaps = starts[1:] - np.maximum.accumulate(starts + timings.seconds[order])[:-1]
    starts[1:] -= np.cumsum(np.where(gaps > _PAUSE, gaps, 0.0))
    return starts[np.argsort(order)]


def end_times(history: History) -> Array:
    """When the last evaluation of each point ended, on the clock of ``start_times``."""
    ledger, timings = history.ledger, history.timings
    ends = start_times(timings) + timings.seconds
    return ends[np.array(ledger.evaluations.last)[history.rows]] if ledger.goal.cases else ends
