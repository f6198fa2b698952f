"""The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno, within bounds.

Each iteration minimizes the quadratic g·s + s·Bs / 2 within the bounds, searches along that step,
and updates B from the step s and the gradient's change y (Nocedal and Wright, "Numerical
Optimization", chapters 6 and 7):

    B ← τ (B - Bs (Bs)ᵀ / s·Bs) + y yᵀ / s·y.

The factor τ <= 1 scales down a B that was too curved, which BFGS is otherwise slow to mend
(Al-Baali, 1998). While the line search runs, spare slots evaluate the gradient at its likely
winner, the full step. So an iteration takes one round where the width allows. Discrete variables
stay as they are at the start.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from paropt.protocol import Array, Gradient, Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.descent.gradient import ForwardDifferences
from paropt.solvers.auto.descent.line_search import LADDER, LineSearch
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.minima import SAME_POINT, Ending, Outcome
from paropt.solvers.auto.portfolio import Run, Slots
from paropt.solvers.auto.qp import Program

FIRST_STEP = 0.125
"""The first step in each variable. A longer step leaves the start's basin more often."""

SHORTEST_STEP = 1e-14
"""A shorter step is lost to rounding."""

LENGTHS = 4
"""How many step lengths are tried at once. More take slots from the gradient, and fewer cost
iterations."""

FIRST_LINE, LATER_LINES = 1e-3, 0.3
"""The relative accuracy of the first line search, and of later ones. An exact first search solves a
round bowl outright, and gives B its scale."""

ENOUGH = 0.25
"""A point whose gradient is under way is taken if it has this share of the line's best gain."""

HOPELESS, HOPELESS_AFTER = 0.01, 5
"""A descent is dropped if its last ``HOPELESS_AFTER`` iterations have gained less than the share
``HOPELESS`` of its lag behind the best point."""

FAINT, LEVEL, CONVERGED = 0.1, 100, 1000
"""Thresholds for the predicted reduction, in units of the noise. Below ``FAINT``, no step is tried.
Below ``LEVEL``, a failed step shows a minimum. Below ``CONVERGED`` it does so too, once all retries
have failed."""

RETRIES, SOFTENING = 2, 0.1
"""How often a gradient that led nowhere is taken again. If a gain was predicted, the retry expects
more noise. Otherwise B is multiplied by ``SOFTENING``, in case it was too curved."""

SHORT_STEP = 1e-6
"""If a step shorter than this gains nothing, the descent has converged, whatever was predicted."""

UNDERRATED = 0.01
"""BFGS may predict as little as this share of the gain that is left."""

DENSE_UP_TO, REMEMBERED_STEPS = 200, 20
"""With more than ``DENSE_UP_TO`` variables a matrix costs too much time, and L-BFGS keeps the last
``REMEMBERED_STEPS`` in its place."""

SHRINK_POWER, LEAST_SHRINK = 1.2, 0.05
"""τ is (s·y / s·Bs) to the power ``SHRINK_POWER``, kept between ``LEAST_SHRINK`` and 1. With a
lower limit, one bad gradient could undo all that B has learnt."""

CONCAVE_SHRINK = 0.3
"""The factor on B after a step that met no curvature, so that the next step is longer."""


def bfgs(
    run: Run, slots: Slots, start: Point, use_gradient: bool = True, hessian: Array | None = None
) -> Search[Outcome]:
    """Descends from the start to the bottom of its basin. ``hessian`` is the first B, if known.

    With ``use_gradient``, the user's gradient replaces the differences, if the problem has one.
    """
    return _Descent(run, slots, start, use_gradient and run.problem.has_gradient, hessian).run()


class _Descent:
    """The state of one descent: its point ``u``, and the value, gradient and Hessian there."""

    def __init__(
        self, run: Run, slots: Slots, start: Point, exact: bool, hessian: Array | None
    ) -> None:
        self._run, self._slots = run, slots
        self._box = run.box.restricted(~run.box.integer, start.x)
        self._differences = ForwardDifferences(run, slots, self._box)
        self._u, self._value = self._box.from_problem(start.x), start.value
        self._gradient: Array = np.zeros(self._box.dim)
        self._hessian: Dense | Limited | None = None if hessian is None else Dense(hessian)
        self._exact = exact
        """Whether the user's gradient is in use. It is dropped if it fails or misleads."""

    def run(self) -> Search[Outcome]:
        """Takes the first gradient, descends, and says how the descent ended."""
        differences, ending = self._differences, Ending.STATIONARY
        # The first values show how many digits there are, and so how long differences must be.
        is_first = self._run.archive.best.value == math.inf
        if math.isnan(self._value) and (self._exact or is_first or not self._box.dim):
            batch = yield from self._slots.evaluate(self._box, self._u[None])
            self._value = float(batch.values[0])
        if self._value != math.inf and self._box.dim:
            if self._exact:
                self._gradient = yield from self._gradient_at(self._u, self._value)
            if not self._exact:
                self._value, self._gradient = yield from differences.first(self._u, self._value)
            if self._value < math.inf:
                first, ending = self._value, (yield from self._descend())
                if ending is Ending.STUCK and first - self._value <= self._run.minima.slack(first):
                    ending = Ending.UNMOVED
        point, best = Point(self._box.to_problem(self._u), self._value), self._run.archive.best
        if differences.is_rough:
            ending = Ending.NOISY if differences.is_noisy else Ending.FLAT
            # A point of the differences may be the run's best, and is then the one to verify.
            gap = self._run.box.from_problem(best.x) - self._run.box.from_problem(point.x)
            point = best if np.abs(gap).max() < SAME_POINT else point
        return Outcome(point, ending if self._value < math.inf else Ending.DROPPED)

    def _descend(self) -> Search[Ending]:
        """Iterates for as long as the steps gain more than the noise.

        A step that gains nothing may mean a minimum, a wrong gradient, or a wrong B. So the descent
        ends at once only if it predicted no gain from precise values. Otherwise it retries.
        """
        differences, minima, archive = self._differences, self._run.minima, self._run.archive
        recent, retries = deque([math.inf], maxlen=HOPELESS_AFTER + 1), 0
        while True:
            before, is_guessed, direction = self._value, differences.is_guessed, self._direction()
            noise, size = differences.noise(before), float(np.abs(direction).max())
            predicted = -float(self._gradient @ direction)
            # At the best point, only the user's tolerance lets a descent leave a gain behind.
            slack = UNDERRATED * minima.slack(before) if archive.best.value < before else 0.0
            negligible = UNDERRATED * max(minima.tolerated(before), slack)
            if predicted < negligible and self._hessian and not is_guessed:
                return Ending.STATIONARY
            if FAINT * noise < predicted < math.inf and size > SHORTEST_STEP:
                yield from self._iterate(
                    LineSearch(self._box, self._u, direction, before, -predicted)
                )
            recent.append(self._value)
            if before - self._value > noise:
                retries = 0 if before - self._value > LEVEL * noise else retries
                if recent[0] - self._value < HOPELESS * (self._value - archive.best.value):
                    return Ending.DROPPED
                continue
            if not is_guessed:
                shows_slopes = self._exact or not differences.is_blind
                is_level = shows_slopes and (predicted <= LEVEL * noise or not size > SHORTEST_STEP)
                is_certain = is_level and (retries > 0 or differences.is_precise(before))
                if is_certain or retries >= (0 if differences.is_noisy else RETRIES):
                    is_done = predicted <= max(CONVERGED * noise, minima.slack(before))
                    return Ending.STATIONARY if is_done or size < SHORT_STEP else Ending.STUCK
                retries += 1
                if not is_level:
                    self._exact = False
                    differences.distrust(self._value)
                elif self._hessian is not None:
                    self._hessian.scale(SOFTENING)
            self._gradient = yield from self._gradient_at(self._u, self._value)

    def _direction(self) -> Array:
        """Returns the quasi-Newton step, or a fixed step down the slope while B is unknown."""
        low, high = self._box.lower - self._u, self._box.upper - self._u
        step = None if self._hessian is None else self._hessian.step(self._gradient, low, high)
        if step is not None:
            return step / max(1.0, np.linalg.norm(step) / max(1.0, np.abs(self._u).max()))
        self._hessian, step = None, _unblocked(-self._gradient, low, high)
        if not step.any():
            return step
        step /= np.abs(step).max()
        return step * FIRST_STEP * math.sqrt(len(step)) / np.linalg.norm(step)

    def _iterate(self, line: LineSearch) -> Search[None]:
        """Finds the next point on the line, takes the gradient there, and updates B."""
        found = (yield from self._try_full_step(line)) or (yield from self._search(line))
        if found is None:
            return
        value, stencil, known = found
        step, guess = stencil.centre - self._u, None
        if isinstance(self._hessian, Dense):
            guess = self._gradient + self._hessian.matrix @ step
        gradient = yield from self._gradient_at(stencil.centre, value, (stencil, known), guess)
        self._update(step, gradient - self._gradient)
        self._u, self._value, self._gradient = stencil.centre, value, gradient

    def _try_full_step(self, line: LineSearch) -> Search[tuple[float, Stencil, Array] | None]:
        """Evaluates one round of step lengths, filled up with the differences around the full step.

        If the full step is good enough, this returns its value, its stencil, and the values of
        those first points of the stencil that fitted in the round.
        """
        free = self._slots.free
        spare = -(self._box.dim + LENGTHS) % free if free >= 2 * LENGTHS else 0
        lengths = LADDER[: min(free, LENGTHS + spare)]
        if self._hessian is None or self._exact or free == len(lengths):
            yield from line.evaluate(self._slots, lengths)
            return None
        points = line.points(lengths)
        stencil = self._stencil(points[0], self._value)
        ahead = stencil[: free - len(lengths)]
        batch = yield from self._slots.evaluate(self._box, points, ahead, quorum=0.75)
        values, known = batch.split(batch.values)
        line.add(lengths, values)
        return (float(values[0]), stencil, known) if self._gains_enough(values[0], line) else None

    def _search(self, line: LineSearch) -> Search[tuple[float, Stencil, Array] | None]:
        """Finishes the line search. Returns what ``_try_full_step`` does, if any length gains."""
        tolerance = FIRST_LINE if self._hessian is None else LATER_LINES
        width, faint = self._run.problem.width, self._differences.last_digit
        length = yield from line.search(self._slots, width, tolerance, SHORTEST_STEP, faint)
        if length == 0:
            return None
        tried, value = line.best
        if length != tried:
            stencil = self._stencil(line.points(np.array([length]))[0], value)
            ahead = stencil[:0] if self._exact else stencil
            batch = yield from self._slots.evaluate(
                self._box, stencil.centre[None], ahead, quorum=0.75
            )
            (there,), known = batch.split(batch.values)
            if self._gains_enough(there, line):
                return float(there), stencil, known
        return value, self._stencil(line.points(np.array([tried]))[0], value), np.empty(0)

    def _gains_enough(self, value: float, line: LineSearch) -> bool:
        return bool(self._value - value > ENOUGH * (self._value - line.best[1]))

    @property
    def _curvatures(self) -> Array | None:
        return None if self._hessian is None else self._hessian.diagonal

    def _stencil(self, u: Array, value: float) -> Stencil:
        return self._differences.stencil(u, value, self._curvatures)

    def _gradient_at(
        self,
        u: Array,
        value: float,
        begun: tuple[Stencil, Array] | None = None,
        guess: Array | None = None,
    ) -> Search[Array]:
        """Returns the user's gradient, or else one by differences.

        ``begun`` is a stencil and the values of its first points. ``guess`` is the gradient that B
        predicts.
        """
        if self._exact:
            box = self._box
            gradient = box.scale * (yield Gradient(box.to_problem(u[None])))[0, box.variables]
            if np.isfinite(gradient).all():
                return gradient
            self._exact = False
        stencil, known = begun or (self._stencil(u, value), np.empty(0))
        return (
            yield from self._differences.gradient(stencil, value, known, self._curvatures, guess)
        )

    def _update(self, step: Array, change: Array) -> None:
        """Updates B from a step and the gradient's change, if they show a positive curvature."""
        if 0 < step @ change < math.inf:
            hessian = self._hessian or _first_hessian(step, change)
            hessian.update(step, change)
            self._hessian = hessian if np.isfinite(hessian.diagonal).all() else None
        elif self._hessian is not None:
            self._hessian.scale(CONCAVE_SHRINK)


class Dense:
    """BFGS's approximation B of the Hessian, as a matrix."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def scale(self, factor: float) -> None:
        self.matrix = factor * self.matrix

    def update(self, step: Array, change: Array) -> None:
        hessian_step = self.matrix @ step
        curvature, expected = step @ change, step @ hessian_step
        old, new = hessian_step / np.sqrt(expected), change / np.sqrt(curvature)
        shrink = np.clip((curvature / expected) ** SHRINK_POWER, LEAST_SHRINK, 1)
        self.matrix = shrink * (self.matrix - np.outer(old, old)) + np.outer(new, new)

    def step(self, gradient: Array, low: Array, high: Array) -> Array | None:
        """Minimizes the quadratic between ``low`` and ``high``. A singular B gives ``None``."""
        try:
            step = -np.linalg.solve(self.matrix, gradient).astype(float)
        except np.linalg.LinAlgError:
            return None
        if ((low <= step) & (step <= high)).all():
            return step
        reach = np.abs(step).max()
        found = Program(
            self.matrix, gradient, np.maximum(low, -reach), np.minimum(high, reach)
        ).solve()
        return None if found is None else found.step


class Limited:
    """Stands in for B with the last steps and their changes in the gradient, as in L-BFGS."""

    def __init__(self, dim: int) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED_STEPS)
        self.diagonal: Array = np.ones(dim)

    def scale(self, factor: float) -> None:
        self.diagonal = factor * self.diagonal
        self._pairs = deque(((s, factor * y) for s, y in self._pairs), REMEMBERED_STEPS)

    def update(self, step: Array, change: Array) -> None:
        self._pairs.append((step, change))
        self.diagonal = np.full(len(step), change @ change / (step @ change))

    def step(self, gradient: Array, low: Array, high: Array) -> Array:
        """Returns the step by the two-loop recursion, in the variables that no bound holds."""
        free = ~(((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)))
        pairs = [(s * free, y * free) for s, y in self._pairs if s[free] @ y[free] > 0]
        step, shares = -gradient * free, []
        for s, y in reversed(pairs):
            shares.append(s @ step / (s @ y))
            step = step - shares[-1] * y
        step = step / self.diagonal
        for s, y in pairs:
            step = step + (shares.pop() - y @ step / (s @ y)) * s
        return _unblocked(step, low, high)


def _first_hessian(step: Array, change: Array) -> Dense | Limited:
    if len(step) > DENSE_UP_TO:
        return Limited(len(step))
    return Dense(np.eye(len(step)) * (step @ change) / (step @ step))


def _unblocked(step: Array, low: Array, high: Array) -> Array:
    """The step, without the variables that it would push through a bound which they are on."""
    return np.where(((low >= 0) & (step < 0)) | ((high <= 0) & (step > 0)), 0.0, step)
