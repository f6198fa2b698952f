"""The one place that puts a run together: journal, back end and scheduler."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import secrets
import time

from paropt.api.launch import job_for, open_backend
from paropt.api.plan import Problems, plan_for, solver_for
from paropt.api.request import Request
from paropt.api.stored_run import (
    changed_by_running,
    header_for,
    leg_after_changes,
    read_stored,
    resumable,
)
from paropt.errors import ParoptError, RunError, warn
from paropt.evaluation import ADDED
from paropt.journal.kept_folders import KeptFolders
from paropt.journal.reader import Stored
from paropt.journal.records import FILE_NAME
from paropt.journal.resume import overlong_inputs
from paropt.journal.run_folder import locked, set_aside
from paropt.journal.writer import Journal
from paropt.protocol import Solver
from paropt.result import Progress, Result, Setting, Standing, Status, Watcher
from paropt.result.ledger import Ledger
from paropt.scheduler.loop import Scheduler
from paropt.scheduler.probation import remedy
from paropt.scheduler.recorder import Recorder
from paropt.scheduler.replay import next_leg
from paropt.scheduler.signals import Interrupts
from paropt.simulation import Command
from paropt.solvers.registry import describe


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
    """What has to be closed afterwards goes on ``exits``.

    With ``always_journal``, a run that has no folder keeps a journal in memory.
    """

    setting: Setting

    def __init__(
        self,
        request: Request,
        exits: contextlib.ExitStack,
        interrupts: Interrupts,
        watcher: Watcher | None = None,
        always_journal: bool = False,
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
        self._plan = plan_for(request, solver, problems, self.setting, watcher)
        self._request = request
        self._schedule = functools.partial(
            Scheduler, backend=backend, interrupts=interrupts, began=began
        )
        self.journal, self._max_evals = None, request.max_evals
        self.asked = stored.asked if stored else {}
        """The trials that an ``AskTell`` had pending when the run was last stopped."""
        leg = leg_after_changes(stored, self.setting, self._plan.max_evals) if stored else None
        if stored and stored.is_outdated and not leg:
            leg = next_leg(stored.ledger, stored.last_ticket, stored.minima, stored.leg.sizes)
        if run_dir is not None or always_journal:
            header = dataclasses.replace(self._header, setting=self.setting)
            path = run_dir and run_dir / FILE_NAME
            self.journal = Journal(path, stored, header, request.max_evals, leg)
            exits.callback(self.journal.close)
        self._take_up(stored.ledger if stored else Ledger(request.space, request.goal))
        exits.callback(self.recorder.folders.close)
        if leg:
            self.recorder.folders.rank_again()
        if stored and self.setting.command and (count := overlong_inputs(stored)):
            warn(
                f"Format 1 wrote numbers of over 20 characters for {count:,} of the stored "
                "points. A program that reads no more, such as CalculiX, lost their exponents: if "
                "yours may have, start again with --fresh (fresh=True)."
            )

    def restart(self, same_leg: bool = False) -> None:
        """Reads the journal again, and begins a new leg or replays the same one.

        Unanswered points are queued again.
        """
        assert self.journal is not None
        stored = read_stored(self.journal.source, self._request)
        assert stored is not None
        after = max(stored.last_ticket, stored.leg.ticket)
        following = next_leg(stored.ledger, after, stored.minima, stored.leg.sizes)
        self.journal.restart(
            dataclasses.replace(stored.leg, rounds=None) if same_leg else following
        )
        self._take_up(stored.ledger)

    def _take_up(self, ledger: Ledger) -> None:
        request, plan, self.ledger = self._request, self._plan, ledger
        keep_all = isinstance(request.objective, Command) and request.objective.keep_folders
        folders = KeptFolders(request.run_dir, keep_all, ledger)
        self.recorder = Recorder(ledger, folders, self.journal)
        if self.journal and set(ledger.worker[: self.journal.leg.known]) == {ADDED}:
            plan = dataclasses.replace(plan, restarted_search=plan.search)  # with its warm start
        self.scheduler = self._schedule(plan, recorder=self.recorder)

    def check_found(self, standing: Standing) -> None:
        """Raises ``RunError`` if the run has come to its own end with no result."""
        ledger = self.ledger
        if ledger.best is not None or standing.status in (Status.INTERRUPTED, Status.STOPPED):
            return
        if ledger.outside and len(ledger.outside) == len(ledger):
            raise RunError(
                "Every stored point is outside the bounds, and the budget is used up, so the run "
                "has no result. Give a larger max_evals."
            )
        if ledger.failures:
            what = "point" if ledger.goal.cases else "evaluation"
            fix = remedy(ledger, self.setting, self._max_evals, self._request.run_dir is not None)
            raise RunError(
                f"Every {what} failed ({ledger.failures} of {ledger.failures}), so the run has "
                f"no result. {fix} The first failure:\n{ledger.first_error()}"
            )
        if standing.status == Status.CONVERGED:
            raise RunError("The solver ended without yielding a point, so the run has no result.")

    def finish(self) -> Progress:
        """Runs it to its end, which goes to the journal whatever it is."""
        standing, journal = None, self.journal
        try:
            standing = self.scheduler.run()
            self.check_found(standing)
        except Exception as error:
            standing = self.scheduler.standing(Status.FAILED, str(error) or repr(error))
            if isinstance(error, ParoptError):
                error.result = self.setting.result(self.ledger, standing)
            raise
        finally:
            cut_short = (Status.INTERRUPTED, "The run was interrupted.")
            self.record_end(standing or self.scheduler.standing(*cut_short))
        if journal is not None and journal.failure is not None:
            warn(journal.failure)
        return self.scheduler.progress(standing)

    def record_end(self, standing: Standing) -> None:
        if self.journal is not None and self._request.run_dir is not None:
            self.journal.end(standing, changed_by_running(self._header, self.job))

    def _settle_study(self, request: Request, solver: Solver) -> Stored | None:
        """Sets all but the width, and gives the run to resume."""
        run_dir, seed, objective = request.run_dir, request.seed, request.objective
        if run_dir is not None and request.fresh:
            set_aside(run_dir)
        stored = None if run_dir is None else read_stored(run_dir / FILE_NAME, request)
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
        self._header = header_for(self.setting, self.job if run_dir else None)
        if not (run_dir and stored):
            return None
        return stored if resumable(run_dir, stored, self._header, request) else None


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
