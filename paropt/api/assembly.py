"""Puts a run together: the solver's problem, the journal, the back end and the scheduler.

``minimize`` and ``AskTell`` both go through ``Run``, which is why they give the same history.
"""

from __future__ import annotations

import contextlib
import functools
import math
import secrets
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np

from paropt.api.request import Request
from paropt.api.stored_run import (
    leg_after_changes,
    read_stored,
    resumable,
    warn_of_overlong_inputs,
)
from paropt.backends.base import Backend, Job
from paropt.errors import InputError, ParoptError, RunError, warn
from paropt.evaluation import ADDED
from paropt.goal.known import Known
from paropt.journal.changes import digests, made_by_running
from paropt.journal.kept_folders import KeptFolders
from paropt.journal.reader import Stored
from paropt.journal.records import FILE_NAME, Header, Leg
from paropt.journal.run_folder import locked, set_aside
from paropt.journal.writer import Journal
from paropt.protocol import Array, Problem, Search, Solver
from paropt.result import Progress, Setting, Standing, Status, Watcher
from paropt.result.ledger import Ledger
from paropt.scheduler.dispatch import Recorder
from paropt.scheduler.legs import next_leg, with_earlier
from paropt.scheduler.loop import Plan, Scheduler
from paropt.scheduler.probation import remedy
from paropt.scheduler.signals import Interrupts
from paropt.simulation import Command
from paropt.solvers.registry import describe


class Run:
    """An assembled run. Making one locks the run folder, and loads the stored run if there is one.

    Everything that has to be closed afterwards is put on ``exits``. With ``always_journal``, a run
    that has no folder keeps a journal in memory.
    """

    def __init__(
        self,
        request: Request,
        exits: contextlib.ExitStack,
        interrupts: Interrupts,
        watcher: Watcher | None = None,
        always_journal: bool = False,
    ) -> None:
        began, run_dir, self._request = time.monotonic(), request.run_dir, request
        solver, problems = request.solver, Problems(request)
        if request.warm_start is not None:
            from paropt.warm import warm_started

            solver = warm_started(solver, request.warm_start, request.space, request.goal)

        # Find the run to resume, if there is one.
        stored, seed = None, request.seed
        if run_dir is not None:
            exits.enter_context(locked(run_dir))
            if request.fresh:
                set_aside(run_dir)
            stored = read_stored(run_dir / FILE_NAME, request)
        if seed is None:
            seed = stored.header.setting.seed if stored else secrets.randbits(31)
        self.job = request.job(seed)
        setting = Setting(
            request.space,
            request.goal,
            describe(solver),
            seed,
            width=1,  # The real width may depend on the back end, which is opened below.
            asynchronous=request.asynchronous,
            name=request.name,
            command=request.objective.text if isinstance(request.objective, Command) else None,
        )
        self._digests = digests(self.job) if run_dir else {}
        header = Header(setting, self._digests, "{}.{}".format(*sys.version_info))
        if stored and not resumable(stored, header, request, self.job):
            stored = None

        backend = _open_backend(request, self.job)
        exits.callback(backend.close)
        self.setting = replace(setting, width=_width(request, stored, backend))
        request.check_width(self.setting.width)
        self._plan = _plan(request, solver, problems, self.setting, watcher)
        self._new_scheduler = functools.partial(
            Scheduler, backend=backend, interrupts=interrupts, began=began
        )
        self.asked = stored.asked if stored else {}
        """The trials that an ``AskTell`` had pending when the run was last stopped."""

        leg = leg_after_changes(stored, self.setting, self._plan.max_evals) if stored else None
        if stored and stored.is_outdated and not leg:
            leg = next_leg(stored.ledger, stored.last_ticket, stored.minima, stored.leg.sizes)
        self.journal = None
        if run_dir is not None or always_journal:
            path, header = run_dir and run_dir / FILE_NAME, replace(header, setting=self.setting)
            self.journal = Journal(path, stored, header, request.max_evals, leg)
            exits.callback(self.journal.close)
        self._schedule(stored.ledger if stored else Ledger(request.space, request.goal))
        exits.callback(self.recorder.folders.close)
        if leg:
            self.recorder.folders.rank_again()
        if stored and self.setting.command:
            warn_of_overlong_inputs(stored)

    def restart(self, same_leg: bool = False) -> None:
        """Reads the journal again, and begins a new leg.

        With ``same_leg``, the present leg is replayed instead. Points that have no answer yet are
        queued again.
        """
        assert self.journal is not None
        stored = read_stored(self.journal.source, self._request)
        assert stored is not None
        after = max(stored.last_ticket, stored.leg.ticket)
        following = next_leg(stored.ledger, after, stored.minima, stored.leg.sizes)
        self.journal.restart(replace(stored.leg, rounds=None) if same_leg else following)
        self._schedule(stored.ledger)

    def _schedule(self, ledger: Ledger) -> None:
        """Makes a new recorder and a new scheduler that go on from the points in ``ledger``."""
        request, plan, self.ledger = self._request, self._plan, ledger
        keep_all = isinstance(request.objective, Command) and request.objective.keep_folders
        folders = KeptFolders(request.run_dir, keep_all, ledger)
        self.recorder = Recorder(ledger, folders, self.journal)
        if self.journal and set(ledger.worker[: self.journal.leg.known]) == {ADDED}:
            # Only added points precede this leg, so the warm start has not been tried yet.
            plan = replace(plan, restarted_search=plan.search)
        self.scheduler = self._new_scheduler(plan, recorder=self.recorder)

    def check_found(self, standing: Standing) -> None:
        """Raises ``RunError`` if the run has ended by itself without one successful point."""
        ledger = self.ledger
        if ledger.best is not None or standing.status in (Status.INTERRUPTED, Status.STOPPED):
            return
        if ledger.outside and len(ledger.outside) == len(ledger):
            raise RunError(
                "Every stored point is outside the bounds, and the budget is used up, so the run "
                "has no result. Give a larger max_evals."
            )
        if ledger.failures:
            fix = remedy(
                ledger, self.setting, self._request.max_evals, self._request.run_dir is not None
            )
            raise RunError(
                f"Every {ledger.goal.row_name} failed ({ledger.failures} of {ledger.failures}), so "
                f"the run has no result. {fix} The first failure:\n{ledger.first_error()}"
            )
        if standing.status == Status.CONVERGED:
            raise RunError("The solver ended without yielding a point, so the run has no result.")

    def finish(self) -> Progress:
        """Runs the scheduler, and records its end in the journal, even if that is an error."""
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
            interrupted = (Status.INTERRUPTED, "The run was interrupted.")
            self.record_end(standing or self.scheduler.standing(*interrupted))
        if journal is not None and journal.failure is not None:
            warn(journal.failure)
        return self.scheduler.progress(standing)

    def record_end(self, standing: Standing) -> None:
        if self.journal is not None and self._request.run_dir is not None:
            self.journal.end(standing, made_by_running(self._digests, digests(self.job)))


class Problems:
    """Makes the ``Problem`` that a solver sees in each leg of a run.

    Making this object raises ``InputError`` if no point meets the known constraints.
    """

    def __init__(self, request: Request) -> None:
        self._request, space = request, request.space
        self._known = Known(space, request.goal, request.constraint_functions) or None
        self._feasible_start: Array | None = None
        if self._known is not None:
            problem = space.problem(1, False)
            self._feasible_start = self._known.start(problem)
            if space.start and (self._feasible_start != problem.x0).any():
                warn("The start breaks a known constraint, so the run starts from a point near it.")

    def pose(self, width: int, leg: Leg | None = None, ledger: Ledger | None = None) -> Problem:
        """Returns a leg's problem, which holds the points of the earlier legs in ``ledger``."""
        request, goal, sizes = self._request, self._request.goal, leg.sizes if leg else {}
        problem = request.space.problem(width, request.gradient is not None)
        if leg is not None and ledger is not None:
            problem = with_earlier(problem, leg, ledger)
        if self._known is not None:
            self._known.use_sizes(sizes)
            with contextlib.suppress(InputError):  # The run then ends with no feasible point.
                self._feasible_start = self._known.start(problem) if sizes else self._feasible_start
        is_outside = self._known is not None and self._known(problem.x0).values[0] > 0
        return replace(
            problem,
            x0=self._feasible_start.copy()
            if is_outside and self._feasible_start is not None
            else problem.x0,
            objectives=len(goal.names),
            constrained=bool(goal.limits),
            least_squares=goal.least_squares,
            minimax=None in goal.envelopes,
            known=self._known,
            asynchronous=request.asynchronous,
            noisy=goal.noisy,
            replicates=leg.replicates if leg else 0,
        )


def _plan(
    request: Request, solver: Solver, problems: Problems, setting: Setting, watcher: Watcher | None
) -> Plan:
    """Returns the scheduler's plan. With no limit from the user, the solver gives the budget."""
    max_evals, has_free_variables = request.max_evals, len(setting.space.free) > 0
    if has_free_variables and max_evals is None and request.max_time is None:
        points = solver.default_budget(problems.pose(setting.width))
        max_evals = points and points * setting.goal.cases.per_point
    return Plan(
        setting,
        solver.search if has_free_variables else _only_point,
        request.solver.search if has_free_variables else _only_point,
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
    """The solver of a problem in which every variable is fixed."""
    yield np.empty((1, 0))
    return "Every variable is fixed."


def _open_backend(request: Request, job: Job) -> Backend:
    """Imports the back end only now, so that a run loads no library that it does not use."""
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


def _width(request: Request, stored: Stored | None, backend: Backend) -> int:
    """Returns the run's width. By default, it is the number of points whose cases fill the workers.

    A stored run keeps its width, unless another is given and some budget is left to use it on.
    """
    per_point = request.goal.cases.per_point
    if stored is not None:
        is_spent = (request.max_evals or math.inf) < (len(stored.ledger) + 1) * per_point
        return request.width if request.width and not is_spent else stored.header.setting.width
    if request.width:
        return request.width
    workers = request.workers or backend.planned
    # A synchronous run rounds down, since one point too many would double the time of a round.
    return math.ceil(workers / per_point) if request.asynchronous else max(1, workers // per_point)
