"""Runs one local search after another, and chooses where each of them starts.

The first search starts at ``x0``, or at the best point that is known. Later searches start at good
earlier points, if a warm start has brought any, and then at random. A fit takes the best of several
random points. Any other problem takes the one that is farthest from where searches have been.
"""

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
"""Up to ``WARM_STARTS`` earlier points become starts. They must differ by ``APART`` in some
variable, because closer points mostly share a basin."""

POOR_STEPS = 3
"""When a run on one number begins from known points, the trust region gives way to BFGS after so
many poor steps. The first poor steps teach its model the curvature, but on an ill-conditioned
function the model never learns enough."""

CANDIDATES = 6
"""A start is the most remote of so many random points. With more, it would be ever nearer to a
corner."""

SCREENED = 12
"""A fit starts from the best of so many random points, because most of a wide box is a plateau."""


KEEPS_SIGN, WIDEST_SIGMA = 0.8, 1.0
"""In the share ``KEEPS_SIGN`` of the starts, an open variable is the first start times a log-normal
factor, whose sigma is at most ``WIDEST_SIGMA``. A user mostly knows such a variable's sign, but not
its size."""

SMALLER = 0.3
"""In this share of a fit's starts, a variable whose range begins at 0 is drawn log-uniformly from
the top four decades of that range."""

MOST_FLAT = 2
"""The restarts end when so many searches in a row find no slope. A single search may just have
started on a plateau."""

LEAST_WEIGHT, MOST_WEIGHT = 0.5, 16.0
"""The range of the global search's weight in the portfolio, beside the local searches."""
STUCK, IN_VAIN, GAINED = 2.0, 1.2, 0.25
"""The factors on that weight after a local search that got stuck, that ended without a new best
point, or that found one."""


class Restarts:
    """The starts of all local searches in a run, which keep away from each other.

    ``first`` and ``later`` are members of the portfolio. ``after_opening`` says that the first
    search will start only when the Gaussian process has opened the run.
    """

    def __init__(self, run: Run, after_opening: bool = False) -> None:
        self._after_opening = after_opening
        self._origin = run.box.from_problem(run.archive.best.x)
        self._taken: deque[Array] = deque([self._origin], maxlen=REMEMBERED)
        self._warm = _far_apart(run)
        self.global_weight = LEAST_WEIGHT
        """The weight of the global search. It grows with each local search that finds nothing."""

    def first(self, search: LocalSearch, run: Run, slots: Slots) -> Search[None]:
        """Searches from the problem's start or, if that fails, from the best point that works."""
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
        """Searches from one further start after another, until gradients have proved useless."""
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
        """Runs one search, records its end, and adjusts the weight of the global search."""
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
        """Returns the next start."""
        box, minima = run.box, run.minima
        while self._warm:
            if not minima.near(x := self._warm.pop(0), APART):
                return Point(x)
        if run.problem.least_squares:
            choices = np.asarray(allowed(box, _draw_for_fit(run, self._origin)))
            values = (yield from slots.evaluate(box, choices)).values
            return Point(box.to_problem(choices[values.argmin()]), float(values.min()))
        choices = box.snap(_keep_signs(run, box.sample(run.rng, CANDIDATES), self._origin))
        visited = np.vstack([*self._taken, minima.places])
        gaps = np.array([np.linalg.norm(visited - u, axis=1).min() for u in choices])
        # The distance from the bounds counts too, or a corner would always be the most remote.
        insets = np.abs(np.minimum(choices - box.low, box.high - choices)).mean(axis=1)
        return Point(box.to_problem(choices[np.argmax(gaps * insets)]))


def submit_users_start(run: Run, slots: Slots) -> None:
    """Evaluates the user's ``x0`` if known points have displaced it before it was ever tried."""
    earlier = run.problem.earlier
    if earlier is not None and earlier.x0_given and run.archive.is_new(earlier.x0[None])[0]:
        there = run.box.rescaled(earlier.x0, np.ones(run.box.dim))  # Its origin is exact.
        origin = np.zeros((1, there.dim))
        slots.submit(there, origin[is_allowed(there, origin)])


def _resumed(search: LocalSearch, run: Run, slots: Slots, start: Point) -> Search[Outcome]:
    """Runs the first local search after a restart or an opening, with all known points to help.

    On one number, the trust-region search and its model of those points lead for as long as the
    model predicts well. BFGS then goes on with that model's curvature.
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
    """Returns the best earlier points that lie apart from the first start and from each other."""
    box, starts, chosen = run.box, run.problem.starts, list[Array]()
    while starts is not None and len(starts) and len(chosen) <= WARM_STARTS:
        chosen.append(starts[0] if chosen else run.problem.x0)
        gaps = np.abs(box.from_problem(starts) - box.from_problem(chosen[-1])).max(axis=1)
        starts = starts[gaps > APART]
    return chosen[1:]


def _draw_for_fit(run: Run, start: Array) -> Array:
    """Returns random points, the best of which will be the next start of a fit."""
    box, rng = run.box, run.rng
    points = _keep_signs(run, _towards_middle(run, box.sample(rng, SCREENED)), start)
    if rng.random() < SMALLER:
        begins_at_zero = np.abs(box.lower + box.origin / box.scale) < 1e-3
        smaller = box.lower + 1e-4 ** rng.random(points.shape) * (box.upper - box.lower)
        points = np.where(begins_at_zero & ~box.open & ~box.integer, smaller, points)
    return box.snap(points)


def _towards_middle(run: Run, points: Array) -> Array:
    """Moves each point a random share of the way to the middle of the box.

    Users set their bounds around the values that they expect.
    """
    box = run.box
    middle = np.where(box.open | box.integer, points, (box.low + box.high) / 2)
    return middle + (points - middle) * run.rng.random((len(points), 1))


def _keep_signs(run: Run, points: Array, start: Array) -> Array:
    """Mostly replaces the points' open variables by random positive multiples of the start's."""
    box, rng, zero = run.box, run.rng, -run.box.origin / run.box.scale
    sigma = WIDEST_SIGMA * rng.uniform(0.1, 1, (len(points), 1))
    multiples = zero + (start - zero) * np.exp(sigma * rng.standard_normal(points.shape))
    has_sign = box.open & (np.abs(zero) <= 1) & (start != zero)
    return np.where(has_sign & (rng.random() < KEEPS_SIGN), multiples, points)
