"""``Result``, which a run returns, and ``Progress``, which a display is told while it goes on.

``Setting.result`` builds a result from the ledger and a ``Standing``. That is cheap, since a
display asks for it several times a second. All that takes work is a property of the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.protocol import Array, Minimum
from paropt.result.active import Active, active_at
from paropt.result.export import Columns
from paropt.result.history import History
from paropt.result.ledger import Ledger
from paropt.result.means import Means, Recommendation
from paropt.result.residual_checks import ResidualChecks
from paropt.result.slopes import Jacobian, jacobian_at, real_variables
from paropt.result.uncertainty import Descent, Uncertainty, estimate, outputs_stderr
from paropt.result.warnings import (
    doubtful_confirmation,
    idle_workers,
    no_effect,
    no_minimum,
    on_bounds,
    undetermined,
    unnoticed_noise,
)
from paropt.space import Kind, Space
from paropt.text.formatting import LONGEST_NAME, counted, listed, number, one_line, plain
from paropt.text.tables import Table

LEAST_GAIN = 1e-6
"""The least improvement that counts as a real gain, for ``stall`` and for a summary's advice. It is
a fraction of the best value, or of the improvement since the first feasible value if that is less.
A larger fraction would stop a run too soon in a long valley, and a smaller one would wait for
digits that nobody reads.
"""

LEAST_FRONT_GAIN = 1e-2
"""A point must improve a front by this fraction of its extent to count as a real gain. A front
always has a gap to fill, so only a wide gap counts.
"""

STALLED = "There was no real gain"
"""The beginning of the message of a run that ``stall`` ends. Stored journals hold these words."""


class Status(StrEnum):
    """Why a run stopped, or ``running`` if it has not."""

    CONVERGED = "converged"
    TARGET = "target"
    MAX_EVALS = "max_evals"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    FAILED = "failed"
    INFEASIBLE = "infeasible"
    RUNNING = "running"


@dataclass(frozen=True, eq=False)
class FrontPoint:
    """A point of the Pareto front: it is feasible, and no other point dominates it."""

    x: Array
    params: dict[str, Any]
    outputs: Outputs
    id: int
    outputs_stderr: Outputs = field(default_factory=dict)
    """In a noisy run, ``outputs`` are estimates of the means, and these are their errors."""

    replicates: int = 0
    """How many runs on fresh seeds have confirmed the outputs. Only ``Result.x`` gets such runs."""


@dataclass(frozen=True, eq=False)
class Result:
    """What a run has found.

    ``x`` is the best feasible point that was really evaluated, and ``fun`` is its value. If no
    point is feasible, ``x`` is the one that breaks the limits least. If no evaluation has
    succeeded, both are NaN. With ``noisy``, ``x`` is the recommended point, and ``fun`` is the mean
    of its confirming runs.
    """

    x: Array
    fun: float
    params: dict[str, Any]
    """The best point by the variables' names. It is empty if no evaluation has succeeded."""

    success: bool
    """Whether the solver converged or met the target. A run that a budget or ``stall`` ends is a
    success if a search had converged at the best point. A fit is no success if its residuals show
    that the point is no minimum.
    """

    status: Status
    message: str
    nfev: int
    """The number of evaluations. With cases, a point takes one for each case."""

    njev: int
    nit: int
    failures: int
    """The number of points that failed."""

    rounds: int
    """The run's length, counted in evaluations one after another, with workers for ``width`` points
    at a time.
    """

    seed: int
    width: int
    utilization: float
    """The share of the workers' time that went into evaluations."""

    minima: list[Minimum]
    history: History
    solver: str
    maximize: bool
    variables: dict[str, Kind]
    feasible: bool = True
    repeatable: bool = True
    """Whether ``seed`` and ``width`` repeat the run. They do not if the run is asynchronous, or if
    it was resumed after a change.
    """

    asynchronous: bool = False
    name: str | None = None
    """The name of the study, if the run came from a study file."""

    command: str | None = None
    """The command line that the objective runs, if it is a ``Command``."""

    row: int | None = field(default=None, repr=False)
    """The best point's row in the ledger."""

    def __post_init__(self) -> None:
        if self.success and self._refutation:
            object.__setattr__(self, "success", False)

    @property
    def goal(self) -> Goal:
        return self.history.ledger.goal

    @property
    def space(self) -> Space:
        return self.history.ledger.space

    @property
    def means(self) -> Means | None:
        """In a noisy run, all that is known of the means at ``x``."""
        return self.history.recommendation.point if self.history.recommendation else None

    @property
    def replicates(self) -> int:
        """How many runs on fresh seeds have confirmed ``x``. With 0, the means are estimates."""
        return len(self.means.confirming) if self.means else 0

    @property
    def fun_stderr(self) -> float | None:
        """The standard error of ``fun`` in a noisy run."""
        return float(self.means.objectives_stderr[0]) if self.means else None

    @cached_property
    def outputs(self) -> Outputs:
        """The best point's named numbers and vectors, with the formulas' values."""
        if self.means is not None:
            return self.means.outputs
        return {} if self.row is None else self.history.ledger.outputs_at(self.row)

    @cached_property
    def front(self) -> list[FrontPoint]:
        """The Pareto front, sorted by the first objective. With one objective, it is empty."""
        ledger, rows = self.history.ledger, self.history.rows[self.history.front]
        points = [
            FrontPoint(x, self.space.params(x), ledger.outputs_at(row), ledger.id[row])
            for row, x in zip(rows.tolist(), ledger.points.take(rows), strict=True)
        ]
        if self.history.recommendation is None:
            return points
        return [
            replace(p, outputs=m.outputs, outputs_stderr=m.stderr, replicates=len(m.confirming))
            for p, m in zip(points, self.history.recommendation.front, strict=True)
        ]

    @cached_property
    def residuals(self) -> Array | None:
        """The residuals at the best point, or ``None`` unless the run is a fit that has one."""
        is_fit = self.goal.least_squares and self.row is not None
        return self.goal.residuals(self.outputs) if is_fit else None

    @cached_property
    def jacobian(self) -> Jacobian | None:
        """The Jacobian of a fit's residuals at the best point, if nearby points determine it."""
        is_fit = self.goal.least_squares and not self.goal.noisy
        return jacobian_at(self.history, self.row) if is_fit and self.row is not None else None

    @cached_property
    def active(self) -> Active:
        """The limits and bounds that are active at the best point. There must be a best point."""
        assert self.row is not None
        return active_at(self.history, self.row, self.outputs, self.jacobian)

    @cached_property
    def _estimate(self) -> Uncertainty | Descent | None:
        if not self.feasible or self.row is None or self.jacobian is None:
            return None
        return estimate(self.history.ledger, self.row, self.jacobian, self.active)

    @property
    def uncertainty(self) -> Uncertainty | None:
        """The errors of a fit's variables, or ``None`` without enough points near its minimum."""
        return self._estimate if isinstance(self._estimate, Uncertainty) else None

    @property
    def _refutation(self) -> str | None:
        """Why a fit is at no minimum, although a search claims to have converged."""
        has_claim = self.status is Status.CONVERGED or any(m.converged for m in self.minima[:1])
        if not has_claim or self.status is Status.TARGET or self.means or self.residuals is None:
            return None
        return no_minimum(self.history, self.residuals, self._estimate)

    @cached_property
    def residual_checks(self) -> ResidualChecks | None:
        if self.residuals is None:
            return None
        x = self.x[real_variables(self.space)]
        return ResidualChecks(self.goal, self.outputs, x, self.jacobian)

    @property
    def covariance(self) -> Array | None:
        """The covariance of a fit's variables, in the order of ``x`` and in the user's units."""
        return None if self.uncertainty is None else self.uncertainty.covariance

    @property
    def stderr(self) -> Array | None:
        """The standard errors of a fit's variables, in the order of ``x``.

        An error is infinite if the data do not determine the variable, and NaN if the variable is
        discrete or on a bound.
        """
        return None if self.uncertainty is None else self.uncertainty.stderr

    @cached_property
    def outputs_stderr(self) -> Outputs:
        """The standard errors of ``outputs``, for those that have one."""
        if self.means or self.uncertainty is None or self.row is None:
            return self.means.stderr if self.means else {}
        return outputs_stderr(self.history, self.row, self.uncertainty)

    @property
    def warnings(self) -> list[str]:
        """What to know before relying on the result. The summary and ``--json`` give the same."""
        history, has_point = self.history, self.params and not len(self.history.front)
        found = [
            no_effect(history, self.x, self.goal.titles(self.outputs), bool(self.command)),
            *(self.residual_checks.warnings if self.residual_checks else ()),
            self._refutation,
            undetermined(self.uncertainty, self.residuals),
            on_bounds(self.active.bounds, self.feasible, self.success) if has_point else None,
            doubtful_confirmation(self.means)
            if self.means
            else unnoticed_noise(history, self.goal.titles(self.outputs)[0]),
            idle_workers(history, self.utilization, self.rounds, self.width, self.asynchronous),
        ]
        return [text for text in found if text]

    def to_dataframe(self) -> Any:
        """The history as a pandas ``DataFrame``, with the columns of ``paropt export``."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_dataframe() needs pandas: pip install pandas") from error
        columns = Columns(self.history)
        return pandas.DataFrame(
            dict(zip(columns.names, columns.at(np.arange(len(self.history))), strict=True))
        )

    def variables_table(self, most: int) -> Table:
        """The first ``most`` variables, each with its value, its standard error and its bounds."""
        rows, stderr = [], self.stderr
        for i, (name, kind) in enumerate(list(self.space.variables.items())[:most]):
            is_fixed, side = kind.low == kind.high, self.active.bounds.get(name)
            error = [] if stderr is None else ["" if is_fixed else _error_text(stderr[i])]
            ends = kind.range_text() + (f" (on the {side} bound)" if side else "")
            label, value = one_line(name, LONGEST_NAME), kind.text(float(self.x[i]))
            rows.append((label, value, *error, "fixed" if is_fixed else ends))
        header = ("variable", "value", *["standard error"] * (stderr is not None), "bounds")
        return Table(rows, header, len(self.x) - len(rows))

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the cached properties, since some hold functions that cannot be pickled."""
        return {k: v for k, v in vars(self).items() if k in self.__dataclass_fields__}

    def __repr__(self) -> str:
        lines = [f"Warning: {plain(text)}" for text in self.warnings]
        return "\n\n".join([*(table.as_text() for table in self._tables()), *lines])

    def _repr_html_(self) -> str:
        warnings = [Table([("warning", text)]) for text in self.warnings]
        return "".join(table.as_html() for table in self._tables() + warnings)

    def _tables(self) -> list[Table]:
        fields = {
            "status": f"{self.status}: {self.message}",
            "fun": number(self.fun) + (" (maximized)" if self.maximize else ""),
            "fun_stderr": self.fun_stderr and number(self.fun_stderr, 2),
            "replicates": self.replicates if self.means else None,
            "feasible": self.feasible if self.goal.limits else None,
            "front": counted(len(self.history.front), "point") if self.goal.is_front else None,
            "nfev": self.nfev,
            "cases": listed(self.goal.cases.names) or None,
            "njev": self.njev or None,
            "failures": self.failures,
            "nit": self.nit,
            "rounds": self.rounds,
            "utilization": f"{self.utilization:.0%}",
            "minima": listed([number(m.fun, 6) for m in self.minima]) if self.minima[1:] else None,
            "solver": self.solver,
            "seed": self.seed,
            "width": self.width,
        }
        facts = Table([(name, str(value)) for name, value in fields.items() if value is not None])
        return [facts, self.variables_table(20)] if self.params else [facts]


@dataclass(frozen=True)
class Standing:
    """The part of a ``Result`` that comes from the scheduler and the solver, not from the ledger.

    The minima are in the user's variables.
    """

    status: Status
    message: str
    nit: int = 0
    rounds: int = 0
    utilization: float = 0.0
    minima: Sequence[Minimum] = field(default_factory=list)
    repeatable: bool = True
    recommendation: Recommendation | None = None
    """The answer of a noisy run. The journal does not store it, since the evaluations give it."""


@dataclass(frozen=True)
class Setting:
    """The part of a ``Result`` that is fixed before the first evaluation."""

    space: Space
    goal: Goal
    solver: str
    seed: int
    width: int
    asynchronous: bool = False
    name: str | None = None
    command: str | None = None

    def result(self, ledger: Ledger, standing: Standing) -> Result:
        x, best, found = ledger.best_x(), ledger.best, ledger.best is not None
        fun = math.nan if best is None else self.goal.sign * ledger.objectives[0][best]
        feasible = bool(self.goal.is_feasible(ledger.best_value))
        has_stalled = standing.message.startswith(STALLED) and not self.goal.is_front
        settled = standing.status in (Status.CONVERGED, Status.TARGET)
        if has_stalled or standing.status in (Status.MAX_EVALS, Status.MAX_TIME):
            settled = any(best.converged for best in standing.minima[:1])
        if standing.recommendation is not None:
            point = standing.recommendation.point
            x, best = ledger.point(point.row), point.row
            fun, feasible = float(point.objectives[0]), not point.unmet
            settled = settled and bool(point.confirming)
        return Result(
            x=x,
            fun=fun,
            params=self.space.params(x) if found else {},
            success=feasible and settled,
            status=standing.status,
            message=standing.message,
            nfev=len(ledger.timed),
            njev=len(ledger.gradients),
            nit=standing.nit,
            failures=ledger.failures,
            rounds=standing.rounds,
            seed=self.seed,
            width=self.width,
            utilization=standing.utilization,
            minima=list(standing.minima) or ([Minimum(x.copy(), fun, False)] if found else []),
            history=History(ledger, standing.recommendation),
            solver=self.solver,
            maximize=self.goal.sign < 0,
            variables=self.space.variables,
            feasible=feasible,
            repeatable=standing.repeatable and not self.asynchronous,
            asynchronous=self.asynchronous,
            name=self.name,
            command=self.command,
            row=best,
        )


@dataclass(frozen=True)
class Progress:
    """The state of a run at one moment."""

    result: Result
    elapsed: float
    """The seconds since the run was started or resumed."""

    resumed: int
    """How many of the evaluations came from the journal."""

    busy: int
    workers: int
    max_evals: int | None
    max_time: float | None


class Watcher(Protocol):
    """A display. It is updated a few times a second, from the scheduler's thread."""

    def update(self, progress: Progress) -> None: ...

    def close(self, progress: Progress | None) -> None:
        """Is always called once, with the final state or with ``None`` if the run has raised."""


def _error_text(error: float) -> str:
    if math.isfinite(error):
        return number(error, 3)
    return "held" if math.isnan(error) else "not determined"
