"""Jumps along single variables from the best point: for integers, plateaus and many basins."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Search
from paropt.solvers.auto.axes import along_axes
from paropt.solvers.auto.state import SharedState

SHORTEST_JUMP = 0.01
"""Lengths are spread evenly in their logarithm up to 1. Shorter ones are a descent's business."""

MOST_JUMPS = 4
"""For each variable in one batch. More would be better spent from the next best point."""

ENOUGH = 0.5
"""The share of the jumps to wait for. Each stands alone, so a straggler is no loss."""


def sweeps(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Jump from the best point along single variables, then try the good jumps together."""
    box = shared.box
    while True:
        x, value = shared.best, shared.value
        count = np.clip(shared.room, box.dim, MOST_JUMPS * box.dim)
        variables = np.resize(rng.permutation(box.dim), count)
        lengths = np.maximum(SHORTEST_JUMP ** rng.random(count), box.step[variables])
        if rng.random() < 0.5:
            lengths = np.where(box.integer[variables], box.step[variables], lengths)
        places = x[variables] + lengths * rng.choice([-1, 1], count)
        outside = (places < box.lower[variables]) | (places > box.upper[variables])
        places[outside] = box.sample(rng, 1)[0, variables[outside]]
        places = box.snap_each(variables, places)
        values = yield from along_axes(shared, x, variables, places, ENOUGH)
        good = [index for index in np.argsort(-values, kind="stable") if values[index] < value]
        if len(good) > 1:
            together = x.copy()
            for index in good:
                together[variables[index]] = places[index]
            yield together[None]
        shared.resign()
