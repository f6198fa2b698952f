"""Steps both ways along each real variable, at every order of magnitude that changes the objective.

This is the poll of a compass search (Kolda, Lewis and Torczon, 2003), with all step lengths tried
from one point. It assumes nothing of the variables' scales. So it can tell whether a point is a
minimum where the searches had the wrong scales, and it learns the right ones. How the changes
shrink with the step also tells a smooth function from a kink, and both from noise.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.box import EPSILON, START_SIZES, Box, Indices, Mask
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.noise import last_digit
from paropt.solvers.auto.portfolio import Run, Slots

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


class Poll:
    """The steps around one point, in its real variables."""

    def __init__(self, run: Run, slots: Slots, point: Point, slack: float) -> None:
        self._run, self._slots = run, slots
        self.box = run.box.restricted(~run.box.integer, point.x)
        self._u, self._start, self.best = self.box.from_problem(point.x), point, point
        self._objective, self.slack = point.value, slack
        """The slack is the gain that is too small to matter, or to tell from noise."""
        self.is_noisy = self.is_kinked = self.is_on_edge = False
        self._tried: list[tuple[Indices, Array, Array]] = []
        self._is_stuck: Mask = np.zeros(self.box.dim, dtype=bool)
        self._gains, self._last_digit = np.zeros(self.box.dim), 0.0

    @property
    def has_gained(self) -> bool:
        return self.best.value < self._start.value - self.slack

    def run(self) -> Search[None]:
        box, variables = self.box, np.arange(self.box.dim)
        if not box.dim:
            return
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

    def better_box(self) -> Box | None:
        """A box around the run's best point, if some variable's size is far from its scale."""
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
        rises = np.abs(changes).reshape(2, -1)
        self._tried.append(
            (variables, steps, np.where(rises.max(0) < math.inf, rises.max(0), rises.min(0)))
        )
        return changes.reshape(2, -1)


def _within(sizes: Array, limits: tuple[float, float]) -> Mask:
    return (limits[0] <= sizes) & (sizes <= limits[1])
