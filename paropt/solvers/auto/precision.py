"""How finely the objective's values are given, and which differences between them matter."""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

from paropt.protocol import INFEASIBLE, Array

MOST_PRINTED_DIGITS = 11
"""A value with more is exact. With a higher limit, exact ones would pass as printed by chance."""

ENOUGH_VALUES = 1000
"""After so many, further values tell nothing new about the format."""

LEAST_DIGITS, FEW_VALUES = 4, 3
"""So many digits are granted to so few values, which may be round by chance."""

RELATIVE_SLACK, ABSOLUTE_SLACK = 1e-9, 1e-12
"""Gains below either do not count against a minimum. Less would mistake rounding for a slope."""

_SINGLE = np.finfo(np.float32)


class Precision:
    """Learns from the values as they come."""

    def __init__(self, tolerance: float | None = None) -> None:
        self.tolerance = tolerance or 0.0
        self._seen: set[float] = set()
        self._printed = self._single = True
        self._digits, self._last_place = 0, math.inf
        self._magnitude = 0.0

    def observe(self, values: Array) -> None:
        if self._magnitude < 1:
            largest = np.abs(values[values < math.inf]).max(initial=self._magnitude)
            self._magnitude = min(1.0, float(largest))
        for value in values.tolist() if self._may_be_rounded else ():
            if 0 < abs(value) < INFEASIBLE and self._may_be_rounded:
                self._read(value)

    def last_digit(self, value: float) -> float:
        """Its unit near this value, if the values look printed or of single precision. Else 0."""
        if not self._seen or not abs(value) < INFEASIBLE:
            return 0.0
        exponent = Decimal(value).adjusted() if value else -math.inf
        if self._printed and len(self._seen) <= FEW_VALUES and self._digits < LEAST_DIGITS:
            return 10.0 ** min(self._last_place, exponent + 1 - LEAST_DIGITS)
        if self._printed:
            return 10.0 ** max(self._last_place, exponent + 1 - self._digits)
        return abs(value) * float(_SINGLE.eps) if self._single else 0.0

    @property
    def unsure(self) -> bool:
        """Whether all that speaks for rounding is a single value, which may be round by chance."""
        return self._printed and len(self._seen) == 1

    def slack(self, value: float) -> float:
        """The gain on this value that is too small to matter."""
        # The absolute part shrinks for an objective whose values are all far below 1.
        absolute = max(ABSOLUTE_SLACK, self.tolerance) * self._magnitude
        return max(max(RELATIVE_SLACK, self.tolerance) * abs(value), absolute)

    def tolerated(self, value: float) -> float:
        """The gain that the user's tolerance gives up; 0 without one."""
        return self.tolerance * self.level(value)

    def level(self, value: float) -> float:
        """The size of the values around this one, which may be near 0 by chance."""
        return max(abs(value), self._magnitude)

    @property
    def _may_be_rounded(self) -> bool:
        return (self._printed or self._single) and len(self._seen) < ENOUGH_VALUES

    def _read(self, value: float) -> None:
        self._seen.add(value)
        text = f"{value:.{MOST_PRINTED_DIGITS}g}"
        self._printed &= float(text) == value
        self._single &= abs(value) < float(_SINGLE.max) and float(np.float32(value)) == value
        _, digits, place = Decimal(text).normalize().as_tuple()
        self._digits = max(self._digits, len(digits))
        self._last_place = min(self._last_place, int(place))
