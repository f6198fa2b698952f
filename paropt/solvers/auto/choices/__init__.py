"""The searches among names, which have no order, and each of which moves the others' optimum.

``standings`` keeps each combination of names with its own best point. ``scouting`` lets the other
variables follow a name on a model, and ``race`` by a local search. They join the members of any
problem with one objective, which confirm a minimum by ``polish.integers``.
"""

from __future__ import annotations

import numpy as np

from paropt.solvers.auto.choices.race import race
from paropt.solvers.auto.choices.scouting import BATCH, Scouting
from paropt.solvers.auto.choices.standings import Standings
from paropt.solvers.auto.kriging.step import MOST_VARIABLES
from paropt.solvers.auto.member import Member
from paropt.solvers.auto.state import SharedState

SCOUTING, RACE = 60.0, 15.0
"""Their weights at first. Polishing the wrong names gains nothing, so they outweigh the others."""

FADING, LEAST_SHARE = 2, 0.02
"""Their weights have halved when the same names have led for so many stencils for each name. In
the end they keep this share."""


def members(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    problem = shared.problem
    if not problem.unordered or problem.dim > MOST_VARIABLES:
        return []
    standings = Standings(shared)
    scouting, batches = Scouting(standings, rng), -(-problem.width // BATCH)
    weights = {Member(scouting.search(), 1, 1): SCOUTING / batches for _ in range(batches)}
    coordinates = standings.coordinates
    options = int(coordinates.counts.sum() + coordinates.discrete.sum())
    patience = FADING * max(options * (coordinates.dim + 1), 2 * problem.width)
    if coordinates.dim:
        weights[Member(race(standings, rng), 1, 1)] = RACE

    def weigh(*_: object) -> None:
        share = max(1 / (1 + (standings.idle / patience) ** 2), LEAST_SHARE)
        for member, weight in weights.items():
            member.weight = member.leading_weight = share * weight

    shared.observers.append(weigh)
    weigh()
    return list(weights)
