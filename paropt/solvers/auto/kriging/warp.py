"""Monotone maps that make outputs easier to model, such as the logarithm of a stress."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from paropt.protocol import Array

KINDS = 4
"""``Warp.candidates`` has so many for each output."""

MOST_GROWTH = 30.0
"""A logarithm is cut off here, so that no prediction overflows."""


class Warp(NamedTuple):
    """For each column, ``log(1 + bend * y) / bend``, which is ``y`` itself without a bend."""

    bend: Array

    @classmethod
    def candidates(cls, y: Array, zero: Array) -> Warp:
        """For ``y`` tiled ``KINDS`` times. It is about 1 in size, and ``zero`` is the user's 0."""
        low, high = y.min(axis=0), y.max(axis=0)
        is_positive = (zero < low - 1e-6) & (zero > low - 10)
        poles = [low - 1, np.where(is_positive, zero, low - 0.1), high + 0.5]
        return cls(np.concatenate([0 * low, *(-1 / pole for pole in poles)]))

    def forward(self, y: Array) -> Array:
        return np.where(self.bend == 0, y, np.log1p(self.bend * y) / self._divisor)

    def backward(self, z: Array) -> Array:
        grown = np.expm1(np.minimum(self.bend * z, MOST_GROWTH))
        return np.where(self.bend == 0, z, grown / self._divisor)

    def slope(self, y: Array) -> Array:
        """Of ``backward``, where it gives ``y``. Its second derivative is ``bend`` times this."""
        return 1 + self.bend * y

    @property
    def _divisor(self) -> Array:
        return np.where(self.bend == 0, 1.0, self.bend)
