"""Finishes the work at the best point, and lists it as a minimum only if nothing near it is better.

A local search's own test of convergence rests on its model and its scales, and either may be wrong.
These checks rest on neither.

1. A **poll** steps both ways along each real variable, at every order of magnitude that changes
   the objective. If a step gains, the local search goes on from there. The poll also shows each
   variable's true scale. The trust-region search needs none once it has converged, because it
   tests the slopes of all outputs itself.
2. Where the poll finds a kink or an edge of failure, gradients mislead. A narrow run of CMA-ES
   must then close in on the point.
3. Each discrete variable moves to its **neighbours**, and the real variables follow.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.evolution.cma import Strategy, population
from paropt.solvers.auto.evolution.search import evolve
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.minima import Ending, Outcome
from paropt.solvers.auto.poll import Poll
from paropt.solvers.auto.portfolio import Run, Slots
from paropt.solvers.auto.restarts import LocalSearch

FIRST_CHECK = 12
"""So many points a variable of the first check come before all else. That settles an easy problem
before a ``stall`` can end its run."""

MOST_DESCENTS = 3
"""If a poll still gains after so many local searches, gradients mislead, and CMA-ES takes over."""

SAMPLING_SIGMA = 1e-2
"""In the poll's sizes. Wider takes longer to close in, and narrower to get going along a ridge."""

SAMPLING_SLACK = 100
"""At a kink each digit costs as much as the first, so CMA-ES settles for two fewer."""

WITHIN_TOLERANCE = "No step from the best point gains more than the tolerance."


class Verification:
    """``descend`` is the local search, and ``follow`` the same with the discrete variables held."""

    def __init__(self, descend: LocalSearch, follow: LocalSearch, run: Run, slots: Slots) -> None:
        self._descend, self._follow = partial(descend, run, slots), partial(follow, run, slots)
        self._run, self._slots, self._first_value = run, slots, run.archive.best.value
        self._poll: Poll | None = None
        """The last one in the present check."""
        self._better_box: Box | None = None
        self._checked_value = math.inf
        """The value at which the last check ended."""

    def run(self) -> Search[Box | str]:
        """Returns a better box, or a sentence if the user's tolerance is met."""
        archive, minima, slots = self._run.archive, self._run.minima, self._slots
        while True:
            yield None
            if not self._is_due():
                continue
            best, self._poll = archive.best, None
            slots.take_lead()
            if self._checked_value == math.inf and minima.near(best.x):
                slots.head_start = FIRST_CHECK * self._run.box.dim
            if near := minima.near(best.x):
                outcome = (minima.at_best() or near[0]).outcome._replace(point=best)
            else:
                outcome = yield from self._descend(best)
            self._checked_value = min(best.value, (yield from self._check(outcome)).value)
            slots.resign()
            if self._better_box is not None:
                return self._better_box
            end = minima.at_best()
            if minima.tolerance and end and end.verified and archive.best.value < INFEASIBLE:
                return WITHIN_TOLERANCE

    def _is_due(self) -> bool:
        run, value = self._run, self._run.archive.best.value
        if (end := run.minima.at_best()) is not None:
            is_new = end.outcome.ending is Ending.CONTRACTED or value < self._checked_value
            return is_new and not end.verified
        # Integers keep a search busy at the best point long after the real variables are done.
        may_interrupt = bool(run.box.integer.any()) and not run.problem.constrained
        is_unattended = may_interrupt or not self._slots.is_best_attended
        is_noisy = self._poll is not None and self._poll.is_noisy
        return (
            is_unattended and not is_noisy and value + run.minima.slack(value) < self._checked_value
        )

    def _check(self, outcome: Outcome) -> Search[Point]:
        """Goes on until a point passes the checks, or cannot, or another search has done better."""
        run, minima, descents, sampled_to = self._run, self._run.minima, 0, math.inf
        while True:
            point, is_sampled = outcome.point, outcome.ending is Ending.CONTRACTED
            slack = minima.slack(point.value) * (SAMPLING_SLACK if is_sampled else 1)
            slack = max(slack, outcome.slack)
            if run.archive.best.value < point.value - slack or point.value == math.inf:
                return point
            if self._needs_poll(outcome):
                poll = self._poll = Poll(run, self._slots, point, slack)
                yield from poll.run()
                # Without a gain since the last new box, beginning again could go on for ever.
                if run.archive.best.value < self._first_value:
                    self._better_box = poll.better_box()
                if self._better_box is not None or (poll.is_noisy and not outcome.converged):
                    return point
                # CMA-ES stalls on an edge of failure, so there a second run must gain nothing.
                has_stayed = not poll.is_on_edge or sampled_to - point.value <= poll.slack
                sampled_to = point.value if is_sampled else sampled_to
                is_level = outcome.converged or outcome.ending is Ending.UNMOVED
                is_settled = is_level and (not poll.is_kinked or (is_sampled and has_stayed))
                if poll.has_gained or not is_settled:
                    if not poll.is_kinked and descents < (MOST_DESCENTS if poll.has_gained else 1):
                        descents, outcome = descents + 1, (yield from self._descend(poll.best))
                        continue
                    if not poll.box.dim:
                        return point
                    descents, outcome = 0, (yield from self._sample(poll))
                    if outcome.converged or outcome.point.value < poll.best.value - poll.slack:
                        continue
                    return outcome.point
                point, slack = poll.best, poll.slack
            elif not outcome.converged:
                return point
            if (better := (yield from self._better_neighbour(point, slack))) is None:
                ending = Ending.CONTRACTED if is_sampled else Ending.STATIONARY
                minima.add(Outcome(point, ending, slack), verified=True)
                return point
            descents, outcome = 0, (yield from self._descend(better))

    def _needs_poll(self, outcome: Outcome) -> bool:
        problem = self._run.problem
        if problem.constrained or problem.minimax:
            # At a limit no step along one variable gains, so a poll can only show wrong scales.
            has_converged = outcome.converged or Ending.STATIONARY in self._run.minima.endings
            return not (has_converged or problem.known or self._poll)
        return not (problem.least_squares and outcome.converged)

    def _sample(self, poll: Poll) -> Search[Outcome]:
        """A narrow run of CMA-ES."""
        run, box, sigma = self._run, poll.box, SAMPLING_SIGMA * float(poll.sizes().min())
        strategy, size = Strategy(box, box.from_problem(poll.best.x), sigma), population(box.dim, 0)
        slack = SAMPLING_SLACK * run.minima.slack(poll.best.value)
        outcome = yield from evolve(run, self._slots, strategy, size, slack=slack)
        return outcome._replace(point=min(poll.best, outcome.point, key=lambda point: point.value))

    def _better_neighbour(self, point: Point, slack: float) -> Search[Point | None]:
        """A point on other levels that gains more than ``slack``, if the neighbours hold one."""
        box, archive = self._run.box, self._run.archive
        stencil = _neighbours(box, box.from_problem(point.x))
        points = allowed(box, stencil)
        values = (yield from self._slots.evaluate(box, points)).values
        for row in np.argsort(values, kind="stable"):
            behind, x = point, box.to_problem(np.asarray(points[row : row + 1]))[0]
            found = (yield from self._follow(Point(x, float(values[row])))).point
            if archive.best.value < point.value - slack <= found.value:
                return archive.best  # Another search has done better.
            # After a gain it goes on the same way, twice as far each time, while that gains.
            while found.value < behind.value - slack:
                x = box.to_problem(3 * box.from_problem(found.x) - 2 * box.from_problem(behind.x))
                if box.named[stencil.variables[row]] or (x == found.x)[box.integer].all():
                    return found
                behind, found = found, (yield from self._follow(Point(x))).point
            if behind is not point:
                return behind
        return None


def _neighbours(box: Box, u: Array) -> Stencil:
    """The next level on either side or, for a variable without an order, all other names."""
    both = Stencil.central(box, u, 0.0)
    ordered = both[(box.integer & ~box.named)[both.variables]]
    variables, places = ordered.variables, ordered.places
    for i in np.flatnonzero(box.named):
        names = np.arange(box.lower[i], box.upper[i] + box.step[i] / 2, box.step[i], dtype=float)
        variables, places = np.append(variables, [i] * len(names)), np.append(places, names)
    stencil = Stencil(u, variables, places)
    return stencil[np.abs(stencil.steps) > 1e-3 * box.step[variables]]
