"""The searches for a Pareto front. This module says who takes part, and with what least weight.

``front`` keeps the points that no other beats, and ``state`` deals out further weight by the
hypervolume that each search adds. ``infill`` chooses points on the local models of ``patch``.
``descents`` runs trust-region searches; ``lines`` and ``evolution`` are for rugged objectives.
"""

from __future__ import annotations

import numpy as np

from paropt.solvers.auto.fronts import descents, evolution
from paropt.solvers.auto.fronts.infill import Infill
from paropt.solvers.auto.fronts.lines import LOOKING, lines
from paropt.solvers.auto.fronts.state import BATCH, FrontState
from paropt.solvers.auto.member import Member
from paropt.solvers.auto.state import SharedState
from paropt.solvers.auto.trust_region import MOST_VARIABLES

GAPS, TRENDS, RIVALS = 0.35, 0.3, 0.4
"""The models gain most in most problems, so they never get few of the slots."""

BREEDING, DESCENTS, EVOLUTIONS = 0.08, 0.05, 0.12
"""Just enough to show it when they gain where the models do not."""


def members(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    state, problem = FrontState(shared, rng), shared.problem
    infill, batches = Infill(state), range(-(-problem.width // BATCH))
    members = [Member(evolution.first_sample(state), 1, 1, used=-1)]
    if 0 < state.coordinates.dim <= MOST_VARIABLES:
        for objective in range(problem.objectives):
            members += state.team([descents.end(state, objective)], descents.FIRST, earns=False)
    members += state.team([infill.gaps() for _ in batches], GAPS)
    members += state.team([infill.trends() for _ in batches], TRENDS)
    if problem.unordered:
        members += state.team([infill.rivals() for _ in batches], RIVALS)
    members += state.team([evolution.breed(state) for _ in batches], BREEDING)
    if 0 < state.coordinates.dim <= MOST_VARIABLES:
        members += state.team([descents.between(state)], DESCENTS)
        members += state.team([evolution.evolutions(state)], EVOLUTIONS)
        members += state.team([lines(state)], LOOKING)
    return members
