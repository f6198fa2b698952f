"""Steps both ways along each real variable, at every order of magnitude that changes the value.

It assumes nothing of the variables' scales, so it can tell whether a point is a minimum where the
searches had the wrong ones, and it learns the right ones.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Search
from paropt.solvers.auto.axes import along_axes
from paropt.solvers.auto.state import SharedState

FIRST_STEP = 1e-2
SHRINK = 100
"""From one step to the next. One of them still finds 4 % of what a parabola has to give."""

GROWTH = 10
"""The same on the way up, where the best step is wanted and not only a gain."""

FINEST_STEP = 1e-7
"""A change that does not shrink with a step this short, both for the box and in the user's units,
is noise or a jump. With a longer one it may be the plain around a narrow well."""

LAST_DIGITS = 1e3
"""A step of fewer units in a variable's last place is rounding's business, and is not tried."""

NOISE_MARGIN = 5
"""A gain must be so many times the noise. Less lets luck refute a true minimum."""

KINK = SHRINK**-1.5
"""A smooth bend shrinks with the step's square, and a kink with the step. This lies between."""


class Poll:
    """The steps around one point."""

    def __init__(self, shared: SharedState, x: Array, value: float, slack: float) -> None:
        self._shared, self._box = shared, shared.box
        self._x, self._value = x, value
        self.best, self.value = x, value
        self.slack = slack
        """The gain that is too small to matter, or to tell from noise."""
        self.noisy = self.kinked = False
        self.on_edge = False
        """Whether the shortest steps of some variable fail."""
        self._tried: list[tuple[NDArray[np.intp], Array, Array]] = []
        self._stuck = np.zeros(len(x), dtype=bool)
        self._gains = np.zeros(len(x))

    @property
    def gained(self) -> bool:
        return self.value < self._value - self.slack

    def sizes(self) -> Array:
        """How far each variable goes until the value changes by its own size, or all it can.

        It is 1 where the steps do not tell.
        """
        largest, sizes = np.zeros(len(self._x)), np.ones(len(self._x))
        for variables, _, rises in self._tried:
            largest[variables] = np.maximum(largest[variables], rises)
        wanted = np.minimum(largest, self._shared.precision.level(self._value))
        shortest = np.full(len(sizes), math.inf)
        for variables, steps, rises in self._tried:
            telling = (rises > wanted[variables] / SHRINK) & (steps < shortest[variables])
            telling &= (rises > self.slack) & ~self._stuck[variables]
            variables, steps, rises = variables[telling], steps[telling], rises[telling]
            shortest[variables] = steps
            # As on a parabola, but no further than to the next shorter step.
            sizes[variables] = steps * np.maximum(np.sqrt(wanted[variables] / rises), 1 / SHRINK)
        return sizes

    def run(self) -> Search[None]:
        real = np.flatnonzero(~self._box.integer)
        if len(real):
            steps = FIRST_STEP * np.where(self._box.open, np.maximum(1, np.abs(self._x)), 1)
            first = yield from self._try(real, steps[real])
            gains = self._gains.copy()
            yield from self._shrink(real, steps[real], first)
            too_short = (np.abs(first).max(axis=0) <= self.slack) | (
                (gains[real] > self.slack) & (gains[real] == self._gains[real])
            )
            yield from self._grow(real[too_short], steps[real[too_short]])

    def _shrink(self, variables: NDArray[np.intp], steps: Array, changes: Array) -> Search[None]:
        box, x = self._box, self._x
        finest = FINEST_STEP / np.maximum(box.scale, 1)
        faint = max(self.slack, math.sqrt(SHRINK) * self._shared.precision.last_digit(self._value))
        shortest = LAST_DIGITS * box.resolution(x)
        inner = (box.lower < x) & (x < box.upper)
        noise, kinked = np.zeros(len(x)), np.zeros(len(x), dtype=bool)
        going = np.abs(changes).max(axis=0) > faint
        while (going := going & (steps / SHRINK > shortest[variables])).any():
            variables, steps, before = variables[going], steps[going] / SHRINK, changes[:, going]
            changes = yield from self._try(variables, steps)
            rise, bend = np.abs(changes).max(axis=0), changes.sum(axis=0)
            steady = ~(rise < np.abs(before).max(axis=0) / math.sqrt(SHRINK))
            stuck = steady & (steps <= finest[variables])
            self._stuck[variables] = stuck
            going = (rise > faint) & ~stuck
            noise[variables] = np.where(stuck & (rise < math.inf), np.abs(changes).min(axis=0), 0)
            self.on_edge |= bool((stuck & (rise == math.inf)).any())
            sharp = ~(np.abs(bend) < KINK * np.abs(before.sum(axis=0))) & (np.abs(bend) > faint)
            kinked[variables] = np.where(rise > faint, sharp, kinked[variables])
        noise = noise[~box.integer]
        level = NOISE_MARGIN * float(np.median(noise)) if len(noise) else 0.0
        self.noisy, self.slack = level > self.slack, max(self.slack, level)
        self.kinked = bool((kinked & inner).any()) and not self.noisy

    def _grow(self, variables: NDArray[np.intp], steps: Array) -> Search[None]:
        """Longer steps, for as long as they change nothing or gain ever more."""
        room = np.maximum(self._box.upper - self._x, self._x - self._box.lower)
        while len(variables):
            before, steps = self._gains[variables], steps * GROWTH
            changes = yield from self._try(variables, steps)
            going = (np.abs(changes).max(axis=0) <= self.slack) | (self._gains[variables] > before)
            going &= steps < room[variables]
            variables, steps = variables[going], steps[going]

    def _try(self, variables: NDArray[np.intp], steps: Array) -> Search[Array]:
        """The changes in value down and up each variable, as two rows."""
        both = np.tile(variables, 2)
        places = self._box.snap_each(both, self._x[both] + np.append(-steps, steps))
        moved, values = places != self._x[both], np.full(len(both), self._value)
        values[moved] = yield from along_axes(self._shared, self._x, both[moved], places[moved])
        least = values.argmin()
        if values[least] < self.value:
            self.best, self.value = self._x.copy(), float(values[least])
            self.best[both[least]] = places[least]
        changes = (values - self._value).reshape(2, -1)
        self._gains[variables] = np.maximum(self._gains[variables], -changes.min(axis=0))
        # Failure on one side is an edge, which tells nothing of the variable's size.
        rises = np.abs(changes)
        self._tried.append(
            (variables, steps, np.where(rises.max(0) < math.inf, rises.max(0), rises.min(0)))
        )
        return changes
