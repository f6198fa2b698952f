"""All that a formula can do: its operators, functions and constants."""

from __future__ import annotations

import ast
import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MOST_ELEMENTS = 10**7
"""The most elements that a vector may have."""


class Function(NamedTuple):
    """A function for formulas, with the least and the most arguments that it takes."""

    call: Callable[..., Any]
    least: int = 1
    most: float = 1


def join(*parts: Any) -> Any:
    if sum(map(np.size, parts)) > MOST_ELEMENTS:
        raise ValueError(f"a vector may have {MOST_ELEMENTS:,} elements at most")
    return np.concatenate([np.empty(0), *map(np.atleast_1d, parts)])


def element(vector: Any, index: Any) -> Any:
    """``vector[index]``. A number can be indexed too, since it may be a vector of one element."""
    found = np.atleast_1d(vector)[index if isinstance(index, slice) else _whole(index)]
    return found.ravel() if found.ndim > 1 else found  # a single truth value has added an axis


def section(*ends: Any) -> slice:
    return slice(*(None if end is None else int(_whole(end)) for end in ends))


def chain(comparisons: list[Callable[..., Any]]) -> Callable[..., Any]:
    """The function for a chain of comparisons, such as ``0 < t <= 5``."""

    def holds(*values: Any) -> Any:
        links = zip(comparisons, values, values[1:], strict=False)
        return functools.reduce(np.logical_and, (compare(a, b) for compare, a, b in links))

    return holds


def _whole(index: Any) -> Any:
    if np.asarray(index).dtype == bool:
        return index
    if not np.all(np.mod(index, 1) == 0):
        raise ValueError("an index must be a whole number")
    return np.asarray(index).astype(np.int64)


def _extreme(of_one: Callable[..., Any], of_two: np.ufunc) -> Function:
    """``min`` or ``max``: of one vector as in NumPy, or of several values as in Python."""
    return Function(lambda *v: functools.reduce(of_two, v) if v[1:] else of_one(*v), 1, math.inf)


def _round(value: Any, digits: Any = 0) -> Any:
    if abs(digits) > sys.float_info.max_10_exp:  # NumPy would take a step for each, and give NaN
        raise ValueError(f"round takes {sys.float_info.max_10_exp} digits at most")
    return np.round(value, int(digits))


def _trapezoid(y: Any, x: Any = None) -> Any:
    return np.sum((y[1:] + y[:-1]) / 2 * (1.0 if x is None else np.diff(x)))


def _interp(wanted: Any, places: Any, values: Any) -> Any:
    """Linear interpolation. It gives NaN outside the range, where NumPy's repeats the end."""
    if places[0] > places[-1]:
        places, values = places[::-1], values[::-1]
    if not (np.diff(places) >= 0).all():
        raise ValueError("interp needs abscissae that rise or fall throughout")
    return np.interp(wanted, places, values, left=math.nan, right=math.nan)


_OF_ONE = """abs sqrt cbrt square exp expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan
    sinh cosh tanh arcsinh arccosh arctanh degrees radians deg2rad rad2deg floor ceil sign sum prod
    mean median std var ptp argmin argmax size cumsum diff sort"""
_OF_TWO = "hypot arctan2 minimum maximum power mod dot percentile"

FUNCTIONS = {
    **{name: Function(getattr(np, name)) for name in _OF_ONE.split()},
    **{name: Function(getattr(np, name), 2, 2) for name in _OF_TWO.split()},
    "min": _extreme(np.min, np.minimum),
    "max": _extreme(np.max, np.maximum),
    "round": Function(_round, 1, 2),
    "clip": Function(np.clip, 3, 3),
    "where": Function(np.where, 3, 3),
    "interp": Function(_interp, 3, 3),
    "trapezoid": Function(_trapezoid, 1, 2),
    "norm": Function(lambda vector: np.sqrt(np.sum(np.square(vector)))),
    "rms": Function(lambda vector: np.sqrt(np.mean(np.square(vector)))),
    "concatenate": Function(join, 1, math.inf),
}
FUNCTIONS |= {"a" + name[3:]: f for name, f in FUNCTIONS.items() if name.startswith("arc")}
FUNCTIONS |= {"len": FUNCTIONS["size"], "trapz": FUNCTIONS["trapezoid"], "pow": FUNCTIONS["power"]}

CONSTANTS = {"pi": math.pi, "e": math.e}

OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: functools.partial(np.add, dtype=float),  # two comparisons add up to 2, not to True
    ast.Sub: functools.partial(np.subtract, dtype=float),
    ast.USub: functools.partial(np.negative, dtype=float),
    ast.UAdd: functools.partial(np.positive, dtype=float),
    ast.Pow: functools.partial(np.power, dtype=float),
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.MatMult: np.dot,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: lambda *values: functools.reduce(np.logical_and, values),
    ast.Or: lambda *values: functools.reduce(np.logical_or, values),
    ast.Not: np.logical_not,
}
