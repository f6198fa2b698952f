"""Finishes the work at the best point, and lists it as a minimum only if nothing near it is better.

A local search's own test of convergence rests on its model and its scales, and either may be wrong.
The checks here rest on neither.

1. A **poll** steps both ways along each real variable, at every order of magnitude that changes the
   objective. If a step gains, the local search goes on from there. The poll also shows each
   variable's true scale. A trust-region search that has converged needs no poll, because it tests
   the slopes of all outputs itself.
2. Where the poll finds a kink, or the edge of a region in which points fail, gradients mislead. A
   narrow run of CMA-ES must then close in on the point.
3. Each discrete variable moves to its **neighbours**, and the real variables follow.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.box import EPSILON, START_SIZES, Box, Indices, Mask
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.evolution.cma import Strategy, population
from paropt.solvers.auto.evolution.search import evolve
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.minima import Ending, Outcome
from paropt.solvers.auto.noise import last_digit
from paropt.solvers.auto.portfolio import Run, Slots
from paropt.solvers.auto.restarts import LocalSearch

FIRST_CHECK = 12
"""The first check has a head start of so many points for each variable. That settles an easy
problem before a ``stall`` can end its run."""

MOST_DESCENTS = 3
"""If a poll still gains after so many local searches, gradients mislead, and CMA-ES takes over."""

SAMPLING_SIGMA = 1e-2
"""The first sigma of CMA-ES, as a share of the least size that the poll has found. A wider sigma
takes longer to close in, and a narrower one takes longer to get going along a ridge."""

SAMPLING_SLACK = 100
"""The factor on the slack after CMA-ES. At a kink each digit costs as much as the first, so CMA-ES
settles for two digits fewer."""

WITHIN_TOLERANCE = "No step from the best point gains more than the tolerance."

# The poll.
FIRST_STEP, SHRINK, GROWTH = 1e-2, 100, 10
"""The poll's first length, and the factors to the next shorter and the next longer length. On a
parabola, one of the shorter steps still finds 4 % of the possible gain."""

FINEST_STEP = 1e-7
"""If a change does not shrink with the step even at this length, both in the box and in the user's
units, it is noise or a jump. At a longer step it may be the plain around a narrow well."""

LAST_PLACES = 1e3
"""A step of fewer units in a variable's last place is not tried."""

NOISE_MARGIN = 5
"""A gain must be so many times the noise. With less, luck could refute a true minimum."""

KINK = SHRINK**-1.5
"""When the step is divided by ``SHRINK``, a smooth function's second difference is divided by the
square of that, and a kink's only by ``SHRINK`` itself. This factor lies between the two."""

USUAL_SIZES, FITTING_SIZES = (1e-5, 1e2), (1e-3, 10)
"""Ranges for ``Poll.sizes``. The searches cope with the usual sizes. If a variable has any other
size they begin again, with a new scale for each variable that is not of a fitting size."""


class Verification:
    """The member of the portfolio that checks each new best point.

    ``descend`` is the local search. ``follow`` is that search with the discrete variables held.
    """

    def __init__(self, descend: LocalSearch, follow: LocalSearch, run: Run, slots: Slots) -> None:
        self._descend, self._follow = partial(descend, run, slots), partial(follow, run, slots)
        self._run, self._slots, self._first_value = run, slots, run.archive.best.value
        self._poll: Poll | None = None
        """The last poll of the present check."""
        self._better_box: Box | None = None
        self._checked_value = math.inf
        """The value at which the last check ended."""

    def run(self) -> Search[Box | str]:
        """Checks each best point. Returns a better box, or a sentence if the tolerance is met."""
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
        """Whether the best point is unchecked, and the search that found it has finished there."""
        run, value = self._run, self._run.archive.best.value
        if (end := run.minima.at_best()) is not None:
            is_new = end.outcome.ending is Ending.CONTRACTED or value < self._checked_value
            return is_new and not end.verified
        # Integers keep a search busy at the best point long after the real variables are done.
        may_interrupt = bool(run.box.integer.any()) and not run.problem.constrained
        is_unattended = may_interrupt or not self._slots.is_best_attended
        # Under noise the best value is a lucky one, and no poll could confirm it.
        is_noisy = Ending.NOISY in run.minima.endings or bool(self._poll and self._poll.is_noisy)
        return (
            is_unattended and not is_noisy and value + run.minima.slack(value) < self._checked_value
        )

    def _check(self, outcome: Outcome) -> Search[Point]:
        """Runs the three checks on the end of a search, and returns the last point that it checked.

        Whenever a check finds a lower point, a search goes on from there and the checks begin
        again. They end when a point passes, when no search can make it pass, or when another search
        has done better.
        """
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
                has_stopped = outcome.converged or outcome.ending is Ending.UNMOVED
                is_settled = has_stopped and (not poll.is_kinked or (is_sampled and has_stayed))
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
        """Runs CMA-ES with a small sigma around the poll's best point."""
        run, box, sigma = self._run, poll.box, SAMPLING_SIGMA * float(poll.sizes().min())
        strategy, size = Strategy(box, box.from_problem(poll.best.x), sigma), population(box.dim, 0)
        slack = SAMPLING_SLACK * run.minima.slack(poll.best.value)
        outcome = yield from evolve(run, self._slots, strategy, size, slack=slack)
        return outcome._replace(point=min(poll.best, outcome.point, key=lambda point: point.value))

    def _better_neighbour(self, point: Point, slack: float) -> Search[Point | None]:
        """Returns a point on other levels that gains more than ``slack``, or ``None``.

        The neighbours are tried in the order of their values, and the real variables follow each.
        """
        box, archive = self._run.box, self._run.archive
        stencil = _neighbours(box, box.from_problem(point.x))
        points = allowed(box, stencil)
        values = (yield from self._slots.evaluate(box, points)).values
        for row in np.argsort(values, kind="stable"):
            behind, x = point, box.to_problem(np.asarray(points[row : row + 1]))[0]
            found = (yield from self._follow(Point(x, float(values[row])))).point
            if archive.best.value < point.value - slack <= found.value:
                return archive.best  # Another search has done better.
            # After a gain the search goes on the same way, twice as far each time, while it gains.
            while found.value < behind.value - slack:
                x = box.to_problem(3 * box.from_problem(found.x) - 2 * box.from_problem(behind.x))
                if box.named[stencil.variables[row]] or (x == found.x)[box.integer].all():
                    return found
                behind, found = found, (yield from self._follow(Point(x))).point
            if behind is not point:
                return behind
        return None


def _neighbours(box: Box, u: Array) -> Stencil:
    """Returns the moves to the next level on either side, and to every other category."""
    both = Stencil.central(box, u, 0.0)
    ordered = both[(box.integer & ~box.named)[both.variables]]
    variables, places = ordered.variables, ordered.places
    for i in np.flatnonzero(box.named):
        categories = np.arange(
            box.lower[i], box.upper[i] + box.step[i] / 2, box.step[i], dtype=float
        )
        variables = np.append(variables, [i] * len(categories))
        places = np.append(places, categories)
    stencil = Stencil(u, variables, places)
    return stencil[np.abs(stencil.steps) > 1e-3 * box.step[variables]]


class Poll:
    """Steps both ways along each real variable, at each order of magnitude that changes the value.

    This is the poll of a compass search (Kolda, Lewis and Torczon, 2003), with all step lengths
    tried from one point. It assumes nothing about the variables' scales. So it can tell whether a
    point is a minimum where the searches had the wrong scales, and it learns the right ones.

    How the changes shrink with the step also tells what the function is like at the point:

    - ``is_kinked``: a second difference shrinks only in proportion to the step.
    - ``is_noisy``: most changes *persist*, which means that even the finest step does not shrink
      them.
    - ``is_on_edge``: even the finest step fails on one side.
    """

    def __init__(self, run: Run, slots: Slots, point: Point, slack: float) -> None:
        self._run, self._slots = run, slots
        self.box = run.box.restricted(~run.box.integer, point.x)
        self._u, self._start, self.best = self.box.from_problem(point.x), point, point
        self._objective, self.slack = point.value, slack
        """The slack is the gain that is too small to matter, or to be told from noise."""
        self.is_noisy = self.is_kinked = self.is_on_edge = False
        self._tried: list[tuple[Indices, Array, Array]] = []
        """For each batch: its variables, their step lengths, and the sizes of the changes."""
        self._is_persistent: Mask = np.zeros(self.box.dim, dtype=bool)
        self._gains, self._last_digit = np.zeros(self.box.dim), 0.0

    @property
    def has_gained(self) -> bool:
        return self.best.value < self._start.value - self.slack

    def run(self) -> Search[None]:
        """Tries the first length, then shorter ones, and longer ones where it is too short."""
        box, variables = self.box, np.arange(self.box.dim)
        if not box.dim:
            return
        if self._run.problem.constrained:
            layout = self._run.archive.layout
            batch = yield from self._slots.evaluate(box, self._u[None])
            self._objective = float(layout.objective(batch.outputs(layout.columns)[0]))
        steps = FIRST_STEP * np.where(box.open, np.maximum(1, np.abs(self._u)), 1)
        first = yield from self._try(variables, steps)
        gains = self._gains.copy()
        yield from self._shrink(variables, steps, first)
        too_short = (np.abs(first).max(axis=0) <= self.slack) | (
            (gains > self.slack) & (gains == self._gains)
        )
        yield from self._grow(variables[too_short], steps[too_short])

    def better_box(self) -> Box | None:
        """Returns a box around the run's best point, if a variable's size is far from its scale."""
        whole, least = self._run.box, self.box.magnitude(self.box.from_problem(self.best.x))
        # A steep minimum that has been found is no reason to look at it more closely.
        least *= LAST_PLACES * EPSILON / USUAL_SIZES[0] if self.has_gained else 1
        sizes, factors = np.maximum(self.sizes(), np.minimum(least, 1)), np.ones(whole.dim)
        if _within(sizes, USUAL_SIZES).all():
            return None
        factors[self.box.variables] = np.where(
            _within(sizes, FITTING_SIZES), 1, START_SIZES * sizes
        )
        return whole.rescaled(self._run.archive.best.x, factors)

    def sizes(self) -> Array:
        """Returns each variable's size in units of its scale, or 1 where the steps do not tell.

        The size is the step that changes the objective by the objective's own magnitude or, if no
        step does, by as much as any step along that variable has changed it.
        """
        largest, sizes = np.zeros(self.box.dim), np.ones(self.box.dim)
        for variables, _, rises in self._tried:
            largest[variables] = np.maximum(largest[variables], rises)
        wanted = np.minimum(largest, max(abs(self._objective), self._run.archive.magnitude))
        shortest = np.full(len(sizes), math.inf)
        for variables, steps, rises in self._tried:
            telling = (rises > wanted[variables] / SHRINK) & (steps < shortest[variables])
            telling &= (rises > self.slack) & ~self._is_persistent[variables]
            variables, steps, rises = variables[telling], steps[telling], rises[telling]
            shortest[variables] = steps
            # The size is extrapolated as on a parabola, but not below the next shorter step.
            sizes[variables] = steps * np.maximum(np.sqrt(wanted[variables] / rises), 1 / SHRINK)
        return sizes

    def _shrink(self, variables: Indices, steps: Array, changes: Array) -> Search[None]:
        """Shortens the steps for as long as they change the objective, and change it ever less."""
        box, u = self.box, self._u
        finest, shortest = FINEST_STEP / np.maximum(box.scale, 1), LAST_PLACES * box.resolution(u)
        faint = max(self.slack, math.sqrt(SHRINK) * self._last_digit)
        noise, is_kinked = np.zeros(len(u)), np.zeros(len(u), dtype=bool)
        goes_on = np.abs(changes).max(axis=0) > faint
        while (goes_on := goes_on & (steps / SHRINK > shortest[variables])).any():
            variables, steps = variables[goes_on], steps[goes_on] / SHRINK
            before = changes[:, goes_on]
            changes = yield from self._try(variables, steps)
            rise, second = np.abs(changes).max(axis=0), np.abs(changes.sum(axis=0))
            is_steady = ~(rise < np.abs(before).max(axis=0) / math.sqrt(SHRINK))
            is_persistent = is_steady & (steps <= finest[variables])
            self._is_persistent[variables] = is_persistent
            goes_on = (rise > faint) & ~is_persistent
            noise[variables] = np.where(
                is_persistent & (rise < math.inf), np.abs(changes).min(axis=0), 0
            )
            self.is_on_edge |= bool((is_persistent & (rise == math.inf)).any())
            is_sharp = ~(second < KINK * np.abs(before.sum(axis=0))) & (second > faint)
            is_kinked[variables] = np.where(rise > faint, is_sharp, is_kinked[variables])
        level = NOISE_MARGIN * float(np.median(noise))
        self.is_noisy, self.slack = level > self.slack, max(self.slack, level)
        is_inner = (box.lower < u) & (u < box.upper) & (not self._run.problem.constrained)
        self.is_kinked = bool((is_kinked & is_inner).any()) and not self.is_noisy

    def _grow(self, variables: Indices, steps: Array) -> Search[None]:
        """Lengthens the steps for as long as they change nothing, or gain ever more."""
        room = np.maximum(self.box.upper - self._u, self._u - self.box.lower)
        while len(variables):
            before, steps = self._gains[variables], steps * GROWTH
            changes = yield from self._try(variables, steps)
            is_flat = np.abs(changes).max(axis=0) <= self.slack
            goes_on = (is_flat | (self._gains[variables] > before)) & (steps < room[variables])
            variables, steps = variables[goes_on], steps[goes_on]

    def _try(self, variables: Indices, steps: Array) -> Search[Array]:
        """Steps up and down each variable, and returns the changes in the objective as two rows."""
        box, layout, lengths = self.box, self._run.archive.layout, np.zeros(self.box.dim)
        lengths[variables] = steps
        stencil = Stencil.central(box, self._u, lengths)[np.append(variables, variables + box.dim)]
        moved = stencil.steps != 0
        points = allowed(box, stencil[moved])
        batch = yield from self._slots.evaluate(box, points)
        values, changes = np.full(len(moved), self._start.value), np.zeros(len(moved))
        objectives = values[moved] = batch.values
        if self._run.problem.constrained:  # An infeasible point's value is not its objective.
            objectives = layout.objective(batch.outputs(layout.columns))
        changes[moved] = np.nan_to_num(objectives - self._objective, nan=math.inf, posinf=math.inf)
        if values.min() < self.best.value:
            row = int(batch.values.argmin())
            self.best = Point(
                box.to_problem(np.asarray(points[row : row + 1]))[0], float(values.min())
            )
        self._last_digit = self._last_digit or last_digit(np.append(objectives, self._objective))
        gains = self._start.value - values.reshape(2, -1).min(axis=0)
        self._gains[variables] = np.maximum(self._gains[variables], gains)
        # Failure on one side is an edge, which tells nothing of the variable's size.
        rises = np.abs(changes).reshape(2, -1)
        self._tried.append(
            (variables, steps, np.where(rises.max(0) < math.inf, rises.max(0), rises.min(0)))
        )
        return changes.reshape(2, -1)


def _within(sizes: Array, limits: tuple[float, float]) -> Mask:
    return (limits[0] <= sizes) & (sizes <= limits[1])
