"""The points of one gradient by forward differences."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Search
from paropt.solvers.auto.axes import rows_at_once, vary
from paropt.solvers.auto.descent.curvature import Curvature, Dense
from paropt.solvers.auto.member import Quorum, most_of
from paropt.solvers.auto.state import SharedState


class Stencil:
    """A step from ``x`` for each real variable, and the values there: NaN until they are known.

    ``steps`` is a matrix with a step in each row, or the lengths along the variables' own axes,
    which need no matrix. A step that would leave the box goes the other way.
    """

    def __init__(self, shared: SharedState, x: Array, steps: Array) -> None:
        self._shared, self._box, self.x = shared, shared.box, x
        self._real = np.flatnonzero(~shared.box.integer)
        self._steps = steps.copy()
        self.values = np.full(len(steps), math.nan)
        self.asked = 0
        """How many of the first steps have been asked for."""
        self._turn(~self._is_inside(steps))

    def points(self, rows: slice | NDArray[np.intp], stretch: float = 1.0) -> Array:
        steps = stretch * self._steps[rows]
        if steps.ndim == 1:
            variables = self._real[rows]
            return self._box.snap(vary(self.x, variables, self.x[variables] + steps))
        points = np.tile(self.x, (len(steps), 1))
        points[:, self._real] += steps
        return self._box.snap(points)

    def receive(self, values: Array) -> None:
        """The values of the first steps, which went along with another batch."""
        self.values[: len(values)], self.asked = values, len(values)

    def finish(self) -> Search[None]:
        rows, self.asked = np.arange(self.asked, len(self.values)), len(self.values)
        yield from self._evaluate(rows, Quorum.share)

    def _evaluate(self, rows: NDArray[np.intp], share: float) -> Search[None]:
        count = rows_at_once(self._shared)
        for first in range(0, len(rows), count):
            part = rows[first : first + count]
            self.values[part] = yield from most_of(self.points(part), share)

    def retry(self, wanted: NDArray[np.bool_]) -> Search[None]:
        """Take these steps again the other way or, where a bound forbids that, half as long."""
        if not wanted.any():
            return
        inside = self._is_inside(-self._steps)
        self._turn(wanted & inside)
        self._steps[wanted & ~inside] /= 2
        yield from self._evaluate(np.flatnonzero(wanted), share=1.0)

    def gradient(self, value: float, curvature: Curvature | None, guess: Array) -> Array:
        """A failed step shows no slope, and one without a value shows the ``guess``."""
        changes, real = self.values - value, self._real
        failed, missing = self.values == math.inf, np.isnan(self.values)
        if self._steps.ndim == 1:
            steps = self._box.snap_each(real, self.x[real] + self._steps) - self.x[real]
            if curvature is not None:
                changes -= curvature.diagonal * steps**2 / 2
            return np.where(failed | (steps == 0), 0.0, np.where(missing, guess, changes / steps))
        steps = (self.points(slice(None)) - self.x)[:, real]
        if isinstance(curvature, Dense):
            changes -= np.sum(steps @ curvature.matrix * steps, axis=1) / 2
        changes = np.where(failed, 0.0, np.where(missing, steps @ guess, changes))
        try:
            return np.linalg.solve(steps, changes).astype(float)
        except np.linalg.LinAlgError:
            return np.zeros(len(steps))

    def _turn(self, rows: NDArray[np.bool_]) -> None:
        self._steps[rows] *= -1

    def _is_inside(self, steps: Array) -> NDArray[np.bool_]:
        ends = self.x[self._real] + steps
        inside = (self._box.lower[self._real] <= ends) & (ends <= self._box.upper[self._real])
        return inside if steps.ndim == 1 else np.all(inside, axis=1)
