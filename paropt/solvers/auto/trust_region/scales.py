"""The length in each variable over which the outputs are expected to change their course."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.surroundings import Surroundings
from paropt.solvers.auto.trust_region.variables import Variables

SIZES = 2.0
"""A variable's scale is so many times its size, but at most its range..."""
LEAST_OF_RANGE = 0.5
"""...and at least this share of its range, for a variable may pass through 0."""
LEAST_OF_START = 0.2
"""The same, where the range is only a guess from the start."""
LEAST_SHRINK = 1e-4
"""In a fit, a variable with more than the median effect gets a smaller scale, down to this share.
Unlike Moré's scaling, a feeble one gets no larger one, with which it would run off to infinity."""
FEEBLE = 1e-4
"""A variable with a tiny start and less than this share of the others' effect gets a larger one."""
ZOOM, MOST_ZOOMS = 1e-3, 4
"""For bounds that are many orders too wide."""


class Scales:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._least = np.where(variables.ranged, LEAST_OF_RANGE, LEAST_OF_START) * variables.range
        self._shrink: Array = np.ones(variables.dim)
        self._zooms = 0

    def at(self, x: Array) -> Array:
        variables, size = self._variables, np.maximum(SIZES * np.abs(x), self._least)
        return np.where(variables.ranged, np.minimum(size, variables.range), size) * self._shrink

    def adapt(self, around: Surroundings) -> None:
        """To the variables' effects, which must have been measured."""
        sizes = around.spreads + 1e-300
        sizes[0] += around.outputs.sizes(around.model.centre)[0]
        shares = (around.effects / sizes).max(axis=1)
        is_feeble = (shares < FEEBLE * shares.max()) | (shares < FEEBLE**2)
        is_feeble &= ~self._variables.ranged & (around.scale < FEEBLE)
        self._least = np.where(is_feeble, around.scale / FEEBLE, self._least)
        effects = around.effects[:, 0] / self._shrink
        if around.outputs.is_fit and effects.any():
            typical = np.median(effects[effects > 0])
            self._shrink = np.clip(typical / (effects + 1e-300), LEAST_SHRINK, 1.0)

    def zoom(self, x: Array) -> bool:
        """For a search that is stuck: trusts the sizes of variables far below their ranges.

        Returns whether there are any.
        """
        small = (np.abs(x) < self._least / 100) & ~self._variables.discrete
        self._least = np.where(small, ZOOM * self._least, self._least)
        self._zooms += 1
        return bool(small.any()) and self._zooms <= MOST_ZOOMS
