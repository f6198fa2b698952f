"""Where descents start."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Search
from paropt.solvers.auto.descent.bfgs import Descent
from paropt.solvers.auto.minima import REMEMBERED
from paropt.solvers.auto.state import SharedState

MOST_ROUGH = 2
"""Descents in a row that find no slope at a small scale. One may have started on a plateau."""

CANDIDATES = 8
"""For a start. With more, the most remote one is ever nearer to a corner."""


def first_descent(shared: SharedState) -> Search[None]:
    """From the problem's start or, if that fails, from the best point that works."""
    descent = Descent(shared, np.zeros(shared.box.dim), shared.problem.has_gradient)
    yield from descent.run()
    if descent.value == math.inf:
        descent = Descent(shared, shared.best, shared.problem.has_gradient)
        yield from descent.run()
    shared.doubts_scales = not descent.converged


def later_descents(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """From places far from all earlier starts and ends, until gradients have proved useless.

    They do not ask for the user's gradient, as each request takes a round.
    """
    starts, rough_in_a_row = np.zeros((1, shared.box.dim)), 0
    while rough_in_a_row < MOST_ROUGH and not shared.noisy:
        start = _far_from(np.vstack([starts, shared.ends]), shared, rng)
        starts = np.vstack([starts[1 - REMEMBERED :], start])
        descent = Descent(shared, start, exact=False)
        yield from descent.run()
        if descent.value < math.inf:
            rough_in_a_row = rough_in_a_row + 1 if descent.differences.rough else 0


def _far_from(visited: Array, shared: SharedState, rng: np.random.Generator) -> Array:
    """The most remote of a few random points. The walls count too, or corners would always win."""
    box, choices = shared.box, shared.box.sample(rng, CANDIDATES)
    gaps = np.linalg.norm(choices[:, None] - visited, axis=2).min(axis=1)
    walls = np.minimum(choices - box.low, box.high - choices).mean(axis=1)
    return choices[np.argmax(gaps * walls)]
