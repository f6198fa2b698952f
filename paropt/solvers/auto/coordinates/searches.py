"""Searches that change one variable at a time, all variables in one batch, and add up the gains."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Search
from paropt.solvers.auto.coordinates.profile import Profile
from paropt.solvers.auto.descent.differences import last_digit
from paropt.solvers.auto.state import SharedState

PATIENCE = 12
MOST_PLACES = 500


def separable(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Minimize globally along every variable. Ends when the gains do not add up, or dry up."""
    box = shared.box
    if box.dim > 1 and not (yield from _adds_up(shared, rng)):
        return
    x, expected = shared.best, shared.value
    low, high = np.minimum(box.low, x), np.maximum(box.high, x)
    profiles = [Profile(*each) for each in zip(x, low, high, box.step, strict=True)]
    gain, noise, looked, idle = 0.0, _noise(np.array([expected])), 0, 0
    while idle < PATIENCE + looked / 2 and looked < MOST_PLACES:
        count = min(max(1, (shared.room - 1) // box.dim), 8)
        proposals = [profile.propose(count, noise / 10) for profile in profiles]
        variables = np.repeat(np.arange(box.dim), [len(places) for places in proposals])
        points = box.snap(_vary(x, variables, np.concatenate(proposals)))
        values = yield np.vstack([x, points])
        value, values = float(values[0]), values[1:]
        if not abs(value - expected) <= gain / 10 + box.dim * noise:
            return
        gain, noise = 0.0, _noise(np.array([value]))
        for variable, profile in enumerate(profiles):
            own = variables == variable
            profile.add(points[own, variable], values[own] - value)
            gain += value - values[own].min(initial=value)
        looked, idle = looked + count, 0 if gain > 10 * box.dim * noise else idle + count
        x, expected = np.array([profile.best for profile in profiles]), value - gain
    value = float((yield x[None])[0])
    # With an infinite side it has seen only a part of each line, and a descent must go on.
    if (low == box.lower).all() and (high == box.upper).all():
        shared.end(x, value, converged=looked < MOST_PLACES)


def sweeps(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Jump from the best point along single variables, then try the good jumps together."""
    box = shared.box
    while True:
        x, value = shared.best, shared.value
        variables = np.resize(rng.permutation(box.dim), np.clip(shared.room, box.dim, 4 * box.dim))
        lengths = np.maximum(0.01 ** rng.random(len(variables)), box.step[variables])
        lengths = np.where(
            box.integer[variables] & (rng.random() < 0.5), box.step[variables], lengths
        )
        places = x[variables] + lengths * rng.choice([-1, 1], len(variables))
        outside = (places < box.lower[variables]) | (places > box.upper[variables])
        places[outside] = box.sample(rng, 1)[0, variables[outside]]
        points = box.snap(_vary(x, variables, places))
        values = yield points
        good = [index for index in np.argsort(-values, kind="stable") if values[index] < value]
        if len(good) > 1:
            together = x.copy()
            for index in good:
                together[variables[index]] = points[index, variables[index]]
            yield together[None]
        shared.resign()


def _adds_up(shared: SharedState, rng: np.random.Generator) -> Search[bool]:
    """Whether changing two halves of the variables at once has the sum of the halves' effects."""
    x, value, far = shared.best, shared.value, shared.box.sample(rng, 1)[0]
    half = rng.permutation(len(x)) % 2 == 0
    values = yield np.array([np.where(half, far, x), np.where(half, x, far), far])
    first, second, both = values - value
    tolerance = 1e-4 * min(abs(first), abs(second)) + _noise(values)
    return bool(abs(both - first - second) <= tolerance < math.inf)


def _vary(x: Array, variables: NDArray[np.intp], places: Array) -> Array:
    """Copies of ``x``, each with one variable put in a new place."""
    points = np.tile(x, (len(variables), 1))
    points[np.arange(len(variables)), variables] = places
    return points


def _noise(values: Array) -> float:
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
    return 1e-14 * largest + 2 * last_digit(values)
