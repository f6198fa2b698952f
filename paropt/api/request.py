"""The arguments of one call of ``minimize``, each checked before anything starts."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from paropt.backends.base import Launcher
from paropt.errors import InputError, suggest
from paropt.evaluation import Simulation
from paropt.protocol import Solver
from paropt.solvers.registry import as_solver, describe
from paropt.space import Space
from paropt.space.bounds import read_space

BACKEND_NAMES = ("processes", "serial", "ray")


@dataclass
class Request:
    """``paropt.minimize`` documents the fields."""

    objective: Callable[..., Any]
    bounds: Any
    solver: Solver
    x0: Any
    args: tuple[Any, ...]
    gradient: Callable[..., Any] | None
    output: str | None
    seed: int | None
    max_evals: int | None
    max_time: float | None
    target: float | None
    backend: str | Launcher
    workers: int | None
    width: int | None
    vectorized: bool
    timeout: float | None
    retries: int
    cache: bool
    run_dir: Path | None
    callback: Callable[..., Any] | None
    progress: Any
    warm_start: str | os.PathLike[str] | None
    fresh: bool
    accept_changes: bool
    maximize: bool = False

    def __post_init__(self) -> None:
        for name in ("objective", "gradient", "callback"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "objective"):
                raise InputError(
                    f"The {name} is of type {type(function).__name__}. Give a function."
                )
        self.space: Space = read_space(self.bounds, self.x0)
        self.solver = as_solver(self.solver)
        self._check_box()
        if isinstance(self.objective, Simulation):
            self.objective.check_variables(self.space.names)
            if self.vectorized:
                raise InputError("A Command takes one point at a time. Pass vectorized=False.")
        self.args = self.args if isinstance(self.args, tuple) else (self.args,)  # as SciPy does
        if isinstance(self.seed, np.random.Generator):
            self.seed = int(self.seed.integers(2**31))
        self.seed, self.retries = (
            _whole("seed", self.seed, 0),
            _whole("retries", self.retries, 0) or 0,
        )
        for name in ("max_evals", "workers", "width"):
            setattr(self, name, _whole(name, getattr(self, name), 1))
        self.max_time = _seconds("max_time", self.max_time)
        self.timeout = _seconds("timeout", self.timeout)
        if self.target is not None:
            if not isinstance(self.target, numbers.Real) or not math.isfinite(self.target):
                raise InputError(f"target is {self.target!r}. Give a finite number, or None.")
            self.target = float(self.target)
        if not isinstance(self.output, str | None):
            raise InputError(f"output is {self.output!r}. Give the name of an output, or None.")
        if not isinstance(self.backend, Launcher) and self.backend not in BACKEND_NAMES:
            hint = suggest(str(self.backend), BACKEND_NAMES)
            raise InputError(f"There is no backend {self.backend!r}. {hint}")
        if self.run_dir is not None:
            if not isinstance(self.run_dir, str | os.PathLike) or not os.fspath(self.run_dir):
                raise InputError(
                    f"run_dir is {self.run_dir!r}. Give the path of a folder, or None."
                )
            self.run_dir = Path(self.run_dir).expanduser().absolute()
        if self.warm_start is not None:
            from paropt.warm import warm_started

            sign = -1.0 if self.maximize else 1.0
            self.solver = warm_started(self.solver, self.warm_start, self.space, sign, self.output)

    def _check_box(self) -> None:
        for name, kind in self.space.variables.items():
            if self.solver.needs_box and math.isinf(kind.high - kind.low):
                raise InputError(
                    f"Variable {name!r} has an infinite bound, and the solver "
                    f"{describe(self.solver)} needs a box. Give finite bounds, or use 'dqmp'."
                )


def _whole(name: str, value: Any, least: int) -> int | None:
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def _seconds(name: str, value: Any) -> float | None:
    if value is None or value == math.inf:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{name} is {value!r}. Give a number of seconds above 0, or None.")
    return float(value)
