"""Evaluates points that each differ from one point in a single variable."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Search
from paropt.solvers.auto.member import most_of
from paropt.solvers.auto.state import SharedState

MOST_NUMBERS = 2**18
"""In one batch, unless a round needs more. All n points of n variables could fill the memory."""


def rows_at_once(shared: SharedState) -> int:
    """How many points to build at a time: a whole number of rounds."""
    width = shared.problem.width
    return width * max(1, MOST_NUMBERS // (shared.box.dim * width))


def vary(x: Array, variables: NDArray[np.intp], places: Array) -> Array:
    """Copies of ``x``, each with one variable put in a new place."""
    points = np.tile(x, (len(variables), 1))
    points[np.arange(len(variables)), variables] = places
    return points


def along_axes(
    shared: SharedState, x: Array, variables: NDArray[np.intp], places: Array, share: float = 1.0
) -> Search[Array]:
    """The values of ``vary``'s points, built a few rounds at a time. NaN marks a straggler."""
    count = rows_at_once(shared)
    values = np.empty(len(variables))
    for first in range(0, len(variables), count):
        rows = slice(first, first + count)
        values[rows] = yield from most_of(vary(x, variables[rows], places[rows]), share)
    return values
