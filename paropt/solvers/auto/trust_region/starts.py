"""Where local searches start, and how their luck shifts the slots to the global search."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.member import Member
from paropt.solvers.auto.state import TRUSTED_SLACK, SharedState
from paropt.solvers.auto.trust_region.search import LocalSearch, Outcome

ATTEMPTS = 10
"""In one turn, as a start may be outside the known constraints."""
WARM_STARTS = 3
"""Of the points known to be good. The rest are mostly their neighbours."""
HOPS = 0.5
"""The share of the later starts that are near the best point. The others look everywhere."""
FACTORS = 1.0
"""A variable without a range is multiplied by a log-normal factor with up to this sigma."""
KEEPS_SIGN = 0.8
"""The share of the starts in which it is."""
SMALLER = 0.3
"""The share of a fit's starts that are drawn by order of magnitude in a range that begins at 0."""
LEAST_WEIGHT, MOST_WEIGHT = 0.5, 16.0
"""Of the global search. It grows with each local one that finds nothing."""


class Starts:
    """Its searches are members of the portfolio."""

    def __init__(self, shared: SharedState, rng: np.random.Generator, evolution: Member) -> None:
        self._shared, self._rng, self._evolution = shared, rng, evolution
        self._origin = shared.best
        self._taken: deque[Array] = deque([self._origin], maxlen=100)
        warm = shared.problem.starts
        self._warm = [] if warm is None else list(shared.box.from_user(warm[1 : 1 + WARM_STARTS]))

    def first(self) -> Search[None]:
        """From the problem's start or, if that fails, from the best point that works."""
        outcome = yield from self._search(self._origin)
        if outcome.value == math.inf:
            yield None
            yield from self._search(self._shared.best)

    def later(self) -> Search[None]:
        while True:
            for _ in range(ATTEMPTS):
                yield from self._search(self._choose(), thrifty=True)
            yield None

    def follow(self, shared: SharedState, start: Array) -> Search[tuple[Array, float]]:
        """The real variables follow a move of an integer."""
        real, rival = ~shared.box.integer, shared.value
        outcome = yield from LocalSearch(
            shared, start, self._rng, free=real, rival=lambda: rival
        ).run()
        return outcome.point, outcome.value

    def _search(self, start: Array, thrifty: bool = False) -> Search[Outcome]:
        shared, before = self._shared, self._shared.value
        self._taken.append(start)
        outcome = yield from LocalSearch(
            shared, start, self._rng, rival=lambda: shared.value, thrifty=thrifty
        ).run()
        if outcome.value < math.inf:
            self._note(outcome)
        is_gain = outcome.value <= shared.value < before - 1e-6 * abs(shared.value)
        factor = 2.0 if outcome.stuck else 0.25 if is_gain else 1.2
        self._evolution.weight = min(
            max(factor * self._evolution.weight, LEAST_WEIGHT), MOST_WEIGHT
        )
        return outcome

    def _note(self, outcome: Outcome) -> None:
        shared, (point, value, converged, _, slack) = self._shared, outcome
        # Beside a limit or in noise, a point near a true minimum may be a little lower.
        slack = max(slack, TRUSTED_SLACK * abs(value), shared.precision.slack(value))
        end = shared.minima.add(point, value, slack)
        end.slack = max(end.slack, slack)
        shared.end(point, value, converged=converged)

    def _choose(self) -> Array:
        shared, best = self._shared, self._shared.best
        is_tried = shared.best_end() is not None or any(best is x for x in self._taken)
        if not is_tried and shared.leader is None and shared.value < math.inf:
            return best
        while self._warm:
            if not shared.has_end_near(start := self._warm.pop(0), 0.1):
                return start
        if shared.value < INFEASIBLE and len(shared.ends) and self._rng.random() < HOPS:
            return self._hop(best)
        return self._remote()

    def _hop(self, point: Array) -> Array:
        """Some of the variables, from one to all, are drawn afresh."""
        rng, dim = self._rng, len(point)
        drawn = rng.permutation(dim) < round(dim ** rng.uniform(0.3, 1))
        return np.where(drawn, self._draw(point, 1)[0], point)

    def _remote(self) -> Array:
        """The farthest of a few from all starts and ends."""
        shared, choices = self._shared, self._draw(self._origin, 4)
        visited = np.vstack([*self._taken, shared.ends])
        gaps = np.linalg.norm(choices[:, None] - visited, axis=2).min(axis=1)
        walls = np.abs(np.minimum(choices - shared.box.low, shared.box.high - choices)).mean(axis=1)
        return choices[np.argmax(gaps * walls)]

    def _draw(self, around: Array, count: int) -> Array:
        """Even in a range. Without one, the sign is mostly right and the size in doubt."""
        box, rng = self._shared.box, self._rng
        points, zero = box.sample(rng, count), -box.origin / box.scale
        sigma = FACTORS * rng.uniform(0.1, 1, (count, 1))
        scaled = zero + (around - zero) * np.exp(sigma * rng.standard_normal(points.shape))
        is_sized = box.open & (rng.random() < KEEPS_SIGN)
        points = np.where(is_sized & (around != zero), scaled, points)
        if self._shared.problem.least_squares and rng.random() < SMALLER:
            from_zero = ~box.open & ~box.integer & (np.abs(box.lower - zero) < 1e-3)
            shares = 1e-4 ** rng.random(points.shape)
            points = np.where(from_zero, box.lower + shares * (box.upper - box.lower), points)
        return box.snap(points)
