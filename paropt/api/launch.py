"""Makes the job that every worker gets, and opens the back end for it."""

from __future__ import annotations

import math

from paropt.api.request import Request
from paropt.backends.base import Backend, Job
from paropt.simulation import Command


def job_for(request: Request, seed: int) -> Job:
    objective, goal = request.objective, request.goal
    derived, cases = None, request.case_values
    if isinstance(objective, Command):
        derived = goal.formulas.only(objective.placeholders)
        used = sorted({*objective.placeholders, *derived.names} & {*goal.cases.shared_fields})
        cases = tuple({name: fields[name] for name in used} for fields in goal.cases.fields)
    return Job(
        objective,
        request.space,
        seed,
        gradient=request.gradient,
        args=request.args,
        goal=goal,
        vectorized=request.vectorized,
        timeout=request.timeout,
        target=-math.inf if request.target is None or goal.noisy else goal.sign * request.target,
        setup=request.setup,
        memory=request.memory,
        constraints=request.constraint_functions,
        derived=derived,
        cases=cases,
    )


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
