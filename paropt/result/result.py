"""What a run returns, and what a display is told while it goes on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

from paropt.protocol import Array, Minimum
from paropt.result.columns import outcome_columns, variable_columns
from paropt.result.history import History
from paropt.result.ledger import Ledger
from paropt.result.point_table import point_table
from paropt.space import Integer, Real, Space
from paropt.text.formatting import listed, number
from paropt.text.tables import Table


class Status(StrEnum):
    """Why a run stopped; ``running`` while it has not."""

    CONVERGED = "converged"
    TARGET = "target"
    MAX_EVALS = "max_evals"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    FAILED = "failed"
    RUNNING = "running"


@dataclass(frozen=True, eq=False)
class Result:
    """``x`` and ``fun`` are the best point really evaluated; NaN if none has succeeded."""

    x: Array
    fun: float
    params: dict[str, Any]
    success: bool
    """It converged, met the target, or reached a limit with its best point a converged minimum."""

    status: Status
    message: str
    nfev: int
    njev: int
    nit: int
    failures: int
    rounds: int
    """The run's length in evaluations one after another, on ``width`` workers."""

    seed: int
    width: int
    utilization: float
    """The share of the workers' time that went into evaluations."""

    minima: list[Minimum]
    history: History
    solver: str
    maximize: bool
    variables: dict[str, Real | Integer]

    def to_dataframe(self) -> Any:
        """The history as a pandas ``DataFrame``, with the columns of ``paropt export``."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_dataframe() needs pandas: pip install pandas") from error
        points = variable_columns(self.variables, self.history.x)
        return pandas.DataFrame(points | outcome_columns(self.variables, self.history))

    def __repr__(self) -> str:
        return "\n\n".join(table.as_text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in self._tables())

    def _tables(self) -> list[Table]:
        fields = {
            "status": f"{self.status}: {self.message}",
            "fun": number(self.fun) + (" (maximized)" if self.maximize else ""),
            "nfev": self.nfev,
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
        return [facts, point_table(self.variables, self.params, 20)] if self.params else [facts]


@dataclass(frozen=True)
class Standing:
    """The part of a ``Result`` that the evaluations do not tell. Minima are the user's points."""

    status: Status
    message: str
    nit: int = 0
    rounds: int = 0
    utilization: float = 0.0
    minima: Sequence[Minimum] = field(default_factory=list)


@dataclass(frozen=True)
class Setting:
    """The part of a ``Result`` that is fixed before the first evaluation."""

    space: Space
    solver: str
    maximize: bool
    seed: int
    width: int

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    def result(self, ledger: Ledger, standing: Standing) -> Result:
        x, found = ledger.best_x(), ledger.best is not None
        fun = self.sign * ledger.best_value if found else math.nan
        at_limit = standing.status in (Status.MAX_EVALS, Status.MAX_TIME)
        settled = at_limit and any(best.converged for best in standing.minima[:1])
        return Result(
            x=x,
            fun=fun,
            params=self.space.params(x) if found else {},
            success=found and (settled or standing.status in (Status.CONVERGED, Status.TARGET)),
            status=standing.status,
            message=standing.message,
            nfev=len(ledger),
            njev=len(ledger.gradients),
            nit=standing.nit,
            failures=ledger.failures,
            rounds=standing.rounds,
            seed=self.seed,
            width=self.width,
            utilization=standing.utilization,
            minima=list(standing.minima) or ([Minimum(x.copy(), fun, False)] if found else []),
            history=History(ledger, self.sign),
            solver=self.solver,
            maximize=self.maximize,
            variables=self.space.variables,
        )


@dataclass(frozen=True)
class Progress:
    """A moment of a run."""

    result: Result
    elapsed: float
    """Seconds since this call began."""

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
        """Always called, once: with the final state, or ``None`` if the run ends in an error."""
