"""The variables that a local search moves, by their values and not by their places in the box.

Outputs are smooth in a catalogue's values, not in its numbering.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.solvers.auto.box import Box


class Variables:
    """``free`` ones only. The others keep the values that they have at ``start``."""

    def __init__(self, box: Box, start: Array, free: NDArray[np.bool_]) -> None:
        problem, self._box, self._start, self._free = box.problem, box, start, free
        self.dim = int(free.sum())
        self.discrete = box.integer[free]
        self._levels = {
            place: np.asarray(problem.levels[index], dtype=float)
            for place, index in enumerate(np.flatnonzero(free).tolist())
            if index in problem.levels
        }
        self.lower, self.upper = (
            self._values(box.to_user(side)[free]) for side in (box.lower, box.upper)
        )
        self.ranged = ~box.open[free]
        """Whether the bounds say how far a variable may sensibly move."""
        self.range: Array = np.where(self.ranged, self.upper - self.lower, box.scale[free])
        self.start = self.from_box(start)

    def from_box(self, points: Array) -> Array:
        return self._values(self._box.to_user(points)[..., self._free])

    def to_box(self, x: Array) -> Array:
        box, free = self._box, self._free
        own = (self._numbers(x) - box.origin[free]) / box.scale[free]
        own = np.where(x <= self.lower, box.lower[free], own)
        points = np.tile(self._start, (*x.shape[:-1], 1))
        points[..., free] = np.where(x >= self.upper, box.upper[free], own)
        return box.snap(points) if box.integer.any() else box.clip(points)

    def to_user(self, x: Array) -> Array:
        return self._box.to_user(self.to_box(x))

    def snap(self, x: Array) -> Array:
        """Where the nearest points that can be evaluated truly lie."""
        return self.from_box(self.to_box(x))

    def resolution(self, x: Array) -> Array:
        return (self._box.resolution(self.to_box(x)) * self._box.scale)[self._free]

    def beside(self, x: Array, way: int) -> Array:
        """Each discrete variable's next level above (1) or below (-1), within the bounds."""
        numbers = self._numbers(x)
        numbers = np.floor(numbers + 1e-6) + 1 if way > 0 else np.ceil(numbers - 1e-6) - 1
        return np.where(self.discrete, np.clip(self._values(numbers), self.lower, self.upper), x)

    def _values(self, numbers: Array) -> Array:
        values = numbers.copy()
        for place, levels in self._levels.items():
            values[..., place] = np.interp(numbers[..., place], np.arange(len(levels)), levels)
        return values

    def _numbers(self, values: Array) -> Array:
        numbers = values.copy()
        for place, levels in self._levels.items():
            numbers[..., place] = np.interp(values[..., place], levels, np.arange(len(levels)))
        return numbers
