"""Reads ``bounds`` and ``x0``, in any of their forms, into a ``Space``; or says what is wrong."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from paropt.errors import InputError, suggest
from paropt.space.kind import Kind
from paropt.space.mapping import Space, default_names
from paropt.space.ranges import Real

MOST_VARIABLES = 10_000
_FORMS = "a list of (low, high), a SciPy Bounds, or a dict from name to (low, high)"


def read_space(bounds: Any, x0: Any = None) -> Space:
    named = isinstance(bounds, Mapping)
    if not named:
        pairs = _pairs(bounds, x0)
        bounds = dict(zip(default_names(len(pairs)), pairs, strict=True))
    if not bounds:
        raise InputError(f"The bounds are empty, so there is no variable. Give {_FORMS}.")
    if len(bounds) > MOST_VARIABLES:
        raise InputError(
            f"There are {len(bounds):,} variables, and paropt takes {MOST_VARIABLES:,} at most. "
            "Describe the problem by fewer, or use a solver that is built on exact gradients."
        )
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


def _variable(name: Any, given: Any) -> Kind:
    if not isinstance(name, str) or not name:
        raise InputError(f"The variable name {name!r} is empty or not a string. Rename it.")
    if not isinstance(given, Kind):
        pair = list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else []
        if len(pair) != 2:
            raise InputError(
                f"Variable {name!r} has the bounds {given!r}. Give each variable its own (low, "
                "high), paropt.Real, paropt.Integer or paropt.Choice, as in [(0, 1), (0, 5)]."
            )
        given = Real(*pair)
    return given.checked(name)


def _start(variables: dict[str, Kind], x0: Any) -> dict[str, float]:
    if x0 is None:
        return {}
    if hasattr(x0, "keys") and any(key in variables for key in list(x0.keys())):
        x0 = {key: x0[key] for key in list(x0.keys())}  # such as a pandas Series
    if not isinstance(x0, Mapping):
        has_one_each = isinstance(x0, list | tuple) and len(x0) == len(variables)
        has_objects = not all(kind.numeric for kind in variables.values())
        values = x0 if has_one_each and has_objects else np.array(x0, dtype=object).ravel().tolist()
        if len(values) != len(variables):
            raise InputError(
                f"x0 has {len(values)} values for {len(variables)} variables. "
                "Give one for each, fixed variables included."
            )
        x0 = dict(zip(variables, values, strict=True))
    for name in x0:
        if name not in variables:
            raise InputError(
                f"x0 names {name!r}, which is no variable. {suggest(str(name), variables)}"
            )
    return {
        name: variables[name].read(f"The start (x0) of variable {name!r}", given)
        for name, given in x0.items()
    }
