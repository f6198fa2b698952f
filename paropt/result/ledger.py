"""``Ledger``: every finished point of a run, with the goal's verdict on it.

The scheduler adds points as they finish, and a journal's reader adds them as they were stored. The
ledger keeps what was measured, asks the goal to judge it, and tracks the best point. ``add`` is on
the path of every point, so a batch of plain numbers is stored without a loop in Python.
"""

from __future__ import annotations

import math
import struct
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import ERROR, OK, Detail, Outcome, Outputs
from paropt.goal import Goal
from paropt.goal.limits import Sizes
from paropt.goal.measured import element_counts, measured
from paropt.protocol import Array, Measured
from paropt.result.evaluations import Evaluations
from paropt.result.outputs import OutputTable
from paropt.result.points import PointTable
from paropt.space import Space


class Ledger:
    """A table with a row for each point, in the order of finishing. Each column is an attribute.

    A row's *ticket* gives its place in the history, which does not depend on timing. So wherever
    two rows tie, or one has to count as the first, the lower ticket decides.
    """

    def __init__(self, space: Space, goal: Goal) -> None:
        self.space, self.goal = space, goal
        self.points = PointTable(len(space.names))
        self.id, self.ticket, self.attempts = array("q"), array("q"), array("I")
        self.start, self.seconds = array("d"), array("d")
        self.value = array("d")
        """The number that ranks a row: the lower the better, and ``inf`` for a failure."""

        self.objectives = [array("d") for _ in goal.names]
        """A column for each objective, with the sign that makes lower better, and without regard to
        the limits.
        """

        self.status = array("B")
        self.worker: list[str] = []
        self.errors: dict[int, str] = {}
        self.unusable: set[int] = set()
        """The failed rows at which the objective did return, but nothing that the goal can use."""

        self.outside: dict[int, float] | None = None
        """In a resumed run, the rows outside the present bounds, each with the value that it would
        otherwise have. Their ``value`` is ``inf``, so they cannot be the best.
        """

        self.moved: dict[bytes, int] = {}
        """The id of each trial that an ``AskTell``'s user ran at other settings, by the bytes of
        the point that was asked for.
        """

        self.outputs, self.derived = OutputTable(), OutputTable()
        """``outputs`` holds what the objective returned, and ``derived`` the formulas' values."""

        self.evaluations = Evaluations(goal.cases)
        """With cases, the single evaluations of all points, whether those are finished or not."""

        self.gradients: dict[int, Array] = {}
        """What the user's gradient function gave, by ``point_key``. A failed call gives NaN."""

        self.best: int | None = None
        """The row with the lowest value, or ``None`` while no point has succeeded."""

        self.best_value = math.inf
        self.lengths: tuple[int, ...] = ()
        """The lengths of the limited outputs and of the residuals. The successful row with the
        lowest ticket sets them, and a row with other lengths fails.
        """

        self._lengths_ticket, self._lengths_row = math.inf, 0
        self._counts: dict[str | None, int] | None = None  # the element_counts at that row
        self._best_x: tuple[int | None, Array] = (None, np.full(len(space.names), np.nan))
        self._texts: dict[str, str] = {}  # lets equal error messages share one string

    def __len__(self) -> int:
        return len(self.value)

    @property
    def timed(self) -> Ledger | Evaluations:
        """The table with a row for each evaluation. Without cases, that is the ledger itself."""
        return self.evaluations if self.goal.cases else self

    @property
    def failures(self) -> int:
        return len(self.errors)

    def add(
        self,
        x: Array,
        ids: list[int],
        tickets: list[int],
        attempts: list[int],
        workers: Sequence[str],
        outcomes: Sequence[Outcome],
    ) -> None:
        """Adds a row for each point of ``x``.

        An outcome that has outputs is judged here, whatever value and status it came with.
        """
        first = len(self.value)
        values, starts, seconds, details = zip(*outcomes, strict=True)
        if has_details := any(details):
            values = tuple(math.inf if d else v for v, d in zip(values, details, strict=True))
        self.points.append(x)
        self.worker.extend(workers)
        self.status.frombytes(bytes(len(values)))
        self.id.fromlist(ids)
        self.ticket.fromlist(tickets)
        self.attempts.fromlist(attempts)
        pack = struct.Struct(f"{len(values)}d").pack  # It converts floats faster than ``array``.
        self.start.frombytes(pack(*starts))
        self.seconds.frombytes(pack(*seconds))
        packed_values = pack(*values)
        for column in (self.value, *self.objectives):
            column.frombytes(packed_values)
        if self.outside is not None:
            for row in (first + np.flatnonzero(~self.space.holds(x))).tolist():
                self.outside[row] = math.inf
                self._rank(row)
        if min(values) <= self.best_value:
            for row, value in enumerate(values, first):
                if value <= self.best_value:
                    self._rank(row)
        if has_details:
            for i, detail in enumerate(details):
                if detail is not None:
                    self._add_detail(first + i, x[i], outcomes[i][0], detail)

    def reorder(self, row: int, ticket: int) -> None:
        """Lowers a row's ticket, since an earlier strand has asked for the same point."""
        self.ticket[row] = min(ticket, self.ticket[row])
        self._rank(row)

    def use_sizes(self, sizes: Sizes) -> None:
        """Judges every row again, with new sizes for the equalities at zero. See ``equalities``."""
        lengths = dict(zip(self.goal.limits, self.lengths, strict=False))
        self.goal = self.goal.sized({n: s for n, s in sizes.items() if len(s) == lengths.get(n)})
        self._judge_again(len(self) - 1)

    def point(self, row: int) -> Array:
        return self.points.take(np.array([row]))[0]

    def best_x(self) -> Array:
        """A copy of the best point, which is all NaN while no point has succeeded."""
        if self.best is not None and self._best_x[0] != self.best:
            self._best_x = (self.best, self.point(self.best))
        return self._best_x[1].copy()

    def first_error(self, rows: Any = None) -> str:
        """The error with the lowest ticket among these failed rows, by default among all."""
        return self.errors[min(rows or self.errors, key=self.ticket.__getitem__)]

    def outputs_at(self, row: int) -> Outputs:
        """A row's outputs, together with the values of the formulas."""
        return self.outputs.row(row) | self.derived.row(row)

    def measured(self, rows: Sequence[int | None]) -> Measured:
        """These rows as a solver is sent them. ``None`` is a point that was not evaluated."""
        good = [None if row is None or self.status[row] != OK else row for row in rows]
        values = np.array([math.inf if row is None else self.value[row] for row in good])
        objectives = np.array(
            [[math.nan if row is None else c[row] for c in self.objectives] for row in good]
        ).reshape(len(rows), len(self.objectives))
        read = self._with_fields if self.goal.envelopes else self.outputs_at
        if self.goal.envelopes and self.lengths and self._counts is None:
            self._counts = element_counts(self.goal, read(self._lengths_row))
        is_used = any(self.lengths) or self._counts
        outputs = (read(row) if row is not None and is_used else None for row in good)
        return measured(self.goal, values, objectives, outputs, self.lengths, self._counts)

    def non_dominated(self, rows: NDArray[Any]) -> NDArray[np.intp]:
        """The Pareto front of the feasible points among ``rows``, sorted by the first objective."""
        import moocore

        feasible = [row for row in rows.tolist() if self.goal.is_feasible(self.value[row])]
        rows = np.array(sorted(feasible, key=self._tie_break), dtype=np.intp)
        if not len(rows):
            return rows
        objectives = np.array([[column[row] for column in self.objectives] for row in rows])
        # Of equal points the earliest is kept.
        distinct = np.sort(np.unique(objectives, axis=0, return_index=True)[1])
        return rows[distinct[moocore.is_nondominated(objectives[distinct])]]

    def _with_fields(self, row: int) -> Outputs:
        """The row's outputs, variables and case fields, which a formula may use."""
        return self.goal.cases.columns | self.outputs_at(row) | self.space.fields(self.point(row))

    def _add_detail(self, row: int, x: Array, value: float, detail: Detail) -> None:
        """Completes a row whose outcome is more than a plain number."""
        if detail.outputs:
            self.outputs.put(row, detail.outputs)
            self._judge(row, x, detail.outputs, detail.error)
        elif detail.status == OK:
            self.value[row] = self.objectives[0][row] = value
            self._rank(row)
        else:
            self._fail(row, detail.status, str(detail.error), detail.unusable)

    def _judge(self, row: int, x: Array, outputs: Outputs, told: str | None) -> None:
        """Stores the goal's verdict on a row.

        ``told`` is the error of an earlier verdict on the same outputs. It is kept if it begins
        with the new error, since it may go on to name the evaluation's folder.
        """
        verdict = self.goal.judge(self.space, x, outputs)
        if verdict.derived:
            self.derived.put(row, verdict.derived)
        if verdict.error is not None:
            error = told if told and told.startswith(verdict.error) else verdict.error
            return self._fail(row, verdict.status, error, verdict.status == ERROR)
        if self.ticket[row] < self._lengths_ticket:
            is_change = self.lengths not in ((), verdict.lengths)
            self.lengths, self._lengths_ticket = verdict.lengths, self.ticket[row]
            self._lengths_row, self._counts = row, None
            if is_change:
                return self._judge_again(row)  # an earlier point has finished later
        if verdict.lengths != self.lengths:
            return self._fail(row, ERROR, self.goal.length_error(verdict.lengths, self.lengths))
        for column, objective in zip(self.objectives, verdict.objectives, strict=True):
            column[row] = objective
        self.value[row] = verdict.value
        self._rank(row)

    def _judge_again(self, last: int) -> None:
        self.best, self.best_value = None, math.inf
        for row in range(last + 1):
            if outputs := self.outputs.row(row):
                self.status[row], self.value[row] = OK, math.inf
                self._judge(row, self.point(row), outputs, self.errors.pop(row, None))

    def _fail(self, row: int, status: int, error: str, unusable: bool = False) -> None:
        self.status[row], self.errors[row] = status, self._texts.setdefault(error, error)
        if unusable:
            self.unusable.add(row)

    def _rank(self, row: int) -> None:
        """Makes the row the best one if it is, and keeps a row outside the bounds from being so."""
        value, best = self.value[row], self.best
        if self.outside and row in self.outside:
            self.outside[row], self.value[row] = min(value, self.outside[row]), math.inf
        elif value < self.best_value:
            self.best, self.best_value = row, value
        elif value == self.best_value and best is not None:
            key = self.ticket.__getitem__ if self.goal.is_plain else self._tie_break
            self.best = min(best, row, key=key)

    def _tie_break(self, row: int) -> tuple[float, ...]:
        return (*(column[row] for column in self.objectives), self.ticket[row])
