"""The kinds of variable that run from a low to a high number: ``Real`` and ``Integer``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from paropt.errors import InputError
from paropt.protocol import Array
from paropt.space.kind import Kind, as_number
from paropt.text.formatting import json_number, number

_EXACT = 2**53  # the largest whole number up to which floats leave none out
_ON_GRID = 1e-9
"""A value within this share of a step from the grid is on it. A user may have computed the value,
with errors of rounding."""


@dataclass(frozen=True)
class Real(Kind):
    """A real variable. With ``log``, each factor of ten in its range gets the same attention.

    With ``step`` it takes only the values ``low``, ``low + step``, and so on up to ``high``.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None

    def checked(self, name: str) -> Self:
        low, high, opening = _checked_ends(self, name)
        if self.log and not (low > 0 and high < math.inf):
            raise InputError(
                f"{opening}. A log scale needs finite bounds above 0: change them or the scale."
            )
        if self.step is None:
            return type(self)(low, high, bool(self.log))
        step = as_number(f"The step of variable {name!r}", self.step)
        if self.log:
            raise InputError(
                f"Variable {name!r} has both a step and a log scale. Remove one, or list its "
                "values as a choice."
            )
        too_long = low < high and step * (1 - _ON_GRID) > high - low
        if too_long or not 0 < step < math.inf or not (high - low) / step < _EXACT:
            raise InputError(
                f"{opening} and the step {step!r}. Give finite bounds, and a step above 0 that "
                "fits between them."
            )
        count = math.floor((high - low) / step + _ON_GRID)
        return type(self)(low, float(_fraction(low) + count * _fraction(step)), False, step)

    def read(self, subject: str, given: Any) -> float:
        value = as_number(subject, given)
        if self.step is not None and math.isfinite(value):
            [nearest] = self.decode(np.array([self.coordinate(value)]), None)
            if abs(value - nearest) > _ON_GRID * self.step:
                raise InputError(f"{subject}, {value!r}, is not on its grid. Try {nearest!r}.")
            value = nearest
        return _inside(self, subject, value)

    @property
    def discrete(self) -> bool:
        return self.step is not None

    @property
    def coded(self) -> bool:
        return self.log or self.step is not None

    def coordinate(self, x: float) -> float:
        if self.step is not None:
            return round((x - self.low) / self.step)
        return math.log(x) if self.log else x

    def decode(self, coordinates: Array, start: float | None) -> Array | list[float]:
        if self.step is not None:
            first, step, denominator = self._grid
            return [(first + int(k) * step) / denominator for k in coordinates.tolist()]
        # exp(log(v)) is rarely v, so the values that the user wrote are restored by look-up.
        exact = {math.log(v): v for v in (start, self.low, self.high) if v}
        # math.exp, because NumPy's rounds differently from one processor to the next.
        values = [exact.get(v) or math.exp(v) for v in coordinates.tolist()]
        return np.clip(values, self.low, self.high)

    def slope(self, x: float) -> float:
        return x if self.log else self.step or 1.0

    @property
    def logarithmic(self) -> bool:
        return self.log

    def text(self, x: float) -> str:
        """Prints eight digits, or more where the range is narrow beside the value."""
        span = self.high - self.low
        extra = math.log10(abs(x) / span) if abs(x) > span > 0 else 0
        return number(x, min(17, 8 + int(extra)))

    def range_text(self) -> str:
        scale = f", step {number(self.step)}" if self.step else ", log" if self.log else ""
        return f"{self.text(self.low)} to {self.text(self.high)}{scale}"

    def record(self) -> dict[str, Any]:
        ends = {"low": json_number(self.low), "high": json_number(self.high)}
        grid = {"step": self.step} if self.step else {}
        return {**ends, "log": self.log, "integer": False, **grid}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(float(record["low"]), float(record["high"]), record["log"], record.get("step"))

    @cached_property
    def _grid(self) -> tuple[int, int, int]:
        """The numerators of ``low`` and ``step``, and their common denominator.

        With whole numbers, three steps of 0.1 come to exactly 0.3.
        """
        low, step = _fraction(self.low), _fraction(self.step or 1.0)
        denominator = math.lcm(low.denominator, step.denominator)
        return int(low * denominator), int(step * denominator), denominator


@dataclass(frozen=True)
class Integer(Kind):
    """A whole-number variable. Both ends are included."""

    low: int
    high: int

    discrete = True
    is_float = False

    def checked(self, name: str) -> Self:
        low, high, opening = _checked_ends(self, name)
        if not (low.is_integer() and high.is_integer() and max(-low, high) <= _EXACT):
            raise InputError(f"{opening}. An integer needs whole numbers, of size 2**53 at most.")
        return type(self)(int(low), int(high))

    def read(self, subject: str, given: Any) -> float:
        value = _inside(self, subject, as_number(subject, given))
        if not value.is_integer():
            raise InputError(f"{subject}, an integer, is {value!r}. Round it.")
        return value

    def parameter(self, x: float) -> int:
        return int(x)

    def column(self, x: Array) -> NDArray[np.int64]:
        return x.astype(np.int64)

    def text(self, x: float) -> str:
        return str(int(x))

    def range_text(self) -> str:
        return f"{self.low} to {self.high}, integer"

    def record(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "log": False, "integer": True}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self | None:
        return cls(int(record["low"]), int(record["high"])) if record["integer"] else None


def _checked_ends(kind: Any, name: str) -> tuple[float, float, str]:
    """Returns both bounds as floats, and the opening words for an error about them."""
    low, high = (
        default if given is None else as_number(f"The {side} bound of variable {name!r}", given)
        for side, given, default in (("lower", kind.low, -math.inf), ("upper", kind.high, math.inf))
    )
    opening = f"Variable {name!r} has the bounds ({low!r}, {high!r})"
    if low > high:
        raise InputError(f"{opening}, which are reversed. Put the lower one first.")
    if low == high and math.isinf(low):
        raise InputError(f"{opening}, which hold no number. Make one of them finite.")
    if math.isinf(high - low) and math.isfinite(low) and math.isfinite(high):
        raise InputError(f"{opening}, whose distance overflows. Narrow them, or use infinities.")
    return low, high, opening


def _inside(kind: Kind, subject: str, value: float) -> float:
    """Returns the value if it is finite and within the bounds, and otherwise raises an error."""
    if not kind.low <= value <= kind.high or math.isinf(value):
        raise InputError(
            f"{subject}, {value!r}, is outside its bounds ({kind.low!r}, {kind.high!r}). "
            "Correct it, or widen the bounds."
        )
    return value


def _fraction(value: float) -> Fraction:
    """Returns the number that the user meant: 1/10 for 0.1, and 1/3 for the result of ``1 / 3``."""
    simple = Fraction(value).limit_denominator(1000)
    return simple if float(simple) == value else Fraction(repr(value))
