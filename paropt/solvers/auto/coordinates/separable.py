"""Searches along all variables at once, and adds up the gains: for separable functions."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.axes import along_axes, rows_at_once, vary
from paropt.solvers.auto.coordinates.profile import Profile
from paropt.solvers.auto.member import most_of
from paropt.solvers.auto.state import SharedState

PATIENCE = 12
"""It ends after so many places a variable without a gain, plus half of all that it has tried."""

MOST_PLACES, MOST_AT_ONCE = 500, 8
"""For each variable, in all and in a batch. Those of a batch cannot learn from each other."""

COUPLING, LATER_COUPLING = 1e-4, 0.1
"""The share of an effect that may fail to add up: in the first test, and once that is passed."""

ROUNDING = 1e-14
"""The relative error of a sum of exact terms."""

MARGIN = 10
"""In units of the noise: a gain that is worth going on for."""

ENOUGH = 0.5
"""The share of a batch to wait for. A variable whose place is late tries another."""


def separable(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Minimize globally along every variable. Ends when the gains do not add up, or dry up."""
    box = shared.box
    while shared.value == math.inf:
        yield None
    if box.dim > 1 and not (yield from _adds_up(shared, rng)):
        return
    x, expected = shared.best, shared.value
    low, high = np.minimum(box.low, x), np.maximum(box.high, x)
    profiles = [Profile(*each) for each in zip(x, low, high, box.step, strict=True)]
    gain, noise, looked, idle = 0.0, _noise(shared, expected), 0, 0
    while idle < PATIENCE + looked / 2 and looked < MOST_PLACES:
        count = min(max(1, (shared.room - 1) // box.dim), MOST_AT_ONCE)
        proposals = [profile.propose(count, noise / MARGIN) for profile in profiles]
        variables = np.repeat(np.arange(box.dim), [len(places) for places in proposals])
        places = box.snap_each(variables, np.concatenate(proposals))
        value, values = yield from _evaluate(shared, x, variables, places)
        if math.isnan(value):
            value = expected
        if not abs(value - expected) <= LATER_COUPLING * gain + box.dim * noise:
            return
        gain, noise = 0.0, _noise(shared, value)
        ends = np.cumsum([len(each) for each in proposals])
        for profile, own, heights in zip(
            profiles, np.split(places, ends), np.split(values - value, ends), strict=False
        ):
            gain += profile.add(own, heights)
        looked += count
        idle = 0 if gain > MARGIN * box.dim * noise else idle + count
        x, expected = np.array([profile.best for profile in profiles]), value - gain
    value = float((yield x[None])[0])
    # With an open side it has seen only a part of each line, and a descent must go on.
    if not box.open.any():
        shared.end(x, value, converged=looked < MOST_PLACES)


def _evaluate(
    shared: SharedState, x: Array, variables: NDArray[np.intp], places: Array
) -> Search[tuple[float, Array]]:
    """The values at ``x`` and at the places. One that breaks a limit counts as failed."""
    count = rows_at_once(shared)
    points = np.vstack([x, vary(x, variables[:count], places[:count])])
    values = yield from most_of(points, ENOUGH)
    rest = yield from along_axes(shared, x, variables[count:], places[count:], ENOUGH)
    values = np.append(values, rest)
    if shared.value < INFEASIBLE:
        values[values >= INFEASIBLE] = math.inf
    return float(values[0]), values[1:]


def _adds_up(shared: SharedState, rng: np.random.Generator) -> Search[bool]:
    """Whether changing two halves of the variables at once has the sum of the halves' effects."""
    x, value, far = shared.best, shared.value, shared.box.sample(rng, 1)[0]
    half = rng.permutation(len(x)) % 2 == 0
    values = yield np.array([np.where(half, far, x), np.where(half, x, far), far])
    first, second, both = values - value
    noise = _noise(shared, np.abs(np.append(values, value)).max())
    tolerance = COUPLING * min(abs(first), abs(second)) + noise
    crosses_a_limit = value < INFEASIBLE <= values.max()
    return bool(abs(both - first - second) <= tolerance < math.inf) and not crosses_a_limit


def _noise(shared: SharedState, value: float) -> float:
    return ROUNDING * abs(value) + 2 * shared.precision.last_digit(value)
