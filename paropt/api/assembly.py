"""The one place that puts a run together: journal, back end and scheduler."""

from __future__ import annotations

import contextlib
import dataclasses
import secrets
import time

from paropt.api.launch import job_for, open_backend
from paropt.api.plan import Problems, plan_for, solver_for
from paropt.api.request import Request
from paropt.api.stored_run import changed_by_running, header_for, read_stored, resumable
from paropt.errors import ParoptError, RunError, warn
from paropt.journal.kept_folders import KeptFolders
from paropt.journal.reader import Stored
from paropt.journal.records import FILE_NAME, Header
from paropt.journal.resume import goal_changes, overlong_inputs
from paropt.journal.run_folder import locked
from paropt.journal.writer import Journal
from paropt.protocol import Solver
from paropt.result import Progress, Result, Setting, Standing, Status, Watcher
from paropt.result.ledger import Ledger
from paropt.scheduler.loop import Scheduler
from paropt.scheduler.probation import remedy
from paropt.scheduler.recorder import Recorder
from paropt.scheduler.signals import Interrupts
from paropt.simulation import Command
from paropt.solvers.registry import describe
from paropt.text.formatting import listed


def run(request: Request, watcher: Watcher | None) -> Result:
    """From the start to the end, and takes everything down again."""
    interrupts, final = Interrupts(), None
    with interrupts.catching():
        try:
            with contextlib.ExitStack() as exits:
                final = Run(request, exits, interrupts, watcher).finish()
        finally:
            if watcher is not None:
                watcher.close(final)
    return final.result


class Run:
    """What has to be closed afterwards goes on ``exits``."""

    setting: Setting

    def __init__(
        self,
        request: Request,
        exits: contextlib.ExitStack,
        interrupts: Interrupts,
        watcher: Watcher | None = None,
    ) -> None:
        began, run_dir = time.monotonic(), request.run_dir
        solver, problems = solver_for(request), Problems(request)
        if run_dir is not None:
            exits.enter_context(locked(run_dir))
        stored = self._settle_study(request, solver)
        backend = open_backend(request, self.job)
        exits.callback(backend.close)
        width = _width(request, stored) or _filling(request.workers or backend.planned, request)
        self.setting = dataclasses.replace(self.setting, width=width)
        request.check_width(self.setting.width)
        self._journal, self._max_evals = None, request.max_evals
        if run_dir is not None and self._header is not None:
            header = dataclasses.replace(self._header, setting=self.setting)
            self._journal = Journal(run_dir / FILE_NAME, stored, header, request.max_evals)
            exits.callback(self._journal.close)
        self.ledger = stored.ledger if stored else Ledger(request.space, request.goal)
        self.ledger.space = request.space  # a stored one has no choice's own value
        keep_all = isinstance(request.objective, Command) and request.objective.keep_folders
        folders = KeptFolders(run_dir, keep_all, self.ledger)
        exits.callback(folders.close)
        plan = plan_for(request, solver, problems, self.setting, watcher)
        recorder = Recorder(self.ledger, folders, self._journal)
        self.scheduler = Scheduler(plan, backend, recorder, interrupts, began)
        if stored and self.setting.command and (count := overlong_inputs(stored)):
            warn(
                f"Format 1 wrote numbers of over 20 characters for {count:,} of the stored "
                "points. A program that reads no more, such as CalculiX, lost their exponents: if "
                "yours may have, start again with --fresh (fresh=True)."
            )
        if changes := _goal_changes(request, stored):
            self.scheduler.rank_again({})
            warn(
                f"The goal has changed: {listed(changes)}. The {len(self.ledger):,} stored points "
                "are ranked again, and the solver goes on from the best."
            )

    def check_found(self, standing: Standing) -> None:
        """Raises ``RunError`` if the run has come to its own end with no result."""
        ledger = self.ledger
        if ledger.best is not None or standing.status in (Status.INTERRUPTED, Status.STOPPED):
            return
        if ledger.failures:
            what = "point" if ledger.goal.cases else "evaluation"
            fix = remedy(ledger, self.setting, self._max_evals, self._journal is not None)
            raise RunError(
                f"Every {what} failed ({ledger.failures} of {ledger.failures}), so the run has "
                f"no result. {fix} The first failure:\n{ledger.first_error()}"
            )
        if standing.status == Status.CONVERGED:
            raise RunError("The solver ended without yielding a point, so the run has no result.")

    def finish(self) -> Progress:
        """Runs it to its end, which goes to the journal whatever it is."""
        standing, journal = None, self._journal
        try:
            standing = self.scheduler.run()
            self.check_found(standing)
        except Exception as error:
            standing = self.scheduler.standing(Status.FAILED, str(error) or repr(error))
            if isinstance(error, ParoptError):
                error.result = self.setting.result(self.ledger, standing)
            raise
        finally:
            if journal is not None and self._header is not None:
                cut_short = (Status.INTERRUPTED, "The run was interrupted.")
                end = standing or self.scheduler.standing(*cut_short)
                journal.end(end, changed_by_running(self._header, self.job))
        if journal is not None and journal.failure is not None:
            warn(journal.failure)
        return self.scheduler.progress(standing)

    def _settle_study(self, request: Request, solver: Solver) -> Stored | None:
        """Sets all but the width, and gives the run to resume."""
        run_dir, seed, objective = request.run_dir, request.seed, request.objective
        stored = None if run_dir is None else read_stored(run_dir, request)
        if seed is None:
            seed = stored.header.setting.seed if stored else secrets.randbits(31)
        self.job = job_for(request, seed)
        self.setting = Setting(
            request.space,
            request.goal,
            describe(solver),
            seed,
            width=1,
            asynchronous=bool(request.asynchronous),
            name=request.name,
            command=objective.text if isinstance(objective, Command) else None,
        )
        self._header: Header | None = (
            None if run_dir is None else header_for(self.setting, self.job)
        )
        if not (run_dir and stored and self._header):
            return None
        return stored if resumable(run_dir, stored, self._header, request) else None


def _goal_changes(request: Request, stored: Stored | None) -> list[str]:
    if stored is None or stored.header_is_lost or not len(stored.ledger):
        return []
    return goal_changes(stored.header.setting.goal, request.goal)


def _width(request: Request, stored: Stored | None) -> int | None:
    """A stored run keeps its own, unless another is given and there is budget left to use it on."""
    if stored is None:
        return request.width
    one_more = (len(stored.ledger) + 1) * request.goal.cases.per_point
    is_spent = request.max_evals is not None and request.max_evals < one_more
    return request.width if request.width and not is_spent else stored.header.setting.width


def _filling(workers: int, request: Request) -> int:
    """The default width: the number of points whose cases fill the workers.

    A synchronous run rounds down, since one point too many would double the time of a round.
    """
    each = request.goal.cases.per_point
    return -(-workers // each) if request.asynchronous else max(1, workers // each)
