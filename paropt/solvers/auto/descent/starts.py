"""Where descents start."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.descent.bfgs import Descent
from paropt.solvers.auto.state import REMEMBERED, SAME_POINT, SharedState


def first_descent(shared: SharedState) -> Search[None]:
    """From the problem's start or, if that fails, from the best point that works."""
    descent = Descent(shared, np.zeros(shared.box.dim), shared.problem.has_gradient)
    yield from descent.run()
    if descent.value == math.inf:
        yield from Descent(shared, shared.best, shared.problem.has_gradient).run()


def later_descents(shared: SharedState, rng: np.random.Generator, polish: bool) -> Search[None]:
    """From places far from all earlier starts and ends, until gradients have proved useless.

    With ``polish``, also from a best point that no search is working on. Only that one of these
    searches asks for the user's gradient, as each request takes a round.
    """
    starts, rough_in_a_row = np.zeros((1, shared.box.dim)), 0
    while rough_in_a_row < 2:
        start = shared.best
        tried = shared.has_end_near(start, SAME_POINT) or (starts == start).all(axis=1).any()
        if not polish or tried or shared.leader is not None:
            start = _far_from(np.vstack([starts, shared.ends]), shared, rng)
        starts = np.vstack([starts[1 - REMEMBERED :], start])
        descent = Descent(shared, start, polish and shared.problem.has_gradient)
        yield from descent.run()
        if descent.value < math.inf:
            rough_in_a_row = rough_in_a_row + 1 if descent.differences.rough else 0


def _far_from(visited: Array, shared: SharedState, rng: np.random.Generator) -> Array:
    """The most remote of a few random points. The walls count too, or corners would always win."""
    box, choices = shared.box, shared.box.sample(rng, 8)
    gaps = np.linalg.norm(choices[:, None] - visited, axis=2).min(axis=1)
    walls = np.minimum(choices - box.low, box.high - choices).mean(axis=1)
    return choices[np.argmax(gaps * walls)]
