"""Evaluates chosen points of a study as a run would, in folders that are removed afterwards."""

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


@dataclass(frozen=True)
class Trial:
    x: Array
    value: float
    outputs: Outputs
    """With the formulas' values."""

    seconds: float
    error: str | None
    folder: Path | None
    """A program's: of a failed point, or of the only one."""

    run_dir: Path
    case_errors: dict[str, str] = field(default_factory=dict)

    def runs(self, cases: Cases) -> list[tuple[str | None, Path | None, str | None]]:
        """Each of its evaluations: the case if there are any, the folder, and the error."""
        if not cases:
            return [(None, self.folder, self.error if not self.outputs else None)]
        folders = [self.folder and self.folder / name for name in case_folders(cases.names)]
        return [
            (case, folder if folder and folder.is_dir() else None, self.case_errors.get(case))
            for case, folder in zip(cases.names, folders, strict=True)
        ]


class _Visit(Solver):
    needs_box, finds_fronts = False, True

    def __init__(self, points: Array) -> None:
        self._points = points

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[None]:
        yield self._points


class Bench:
    """Making one checks the arguments as a run does, the study's own solver included."""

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
        """Leaves its folder where its error says that it is."""
        if trial.folder is not None:
            self._run_dirs.remove(trial.run_dir)

    def evaluate_start(self) -> Trial:
        objective = self.request.objective
        objective = objective.copying_steps() if isinstance(objective, Command) else objective
        return self.evaluate([self.start], objective=objective)[0]

    def evaluate(self, points: Sequence[Array], **options: Any) -> list[Trial]:
        """The user's points, side by side. ``options`` replace those of the study."""
        self._run_dirs.append(run_dir := Path(tempfile.mkdtemp(prefix="paropt-check-")))
        request, count = copy.copy(self.request), len(points)
        evaluations = count * request.goal.cases.per_point
        solver = _Visit(np.array([request.space.to_solver(x) for x in points]))
        vars(request).update(solver=solver, run_dir=run_dir, progress=False, asynchronous=False)
        vars(request).update(max_evals=evaluations, max_time=None, target=None, stall=None)
        vars(request).update(width=count, workers=_workers(request, evaluations), cache=False)
        vars(request).update(retries=0, goal=replace(request.goal, noisy=False), **options)
        try:
            result = optimize(request)
        except ParoptError as error:
            if error.result is None or not error.result.failures:
                raise
            result = error.result
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return [_trial(result, index, run_dir) for index in range(len(result.history))]


def _workers(request: Request, count: int) -> int:
    """No more than a run would use, since a point may take a licence or most of the memory."""
    return min(count, request.workers or granted_cpus())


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
