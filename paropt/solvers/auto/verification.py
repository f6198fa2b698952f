"""Finishes the work at the best point, and lists it as a minimum only if nothing near it is better.

A local search's own test of convergence rests on its model and its scales, and either may be wrong.
These checks rest on neither.

1. A **poll** steps both ways along each real variable, at every order of magnitude that changes
   the objective. If a step gains, the local search goes on from there. The poll also shows each
   variable's true scale.
2. Where the poll finds a kink or an edge of failure, gradients mislead. A narrow run of CMA-ES
   must then close in on the point.
3. Each discrete variable moves to its **neighbours**, and the real variables follow.
"""

from __future__ import annotations

import math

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

FIRST_STEP, SHRINK, GROWTH = 1e-2, 100, 10
"""A poll's first length, and the factors to the next shorter and the next longer one. One of the
shorter steps still finds 4 % of what a parabola has to give."""

FINEST_STEP = 1e-7
"""A change that does not shrink with a step this short, both in the box and in the user's units, is
noise or a jump. With a longer step it may be the plain around a narrow well."""

LAST_PLACES = 1e3
"""A step of fewer units in a variable's last place is not tried."""

NOISE_MARGIN = 5
"""A gain must be so many times the noise. Less lets luck refute a true minimum."""

KINK = SHRINK**-1.5
"""A smooth function's second difference shrinks with the step's square, and a kink's with the step.
This factor lies between."""

USUAL_SIZES, FITTING_SIZES = (1e-5, 1e2), (1e-3, 10)
"""The searches cope with variables of the usual sizes. For any other they begin again, and then all
variables that are not of a fitting size get new scales."""

MOST_DESCENTS = 3
"""If a poll still gains after so many local searches, gradients mislead, and CMA-ES takes over."""

SAMPLING_SIGMA = 1e-2
"""In the poll's sizes. Wider takes longer to close in, and narrower to get going along a ridge."""

SAMPLING_SLACK = 100
"""At a kink each digit costs as much as the first, so CMA-ES settles for two fewer."""

WITHIN_TOLERANCE = "No step from the best point gains more than the tolerance."


def verify(descend: LocalSearch, follow: LocalSearch, run: Run, slots: Slots) -> Search[Box | str]:
    """Returns a better box, or a sentence if the user's tolerance is met.

    ``descend`` is the local search, and ``follow`` the same with the discrete variables held.
    """
    archive, minima, first_value = run.archive, run.minima, run.archive.best.value
    left_at, is_noisy = math.inf, False
    while True:
        yield None
        best, end = archive.best, minima.at_best()
        if end is not None:
            is_due = not end.verified and (
                end.outcome.ending is Ending.CONTRACTED or best.value < left_at
            )
        else:
            # Integers keep a search busy at the best point long after the real variables are done.
            is_free = not slots.is_best_attended or (
                run.box.integer.any() and not run.problem.constrained
            )
            is_due = is_free and not is_noisy and best.value + minima.slack(best.value) < left_at
        if not is_due:
            continue
        slots.take_lead()
        if near := minima.near(best.x):
            outcome = (end or near[0]).outcome._replace(point=best)
        else:
            outcome = yield from descend(run, slots, best)
        outcome, poll = yield from _settle(
            descend, follow, run, slots, outcome, best.value < first_value
        )
        if poll is not None and poll.better_box is not None:
            return poll.better_box
        left_at, is_noisy = min(outcome.point.value, best.value), poll is not None and poll.is_noisy
        slots.resign()
        if (
            minima.tolerance
            and (end := minima.at_best())
            and end.verified
            and best.value < INFEASIBLE
        ):
            return WITHIN_TOLERANCE


def _settle(
    descend: LocalSearch,
    follow: LocalSearch,
    run: Run,
    slots: Slots,
    outcome: Outcome,
    may_rescale: bool,
) -> Search[tuple[Outcome, Poll | None]]:
    """Goes on until a point passes the checks, or cannot, or another search has done better."""
    minima, problem = run.minima, run.problem
    has_limits = problem.constrained or problem.minimax
    descents, poll, sampled_to = 0, None, math.inf
    while True:
        point, is_sampled = outcome.point, outcome.ending is Ending.CONTRACTED
        slack = max(
            outcome.slack, minima.slack(point.value) * (SAMPLING_SLACK if is_sampled else 1)
        )
        if run.archive.best.value < point.value - slack or point.value == math.inf:
            return outcome, poll
        # At a limit no step along one variable gains, so a poll can only show wrong scales there.
        if (
            has_limits
            and not outcome.converged
            and (problem.known or poll or Ending.STATIONARY in minima.endings)
        ):
            return outcome, poll
        # The trust-region search has tested for a minimum on the slopes of all outputs.
        if not (outcome.converged and (has_limits or problem.least_squares)):
            poll = Poll(run, slots, point, slack)
            yield from poll.run(may_rescale)
            if poll.better_box is not None or (poll.is_noisy and not outcome.converged):
                return outcome, poll
            # CMA-ES stalls on an edge of failure, so there a second run must gain nothing.
            has_stayed = sampled_to - point.value <= poll.slack
            sampled_to = point.value if is_sampled else sampled_to
            is_sharp = poll.is_kinked and not (is_sampled and (has_stayed or not poll.is_on_edge))
            if (
                poll.has_gained
                or is_sharp
                or not (outcome.converged or outcome.ending is Ending.UNMOVED)
            ):
                if not poll.is_kinked and descents < (MOST_DESCENTS if poll.has_gained else 1):
                    descents, outcome = descents + 1, (yield from descend(run, slots, poll.best))
                    continue
                descents, outcome = 0, (yield from _sample(run, slots, poll))
                if outcome.converged or outcome.point.value < poll.best.value - poll.slack:
                    continue
                return outcome, poll
            point, slack = poll.best, poll.slack
        better = yield from _better_neighbour(follow, run, slots, point, slack)
        if better is None:
            ending = Ending.CONTRACTED if is_sampled else Ending.STATIONARY
            minima.add(Outcome(point, ending, slack), verified=True)
            return outcome, poll
        descents, outcome = 0, (yield from descend(run, slots, better))


def _sample(run: Run, slots: Slots, poll: Poll) -> Search[Outcome]:
    strategy = Strategy(
        poll.box, poll.box.from_problem(poll.best.x), SAMPLING_SIGMA * poll.sizes().min()
    )
    slack = SAMPLING_SLACK * run.minima.slack(poll.best.value)
    outcome = yield from evolve(run, slots, strategy, population(poll.box.dim, 0), slack=slack)
    return outcome._replace(point=min(poll.best, outcome.point, key=lambda point: point.value))


class Poll:
    """The steps around one point, in its real variables."""

    def __init__(self, run: Run, slots: Slots, point: Point, slack: float) -> None:
        self._run, self._slots = run, slots
        self.box = run.box.restricted(~run.box.integer, point.x)
        self._u, self._start, self.best = self.box.from_problem(point.x), point, point
        self.slack = slack
        """The gain that is too small to matter, or to tell from noise."""
        self.is_noisy = self.is_kinked = self.is_on_edge = False
        self.better_box: Box | None = None
        self._tried: list[tuple[Indices, Array, Array]] = []
        self._is_stuck: Mask = np.zeros(self.box.dim, dtype=bool)
        self._gains, self._last_digit = np.zeros(self.box.dim), 0.0

    @property
    def has_gained(self) -> bool:
        return self.best.value < self._start.value - self.slack

    def run(self, may_rescale: bool) -> Search[None]:
        box, variables = self.box, np.arange(self.box.dim)
        if not box.dim:
            return
        self._objective = self._start.value
        if self._run.problem.constrained:
            layout, batch = (
                self._run.archive.layout,
                (yield from self._slots.evaluate(box, self._u[None])),
            )
            self._objective = float(layout.objective(batch.outputs(layout.columns)[0]))
        steps = FIRST_STEP * np.where(box.open, np.maximum(1, np.abs(self._u)), 1)
        first = yield from self._try(variables, steps)
        gains = self._gains.copy()
        yield from self._shrink(variables, steps, first)
        too_short = (np.abs(first).max(axis=0) <= self.slack) | (
            (gains > self.slack) & (gains == self._gains)
        )
        yield from self._grow(variables[too_short], steps[too_short])

        # A steep minimum that has been found is no reason to look at it more closely.
        least = box.magnitude(box.from_problem(self.best.x))
        least *= LAST_PLACES * EPSILON / USUAL_SIZES[0] if self.has_gained else 1
        sizes = np.maximum(self.sizes(), np.minimum(least, 1))
        if may_rescale and not _within(sizes, USUAL_SIZES).all():
            factors = np.ones(self._run.box.dim)
            factors[box.variables] = np.where(_within(sizes, FITTING_SIZES), 1, START_SIZES * sizes)
            self.better_box = self._run.box.rescaled(self._run.archive.best.x, factors)

    def sizes(self) -> Array:
        """How far each variable goes until the objective changes by its own size, or all it can.

        It is 1 where the steps do not tell.
        """
        largest, sizes = np.zeros(self.box.dim), np.ones(self.box.dim)
        for variables, _, rises in self._tried:
            largest[variables] = np.maximum(largest[variables], rises)
        wanted = np.minimum(largest, max(abs(self._objective), self._run.archive.magnitude))
        shortest = np.full(len(sizes), math.inf)
        for variables, steps, rises in self._tried:
            telling = (rises > wanted[variables] / SHRINK) & (steps < shortest[variables])
            telling &= (rises > self.slack) & ~self._is_stuck[variables]
            variables, steps, rises = variables[telling], steps[telling], rises[telling]
            shortest[variables] = steps
            # As on a parabola, but no further than to the next shorter step.
            sizes[variables] = steps * np.maximum(np.sqrt(wanted[variables] / rises), 1 / SHRINK)
        return sizes

    def _shrink(self, variables: Indices, steps: Array, changes: Array) -> Search[None]:
        """Shorter steps, for as long as they change the objective, and change it ever less."""
        box, u = self.box, self._u
        finest, shortest = FINEST_STEP / np.maximum(box.scale, 1), LAST_PLACES * box.resolution(u)
        faint = max(self.slack, math.sqrt(SHRINK) * self._last_digit)
        noise, is_kinked = np.zeros(len(u)), np.zeros(len(u), dtype=bool)
        going = np.abs(changes).max(axis=0) > faint
        while (going := going & (steps / SHRINK > shortest[variables])).any():
            variables, steps, before = variables[going], steps[going] / SHRINK, changes[:, going]
            changes = yield from self._try(variables, steps)
            rise, second = np.abs(changes).max(axis=0), np.abs(changes.sum(axis=0))
            is_steady = ~(rise < np.abs(before).max(axis=0) / math.sqrt(SHRINK))
            is_stuck = self._is_stuck[variables] = is_steady & (steps <= finest[variables])
            going = (rise > faint) & ~is_stuck
            noise[variables] = np.where(
                is_stuck & (rise < math.inf), np.abs(changes).min(axis=0), 0
            )
            self.is_on_edge |= bool((is_stuck & (rise == math.inf)).any())
            is_sharp = ~(second < KINK * np.abs(before.sum(axis=0))) & (second > faint)
            is_kinked[variables] = np.where(rise > faint, is_sharp, is_kinked[variables])
        level = NOISE_MARGIN * float(np.median(noise))
        self.is_noisy, self.slack = level > self.slack, max(self.slack, level)
        is_inner = (box.lower < u) & (u < box.upper) & (not self._run.problem.constrained)
        self.is_kinked = bool((is_kinked & is_inner).any()) and not self.is_noisy

    def _grow(self, variables: Indices, steps: Array) -> Search[None]:
        """Longer steps, for as long as they change nothing or gain ever more."""
        room = np.maximum(self.box.upper - self._u, self._u - self.box.lower)
        while len(variables):
            before, steps = self._gains[variables], steps * GROWTH
            changes = yield from self._try(variables, steps)
            going = (np.abs(changes).max(axis=0) <= self.slack) | (self._gains[variables] > before)
            going &= steps < room[variables]
            variables, steps = variables[going], steps[going]

    def _try(self, variables: Indices, steps: Array) -> Search[Array]:
        """The changes in the objective up and down each variable, as two rows."""
        box, layout, lengths = self.box, self._run.archive.layout, np.zeros(self.box.dim)
        lengths[variables] = steps
        stencil = Stencil.central(box, self._u, lengths)[np.append(variables, variables + box.dim)]
        moved = stencil.steps != 0
        points = allowed(box, stencil[moved])
        batch = yield from self._slots.evaluate(box, points)
        values, changes = np.full(len(moved), self._start.value), np.zeros(len(moved))
        objectives = (
            layout.objective(batch.outputs(layout.columns))
            if self._run.problem.constrained
            else batch.values
        )
        values[moved], changes[moved] = (
            batch.values,
            np.nan_to_num(objectives - self._objective, nan=math.inf, posinf=math.inf),
        )
        if values.min() < self.best.value:
            row = int(batch.values.argmin())
            self.best = Point(
                box.to_problem(np.asarray(points[row : row + 1]))[0], float(values.min())
            )
        self._last_digit = self._last_digit or last_digit(np.append(objectives, self._objective))
        gains = self._start.value - values.reshape(2, -1).min(axis=0)
        self._gains[variables] = np.maximum(self._gains[variables], gains)
        # Failure on one side is an edge, which tells nothing of the variable's size.
        rises = np.abs(changes := changes.reshape(2, -1))
        self._tried.append(
            (variables, steps, np.where(rises.max(0) < math.inf, rises.max(0), rises.min(0)))
        )
        return changes


def _within(sizes: Array, limits: tuple[float, float]) -> Mask:
    return (limits[0] <= sizes) & (sizes <= limits[1])


def _better_neighbour(
    follow: LocalSearch, run: Run, slots: Slots, point: Point, slack: float
) -> Search[Point | None]:
    """A point on other levels that gains more than ``slack``, if the neighbours hold one.

    They are the next level on either side or, for a variable without an order, all other names.
    """
    box, archive, u = run.box, run.archive, run.box.from_problem(point.x)
    stencil = Stencil.central(box, u, 0.0)
    variables, places = (
        each[(box.integer & ~box.named)[stencil.variables]]
        for each in (stencil.variables, stencil.places)
    )
    for i in np.flatnonzero(box.named):
        names = np.arange(box.lower[i], box.upper[i] + box.step[i] / 2, box.step[i])
        variables, places = np.append(variables, [i] * len(names)), np.append(places, names)
    stencil = Stencil(u, variables, places)
    stencil = stencil[np.abs(stencil.steps) > 1e-3 * box.step[variables]]
    points = allowed(box, stencil)
    values = (yield from slots.evaluate(box, points)).values
    for row in np.argsort(values, kind="stable"):
        behind, x = point, box.to_problem(np.asarray(points[row : row + 1]))[0]
        found = (yield from follow(run, slots, Point(x, float(values[row])))).point
        if (
            archive.best.value < point.value - slack <= found.value
        ):  # Another search has done better.
            return archive.best
        # After a gain it goes on the same way, twice as far each time, for as long as that gains.
        while found.value < behind.value - slack:
            x = box.to_problem(3 * box.from_problem(found.x) - 2 * box.from_problem(behind.x))
            if box.named[stencil.variables[row]] or (x == found.x)[box.integer].all():
                return found
            behind, found = found, (yield from follow(run, slots, Point(x))).point
        if behind is not point:
            return behind
    return None
