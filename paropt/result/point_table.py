"""A point as a table for people: each variable with its value and its bounds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

from paropt.space import Integer, Real
from paropt.text.formatting import number, one_line
from paropt.text.tables import Table

_ON_BOUND = 1e-6  # of the range


def point_table(
    variables: Mapping[str, Real | Integer], params: Mapping[str, float], most: int
) -> Table:
    """The first ``most`` variables, each with its value and its bounds."""
    rows = [
        (one_line(name, 60), coordinate(variables[name], value), _bounds(variables[name], value))
        for name, value in itertools.islice(params.items(), most)
    ]
    return Table(rows, ("variable", "value", "bounds"), len(params) - len(rows))


def coordinate(kind: Real | Integer, value: float) -> str:
    """With more digits where the range is narrow beside the value."""
    if isinstance(kind, Integer):
        return str(int(value))
    span = kind.high - kind.low
    extra = math.log10(abs(value) / span) if abs(value) > span > 0 else 0
    return number(value, min(17, 8 + int(extra)))


def bound_reached(kind: Real | Integer, value: float) -> str | None:
    """``lower`` or ``upper``. A variable with only one or two values cannot help it: ``None``."""
    low, high = kind.low, kind.high
    if high - low <= (1 if isinstance(kind, Integer) else 0):
        return None
    if isinstance(kind, Real) and kind.log:
        low, high, value = math.log(low), math.log(high), math.log(value)
    slack = _ON_BOUND * (high - low if math.isfinite(high - low) else abs(value))
    if isinstance(kind, Integer):
        slack = 0
    return "lower" if value - low <= slack else "upper" if high - value <= slack else None


def _bounds(kind: Real | Integer, value: float) -> str:
    if kind.low == kind.high:
        return "fixed"
    scale = ", integer" if isinstance(kind, Integer) else ", log" if kind.log else ""
    side = bound_reached(kind, value)
    mark = f" (on the {side} bound)" if side else ""
    return f"{coordinate(kind, kind.low)} to {coordinate(kind, kind.high)}{scale}{mark}"
