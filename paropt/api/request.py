"""Checks the arguments of one call of an entry point, before anything starts."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from paropt.backends.base import Job, Launcher
from paropt.errors import InputError, suggest, warn
from paropt.goal import Fit
from paropt.goal.arguments import read_goal
from paropt.goal.cases import CASE, read_cases
from paropt.simulation import Command
from paropt.solvers.registry import as_solver, describe
from paropt.space.bounds import read_space
from paropt.text import arguments
from paropt.text.formatting import listed

BACKEND_NAMES = ("processes", "serial", "ray")
MOST_WIDTH = 100_000
MOST_COORDINATES = 20_000_000
"""The limit on the width times the number of variables. The scheduler holds a few copies of each
round's points in memory.
"""


class Request:
    """The checked arguments of one run. ``paropt.minimize`` explains most of them.

    ``maximize`` and ``least_squares`` say which entry point was called. Only a study file gives
    ``fits``, which are its data to fit, and ``name``, which is its title.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        bounds: Any,
        *,
        solver: Any = "auto",
        x0: Any = None,
        args: tuple[Any, ...] = (),
        gradient: Callable[..., Any] | None = None,
        output: Any = None,
        constraints: Any = None,
        formulas: Mapping[str, str] | None = None,
        cases: Any = None,
        loss: str = "linear",
        f_scale: float = 1.0,
        absolute_sigma: bool = False,
        seed: int | np.random.Generator | None = None,
        max_evals: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        stall: int | None = None,
        backend: str | Launcher = "processes",
        workers: int | None = None,
        width: int | None = None,
        asynchronous: bool = False,
        vectorized: bool = False,
        setup: Callable[[], Any] | None = None,
        timeout: float | None = None,
        memory: int | str | None = None,
        retries: int = 0,
        cache: bool = True,
        noisy: bool = False,
        run_dir: str | os.PathLike[str] | None = None,
        callback: Callable[..., Any] | None = None,
        progress: Any = None,
        warm_start: str | os.PathLike[str] | None = None,
        fresh: bool = False,
        accept_changes: bool = False,
        maximize: bool = False,
        least_squares: bool = False,
        fits: Sequence[Fit] = (),
        name: str | None = None,
    ) -> None:
        _check_functions(objective=objective, gradient=gradient, callback=callback, setup=setup)
        self.objective, self.gradient = objective, gradient
        self.callback, self.setup = callback, setup
        self.args = args if isinstance(args, tuple) else (args,)  # SciPy allows this too.
        self.space = read_space(bounds, x0)
        checked_cases, self.case_values = read_cases(cases)
        goal, self.constraint_functions = read_goal(
            self.space,
            output,
            constraints,
            maximize=maximize,
            least_squares=least_squares,
            formulas=formulas,
            fits=fits,
            loss=loss,
            f_scale=f_scale,
            absolute_sigma=absolute_sigma,
            cases=checked_cases,
        )
        self.goal = replace(goal, noisy=bool(noisy))
        self.solver, self.warm_start = as_solver(solver), warm_start
        self._check_solver()

        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**31))
        self.seed = _optional_count("seed", seed, least=0)
        self.retries = _optional_count("retries", retries, least=0) or 0
        self.max_evals = _optional_count("max_evals", max_evals)
        wants_all_cpus = arguments.is_number(workers) and workers == -1  # as in SciPy and joblib
        self.workers = None if wants_all_cpus else _optional_count("workers", workers)
        self.width = _optional_count("width", width)
        self.stall = _optional_count("stall", stall)
        self.check_width(self.width or self.workers or 1)
        self.max_time = arguments.seconds("max_time", max_time)
        self.timeout = arguments.seconds("timeout", timeout)
        self.memory = arguments.memory("memory", memory)
        if target is not None and not (arguments.is_number(target) and math.isfinite(target)):
            raise InputError(f"target is {target!r}. Give a finite number, or None.")
        if target is not None and goal.is_front:
            raise InputError("A front has no one value to reach. Remove target.")
        self.target = None if target is None else float(target)
        self._check_cases()

        if not isinstance(backend, Launcher) and backend not in BACKEND_NAMES:
            raise InputError(
                f"There is no backend {backend!r}. {suggest(str(backend), BACKEND_NAMES)}"
            )
        self.backend, self.asynchronous, self.vectorized = backend, bool(asynchronous), vectorized
        if run_dir is not None and not (
            isinstance(run_dir, str | os.PathLike) and os.fspath(run_dir)
        ):
            raise InputError(f"run_dir is {run_dir!r}. Give the path of a folder, or None.")
        self.run_dir = None if run_dir is None else Path(run_dir).expanduser().absolute()
        self.cache, self.fresh, self.accept_changes = cache, fresh, accept_changes
        self.name, self.progress = name, progress
        if isinstance(objective, Command):
            self._check_command(objective)

    def job(self, seed: int) -> Job:
        """Returns all that a worker needs to evaluate the points of this request."""
        objective, goal = self.objective, self.goal
        derived, cases = None, self.case_values
        if isinstance(objective, Command):
            derived = goal.formulas.only(objective.placeholders)
            used = sorted({*objective.placeholders, *derived.names} & {*goal.cases.shared_fields})
            cases = tuple({name: fields[name] for name in used} for fields in goal.cases.fields)
        return Job(
            objective,
            self.space,
            seed,
            gradient=self.gradient,
            args=self.args,
            goal=goal,
            vectorized=self.vectorized,
            timeout=self.timeout,
            target=-math.inf if self.target is None or goal.noisy else goal.sign * self.target,
            setup=self.setup,
            memory=self.memory,
            constraints=self.constraint_functions,
            derived=derived,
            cases=cases,
        )

    def check_width(self, width: int) -> None:
        """Refuses a width whose rounds would not fit in memory."""
        arguments.whole("width", width, 1, MOST_WIDTH)
        if width * len(self.space.names) > MOST_COORDINATES:
            raise InputError(
                f"The width of {width:,} times {len(self.space.names):,} variables is over the "
                f"limit of {MOST_COORDINATES:,}. Give a smaller width."
            )

    def _check_solver(self) -> None:
        solver = f"the solver {describe(self.solver)}"
        for name, kind in self.space.variables.items():
            if self.solver.needs_box and math.isinf(kind.high - kind.low):
                raise InputError(
                    f"Variable {name!r} has an infinite bound, and {solver} needs a box. "
                    "Give finite bounds, or use 'auto'."
                )
        if self.goal.is_front and not self.solver.finds_fronts:
            raise InputError(
                f"`output` names several objectives, and {solver} cannot find a front. Use "
                "'auto', or optimize one of them under limits on the others."
            )
        if len(self.space.free) > self.solver.most_variables:
            raise InputError(
                f"There are {len(self.space.free):,} variables, and {solver} takes "
                f"{self.solver.most_variables:,} at most. Use 'auto', 'cmaes' or 'rd'."
            )

    def _check_cases(self) -> None:
        count = len(self.goal.cases)
        if self.max_evals is not None and self.max_evals < count:
            raise InputError(
                f"max_evals is {self.max_evals:,}, and one point takes {count:,} evaluations, one "
                "for each case. Give a larger budget."
            )
        # A template shows which fields it needs. A function does not, and may do without one.
        dicts = [case for case in self.case_values if isinstance(case, Mapping)]
        if len(dicts) == count and not isinstance(self.objective, Command):
            for key in dict.fromkeys(key for case in dicts for key in case):
                pairs = zip(self.goal.cases.names, dicts, strict=True)
                if lacking := [repr(name) for name, case in pairs if key not in case]:
                    warn(
                        f"The field {key!r} is missing from the case {listed(lacking)}. Add it "
                        "there, unless the objective does without it."
                    )
                    break
        if count and self.gradient is not None:
            raise InputError(
                "A gradient cannot be used with cases, since no single case has the value that is "
                "optimized. Remove the gradient: the solvers estimate what they need."
            )

    def _check_command(self, command: Command) -> None:
        """Checks that the placeholders and outputs of a ``Command`` agree with the study."""
        if self.vectorized:
            raise InputError("A Command takes one point at a time. Pass vectorized=False.")
        names, formulas = self.space.names, self.goal.formulas
        cases = self.goal.cases
        derived = [*self.space.field_names()[len(names) :], *formulas.derived, *cases.shared_fields]
        for name in sorted(command.placeholders.difference(names, derived)):
            if name.partition(".")[0] == CASE and CASE not in names:
                why = cases.why_missing(name) if cases else "The study has no cases. Add them."
                raise InputError(f"The placeholder {{{{{name}}}}} cannot be filled in. {why}")
        used = {field if field in names else field.partition(".")[0] for field in formulas.names}
        command.check_variables(names, derived, used.intersection(names))
        inputs = {*command.placeholders, *formulas.only(command.placeholders).names}
        if len(cases) > 1 and inputs.isdisjoint(cases.shared_fields):
            warn(
                "Neither the command nor a template uses the case, so all cases run alike. "
                f"Write {{{{{cases.shared_fields[-1]}}}}} where they differ."
            )
        if (command.outputs or cases) and command.postprocess is None:
            outputs = list(command.outputs) or [self.goal.bare_name]
            self.goal.check_names([*outputs, *self.constraint_functions])


def _check_functions(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "objective"):
            raise InputError(f"The {name} is of type {type(function).__name__}. Give a function.")


def _optional_count(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else arguments.whole(name, value, least)
