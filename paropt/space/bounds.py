"""Reads ``bounds`` and ``x0``, in any of their forms, into a ``Space``; or says what is wrong."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from paropt.errors import InputError, suggest
from paropt.space import Integer, Real, Space, default_names

_FORMS = "a list of (low, high), a SciPy Bounds, or a dict from name to (low, high)"


def read_space(bounds: Any, x0: Any = None) -> Space:
    named = isinstance(bounds, Mapping)
    if not named:
        pairs = _pairs(bounds, x0)
        bounds = dict(zip(default_names(len(pairs)), pairs, strict=True))
    if not bounds:
        raise InputError(f"The bounds are empty, so there is no variable. Give {_FORMS}.")
    variables = {name: _variable(name, given) for name, given in bounds.items()}
    start = _start(variables, x0)
    for name, kind in variables.items():
        if name not in start and math.isinf(kind.high - kind.low):
            raise InputError(
                f"Variable {name!r} has an infinite bound and no start. "
                "Give it finite bounds, or a value in x0."
            )
    return Space(variables, named, start)


def _pairs(bounds: Any, x0: Any) -> list[Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        low, high = np.broadcast_arrays(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
        pairs = list(zip(low, high, strict=True))
        return pairs * np.size(x0) if len(pairs) == 1 else pairs
    if isinstance(bounds, str) or not np.iterable(bounds):
        raise InputError(f"The bounds are of type {type(bounds).__name__}. Give {_FORMS}.")
    return list(bounds)


def _variable(name: Any, given: Any) -> Real | Integer:
    if not isinstance(name, str) or not name:
        raise InputError(f"The variable name {name!r} is empty or not a string. Rename it.")
    if not isinstance(given, Real | Integer):
        pair = list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else []
        if len(pair) != 2:
            raise InputError(
                f"Variable {name!r} has the bounds {given!r}. Give each variable its own "
                "(low, high), paropt.Real or paropt.Integer, as in [(0, 1), (0, 5)]."
            )
        given = Real(*pair)
    low = -math.inf if given.low is None else _number(name, "lower bound", given.low)
    high = math.inf if given.high is None else _number(name, "upper bound", given.high)
    has = f"Variable {name!r} has the bounds ({low!r}, {high!r})"
    if low > high:
        raise InputError(f"{has}, which are reversed. Put the lower one first.")
    if low == high and math.isinf(low):
        raise InputError(f"{has}, which hold no number. Make one of them finite.")
    if math.isinf(high - low) and math.isfinite(low) and math.isfinite(high):
        raise InputError(f"{has}, whose distance overflows. Narrow them, or use infinities.")
    if isinstance(given, Integer):
        if not (low.is_integer() and high.is_integer() and max(-low, high) <= 2**53):
            raise InputError(f"{has}. An integer needs whole numbers, of size 2**53 at most.")
        return Integer(int(low), int(high))
    if given.log and not (low > 0 and high < math.inf):
        raise InputError(
            f"{has}. A log scale needs finite bounds above 0: change them or the scale."
        )
    return Real(low, high, bool(given.log))


def _number(name: str, role: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"The {role} of variable {name!r} is {value!r}. Give a number.")
    return number + 0.0


def _start(variables: dict[str, Real | Integer], x0: Any) -> dict[str, float]:
    if x0 is None:
        return {}
    if not isinstance(x0, Mapping):
        values = np.array(x0, dtype=object).ravel().tolist()
        if len(values) != len(variables):
            raise InputError(
                f"x0 has {len(values)} values for {len(variables)} variables. "
                "Give one for each, fixed variables included."
            )
        x0 = dict(zip(variables, values, strict=True))
    start = {}
    for name, given in x0.items():
        if name not in variables:
            raise InputError(
                f"x0 names {name!r}, which is no variable. {suggest(str(name), variables)}"
            )
        kind, value = variables[name], _number(name, "start (x0)", given)
        if not kind.low <= value <= kind.high or math.isinf(value):
            raise InputError(
                f"The start (x0) of variable {name!r}, {value!r}, is outside its bounds "
                f"({kind.low!r}, {kind.high!r}). Move the start or widen the bounds."
            )
        if isinstance(kind, Integer) and not value.is_integer():
            raise InputError(f"The start (x0) of integer variable {name!r} is {value!r}. Round it.")
        start[name] = value
    return start
