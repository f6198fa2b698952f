"""Records how searches have ended, and decides which of their ends ``Result.minima`` lists.

A search that has converged *claims* that its end is a minimum. The claim is withdrawn when a point
nearby proves lower by more than the *slack*, which is the gain that is too small to count. The end
at the best point is listed only after ``verification`` has checked it.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array, Minimum
from paropt.solvers.auto.archive import Archive, Point
from paropt.solvers.auto.box import Box

SAME_MINIMUM = 1e-3
"""Ends within this distance, in scales of the variables, are one. A shorter distance lists a flat
minimum twice, and a longer one merges neighbours."""

SAME_POINT = 1e-5
"""A search that comes this near to an earlier end has found nothing new."""

REMEMBERED = 100
"""How many ends are kept. Each of them costs a little time whenever another search ends."""

RELATIVE_SLACK, ABSOLUTE_SLACK = 1e-9, 1e-12
"""A gain below the relative or the absolute slack does not refute a minimum. With less slack,
errors of rounding would be taken for a slope."""


class Ending(enum.Enum):
    """Why a search ended. Only the first two reasons claim a minimum."""

    STATIONARY = "The gradient shows a minimum."
    CONTRACTED = "Samples from all round have closed in on a point, which may lie on a kink."
    DROPPED = "The search could not catch up with the best point, or its start failed."
    STUCK = "The search's model was of no use."
    UNMOVED = "No step gained. A descent that starts at a minimum cannot tell that it is one."
    FLAT = "No short step changed the value."
    NOISY = "Noise hid the gradient."


class Outcome(NamedTuple):
    """What a local search returns."""

    point: Point
    ending: Ending
    slack: float = 0.0
    """A point nearby may be lower by this much, through noise or by lying nearer to a limit."""

    @property
    def converged(self) -> bool:
        return self.ending in (Ending.STATIONARY, Ending.CONTRACTED)


@dataclass(eq=False)
class End:
    """One place at which searches have ended."""

    outcome: Outcome
    """The lowest point that a search reached here, with the strongest claim that still stands."""

    searches: int = 0
    verified: bool = False


class Minima:
    """The ends of all searches. It keeps ``problem.notes.minima`` up to date.

    ``tolerance`` is the user's option of that name, or 0.
    """

    def __init__(self, box: Box, archive: Archive, tolerance: float) -> None:
        self._box, self._archive, self.tolerance = box, archive, tolerance
        self._notes = box.problem.notes
        self._notes.minima.clear()
        self._ends: list[End] = []
        self._unlisted: set[End] = set()
        """The ends whose entries in the notes are still to be written."""
        self.places: Array = np.empty((0, box.dim))
        """The coordinates of the ends in the box, with a row for each."""
        self.endings: set[Ending] = set()
        """All the ways in which searches have ended so far."""
        # In these units of distance, no two levels of a discrete variable are near each other.
        self._units = np.where(box.integer, np.minimum(1, box.step / SAME_MINIMUM / 100), 1)
        self._notes.separation = np.where(box.integer, 0.5, SAME_MINIMUM * box.scale)

    def slack(self, value: float) -> float:
        """Returns the gain on this value that is too small to matter."""
        # The absolute part shrinks for an objective whose values are all far below 1.
        absolute = max(ABSOLUTE_SLACK, self.tolerance) * self._archive.magnitude
        return max(max(RELATIVE_SLACK, self.tolerance) * abs(value), absolute)

    def tolerated(self, value: float) -> float:
        """Returns the gain on this value that the user's tolerance gives up."""
        return self.tolerance * max(abs(value), self._archive.magnitude)

    def near(self, x: Array, distance: float = SAME_MINIMUM) -> list[End]:
        """Returns the ends near a problem point, the lowest first."""
        if not self._ends:
            return []
        gaps = np.abs(self.places - self._box.from_problem(x)) / self._units
        ends = [self._ends[row] for row in np.flatnonzero(gaps.max(axis=1) <= distance)]
        return sorted(ends, key=lambda end: end.outcome.point.value)

    def at_best(self) -> End | None:
        """Returns the end at the best point, if a search converged there and its claim stands."""
        return next((end for end in self.near(self._archive.best.x) if end.outcome.converged), None)

    def add(self, outcome: Outcome, verified: bool = False) -> None:
        """Records how a search ended, merged with any earlier end at the same place.

        ``verified`` says that the outcome comes from ``verification``, and so is no further search.
        """
        self.endings.add(outcome.ending)
        if outcome.ending in (Ending.FLAT, Ending.NOISY) or not outcome.point.value < np.inf:
            return
        self.refute(outcome.point)
        end, best = self._end_at(outcome), self._archive.best
        is_at_best = end in self.near(best.x)
        lowest = min(end.outcome.point, outcome.point, key=lambda point: point.value)
        slack = max(outcome.slack, self.slack(lowest.value))
        if outcome.point.value > (best if is_at_best else lowest).value + slack:
            outcome = outcome._replace(ending=Ending.STUCK)  # A point beside it is lower.
        if end.searches and end.outcome.converged:
            slack = max(slack, end.outcome.slack)
            # A claim from sampling is the stronger one, because a kink does not mislead it.
            outcome = outcome if outcome.ending is Ending.CONTRACTED else end.outcome
        end.outcome = Outcome(lowest, outcome.ending, slack)
        end.searches = max(end.searches + (not verified), 1)
        end.verified |= verified and outcome.converged
        self.places[self._ends.index(end)] = self._box.from_problem(lowest.x)
        # With integers only the best end has its neighbours tried, so no other is a known minimum.
        if end.verified or (outcome.converged and not self._box.integer.any()):
            self._unlisted.add(end)
        self._list()

    def _list(self) -> None:
        """Writes the waiting ends into the notes. An end at the best point must be verified."""
        at_best = self.near(self._archive.best.x) if self._unlisted else []
        for end in [end for end in self._unlisted if end.verified or end not in at_best]:
            self._unlisted.remove(end)
            if end.outcome.converged and end in self._ends:
                self._notes.minima[end] = Minimum(*end.outcome.point, searches=end.searches)

    def refute(self, point: Point) -> None:
        """Withdraws the claim of each end nearby that this point beats by more than the slack."""
        for end in self.near(point.x):
            if point.value < end.outcome.point.value - end.outcome.slack:
                end.outcome, end.verified = end.outcome._replace(ending=Ending.STUCK), False
                self._notes.minima.pop(end, None)
        self._list()

    def _end_at(self, outcome: Outcome) -> End:
        """Returns the end at the outcome's point. A new one may displace the worst that is kept."""
        if near := self.near(outcome.point.x):
            return near[0]
        if len(self._ends) == REMEMBERED:
            self._ends.remove(worst := max(self._ends, key=lambda end: end.outcome.point.value))
            self._notes.minima.pop(worst, None)
        self._ends.append(end := End(outcome))
        self.places = self._box.from_problem(np.array([e.outcome.point.x for e in self._ends]))
        return end
