"""The arguments of one call of an entry point, each checked before anything starts."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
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
"""In one round: the width times the number of variables. The scheduler holds a few copies."""


@dataclass
class Request:
    """``paropt.minimize`` documents the fields, but for the last few."""

    objective: Callable[..., Any]
    bounds: Any
    _: KW_ONLY
    solver: Any = "auto"
    x0: Any = None
    args: tuple[Any, ...] = ()
    gradient: Callable[..., Any] | None = None
    output: Any = None
    constraints: Any = None
    formulas: Mapping[str, str] | None = None
    cases: Any = None
    loss: str = "linear"
    f_scale: float = 1.0
    absolute_sigma: bool = False
    seed: int | None = None
    max_evals: int | None = None
    max_time: float | None = None
    target: float | None = None
    stall: int | None = None
    backend: str | Launcher = "processes"
    workers: int | None = None
    width: int | None = None
    asynchronous: bool = False
    vectorized: bool = False
    setup: Callable[[], Any] | None = None
    timeout: float | None = None
    memory: Any = None
    retries: int = 0
    cache: bool = True
    noisy: bool = False
    run_dir: Path | None = None
    callback: Callable[..., Any] | None = None
    progress: Any = None
    warm_start: str | os.PathLike[str] | None = None
    fresh: bool = False
    accept_changes: bool = False

    maximize: bool = False
    least_squares: bool = False
    fits: Sequence[Fit] = ()
    name: str | None = None
    """The study file's."""

    def __post_init__(self) -> None:
        self._check_functions()
        self.space = read_space(self.bounds, self.x0)
        cases, self.case_values = read_cases(self.cases)
        self.goal, self.constraint_functions = read_goal(
            self.space,
            self.output,
            self.constraints,
            maximize=self.maximize,
            least_squares=self.least_squares,
            formulas=self.formulas,
            fits=self.fits,
            loss=self.loss,
            f_scale=self.f_scale,
            absolute_sigma=self.absolute_sigma,
            cases=cases,
        )
        self.goal = replace(self.goal, noisy=bool(self.noisy))
        self.solver = as_solver(self.solver)
        self._check_solver()
        self._check_numbers()
        self._check_cases()
        self._check_places()
        if isinstance(self.objective, Command):
            self._check_command(self.objective)

    def check_width(self, width: int) -> None:
        arguments.whole("width", width, 1, MOST_WIDTH)
        if width * len(self.space.names) > MOST_COORDINATES:
            raise InputError(
                f"The width of {width:,} times {len(self.space.names):,} variables is over the "
                f"limit of {MOST_COORDINATES:,}. Give a smaller width."
            )

    def _check_functions(self) -> None:
        for name in ("objective", "gradient", "callback", "setup"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "objective"):
                raise InputError(
                    f"The {name} is of type {type(function).__name__}. Give a function."
                )
        self.args = self.args if isinstance(self.args, tuple) else (self.args,)  # as SciPy does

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

    def _check_numbers(self) -> None:
        if isinstance(self.seed, np.random.Generator):
            self.seed = int(self.seed.integers(2**31))
        if arguments.is_number(self.workers) and self.workers == -1:  # as in SciPy and joblib
            self.workers = None
        least = {"seed": 0, "retries": 0, "max_evals": 1, "workers": 1, "width": 1, "stall": 1}
        for name in least:
            if getattr(self, name) is not None:
                setattr(self, name, arguments.whole(name, getattr(self, name), least[name]))
        self.retries = self.retries or 0
        self.check_width(self.width or self.workers or 1)
        self.max_time = arguments.seconds("max_time", self.max_time)
        self.timeout = arguments.seconds("timeout", self.timeout)
        self.memory = arguments.memory("memory", self.memory)
        if self.target is not None:
            if not (arguments.is_number(self.target) and math.isfinite(self.target)):
                raise InputError(f"target is {self.target!r}. Give a finite number, or None.")
            if self.goal.is_front:
                raise InputError("A front has no one value to reach. Remove target.")
            self.target = float(self.target)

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

    def _check_places(self) -> None:
        if not isinstance(self.backend, Launcher) and self.backend not in BACKEND_NAMES:
            hint = suggest(str(self.backend), BACKEND_NAMES)
            raise InputError(f"There is no backend {self.backend!r}. {hint}")
        if self.run_dir is not None:
            if not isinstance(self.run_dir, str | os.PathLike) or not os.fspath(self.run_dir):
                raise InputError(
                    f"run_dir is {self.run_dir!r}. Give the path of a folder, or None."
                )
            self.run_dir = Path(self.run_dir).expanduser().absolute()

    def _check_command(self, command: Command) -> None:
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
