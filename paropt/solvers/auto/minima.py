"""Where searches have ended, and which of those places the ``Result`` may call minima."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Minimum
from paropt.solvers.auto.box import Box

SAME_MINIMUM = 1e-3
"""In scales of the variables. Less lists one flat minimum twice, and more merges neighbours."""

SAME_POINT = 1e-5
"""A search that comes this near to an earlier end has found nothing new."""

REMEMBERED = 100
"""How many ends are kept. Each costs a little time at every later one."""


@dataclass(eq=False)
class End:
    """The lowest point at which searches have ended in one place."""

    point: Array
    value: float
    slack: float
    """A point nearby must be lower by more than this to show that it is no minimum."""

    searches: int = 0
    converged: bool = False
    """Whether a search took it for a minimum."""

    by_sampling: bool = False
    """Whether that search sampled all round it, which a kink does not mislead."""

    confirmed: bool = False
    """Whether the steps around it have been tried, too."""


class Minima:
    """Keeps ``problem.notes`` current."""

    def __init__(self, box: Box) -> None:
        self._box, self._notes = box, box.problem.notes
        self._ends: list[End] = []
        self._points = np.empty((0, box.dim))
        self.sizes = np.where(box.integer, np.minimum(1, box.step / SAME_MINIMUM / 2), 1)
        """The units of distance, in which no two integers are near."""
        self._notes.separation = SAME_MINIMUM * self.sizes * box.scale

    @property
    def points(self) -> Array:
        return self._points

    def near(self, point: Array, distance: float = SAME_MINIMUM) -> list[End]:
        return [self._ends[row] for row in np.flatnonzero(self._within(point, distance))]

    def add(self, point: Array, value: float, slack: float) -> End:
        """The end in this place, which the point founds, joins or lowers."""
        self.refute(point, value)
        end = min(self.near(point), key=lambda end: end.value, default=None)
        if end is None:
            if len(self._ends) == REMEMBERED:
                worst = max(self._ends, key=lambda end: end.value)
                self._ends.remove(worst)
                self._notes.minima.pop(worst, None)
            self._ends.append(end := End(point, value, slack))
        elif value < end.value:
            end.point, end.value = point, value
            end.slack = max(end.slack, slack) if end.converged else slack
        self._points = np.array([end.point for end in self._ends])
        return end

    def publish(self, end: End) -> None:
        x = self._box.to_user(end.point)
        self._notes.minima[end] = Minimum(x, end.value, searches=max(1, end.searches))

    def refute(self, point: Array, value: float) -> None:
        """Withdraw the minima that this point shows to be none."""
        for end in self.near(point) if self._ends else ():
            if value < end.value - end.slack:
                end.converged = end.by_sampling = end.confirmed = False
                self._notes.minima.pop(end, None)

    def _within(self, point: Array, distance: float) -> NDArray[np.bool_]:
        return np.max(np.abs(self._points - point) / self.sizes, axis=1, initial=0) <= distance
