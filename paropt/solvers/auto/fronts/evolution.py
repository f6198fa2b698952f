"""The searches that need no smoothness: the first sample, a genetic one, and CMA-ES."""

from __future__ import annotations

import contextlib
import functools
import itertools

import numpy as np

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.evolution.restarts import evolve
from paropt.solvers.auto.evolution.strategy import Strategy, population
from paropt.solvers.auto.fronts.state import BATCH, FrontState
from paropt.solvers.auto.member import Quorum
from paropt.solvers.auto.subproblem import Subproblem

LARGEST_SAMPLE = 24
"""The first has two points a variable, in whole rounds. Beyond this, gradients tell more."""

CROSSING, BLENDING = 0.3, 0.3
"""The shares of the children that take variables from a second parent, and that lie towards it."""

FURTHER_JUMPS, SHORTEST_JUMP = 0.3, 0.03
"""How many more variables jump on average, and how far at least, in halves of the range."""

ALONG = 0.4
"""The share that draw afresh a variable along which the front runs, to find its other pieces."""

FIRST_SIGMA, LAST_SIGMA = 0.15, 1e-3
"""A run is dropped early: one point's last digits add nothing to a front."""


def first_sample(state: FrontState) -> Search[None]:
    """The points known to be good, which cost nothing, then the start and a Latin hypercube."""
    shared, rng = state.shared, state.rng
    box, problem = shared.box, shared.problem
    if problem.starts is not None and len(problem.starts):
        yield Quorum(box.from_user(problem.starts), share=1.0)
    wanted = min(2 * box.dim + 2, LARGEST_SAMPLE)
    count = -(-wanted // problem.width) * problem.width - 1
    strata = rng.permuted(np.tile(np.arange(count), (box.dim, 1)), axis=1).T
    shares = (strata + rng.random(strata.shape)) / count
    points = box.snap(box.low - box.step / 2 + shares * (box.high - box.low + box.step))
    points = np.vstack([box.from_user(problem.x0), state.coordinates.allowed(points)])
    state.awaited = state.archive.count + len(points) - problem.width // 2
    yield Quorum(points, share=0.0, on_late=_ignore)


def breed(state: FrontState) -> Search[None]:
    """Children of the front: between two parents, or with a jump in one variable or a few."""
    rng, coordinates, box = state.rng, state.coordinates, state.shared.box
    while True:
        count, parents = min(state.shared.room, BATCH), state.parents()
        first = np.array([state.point(state.pick()) for _ in range(count)])
        second = coordinates.to_box(parents.places.take(rng.integers(parents.size, size=count)))
        kind = rng.random((count, 1))
        crossed = np.where((kind < CROSSING) & (rng.random(first.shape) < 0.5), second, first)
        blended = first + rng.uniform(-0.4, 1, (count, 1)) * (second - first) * ~coordinates.named
        is_blend = (kind > 1 - BLENDING) & (first != second).any(axis=1, keepdims=True)
        points = coordinates.allowed(box.snap(np.where(is_blend, blended, _jump(state, crossed))))
        points = points[[state.archive.claim(point) for point in points]]
        yield Quorum(points, share=0.0, on_late=_ignore) if len(points) else None


def _jump(state: FrontState, points: Array) -> Array:
    rng, box = state.rng, state.shared.box
    jumps = np.arange(box.dim) == rng.integers(box.dim, size=(len(points), 1))
    jumps |= rng.random(points.shape) < FURTHER_JUMPS / box.dim
    spreads = state.coordinates.to_box(state.parents().places).var(axis=0) + 1e-12
    leading = rng.choice(box.dim, (len(points), 1), p=spreads / spreads.sum())
    is_along = rng.random((len(points), 1)) < ALONG
    jumps = np.where(is_along, np.arange(box.dim) == leading, jumps)
    lengths = np.maximum(SHORTEST_JUMP ** rng.random(points.shape) / 2, box.step)
    moved = points + lengths * rng.choice([-1, 1], points.shape)
    is_redrawn = is_along | state.coordinates.named | (moved < box.lower) | (moved > box.upper)
    return np.where(jumps, np.where(is_redrawn, box.sample(rng, len(points)), moved), points)


def evolutions(state: FrontState) -> Search[None]:
    """Runs of CMA-ES to beat points of the front. They see through ripples and along ridges."""
    front, rng = state.front, state.rng
    for run in itertools.count():
        parent = state.pick()
        rank = functools.partial(_lag, parent.outputs[0, : len(front.extent)], front.extent)
        part = Subproblem(state.shared, state.point(parent), rank, ~state.coordinates.named)
        strategy = Strategy(part.state.box, part.state.best, FIRST_SIGMA)
        size = population(part.state.box.dim, run // 4)
        search, answer = part.run(evolve(part.state, strategy, size, rng)), None
        with contextlib.suppress(StopIteration):
            while strategy.deviations.max() > LAST_SIGMA:
                answer = yield search.send(answer)
        yield None


def _lag(target: Array, extent: Array, measured: Measured) -> Array:
    """Tchebycheff's function, with the mean added so that every objective counts everywhere."""
    behind = (measured.objectives - target) / extent
    return np.where(measured.feasible, behind.max(axis=1) + behind.mean(axis=1), measured.values)


def _ignore(row: int, measured: Measured) -> None:
    """The front sees every point anyway."""
