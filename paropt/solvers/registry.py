"""Turns a ``solver`` argument of any form into a ``Solver``, and describes a solver in words."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from paropt.errors import InputError, suggest
from paropt.protocol import Problem, Search, Solver

_NAMES: dict[str, tuple[str, str, dict[str, Any]]] = {
    "auto": ("auto", "Auto", {}),
    "gcdvsbi": ("gcdvsbi", "GCDVSBI", {}),
    "pscdm": ("pscdm", "PSCDM", {}),
    "dqmp": ("dqmp", "DQMP", {}),
    "fd": ("stochastic_approximation", "StochasticApproximation", {"directions": "coordinates"}),
    "rd": ("stochastic_approximation", "StochasticApproximation", {"directions": "random"}),
    "rd-halton": ("stochastic_approximation", "StochasticApproximation", {"directions": "halton"}),
    "cmaes": ("cmaes", "CMAES", {}),
}
"""For each name: the module, the class, and the options that the name implies. A module is imported
only when its solver is used."""


@dataclasses.dataclass(frozen=True)
class _UsersSolver(Solver):
    """Wraps a generator function that the user wrote."""

    function: Callable[[Problem, np.random.Generator], Search[Any]]
    needs_box = False

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[Any]:
        return self.function(problem, rng)

    def default_budget(self, problem: Problem) -> int:
        return 1000 * (problem.dim + 1)


def by_name(name: str, options: Mapping[str, Any] | None = None) -> Solver:
    """Returns the built-in solver of this name, with the given options."""
    if name.lower() not in _NAMES:
        raise InputError(f"There is no solver {name!r}. {suggest(name, _NAMES)}")
    module, class_name, fixed = _NAMES[name.lower()]
    kind = getattr(importlib.import_module(f"paropt.solvers.{module}"), class_name)
    known = [field.name for field in dataclasses.fields(kind)]
    for option in options or {}:
        if option not in known:
            hint = suggest(option, known) if known else "It takes none."
            raise InputError(f"The solver {name!r} has no option {option!r}. {hint}")
    return kind(**{**fixed, **(options or {})})


def as_solver(given: Any) -> Solver:
    """Accepts a name, a solver, a generator function, or a class or object with ``search``."""
    if isinstance(given, type) and hasattr(given, "search"):
        given = given()
    if isinstance(given, str):
        return by_name(given)
    if isinstance(given, Solver):
        return given
    if callable(function := getattr(given, "search", given)):
        return _UsersSolver(function)
    raise InputError(
        f"The solver is {given!r}. Give a generator function, an options object such as "
        f"paropt.DQMP(), or a name: {', '.join(_NAMES)}."
    )


def describe(solver: Any) -> str:
    """Returns the solver's name and the options that differ from their defaults.

    A resume compares this text. Defaults are left out so that a release can add an option without
    changing the text.
    """
    if isinstance(solver, _UsersSolver):
        return describe(getattr(solver.function, "__self__", solver.function))
    if isinstance(solver, functools.partial):
        return _with_options(describe(solver.func), solver.keywords)
    name = getattr(solver, "__name__", type(solver).__name__)
    if not dataclasses.is_dataclass(solver):
        return name
    options = {
        field.name: getattr(solver, field.name)
        for field in dataclasses.fields(solver)
        if _text(getattr(solver, field.name)) != _text(field.default)
    }
    for known, (module, _, fixed) in _NAMES.items():
        if type(solver).__module__.startswith(f"paropt.solvers.{module}") and all(
            getattr(solver, key) == value for key, value in fixed.items()
        ):
            return _with_options(known, {k: v for k, v in options.items() if k not in fixed})
    return _with_options(name, options)


def _with_options(name: str, options: Mapping[str, Any]) -> str:
    listed = ", ".join(f"{key}={_text(value)}" for key, value in sorted(options.items()))
    return f"{name}({listed})" if listed else name


def _text(value: Any) -> str:
    """Writes an option's value so that equal values read the same, without memory addresses."""
    if isinstance(value, str | bool) or value is None:
        return repr(value)
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, list | tuple | np.ndarray):
        items = value if isinstance(value, list | tuple) else value.ravel()
        return f"[{', '.join(map(_text, items))}]"
    return getattr(value, "__name__", type(value).__name__)
