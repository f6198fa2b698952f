"""Moves of the integer variables, each judged after the reals have followed it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Search
from paropt.solvers.auto.axes import along_axes, vary
from paropt.solvers.auto.state import SharedState

Follow = Callable[[SharedState, Array], Search[tuple[Array, float]]]
"""A local search of the reals from a start. It returns its best point and that one's value."""


def better_neighbour(
    shared: SharedState, x: Array, value: float, slack: float, follow: Follow
) -> Search[tuple[Array, float] | None]:
    """A point with other integers that gains more than ``slack``, if the neighbours hold one."""
    variables, places = _neighbours(shared, x)
    values = yield from along_axes(shared, x, variables, places)
    for row in np.argsort(values, kind="stable"):
        point = vary(x, variables[row : row + 1], places[row : row + 1])[0]
        found = float(values[row])
        if not shared.box.integer.all():
            point, found = yield from follow(shared, point)
        if found < value - slack:
            if variables[row] in shared.problem.unordered:
                return point, found
            return (yield from _stride(shared, x, point, found, follow))
        if shared.value < value - slack:  # Another search has made the question idle.
            return shared.best, shared.value
    return None


def integer_moves(shared: SharedState, follow: Follow) -> Search[None]:
    """A member that lists a converged end at the best point only once no neighbour is better.

    It is for portfolios whose own local search decides when the reals have converged.
    """
    shared.confirming = True
    return _integer_moves(shared, follow)


def _integer_moves(shared: SharedState, follow: Follow) -> Search[None]:
    while True:
        end = shared.best_end()
        if end is None or end.confirmed:
            yield None
            continue
        found = yield from better_neighbour(shared, end.point, end.value, end.slack, follow)
        if found is not None:
            shared.end(*found, converged=found[1] == shared.value and shared.leader is shared.turn)
        elif end.converged:
            end.confirmed = True
            shared.accept(end)
        yield None


def _neighbours(shared: SharedState, x: Array) -> tuple[NDArray[np.intp], Array]:
    """The next integer on either side or, for a choice without an order, all the others."""
    box, variables, places = shared.box, [], []
    for variable in np.flatnonzero(box.integer).tolist():
        step = box.step[variable]
        others = x[variable] + step * np.array([-1, 1])
        if variable in shared.problem.unordered:
            others = np.arange(box.lower[variable], box.upper[variable] + step / 2, step)
        others = box.snap_each(np.full(len(others), variable), others)
        others = others[np.abs(others - x[variable]) > step / 2]
        variables += [variable] * len(others)
        places += others.tolist()
    return np.array(variables, dtype=np.intp), np.array(places)


def _stride(
    shared: SharedState, behind: Array, x: Array, value: float, follow: Follow
) -> Search[tuple[Array, float]]:
    """Go on the same way, reals included, twice as far each time, for as long as that gains."""
    box = shared.box
    while True:
        point = box.snap(x + 2 * (x - behind))
        if (point == x)[box.integer].all():
            return x, value
        if box.integer.all():
            found = float((yield point[None])[0])
        else:
            point, found = yield from follow(shared, point)
        if not found < value:
            return x, value
        behind, x, value = x, point, found
