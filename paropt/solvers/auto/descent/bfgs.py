"""BFGS in a box, arranged to take one round an iteration where the width allows.

While the line search runs, spare slots evaluate the gradient at its likely winner, the full step.
Integers stay as they are at the start.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array, Gradient, Search
from paropt.solvers.auto.descent.differences import Differences
from paropt.solvers.auto.descent.line import LADDER, Line
from paropt.solvers.auto.descent.newton import bfgs_update, newton_step
from paropt.solvers.auto.state import SharedState

FIRST_STEP = 0.125
SHORTEST_STEP = 1e-14
ENOUGH = 0.3
"""A point whose gradient is under way is taken if it has this share of the line's best gain."""

HOPELESS = 0.01
"""A descent is dropped when five iterations gain this share of its lag behind the best point."""


class _Stop(NamedTuple):
    """A point to move to, the stencil around it, and the stencil's values so far."""

    x: Array
    value: float
    stencil: Array
    known: Array


class Descent:
    """One descent, from a start to the bottom of its basin."""

    def __init__(
        self, shared: SharedState, start: Array, exact: bool, value: float = math.nan
    ) -> None:
        self.shared, self.box = shared, shared.box
        self.differences = Differences(shared.box)
        self.real = self.differences.real
        self.x, self.value = start, value
        self.gradient: Array = np.zeros(len(self.real))
        self.hessian: Array | None = None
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
        yield from self._begin()
        if self.value < math.inf:
            self.converged = (yield from self._descend()) and not self.differences.rough

    def _begin(self) -> Search[None]:
        if self.exact:
            self.value = float((yield self.x[None])[0])
            if self.value < math.inf:
                self.gradient = yield from self._gradient(self._stop(self.x, self.value))
        if not self.exact:
            self.value, self.gradient = yield from self.differences.first(self.x)

    def _descend(self) -> Search[bool]:
        """Returns whether it ended where the gradient vanishes."""
        recent, retries = deque([math.inf], maxlen=6), 0
        while True:
            before, direction = self.value, self._direction()
            noise, size = self.differences.noise(before), np.abs(direction).max()
            promise = -float(self.gradient @ direction[self.real])
            if noise / 10 < promise < math.inf and size > SHORTEST_STEP:
                yield from self._iterate(direction, -promise)
            recent.append(self.value)
            if before - self.value > noise:
                retries = 0 if before - self.value > 100 * noise else retries
                if recent[0] - self.value < HOPELESS * (self.value - self.shared.value):
                    return False
                continue
            level = promise <= 100 * noise or not size > SHORTEST_STEP
            level &= self.exact or not self.differences.blind
            if retries >= (1 if level else 2) or (level and self.differences.precise):
                return bool(
                    promise <= max(1000 * noise, self.shared.precision.slack(before)) or size < 1e-6
                )
            retries += 1
            yield from self._look_wider(misled=not level)

    def _look_wider(self, misled: bool) -> Search[None]:
        """A second opinion on the gradient, from longer steps."""
        if misled:
            self.exact = False
            self.differences.distrust(self.value)
        elif self.hessian is not None:
            self.hessian = self.hessian / 10
        self.gradient = yield from self._gradient(self._stop(self.x, self.value))

    def _direction(self) -> Array:
        """The quasi-Newton step or, while the curvature is unknown, a fixed way down the slope."""
        direction = np.zeros(self.box.dim)
        if self.hessian is not None:
            lower, upper = self.box.lower - self.x, self.box.upper - self.x
            try:
                step = newton_step(self.gradient, self.hessian, lower[self.real], upper[self.real])
            except np.linalg.LinAlgError:
                self.hessian = None
            else:
                reach = max(1.0, np.abs(self.x).max())
                direction[self.real] = step / max(1.0, np.linalg.norm(step) / reach)
                return direction
        direction[self.real] = -self.gradient
        direction[self.box.blocked(self.x, direction)] = 0.0
        if not direction.any():
            return direction
        direction /= np.abs(direction).max()
        return direction * FIRST_STEP * math.sqrt(len(self.real)) / np.linalg.norm(direction)

    def _iterate(self, direction: Array, slope: float) -> Search[None]:
        line = Line(self.box, self.x, direction, self.value, slope)
        stop = (yield from self._try_full_step(line)) or (yield from self._search(line))
        if stop is not None:
            gradient = yield from self._gradient(stop)
            step = (stop.x - self.x)[self.real]
            self.hessian = bfgs_update(self.hessian, step, gradient - self.gradient)
            self.x, self.value, self.gradient = stop.x, stop.value, gradient

    def _try_full_step(self, line: Line) -> Search[_Stop | None]:
        """One round of step lengths, filled up with the stencil of the full step."""
        room = self.shared.room
        spare = -(len(self.real) + 4) % room if room >= 8 else 0
        lengths = LADDER[: min(room, 4 + spare)]
        points = line.points(lengths)
        hopeful = self.hessian is not None and room > len(lengths)
        stencil = self._stop(points[0], self.value).stencil if hopeful else points[:0]
        values = yield np.vstack([points, stencil])[:room]
        line.add(lengths, values[: len(lengths)])
        if hopeful and not self.exact and self._is_enough(values[0], line):
            return _Stop(points[0], float(values[0]), stencil, values[len(lengths) :])
        return None

    def _search(self, line: Line) -> Search[_Stop | None]:
        tolerance = 1e-3 if self.hessian is None else 0.2
        length = yield from line.search(self.shared.problem.width, tolerance, SHORTEST_STEP)
        if length == 0:
            return None
        tried, value = line.best
        if length != tried:
            stop = self._stop(line.points(np.array([length]))[0], value)
            values = yield np.vstack([stop.x, stop.stencil])
            if self._is_enough(values[0], line):
                return stop._replace(value=float(values[0]), known=values[1:])
        return self._stop(line.points(np.array([tried]))[0], value)

    def _is_enough(self, value: float, line: Line) -> bool:
        return self.value - value > ENOUGH * (self.value - line.best[1])

    def _stop(self, x: Array, value: float) -> _Stop:
        if self.exact:
            return _Stop(x, value, np.empty((0, len(x))), np.empty(0))
        return _Stop(x, value, self.differences.stencil(x, value, self.hessian), np.empty(0))

    def _gradient(self, stop: _Stop) -> Search[Array]:
        if self.exact:
            gradient = (yield Gradient(stop.x[None]))[0, self.real]
            if np.isfinite(gradient).all():
                return gradient
            self.exact = False
            stop = self._stop(stop.x, stop.value)
        x, value, stencil, known = stop
        return (yield from self.differences.gradient(x, value, self.hessian, stencil, known))
