"""Builds a ``Goal`` from ``output``, ``constraints`` and the other arguments that say what is best.

Each argument has several forms, including SciPy's constraints. A wrong one raises ``InputError``.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paropt.errors import InputError
from paropt.goal.cases import FUNCTION_PREFIX, NO_CASES, Cases
from paropt.goal.fits import Fit, Loss
from paropt.goal.formulas import Formula, Formulas
from paropt.goal.functions import FUNCTIONS
from paropt.goal.goal import Goal
from paropt.goal.limits import Limit, read_limit
from paropt.protocol import Array
from paropt.space import Space

MOST_OBJECTIVES = 8
_SIGNS = {"min": 1.0, "minimize": 1.0, "max": -1.0, "maximize": -1.0}
_FORMS = (
    "Give a dict from an output's name to (low, high); or SciPy's LinearConstraint, "
    "NonlinearConstraint or dict with 'type' and 'fun', or a list of those."
)


@dataclass(frozen=True)
class ConstraintFunction:
    """The function of one of SciPy's constraints.

    It measures an output, as the objective does. The limit on that output is in the goal.
    """

    function: Callable[..., Any] | Array
    """The user's function, or the matrix of a linear constraint."""

    args: tuple[Any, ...] = ()
    known: bool = False
    """SciPy's ``keep_feasible``: no point that breaks the constraint may be evaluated."""

    def __call__(self, space: Space, x: Array) -> Any:
        if not callable(self.function):
            return (self.function * x).sum(axis=1)  # rounds alike in the driver and on a worker
        point = _ByNameOrIndex(space.arguments(x)) if space.named else space.array(x)
        return self.function(point, *self.args)


class _ByNameOrIndex(dict[Any, Any]):
    """A point as a dict by name, which a function written for SciPy can also use as an array."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else np.asarray(self)[key]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(list(self.values()), dtype=dtype or float)


def read_goal(
    space: Space,
    output: Any = None,
    constraints: Any = None,
    *,
    maximize: bool = False,
    least_squares: bool = False,
    formulas: Mapping[str, str] | None = None,
    fits: Sequence[Fit] = (),
    cases: Cases = NO_CASES,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    absolute_sigma: bool = False,
) -> tuple[Goal, dict[str, ConstraintFunction]]:
    """The goal, and the functions of SciPy's constraints by the names of their outputs."""
    names, signs = _objectives(output, -1.0 if maximize else 1.0)
    least_squares = bool(least_squares or fits)
    if least_squares and signs != (1.0,):
        raise InputError(
            "A fit minimizes one sum of squares. Let `output` name one vector, and do not maximize."
        )
    if fits and output is not None:
        raise InputError("The fits say what to match, so `output` has no use. Remove it.")
    loss = Loss.read(loss, f_scale)
    if not least_squares and (loss.is_robust or absolute_sigma):
        raise InputError(
            f"{'loss' if loss.is_robust else 'absolute_sigma'} is for a fit. Remove it, or return "
            "the residuals and use least_squares."
        )
    limits, functions = _constraints(constraints, space)
    formulas = {} if formulas is None else formulas
    if not (isinstance(formulas, Mapping) and all(isinstance(name, str) for name in formulas)):
        raise InputError(
            f"formulas is {formulas!r}. Give a dict from a name to a formula, as in "
            "{'sag': 'max(abs(uy))'}."
        )
    if cases:
        cases.check_names(space.field_names(), formulas)
        formulas = _unnamed_formulas([*filter(None, names), *limits], space, cases) | {**formulas}
    parsed = Formulas(formulas, space.field_names(), cases)
    goal = Goal(
        names, signs, limits, parsed, least_squares, tuple(fits), loss, bool(absolute_sigma)
    )
    return goal, functions


def _unnamed_formulas(names: Iterable[str], space: Space, cases: Cases) -> dict[str, str]:
    """Those of the ``names`` that are really formulas, such as ``max(drag)`` or ``drag.a+drag.b``.

    A run with cases allows these in ``output`` and ``constraints``. Texts such as ``L/D``,
    ``L/D.gust`` and ``v(out)`` remain the names of outputs.
    """
    found, fields = {}, {*space.field_names(), *cases.columns}
    for text in names:
        try:
            used = Formula(text, text, fields, cases).names
        except InputError:
            call = re.search(r"(\w+)\([^()]*\w\.[^\W\d]", text)  # as in max(drag.gsut)
            if call and call[1] in FUNCTIONS:
                raise
            continue
        has_only_parts = used and all(name in fields or cases.split(name)[1] for name in used)
        if text not in used and (re.search(r"[ (]", text) or has_only_parts):
            found[text] = text
    return found


def _objectives(output: Any, sign: float) -> tuple[tuple[str | None, ...], tuple[float, ...]]:
    """The names of the objectives, and their signs. ``sign`` is the default direction."""
    if output is None or isinstance(output, str):
        return (output,), (sign,)
    names = tuple(output) if isinstance(output, list | tuple | Mapping) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"output is {output!r}. Give the name of an output, a list of names, or a dict from "
            "name to 'min' or 'max'."
        )
    if len(set(names)) < len(names) or len(names) > MOST_OBJECTIVES:
        raise InputError(
            f"output is {output!r}. Name each once, and {MOST_OBJECTIVES} at most: with many, "
            "nearly every point is on the front. Make limits of the others."
        )
    if not isinstance(output, Mapping):
        return names, (sign,) * len(names)
    for name, direction in output.items():
        if not isinstance(direction, str) or direction.lower() not in _SIGNS:
            raise InputError(f"The direction of {name!r} is {direction!r}. Give 'min' or 'max'.")
    return names, tuple(_SIGNS[direction.lower()] for direction in output.values())


def _constraints(given: Any, space: Space) -> tuple[dict[str, Limit], dict[str, Any]]:
    """The limits, and the functions of SciPy's constraints. Both are by the output's name."""
    limits, functions = {}, {}
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for index, item in enumerate(items):
        if isinstance(item, Mapping) and not _is_scipy_dict(item):
            for name, limit in item.items():
                if not isinstance(name, str) or name in limits:
                    raise InputError(f"constraints has the key {name!r}. Name each output once.")
                limits[name] = read_limit(name, limit)
        else:
            name = f"{FUNCTION_PREFIX}{index}]"
            functions[name], limit = _scipy_constraint(name, item, space)
            limits[name] = limit.checked(name)
    return limits, functions


def _is_scipy_dict(item: Mapping[Any, Any]) -> bool:
    return callable(item.get("fun")) or isinstance(item.get("type"), str)


def _scipy_constraint(name: str, item: Any, space: Space) -> tuple[ConstraintFunction, Limit]:
    """Reads SciPy's dict, ``NonlinearConstraint`` or ``LinearConstraint``."""
    if isinstance(item, Mapping):
        kind, args = str(item.get("type")).lower(), tuple(item.get("args", ()))
        if kind not in ("eq", "ineq") or not callable(item.get("fun")):
            raise InputError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'.")
        limit = Limit(0.0, 0.0 if kind == "eq" else None)
        return ConstraintFunction(item["fun"], args, bool(item.get("keep_feasible"))), limit
    if callable(getattr(item, "fun", None)):
        function = item.fun
    elif hasattr(item, "A") and hasattr(item, "lb"):
        dense = item.A.toarray() if hasattr(item.A, "toarray") else item.A
        function = np.atleast_2d(np.array(dense, dtype=float))
        if function.shape[1] != len(space.names):
            raise InputError(
                f"The matrix of {name} has {function.shape[1]} columns for {len(space.names)} "
                "variables. Give one for each, fixed variables included."
            )
    else:
        raise InputError(f"constraints holds a {type(item).__name__}. {_FORMS}")
    known = bool(np.any(item.keep_feasible))
    return ConstraintFunction(function, known=known), Limit(item.lb, item.ub)
