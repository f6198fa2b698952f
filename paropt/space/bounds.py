"""Reads the user's ``bounds``, ``x0`` and points, in any of their forms, or says what is wrong."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from paropt.errors import InputError, suggest
from paropt.protocol import Array
from paropt.space.kind import Kind
from paropt.space.mapping import Space, default_names
from paropt.space.ranges import Real
from paropt.text.formatting import listed

MOST_VARIABLES = 10_000
_FORMS = "a list of (low, high), a SciPy Bounds, or a dict from name to (low, high)"


def read_space(bounds: Any, x0: Any = None) -> Space:
    """Checks the variables and the start. With a dict of bounds, the objective takes a dict."""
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
    start = _values(variables, x0, "x0", "The start (x0)")
    for name, kind in variables.items():
        if name not in start and math.isinf(kind.high - kind.low):
            raise InputError(
                f"Variable {name!r} has an infinite bound and no start. "
                "Give it finite bounds, or a value in x0."
            )
    return Space(variables, named, start)


def _pairs(bounds: Any, x0: Any) -> list[Any]:
    """Returns the bounds of each variable, from a SciPy ``Bounds`` or any other sequence."""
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


def read_point(space: Space, params: Any, rest: Array | None = None) -> Array:
    """Returns the ``x`` of a point as a user writes it.

    The point may leave out fixed variables. With ``rest`` it may leave out any variable, whose
    value then comes from ``rest``.
    """
    given = _values(space.variables, params, "params", "The value")
    missing = [repr(space.names[i]) for i in space.free if space.names[i] not in given]
    if missing and rest is None:
        raise InputError(f"params lacks the variable {listed(missing)}. Give a value for each.")
    defaults = space.low if rest is None else rest
    return np.array([given.get(*pair) for pair in zip(space.names, defaults, strict=True)])


def _values(
    variables: dict[str, Kind], point: Any, argument: str, subject: str
) -> dict[str, float]:
    """Returns the ``x`` of each variable that ``point`` gives, by name or in order.

    For errors, ``argument`` is the name under which the user passed the point, and ``subject``
    opens a sentence about one of its values.
    """
    if point is None:
        return {}
    if hasattr(point, "keys") and any(key in variables for key in list(point.keys())):
        point = {key: point[key] for key in list(point.keys())}  # such as a pandas Series
    if not isinstance(point, Mapping):
        has_one_each = isinstance(point, list | tuple) and len(point) == len(variables)
        has_objects = not all(kind.numeric for kind in variables.values())
        keeps_objects = has_one_each and has_objects
        values = point if keeps_objects else np.array(point, dtype=object).ravel().tolist()
        if len(values) != len(variables):
            raise InputError(
                f"{argument} has {len(values)} values for {len(variables)} variables. "
                "Give one for each, fixed variables included."
            )
        point = dict(zip(variables, values, strict=True))
    for name in point:
        if name not in variables:
            raise InputError(
                f"{argument} names {name!r}, which is no variable. {suggest(str(name), variables)}"
            )
    return {
        name: variables[name].read(f"{subject} of variable {name!r}", given)
        for name, given in point.items()
    }
