"""The Pareto front that the search has found so far, and the scale that it gives the objectives.

The front holds the feasible points that no other point dominates. With one objective, that is the
best point. The front's *ideal point* has the least value of each objective, and its *nadir* has the
largest. A *scaled* objective is 0 at the ideal point and 1 at the nadir, so its unit does not
matter.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.kriging.process import squared_distances
from paropt.solvers.auto.kriging.samples import NO_SAMPLES, Samples

MOST_POINTS = 600
"""A larger front is thinned, because comparing a candidate with it takes time in proportion. The
front in the run's result has no such limit."""

STEEPEST = 1e-3
"""A point does not set the nadir if it gains less than this in one scaled objective for each unit
that it loses in the others."""


class Front:
    """The nondominated ``samples``. ``extent`` is the nadir less the ``ideal`` point."""

    def __init__(self, objectives: int) -> None:
        self._count = objectives
        self.samples = NO_SAMPLES
        self.ideal, self.extent = np.zeros(objectives), np.ones(objectives)
        self.scaled: Array = np.empty((0, objectives))
        """The scaled objectives of the front's points."""
        self._first_objectives: Array = np.empty((0, objectives))

    def __len__(self) -> int:
        return self.samples.size

    def scale(self, objectives: Array) -> Array:
        return (objectives - self.ideal) / self.extent

    def least(self, weights: Array) -> float:
        """Returns the least weighted sum of the objectives, or infinity for an empty front."""
        return (
            float((self.samples.outputs[:, : self._count] @ weights).min()) if len(self) else np.inf
        )

    def add(self, new: Samples) -> None:
        """Adds the feasible new points, and then keeps only the nondominated ones."""
        count = self._count
        if len(self._first_objectives) < 100:
            self._first_objectives = np.vstack([self._first_objectives, new.outputs[:, :count]])
        new = new.take(new.values < INFEASIBLE)
        if len(self):
            new = new.take(
                _largest_advantages(self.scale(new.outputs[:, :count]), self.scaled).min(axis=1) > 0
            )
        if new.size:
            joined = self.samples.joined(new)
            self.samples = joined.take(_is_nondominated(joined.outputs[:, :count]))
        if new.size or not len(self):
            self._rescale()
        if len(self) > MOST_POINTS:
            self._thin()

    def _rescale(self) -> None:
        """Updates the ideal point and the extent.

        In an objective in which the front has no extent yet, the spread of the run's first points
        stands in for the extent.
        """
        if not len(self._first_objectives):
            return
        objectives = self.samples.outputs[:, : self._count] if len(self) else self._first_objectives
        self.ideal = objectives.min(axis=0)
        extent = np.ptp(objectives, axis=0)
        if (extent > 0).all():
            scaled = (objectives - self.ideal) / extent
            traded = scaled + STEEPEST * scaled.sum(axis=1, keepdims=True)
            proper = objectives[_is_nondominated(traded)].max(axis=0) - self.ideal
            extent = np.where(proper > STEEPEST * extent, proper, extent)
        is_flat = extent <= 1e-6 * np.abs(self.ideal)
        if is_flat.any():
            spread = np.median(np.abs(self._first_objectives - self.ideal), axis=0)
            others = [~is_flat, spread > 0, self.ideal != 0]
            extent = np.select(others, [extent, spread, np.abs(self.ideal)], 1.0)
        self.extent = extent
        self.scaled = self.scale(objectives)[: len(self)]

    def _thin(self) -> None:
        """Drops a point of each of the closest pairs, but never an end of the front."""
        squares = squared_distances(self.scaled, self.scaled)
        np.fill_diagonal(squares, np.inf)
        kept, spared = np.ones(len(self), dtype=bool), set(self.scaled.argmin(axis=0).tolist())
        for row in np.argsort(squares.min(axis=1), kind="stable")[: len(self) // 4].tolist():
            if row not in spared:
                kept[row] = False
                spared.add(int(np.where(kept, squares[row], np.inf).argmin()))
        self.samples, self.scaled = self.samples.take(kept), self.scaled[kept]

    def pick(self, rng: np.random.Generator) -> int:
        """Draws a point's index, with a chance in proportion to the part of the front around it.

        It draws a random ray across the front, and takes the point that is best along that ray.
        Half of the rays fan out from the ideal point, and the others are parallel.
        """
        weights = rng.dirichlet(np.ones(self._count))
        if rng.random() < 0.5:
            return int(((self.scaled + 1e-3) / weights).max(axis=1).argmin())
        return int((self.scaled - 1.2 * weights).max(axis=1).argmin())


def _is_nondominated(objectives: Array) -> Mask:
    if objectives.shape[1] == 1:
        return np.arange(len(objectives)) == objectives.argmin()
    import moocore  # It would delay the start of every run that has one objective.

    return moocore.is_nondominated(objectives)


def _largest_advantages(points: Array, front: Array) -> Array:
    """Returns the most by which each point beats each point of the front in any one objective."""
    advantages = front[:, 0] - points[:, :1]
    for column in range(1, points.shape[1]):
        np.maximum(advantages, front[:, column] - points[:, column, None], out=advantages)
    return advantages
