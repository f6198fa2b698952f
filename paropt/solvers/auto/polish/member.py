"""The member that takes up a best point which no search is working on."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Search
from paropt.solvers.auto.box import EPSILON, START_SIZES
from paropt.solvers.auto.descent.bfgs import Descent
from paropt.solvers.auto.evolution.restarts import settle
from paropt.solvers.auto.polish.integers import better_neighbour
from paropt.solvers.auto.polish.poll import LAST_DIGITS, Poll
from paropt.solvers.auto.state import SharedState
from paropt.solvers.auto.subproblem import Subproblem

USUAL_SIZES = (1e-5, 1e2)
"""The searches cope with variables of these sizes. For others it pays to begin again."""

FITTING_SIZES = (1e-3, 10)
"""When they do, a variable of these sizes keeps its scale, and with it its range to explore."""

MOST_DESCENTS = 3
"""If a poll still gains after so many, gradients mislead here, and sampling takes over."""

SAMPLING_SIGMA = 1e-2
"""In the poll's sizes. Wider takes longer to close in, and narrower to get going along a ridge."""

SAMPLING_SLACK = 100
"""At a kink each digit costs as much as the first, so sampling settles for two fewer."""


def polish(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Descends from the best point, and lists it as a minimum once nothing near it is better."""
    shared.confirming = True
    return _Polish(shared, rng).run()


class _Polish:
    def __init__(self, shared: SharedState, rng: np.random.Generator) -> None:
        self._shared, self._rng = shared, rng
        self._real = ~shared.box.integer
        self._first_value = shared.value
        self._x, self._value = shared.best, math.inf
        self._converged = self._by_sampling = self._noisy = False

    def run(self) -> Search[None]:
        shared = self._shared
        while shared.better_box is None:
            if shared.doubts_scales and shared.best_end() is None:
                yield from self._poll(shared.best, shared.value, 1)
            elif self._is_due():
                shared.leader = shared.leader or shared.turn
                yield from self._finish()
            shared.resign()
            yield None

    def _is_due(self) -> bool:
        shared, end = self._shared, self._shared.best_end()
        if end is not None:
            return not end.confirmed and (end.by_sampling or shared.value < self._value)
        # Integers keep a search busy at the best point long after the reals are done.
        unattended = shared.leader is None or not self._real.all()
        return unattended and self._is_overtaken() and not self._noisy

    def _is_overtaken(self) -> bool:
        value = self._shared.value
        return value + self._shared.precision.slack(value) < self._value

    def _finish(self) -> Search[None]:
        shared, end = self._shared, self._shared.best_end()
        self._x, self._value = shared.best, shared.value
        self._converged, self._by_sampling = end is not None, end is not None and end.by_sampling
        if not shared.minima.near(self._x):
            yield from self._descend(self._x, self._value)
        descents, start, sampled = 0, self._value, False
        while not self._is_overtaken():
            slack = SAMPLING_SLACK if self._by_sampling else 1
            poll = yield from self._poll(self._x, self._value, slack)
            stayed, start = start - self._value <= poll.slack, poll.value
            # A descent that starts at a minimum learns no curvature, and cannot tell.
            converged = self._converged or (descents > 0 and stayed)
            # Sampling stalls on an edge of failure, so there a fresh run must gain nothing.
            self._by_sampling &= not poll.on_edge or (sampled and stayed)
            settled = converged and (self._by_sampling or not poll.kinked)
            if shared.better_box is not None or (poll.noisy and not self._converged):
                return
            if settled and not poll.gained:
                found = yield from better_neighbour(
                    shared, self._x, self._value, poll.slack, _follow
                )
                if found is None:
                    return self._confirm(poll)
                descents = 0
                yield from self._descend(*found)
            elif self._by_sampling and not poll.gained:
                return
            elif not poll.kinked and descents < (MOST_DESCENTS if poll.gained else 1):
                descents += 1
                yield from self._descend(poll.best, poll.value)
            else:
                descents, sampled = 0, True
                yield from self._sample(poll)

    def _confirm(self, poll: Poll) -> None:
        shared = self._shared
        if not shared.value < poll.value - poll.slack:
            end = shared.minima.add(poll.best, poll.value, poll.slack)
            end.converged, end.confirmed, end.slack = True, True, poll.slack
            shared.accept(end)

    def _poll(self, x: Array, value: float, slacks: float) -> Search[Poll]:
        """Also asks for a better box, if the poll finds sizes far from the scales."""
        shared, box = self._shared, self._shared.box
        poll = Poll(shared, x, value, slacks * shared.precision.slack(value))
        yield from poll.run()
        self._noisy, shared.doubts_scales = poll.noisy, False
        least = LAST_DIGITS * EPSILON * box.magnitude(poll.best) / USUAL_SIZES[0]
        # A steep minimum that has been found is no reason to look at it more closely.
        least = least if poll.gained else box.magnitude(poll.best)
        sizes = np.maximum(poll.sizes(), np.minimum(least, 1))
        # Without a gain since the last time, beginning again could go on for ever.
        if not _within(sizes, USUAL_SIZES).all() and shared.value < self._first_value:
            factors = np.where(_within(sizes, FITTING_SIZES), 1, START_SIZES * sizes)
            shared.better_box = box.rescaled(shared.best, factors)
        return poll

    def _descend(self, x: Array, value: float) -> Search[None]:
        self._x, self._value, self._converged, self._by_sampling = x, value, True, False
        if self._real.any():
            descent = Descent(self._shared, x, self._shared.problem.has_gradient, value)
            yield from descent.descend()
            self._x, self._value, self._converged = descent.x, descent.value, descent.converged

    def _sample(self, poll: Poll) -> Search[None]:
        part = Subproblem(self._shared, poll.best, free=self._real)
        part.state.value = poll.value
        sigma = SAMPLING_SIGMA * float(poll.sizes()[self._real].min())
        slack = SAMPLING_SLACK * self._shared.precision.slack(poll.value)
        self._converged = yield from part.run(settle(part.state, sigma, slack, self._rng))
        self._x, self._value = part.embed(part.state.best), part.state.value
        self._by_sampling = True


def _follow(shared: SharedState, start: Array) -> Search[tuple[Array, float]]:
    descent = Descent(shared, start, exact=False)
    yield from descent.descend()
    return descent.x, descent.value


def _within(sizes: Array, limits: tuple[float, float]) -> NDArray[np.bool_]:
    return (limits[0] <= sizes) & (sizes <= limits[1])
