"""The feasible points that no other beats, and what a further point would add to them.

Objectives are *scaled*: 0 at the front's ideal point and 1 at its nadir, so no unit counts.
"""

from __future__ import annotations

import moocore
import numpy as np

from paropt.protocol import INFEASIBLE, Array
from paropt.solvers.auto.kriging.archive import NO_SAMPLES, Samples

MOST_POINTS = 600
"""Comparing a candidate takes time in proportion. The result's front has no such limit."""

REFERENCE = 1.1
"""The scaled corner up to which hypervolume counts. Further out favours the ends."""

TIE, LAG = 1e-3, 0.3
"""A smaller lead is within a model's error, and then this share of the lag counts against it."""

STEEPEST = 1e-3
"""A point that gains less than this for each unit that it loses does not set the nadir."""


class Front:
    def __init__(self, objectives: int) -> None:
        self._count = objectives
        self.samples = NO_SAMPLES
        self.ideal, self.extent = np.zeros(objectives), np.ones(objectives)
        self.scaled: Array = np.empty((0, objectives))
        """Its points' objectives."""
        self._seen: Array = np.empty((0, objectives))

    def __len__(self) -> int:
        return self.samples.size

    def scale(self, objectives: Array) -> Array:
        return (objectives - self.ideal) / self.extent

    def add(self, new: Samples) -> float:
        """Returns the scaled hypervolume that they add."""
        count = self._count
        if len(self._seen) < 100:
            self._seen = np.vstack([self._seen, new.outputs[:, :count]])
        new, before = new.take(new.values < INFEASIBLE), self.samples.outputs[:, :count]
        if len(self):
            new = new.take(margins(self.scale(new.outputs[:, :count]), self.scaled) > 0)
        if new.size:
            joined = self.samples.joined(new)
            self.samples = joined.take(moocore.is_nondominated(joined.outputs[:, :count]))
        if new.size or not len(self):
            self._rescale()
        if len(self) > MOST_POINTS:
            self._thin()
        if not (new.size and len(before)):
            return 0.0
        added, before = self.scale(new.outputs[:, :count]), self.scale(before)
        return sum(gain(point, np.vstack([before, added[:i]])) for i, point in enumerate(added))

    def _rescale(self) -> None:
        """Where the front has no extent yet, the first points' spread stands in for it."""
        if not len(self._seen):
            return
        objectives = self.samples.outputs[:, : self._count] if len(self) else self._seen
        self.ideal = objectives.min(axis=0)
        extent = np.ptp(objectives, axis=0)
        if (extent > 0).all():
            scaled = (objectives - self.ideal) / extent
            traded = scaled + STEEPEST * scaled.sum(axis=1, keepdims=True)
            proper = objectives[moocore.is_nondominated(traded)].max(axis=0) - self.ideal
            extent = np.where(proper > STEEPEST * extent, proper, extent)
        is_flat = extent <= 1e-6 * np.abs(self.ideal)
        if is_flat.any():
            spread = np.median(np.abs(self._seen - self.ideal), axis=0)
            others = [~is_flat, spread > 0, self.ideal != 0]
            extent = np.select(others, [extent, spread, np.abs(self.ideal)], 1.0)
        self.extent = extent
        self.scaled = self.scale(objectives)[: len(self)]

    def _thin(self) -> None:
        """Drops some that add least. Never two neighbours at once, or a cluster would go whole."""
        worth = moocore.hv_contributions(self.scaled, ref=self.scaled.max(axis=0) + 1)
        worth[self.scaled.argmin(axis=0)] = np.inf
        kept, spared = np.ones(len(self), dtype=bool), set()
        for row in np.argsort(worth, kind="stable")[: len(self) // 4].tolist():
            if row not in spared:
                kept[row] = False
                gaps = np.abs(self.scaled - self.scaled[row]).sum(axis=1)
                spared.add(int(np.where(kept, gaps, np.inf).argmin()))
        self.samples, self.scaled = self.samples.take(kept), self.scaled[kept]

    def pick(self, rng: np.random.Generator) -> int:
        """A point, with a chance in proportion to the stretch of the front that it stands for."""
        weights = rng.dirichlet(np.ones(self._count))
        if rng.random() < 0.5:
            return int(((self.scaled + 1e-3) / weights).max(axis=1).argmin())
        return int((self.scaled - 1.2 * weights).max(axis=1).argmin())


def margins(points: Array, front: Array) -> Array:
    """How much worse each point could get in all objectives before one of the front beats it."""
    return _leads(points, front).min(axis=1, initial=np.inf)


def prospects(points: Array, front: Array) -> Array:
    """Margins, less a share of the lag behind any point that is as good but for a tie.

    Where an objective is at a bound, every poor point ties in it, and has the margin 0.
    """
    leads, sums = _leads(points, front), points.sum(axis=1)[:, None] - front.sum(axis=1)
    return (leads - LAG * np.maximum(sums, 0) * (leads < TIE)).min(axis=1, initial=np.inf)


def _leads(points: Array, front: Array) -> Array:
    leads = front[:, 0] - points[:, :1]
    for column in range(1, points.shape[1]):
        np.maximum(leads, front[:, column] - points[:, column, None], out=leads)
    return leads


def gain(point: Array, front: Array) -> float:
    """The hypervolume that a scaled point adds."""
    if not (point < REFERENCE).all():
        return 0.0
    shaded = np.maximum(front[(front < REFERENCE).all(axis=1)], point)
    whole = float(np.prod(REFERENCE - point))
    if not len(shaded):
        return whole
    shaded = shaded[moocore.is_nondominated(shaded)] if len(point) > 3 else shaded
    return max(whole - moocore.hypervolume(shaded, ref=np.full(len(point), REFERENCE)), 0.0)
