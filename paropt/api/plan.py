"""What the scheduler is to run for a request: the solver, its problem and its limits."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from paropt.api.request import Request
from paropt.errors import InputError, warn
from paropt.goal.known import Known
from paropt.journal.records import Leg
from paropt.protocol import Array, Problem, Search, Solver
from paropt.result import Setting, Watcher
from paropt.result.ledger import Ledger
from paropt.scheduler.loop import Plan
from paropt.scheduler.replay import with_earlier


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
