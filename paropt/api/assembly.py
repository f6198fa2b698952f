"""Wires a checked request to a journal, a back end and the scheduler, and takes them down again."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import secrets
import sys
import time
from typing import Any

import numpy as np

from paropt.api.request import Request
from paropt.backends.base import Backend, Job
from paropt.errors import ParoptError, RunError, warn
from paropt.evaluation import Simulation
from paropt.journal.fingerprint import VALUE, fingerprint, own_state
from paropt.journal.kept_folders import Folders
from paropt.journal.reader import Stored, read
from paropt.journal.records import FILE_NAME, Header
from paropt.journal.resume import resumable
from paropt.journal.run_folder import locked, set_aside
from paropt.journal.writer import Journal
from paropt.protocol import Problem, Search
from paropt.result import Progress, Result, Setting, Standing, Status, Watcher
from paropt.result.ledger import Ledger
from paropt.scheduler.loop import Plan, Scheduler
from paropt.scheduler.recorder import Recorder
from paropt.scheduler.signals import Interrupts
from paropt.solvers.registry import describe


def run(request: Request, watcher: Watcher | None) -> Result:
    final = None
    try:
        with contextlib.ExitStack() as exits:
            final = _run(request, watcher, exits)
    finally:
        if watcher is not None:
            watcher.close(final)
    return final.result


def _run(request: Request, watcher: Watcher | None, exits: contextlib.ExitStack) -> Progress:
    began, interrupts, run_dir = time.monotonic(), Interrupts(), request.run_dir
    exits.enter_context(interrupts.catching())
    if run_dir is not None:
        exits.enter_context(locked(run_dir))
    study, stored = _study_and_stored_run(request)
    backend = _open_backend(request, study.setting)
    exits.callback(backend.close)
    stored_width = stored.study.setting.width if stored else None
    width = request.width or stored_width or request.workers or backend.planned
    setting = dataclasses.replace(study.setting, width=width)
    journal = None
    if run_dir is not None:
        journal = Journal(run_dir / FILE_NAME, stored, dataclasses.replace(study, setting=setting))
        exits.callback(journal.close)
    ledger = stored.ledger if stored else Ledger(len(request.space.names))
    keep_all = isinstance(request.objective, Simulation) and request.objective.keep_folders
    recorder = Recorder(setting, ledger, Folders(run_dir, keep_all), journal)
    scheduler = Scheduler(plan_for(request, setting, watcher), backend, recorder, interrupts, began)
    standing = Standing(Status.INTERRUPTED, "The run was interrupted.")
    try:
        standing = scheduler.run()
        check_found(ledger, standing)
    except Exception as error:
        standing = scheduler.standing(Status.FAILED, str(error) or repr(error))
        if isinstance(error, ParoptError):
            error.result = setting.result(ledger, standing)
        raise
    finally:
        if journal is not None:
            journal.end(standing, own_state(study.objective, _fingerprint(request)))
    if journal is not None and journal.failure is not None:
        warn(journal.failure)
    return scheduler.progress(standing)


def _study_and_stored_run(request: Request) -> tuple[Header, Stored | None]:
    """The study's width is not known yet."""
    run_dir, stored, seed = request.run_dir, None, request.seed
    if run_dir is not None:
        if request.fresh:
            set_aside(run_dir)
        stored = read(run_dir / FILE_NAME)
    if seed is None:
        seed = stored.study.setting.seed if stored else secrets.randbits(31)
    setting = Setting(request.space, describe(request.solver), request.maximize, seed, 1)
    python = "{}.{}".format(*sys.version_info)
    study = Header(setting, request.output, _fingerprint(request) if run_dir else {}, python)
    if run_dir and stored and not resumable(run_dir, stored, study, request.accept_changes):
        stored = None
    return study, stored


def _fingerprint(request: Request) -> dict[str, str]:
    arguments = {f"{VALUE}args[{i}]": value for i, value in enumerate(request.args)}
    arguments["the number of args"] = len(request.args)
    functions = {"the objective": request.objective, "the gradient": request.gradient}
    return fingerprint({**functions, **arguments})


def _open_backend(request: Request, setting: Setting) -> Backend:
    job = Job(
        request.objective,
        request.space,
        setting.seed,
        request.gradient,
        request.args,
        request.output,
        setting.sign,
        request.vectorized,
        request.timeout,
        -math.inf if request.target is None else setting.sign * request.target,
    )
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


def plan_for(request: Request, setting: Setting, watcher: Watcher | None) -> Plan:
    has_gradient, max_evals = request.gradient is not None, request.max_evals
    has_choice = len(setting.space.free) > 0
    if has_choice and max_evals is None and request.max_time is None:
        max_evals = request.solver.default_budget(
            setting.space.problem(setting.width, has_gradient)
        )
    return Plan(
        setting,
        request.solver.search if has_choice else _only_point,
        has_gradient,
        request.vectorized,
        request.cache,
        request.retries,
        max_evals,
        max_evals != request.max_evals,
        request.max_time,
        request.target,
        request.callback,
        watcher,
    )


def _only_point(problem: Problem, rng: np.random.Generator) -> Search[Any]:
    yield np.empty((1, 0))
    return "Every variable is fixed."


def check_found(ledger: Ledger, standing: Standing) -> None:
    if ledger.best is not None or standing.status in (Status.INTERRUPTED, Status.STOPPED):
        return
    if ledger.failures:
        raise RunError(
            f"Every evaluation failed ({ledger.failures} of {ledger.failures}), so the run has no "
            "result. Mend the objective or narrow the bounds. The first failure:\n"
            + ledger.first_error()
        )
    if standing.status == Status.CONVERGED:
        raise RunError("The solver ended without yielding a point, so the run has no result.")
