"""Checks that the default tolerance of an equality at zero suits its output at the best point.

The default tolerance of an equality is a fraction of its value. An equality at zero has no such
size, so a run begins with a size of 1. That is too loose for a small output: if the output is the
volume of a box minus 1e-6 m³, a box with no volume passes. The output's value at the start is no
guide either. What counts is how much the output g changes near the answer x, when a variable
changes by its own size:

    size = max(|g(x)|, |g(y) - g(x)| / d(y) for each neighbour y),   d(y) = max_i |y_i - x_i| / s_i

Here s_i is |x_i|, with a floor. The largest quotient is taken, so noise and curvature can only make
the size larger, and the tolerance looser.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from paropt.goal.known import Known
from paropt.goal.limits import EQUAL_WITHIN, Sizes
from paropt.protocol import Array
from paropt.result.ledger import Ledger
from paropt.space import Space

_SMALL = 1e-3
"""Only a size below this replaces the size of 1. With a larger size the answer is already right to
0.1 %, and a tighter tolerance is not worth restarting the solver.
"""

_SMALLER = 0.1
"""A new size must also be below this share of the size in use, for the same reason."""

_FLOOR = 0.03
"""The floor of s_i, as a share of the variable's start or range. With it, an ordinary equality
whose solution is x = 0 keeps the size of 1.
"""

_SMOOTH, _NEAREST = 0.01, 3
"""At the ``_NEAREST`` points whose output differs, it must differ by less than the share
``_SMOOTH`` of its largest value. Otherwise the output may be the rounding noise of an equality that
always holds.
"""

_LATEST = 2000  # points among which the neighbours are sought, so that a check stays cheap


def smaller_sizes(ledger: Ledger, known: Known | None, if_in_doubt: bool = False) -> Sizes:
    """New sizes for the equalities that the best point meets only because the default is too loose.

    The result is empty if there is no such equality. Where the points are too far apart to tell a
    small output from noise, an equality gets a new size only with ``if_in_doubt``.
    """
    goal, best, found = ledger.goal, ledger.best, Sizes()
    if best is None or not goal.is_feasible(ledger.best_value):
        return found
    outputs, x = ledger.outputs_at(best), ledger.best_x()
    scales = _scales(ledger.space, x)
    for name in goal.unsized:
        limit, value = goal.limits[name], np.atleast_1d(outputs[name])
        if not value.any():
            continue
        if known is not None and name in known.names:
            (points, values), dim = known.around(name, x, scales), 0
        else:
            (points, values), dim = _evaluated(ledger, name, len(value)), len(ledger.space.free)
        distances = (np.abs(points - x) / scales).max(axis=1)
        # A noisy search takes no differences, so all its near points may meet the equality.
        reach = np.inf if goal.noisy and dim else 1.0
        sizes = np.array(np.broadcast_to(limit.size_at_zero, len(value)))
        is_loose = False
        for i in np.flatnonzero(np.broadcast_to(limit.is_unsized, len(value))):
            size = _size(value[i], values[:, i], distances, dim, if_in_doubt, reach)
            if 0 < size < min(_SMALL, _SMALLER * sizes[i]):
                sizes[i] = size
                is_loose |= abs(value[i]) > EQUAL_WITHIN * size
        if is_loose:
            found[name] = tuple(sizes.tolist())
    return found


def _scales(space: Space, x: Array) -> Array:
    """The size of each variable at ``x``. Only a variable that can be zero needs a floor."""
    floors = [
        _FLOOR * min(1.0, abs(space.start.get(name) or kind.high - kind.low or 1.0))
        if kind.low <= 0 <= kind.high
        else 0.0
        for name, kind in space.variables.items()
    ]
    scales = np.maximum(np.abs(x), floors)
    return np.where(scales > 0, scales, 1.0)


def _evaluated(ledger: Ledger, name: str, length: int) -> tuple[Array, Array]:
    """The latest successful points, and their values of the output ``name``.

    The points are chosen by ticket, so that timing does not change them.
    """
    rows: NDArray[np.intp] = np.argsort(ledger.ticket, kind="stable")
    rows = rows[np.isfinite(ledger.value)[rows]][-_LATEST:]
    table = ledger.derived if name in ledger.derived.lengths else ledger.outputs
    return ledger.points.take(rows), table.column(name, rows).reshape(len(rows), -1)[:, :length]


def _size(
    value: float, others: Array, distances: Array, dim: int, if_in_doubt: bool, reach: float
) -> float:
    """The module's ``size`` of one element of an output, or ``inf`` if the points do not show it.

    ``value`` is the element at the best point, and ``others`` are its values at the ``distances``.
    More than ``dim`` of the others must differ from it. The size comes from all the points within
    ``reach``, or from the nearest ``2 * dim + 2`` if those are more.
    """
    # Where the output is level, as a volume is with two sides of 0, far points would overstate it.
    level = np.count_nonzero((others == value) & (distances > _SMOOTH) & (distances <= 1))
    order = np.argsort(distances, kind="stable")
    order = order[(distances[order] > 0) & (others[order] != value)]
    changes, distances = np.abs(others[order] - value), distances[order]
    if len(order) <= dim:
        return np.inf
    is_rough = changes[:_NEAREST].max() > _SMOOTH * np.abs(others).max()
    if is_rough and not (if_in_doubt and distances[:_NEAREST].max() > _SMOOTH / 10):
        return np.inf
    count = max(2 * dim + 2 - level, np.count_nonzero(distances <= reach), 1)
    return max(abs(value), float((changes / distances)[:count].max()))
