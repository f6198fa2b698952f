"""BFGS in a box, arranged to take one round an iteration where the width allows.

While the line search runs, spare slots evaluate the gradient at its likely winner, the full step.
Integers stay as they are at the start.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from paropt.protocol import Array, Gradient, Search
from paropt.solvers.auto.axes import rows_at_once
from paropt.solvers.auto.descent.curvature import Curvature, Dense, updated
from paropt.solvers.auto.descent.differences import SHORTEST_STEP, Differences
from paropt.solvers.auto.descent.line import ENOUGH_LENGTHS, LADDER, Line
from paropt.solvers.auto.descent.stencil import Stencil
from paropt.solvers.auto.member import most_of
from paropt.solvers.auto.state import SharedState

FIRST_STEP = 0.125
"""In each variable. A longer one leaves the start's basin more often."""

ENOUGH = 0.25
"""A point whose gradient is under way is taken if it has this share of the line's best gain."""

HOPELESS, HOPELESS_AFTER = 0.01, 5
"""A descent is dropped when so many iterations gain this share of its lag behind the best point."""

FAINT, LEVEL, CONVERGED = 0.1, 100, 1000
"""Promised gains, in units of the noise: not worth a step, no slope, and at the end still none."""

RETRIES, SOFTENING = 2, 0.1
"""Second opinions on a gradient that led nowhere, and the factor on the curvature for each."""

SHORT_STEP = 1e-6
"""A descent whose step is shorter, and gains nothing, has converged whatever it promised."""

LENGTHS = 4
"""Step lengths tried at once. More take slots from the gradient, and fewer cost iterations."""

FIRST_LINE, LATER_LINES = 1e-3, 0.3
"""How exactly a line's minimum is sought. The first solves a round bowl, and scales the Hessian."""

UNDERRATED = 0.01
"""BFGS may promise as little as this share of the gain that is left."""


class Descent:
    """One descent, from a start to the bottom of its basin."""

    def __init__(
        self, shared: SharedState, start: Array, exact: bool, value: float = math.nan
    ) -> None:
        self.shared, self.box = shared, shared.box
        self.differences = Differences(shared)
        self.real = self.differences.real
        self.x, self.value = start, value
        self.gradient: Array = np.zeros(len(self.real))
        self.curvature: Curvature | None = None
        self.converged = False
        """Whether it ended where the gradient vanishes."""
        self.exact = exact
        """Whether the user's gradient is in use. It is dropped if it fails or misleads."""

    def run(self) -> Search[None]:
        """Descend, and note where it ended."""
        yield from self.descend()
        if self.value == math.inf or self.differences.rough:
            self.shared.resign()
        else:
            self.shared.end(self.x, self.value, converged=self.converged)

    def descend(self) -> Search[None]:
        # The first values show how many digits there are, and so how long the steps must be.
        if math.isnan(self.value) and (self.exact or self.shared.value == math.inf):
            self.value = float((yield self.x[None])[0])
        if self.value == math.inf:
            return
        if self.exact:
            self.gradient = yield from self._gradient(self.x, self.value)
        if not self.exact:
            self.value, self.gradient = yield from self.differences.first(self.x, self.value)
        if self.value < math.inf:
            self.converged = (yield from self._go_down()) and not self.differences.rough

    def _go_down(self) -> Search[bool]:
        """Returns whether it ended where the gradient vanishes."""
        differences, precision = self.differences, self.shared.precision
        recent, retries = deque([math.inf], maxlen=HOPELESS_AFTER + 1), 0
        while True:
            before, guessed, direction = self.value, differences.guessed, self._direction()
            noise, size = differences.noise(before), float(np.abs(direction).max())
            promise = -float(self.gradient @ direction[self.real])
            if promise < self._negligible() and self.curvature and not guessed:
                return True
            if FAINT * noise < promise < math.inf and size > SHORTEST_STEP:
                yield from self._iterate(direction, -promise)
            recent.append(self.value)
            if before - self.value > noise:
                retries = 0 if before - self.value > LEVEL * noise else retries
                if recent[0] - self.value < HOPELESS * (self.value - self.shared.value):
                    return False
            elif guessed:
                self.gradient = yield from self._gradient(self.x, self.value)
            else:
                sighted = self.exact or not differences.blind
                level = sighted and (promise <= LEVEL * noise or not size > SHORTEST_STEP)
                certain = level and (retries > 0 or differences.is_precise(before))
                if certain or retries >= (0 if self.shared.noisy else RETRIES):
                    nothing_left = promise <= max(CONVERGED * noise, precision.slack(before))
                    return nothing_left or size < SHORT_STEP
                retries += 1
                yield from self._look_wider(misled=not level)

    def _negligible(self) -> float:
        """The promised gain at which to stop. At the best point, only a tolerance sets one."""
        precision, behind = self.shared.precision, self.shared.value < self.value
        slack = precision.slack(self.value) * UNDERRATED if behind else 0.0
        return UNDERRATED * max(precision.tolerated(self.value), slack)

    def _look_wider(self, misled: bool) -> Search[None]:
        """A second opinion on the gradient, from longer steps."""
        if misled:
            self.exact = False
            self.differences.distrust(self.value)
        elif self.curvature is not None:
            self.curvature.scale(SOFTENING)
        self.gradient = yield from self._gradient(self.x, self.value)

    def _direction(self) -> Array:
        """The quasi-Newton step or, while the curvature is unknown, a fixed way down the slope."""
        direction, real = np.zeros(self.box.dim), self.real
        if self.curvature is not None:
            lower, upper = self.box.lower - self.x, self.box.upper - self.x
            try:
                step = self.curvature.step(self.gradient, lower[real], upper[real])
            except np.linalg.LinAlgError:
                self.curvature = None
            else:
                reach = max(1.0, np.abs(self.x).max())
                direction[real] = step / max(1.0, np.linalg.norm(step) / reach)
                return direction
        direction[real] = -self.gradient
        direction[self.box.blocked(self.x, direction)] = 0.0
        if not direction.any():
            return direction
        direction /= np.abs(direction).max()
        return direction * FIRST_STEP * math.sqrt(len(real)) / np.linalg.norm(direction)

    def _iterate(self, direction: Array, slope: float) -> Search[None]:
        line = Line(self.box, self.x, direction, self.value, slope)
        found = (yield from self._try_full_step(line)) or (yield from self._search(line))
        if found is None:
            return
        stencil, value = found
        step, guess = (stencil.x - self.x)[self.real], None
        if isinstance(self.curvature, Dense):
            guess = self.gradient + self.curvature.matrix @ step
        gradient = yield from self._gradient(stencil.x, value, stencil, guess)
        self.curvature = updated(self.curvature, step, gradient - self.gradient)
        self.x, self.value, self.gradient = stencil.x, value, gradient

    def _try_full_step(self, line: Line) -> Search[tuple[Stencil, float] | None]:
        """One round of step lengths, filled up with the stencil of the full step."""
        room = self.shared.room
        spare = -(len(self.real) + LENGTHS) % room if room >= 2 * LENGTHS else 0
        lengths = LADDER[: min(room, LENGTHS + spare)]
        points = line.points(lengths)
        if self.curvature is None or self.exact or room == len(lengths):
            line.add(lengths, (yield from most_of(points, ENOUGH_LENGTHS)))
            return None
        stencil = self.differences.stencil(points[0], self.value, self.curvature)
        ahead = stencil.points(slice(room - len(lengths)))
        values = yield from most_of(np.vstack([points, ahead]))
        line.add(lengths, values[: len(lengths)])
        stencil.receive(values[len(lengths) :])
        return (stencil, float(values[0])) if self._is_enough(values[0], line) else None

    def _search(self, line: Line) -> Search[tuple[Stencil, float] | None]:
        tolerance = FIRST_LINE if self.curvature is None else LATER_LINES
        faint = self.shared.precision.last_digit(self.value)
        length = yield from line.search(self.shared.problem.width, tolerance, SHORTEST_STEP, faint)
        if length == 0:
            return None
        tried, value = line.best
        if length != tried:
            stencil = self._stencil_at(line, length)
            ahead = stencil.points(slice(0 if self.exact else rows_at_once(self.shared)))
            values = yield from most_of(np.vstack([stencil.x, ahead]))
            if self._is_enough(values[0], line):
                stencil.receive(values[1:])
                return stencil, float(values[0])
        return self._stencil_at(line, tried), value

    def _stencil_at(self, line: Line, length: float) -> Stencil:
        curvature = None if self.exact else self.curvature  # Fitting unused steps is wasted time.
        return self.differences.stencil(line.points(np.array([length]))[0], line.best[1], curvature)

    def _is_enough(self, value: float, line: Line) -> bool:
        return bool(self.value - value > ENOUGH * (self.value - line.best[1]))

    def _gradient(
        self, x: Array, value: float, stencil: Stencil | None = None, guess: Array | None = None
    ) -> Search[Array]:
        if self.exact:
            gradient = (yield Gradient(x[None]))[0, self.real]
            if np.isfinite(gradient).all():
                return gradient
            self.exact, stencil = False, None
        stencil = stencil or self.differences.stencil(x, value, self.curvature)
        return (yield from self.differences.gradient(stencil, value, self.curvature, guess))
