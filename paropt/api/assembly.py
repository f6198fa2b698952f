"""The one place that puts a run together: journal, back end and scheduler."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import secrets
import time
from typing import Any

import numpy as np

from paropt.api.request import Request, job_for
from paropt.api.stored_run import (
    changed_by_running,
    header_for,
    leg_after_changes,
    overlong_inputs,
    read_stored,
    resumable,
)
from paropt.backends.base import Backend, Job
from paropt.errors import InputError, ParoptError, RunError, warn
from paropt.evaluation import ADDED
from paropt.goal.known import Known
from paropt.journal.kept_folders import KeptFolders
from paropt.journal.reader import Stored
from paropt.journal.records import FILE_NAME, Leg
from paropt.journal.run_folder import locked, set_aside
from paropt.journal.writer import Journal
from paropt.protocol import Array, Problem, Search, Solver
from paropt.result import Progress, Result, Setting, Standing, Status, Watcher
from paropt.result.ledger import Ledger
from paropt.scheduler.dispatch import Recorder
from paropt.scheduler.legs import next_leg, with_earlier
from paropt.scheduler.loop import Plan, Scheduler
from paropt.scheduler.probation import remedy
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


def solver_for(request: Request) -> Solver:
    """This reads the warm start's file."""
    if request.warm_start is None:
        return request.solver
    from paropt.warm import warm_started

    return warm_started(request.solver, request.warm_start, request.space, request.goal)


class Problems:
    """Poses the request to a solver. Making one refuses known constraints that no point meets."""

    def __init__(self, request: Request) -> None:
        self._request, space = request, request.space
        self._known = Known(space, request.goal, request.constraint_functions) or None
        self._inside: Array | None = None
        if self._known is not None:
            problem = space.problem(1, False)
            self._inside = self._known.start(problem)
            if space.start and (self._inside != problem.x0).any():
                warn("The start breaks a known constraint, so the run starts from a point near it.")

    def pose(self, width: int, leg: Leg | None = None, ledger: Ledger | None = None) -> Problem:
        """A later leg's problem holds the points that ``ledger`` had when the leg began."""
        request, goal, sizes = self._request, self._request.goal, leg.sizes if leg else {}
        problem = request.space.problem(width, request.gradient is not None)
        if leg is not None and ledger is not None:
            problem = with_earlier(problem, leg, ledger)
        if self._known is not None:
            self._known.use_sizes(sizes)
            with contextlib.suppress(InputError):  # the run then ends with no feasible point
                self._inside = self._known.start(problem) if sizes else self._inside
        is_outside = self._known is not None and self._known(problem.x0).values[0] > 0
        return dataclasses.replace(
            problem,
            x0=self._inside.copy() if is_outside and self._inside is not None else problem.x0,
            objectives=len(goal.names),
            constrained=bool(goal.limits),
            least_squares=goal.least_squares,
            minimax=None in goal.envelopes,
            known=self._known,
            asynchronous=bool(request.asynchronous),
            noisy=goal.noisy,
            replicates=leg.replicates if leg else 0,
        )


def plan_for(
    request: Request, solver: Solver, problems: Problems, setting: Setting, watcher: Watcher | None
) -> Plan:
    max_evals, has_choice = request.max_evals, len(setting.space.free) > 0
    if has_choice and max_evals is None and request.max_time is None:
        points = solver.default_budget(problems.pose(setting.width))
        max_evals = points and points * setting.goal.cases.per_point
    return Plan(
        setting,
        solver.search if has_choice else _only_point,
        request.solver.search if has_choice else _only_point,
        functools.partial(problems.pose, setting.width),
        vectorized=request.vectorized,
        cache=request.cache and not setting.goal.noisy,
        retries=request.retries,
        max_evals=max_evals,
        budget_is_default=max_evals != request.max_evals,
        max_time=request.max_time,
        target=request.target,
        stall=request.stall,
        callback=request.callback,
        watcher=watcher,
    )


def _only_point(problem: Problem, rng: np.random.Generator) -> Search[Any]:
    yield np.empty((1, 0))
    return "Every variable is fixed."


def open_backend(request: Request, job: Job) -> Backend:
    if request.backend == "serial":
        from paropt.backends.serial import Serial

        return Serial(job, journalled=request.run_dir is not None)
    if request.backend == "processes":
        from paropt.backends.payload import pack
        from paropt.backends.processes.pool import Processes

        return Processes(pack(job), request.workers, most=request.max_evals)
    if isinstance(request.backend, str):
        from paropt.backends.ray import Ray

        return Ray().open(job, request.workers)
    return request.backend.open(job, request.workers)
