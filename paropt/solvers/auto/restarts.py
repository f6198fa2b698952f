"""Runs one local search after another, and chooses where each starts."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.archive import Point
from paropt.solvers.auto.descent.bfgs import DENSE_UP_TO, bfgs
from paropt.solvers.auto.known import allowed, is_allowed
from paropt.solvers.auto.minima import REMEMBERED, Ending, Outcome
from paropt.solvers.auto.portfolio import Run, Slots
from paropt.solvers.auto.trust_region.search import (
    known_hessian,
    resumed_trust_region,
    trust_region,
)

LocalSearch = Callable[[Run, Slots, Point], Search[Outcome]]

WARM_STARTS, APART = 3, 0.1
"""So many of the earlier points are starts. Points that are closer mostly share a basin."""

POOR_STEPS = 3
"""After a restart on one number, the trust region gives way to BFGS after so many poor steps. The
first ones teach its model the curvature. On an ill-conditioned function it never learns enough."""

CANDIDATES = 6
"""For a remote start. With more, the most remote one is ever nearer to a corner."""

SCREENED = 12
"""A fit starts from the best of so many random points, because most of a wide box is a plateau."""

CENTRAL = 0.0
"""Each of those points is drawn in a box that is shrunk round its middle, by a factor between this
and 1. Users set their bounds around the values that they expect."""

KEEPS_SIGN, WIDEST_FACTOR = 0.8, 1.0
"""In this share of the starts, a variable without a range is multiplied by a log-normal factor with
up to this sigma: its sign is mostly right, and its size in doubt."""

SMALLER = 0.3
"""The share of a fit's starts that are drawn by order of magnitude in a range that begins at 0."""

MOST_FLAT = 2
"""Searches in a row that find no slope end the restarts. One may have started on a plateau."""

LEAST_WEIGHT, MOST_WEIGHT = 0.5, 16.0
STUCK, IN_VAIN, GAINED = 2.0, 1.2, 0.25
"""The weight of the global search beside local ones, and its factor after each kind of outcome."""


class Restarts:
    """Its searches are members of the portfolio. They keep away from each other's starts.

    ``after_opening`` says that the first search will start when the model has had its turn.
    """

    def __init__(self, run: Run, after_opening: bool = False) -> None:
        self._after_opening = after_opening
        self._origin = run.box.from_problem(run.archive.best.x)
        self._taken: deque[Array] = deque([self._origin], maxlen=REMEMBERED)
        self._warm = _far_apart(run)
        self.global_weight = LEAST_WEIGHT
        """It grows with each local search that finds nothing."""

    def first(self, search: LocalSearch, run: Run, slots: Slots) -> Search[None]:
        """From the problem's start or, if that fails, from the best point that works."""
        submit_users_start(run, slots)
        is_opened = self._after_opening and run.archive.best.value < math.inf
        if run.problem.earlier is not None or is_opened:
            slots.take_lead()
            is_new = run.archive.is_new(run.problem.x0[None])[0] and not self._after_opening
            start = Point(run.problem.x0) if is_new else run.archive.best
            outcome = yield from self._run(partial(_resumed, search), run, slots, start)
            if outcome.point.value <= run.archive.best.value:
                return
        for _ in range(2):
            start = run.archive.best if run.archive.best.value < math.inf else Point(run.problem.x0)
            if (yield from self._run(search, run, slots, start)).point.value < math.inf:
                break
            yield None

    def later(self, search: LocalSearch, run: Run, slots: Slots) -> Search[None]:
        """From further starts, until gradients have proved useless."""
        flat = 0
        while flat < MOST_FLAT and Ending.NOISY not in run.minima.endings:
            count, start = len(run.archive), (yield from self._choose(run, slots))
            self._taken.append(run.box.from_problem(start.x))
            outcome = yield from self._run(search, run, slots, start)
            if outcome.point.value < math.inf:
                flat = flat + 1 if outcome.ending is Ending.FLAT else 0
            if len(run.archive) == count:
                yield None

    def _run(self, search: LocalSearch, run: Run, slots: Slots, start: Point) -> Search[Outcome]:
        before = run.archive.best.value
        outcome = yield from search(run, slots, start)
        run.minima.add(outcome)
        slots.resign()
        best = run.archive.best.value
        is_gain = outcome.point.value <= best < before - 1e-6 * abs(best)
        factor = STUCK if outcome.ending is Ending.STUCK else GAINED if is_gain else IN_VAIN
        self.global_weight = min(max(factor * self.global_weight, LEAST_WEIGHT), MOST_WEIGHT)
        return outcome

    def _choose(self, run: Run, slots: Slots) -> Search[Point]:
        box, minima = run.box, run.minima
        while self._warm:
            if not minima.near(x := self._warm.pop(0), APART):
                return Point(x)
        if run.problem.least_squares:
            choices = np.asarray(allowed(box, _draw(run, self._origin, SCREENED)))
            values = (yield from slots.evaluate(box, choices)).values
            return Point(box.to_problem(choices[values.argmin()]), float(values.min()))
        # The walls count as visited too, or a corner would always be the most remote.
        choices, visited = (
            _draw(run, self._origin, CANDIDATES),
            np.vstack([*self._taken, minima.places]),
        )
        gaps = np.array([np.linalg.norm(visited - u, axis=1).min() for u in choices])
        walls = np.abs(np.minimum(choices - box.low, box.high - choices)).mean(axis=1)
        return Point(box.to_problem(choices[np.argmax(gaps * walls)]))


def submit_users_start(run: Run, slots: Slots) -> None:
    """Evaluates the user's ``x0`` if known points have displaced it before it was ever tried."""
    earlier = run.problem.earlier
    if earlier is not None and earlier.x0_given and run.archive.is_new(earlier.x0[None])[0]:
        there = run.box.rescaled(earlier.x0, np.ones(run.box.dim))  # Its origin is exact.
        origin = np.zeros((1, there.dim))
        slots.submit(there, origin[is_allowed(there, origin)])


def _resumed(search: LocalSearch, run: Run, slots: Slots, start: Point) -> Search[Outcome]:
    """The first local search after a restart or an opening, which uses what the known points show.

    On one number, the trust region's model of those points leads for as long as it predicts well.
    BFGS then goes on with that model's curvature.
    """
    if search is trust_region:
        return (yield from resumed_trust_region(run, slots, start))
    if run.problem.has_gradient or run.problem.dim > DENSE_UP_TO:
        return (yield from search(run, slots, start))
    outcome = yield from resumed_trust_region(run, slots, start, POOR_STEPS)
    # The opening has found the minimum. With a tolerance the run ends there, so BFGS polishes it.
    if outcome.converged and run.problem.earlier is None and not run.minima.tolerance:
        return outcome
    start = outcome.point
    return (yield from bfgs(run, slots, start, hessian=known_hessian(run, slots, start)))


def _far_apart(run: Run) -> list[Array]:
    """The best of the earlier points that lie apart from the first start, and from each other."""
    box, starts, chosen = run.box, run.problem.starts, list[Array]()
    while starts is not None and len(starts) and len(chosen) <= WARM_STARTS:
        chosen.append(starts[0] if chosen else run.problem.x0)
        gaps = np.abs(box.from_problem(starts) - box.from_problem(chosen[-1])).max(axis=1)
        starts = starts[gaps > APART]
    return chosen[1:]


def _draw(run: Run, around: Array, count: int) -> Array:
    box, rng = run.box, run.rng
    points, zero = box.sample(rng, count), -box.origin / box.scale
    if run.problem.least_squares:
        middle = np.where(box.open | box.integer, points, (box.low + box.high) / 2)
        points = middle + (points - middle) * rng.uniform(CENTRAL, 1, (count, 1))
    sigma = WIDEST_FACTOR * rng.uniform(0.1, 1, (count, 1))
    scaled = zero + (around - zero) * np.exp(sigma * rng.standard_normal(points.shape))
    is_sized = box.open & (np.abs(zero) <= 1) & (around != zero) & (rng.random() < KEEPS_SIGN)
    points = np.where(is_sized, scaled, points)
    if run.problem.least_squares and rng.random() < SMALLER:
        from_zero = ~box.open & ~box.integer & (np.abs(box.lower - zero) < 1e-3)
        points = np.where(
            from_zero,
            box.lower + 1e-4 ** rng.random(points.shape) * (box.upper - box.lower),
            points,
        )
    return box.snap(points)
