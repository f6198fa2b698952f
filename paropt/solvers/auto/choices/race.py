"""Local searches of the best combinations of names, each from its own best point."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Search
from paropt.solvers.auto.choices.standings import Standings
from paropt.solvers.auto.kriging.coordinates import Places
from paropt.solvers.auto.state import TRUSTED_SLACK
from paropt.solvers.auto.trust_region import LocalSearch

FIELD = 30
"""So many of the best combinations take part."""

RADIUS = 0.2
"""The first trust radius: the model has brought the start near to its minimum."""

FIRST_PAUSE = 40
"""In points. Before that, the best names are only the luckiest."""


def race(standings: Standings, rng: np.random.Generator) -> Search[None]:
    """A search drops out as soon as it cannot beat the best point."""
    shared = standings.shared
    while standings.archive.count < FIRST_PAUSE:
        yield None
    while True:
        field = standings.best(FIELD)
        due = (e for e in field if e.value + TRUSTED_SLACK * abs(e.value) < e.followed)
        if entry := next(due, None):
            start = standings.coordinates.to_box(Places(entry.x[None], entry.names[None]))[0]
            search = LocalSearch(shared, start, rng, rival=lambda: shared.value, radius=RADIUS)
            outcome = yield from search.run()
            entry.followed = entry.value
            if outcome.converged:
                shared.end(outcome.point, outcome.value, converged=True)
            shared.resign()
        yield None
