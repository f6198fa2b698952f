"""Evaluates chosen points of a study through the ordinary scheduler and workers.

Each batch of points is a small run of its own, in a temporary run folder.
"""

from __future__ import annotations

import copy
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from paropt.api.assembly import Problems
from paropt.api.entry_points import optimize
from paropt.api.request import Request
from paropt.errors import ParoptError
from paropt.evaluation import Outputs
from paropt.goal import Cases
from paropt.journal.kept_folders import best_folder, case_folders
from paropt.protocol import Array, Problem, Search, Solver
from paropt.result import Result, Status
from paropt.simulation import Command
from paropt.system.cpus import granted_cpus

_TRIAL_SETTINGS = {
    "progress": False,
    "asynchronous": False,
    "cache": False,
    "retries": 0,
    "max_time": None,
    "target": None,
    "stall": None,
}
"""With these settings each point is evaluated exactly once, and nothing ends the run early."""


@dataclass(frozen=True)
class Trial:
    """The outcome of one point."""

    x: Array
    value: float
    outputs: Outputs
    """The outputs, together with the values of the formulas."""

    seconds: float
    error: str | None
    folder: Path | None
    """The folder in which a program ran. It is kept for a failed point or a batch of one."""

    run_dir: Path
    case_errors: dict[str, str] = field(default_factory=dict)

    def runs(self, cases: Cases) -> list[tuple[str | None, Path | None, str | None]]:
        """Returns the case, the folder and the error of each of the point's evaluations."""
        if not cases:
            return [(None, self.folder, self.error if not self.outputs else None)]
        folders = [self.folder and self.folder / name for name in case_folders(cases.names)]
        return [
            (case, folder if folder and folder.is_dir() else None, self.case_errors.get(case))
            for case, folder in zip(cases.names, folders, strict=True)
        ]


class _FixedPoints(Solver):
    """A solver that asks for the given points once."""

    needs_box, finds_fronts = False, True

    def __init__(self, points: Array) -> None:
        self._points = points

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[None]:
        yield self._points


class TrialRunner:
    """Evaluates points of a study, and removes their run folders when the ``with`` block ends.

    Making one checks the arguments as a run would, including the study's own solver.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.request = Request(**arguments)
        self.problem = Problems(self.request).pose(1)
        self.start = self.request.space.to_user(self.problem.x0[None])[0]
        self._run_dirs: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for run_dir in self._run_dirs:
            shutil.rmtree(run_dir, ignore_errors=True)

    def keep(self, trial: Trial) -> None:
        """Keeps the trial's folder, because its error message refers to it."""
        if trial.folder is not None:
            self._run_dirs.remove(trial.run_dir)

    def evaluate_start(self) -> Trial:
        objective = self.request.objective
        objective = objective.copying_steps() if isinstance(objective, Command) else objective
        return self.evaluate([self.start], objective=objective)[0]

    def evaluate(self, points: Sequence[Array], **options: Any) -> list[Trial]:
        """Evaluates the points in parallel. ``options`` replace the study's arguments."""
        self._run_dirs.append(run_dir := Path(tempfile.mkdtemp(prefix="paropt-check-")))
        request, count = copy.copy(self.request), len(points)
        evaluations = count * request.goal.cases.per_point
        solver = _FixedPoints(np.array([request.space.to_solver(x) for x in points]))
        vars(request).update(
            _TRIAL_SETTINGS,
            solver=solver,
            run_dir=run_dir,
            goal=replace(request.goal, noisy=False),
            max_evals=evaluations,
            width=count,
            # A point may take a licence or most of the memory, so use no more than a run would.
            workers=min(evaluations, request.workers or granted_cpus()),
            **options,
        )
        try:
            result = optimize(request)
        except ParoptError as error:
            if error.result is None or not error.result.failures:
                raise
            result = error.result
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return [_trial(result, index, run_dir) for index in range(len(result.history))]


def _trial(result: Result, index: int, run_dir: Path) -> Trial:
    history, error = result.history, result.history.errors.get(index)
    failed = run_dir / "failed" / str(history.id[index])
    folder = best_folder(run_dir) if error is None and len(history) == 1 else None
    names, errors = result.goal.cases.names, history.ledger.evaluations.errors.items()
    return Trial(
        history.x[index],
        float(history.fun[index]),
        history.ledger.outputs_at(int(history.rows[index])),
        float(history.seconds[index]),
        error,
        failed if failed.is_dir() else folder,
        run_dir,
        {names[case]: text for (id, case), text in errors if id == history.id[index]},
    )
