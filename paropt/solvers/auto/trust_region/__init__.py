"""The searches for designs and fits, which use each constraint's and each residual's own values.

``search`` runs one trust-region search, and ``starts`` many. ``survey`` evaluates its points and
``model`` fits them; ``region`` proposes steps from ``subproblem``; ``merit`` judges them.
``penalty`` is the global search beside them. This module says who takes part.
"""

from __future__ import annotations

import numpy as np

from paropt.solvers.auto.evolution.restarts import evolutions
from paropt.solvers.auto.member import Member
from paropt.solvers.auto.polish.integers import integer_moves
from paropt.solvers.auto.state import SharedState
from paropt.solvers.auto.trust_region.penalty import penalized_evolutions
from paropt.solvers.auto.trust_region.search import LocalSearch, Outcome
from paropt.solvers.auto.trust_region.starts import LEAST_WEIGHT, Starts

__all__ = ["LocalSearch", "Outcome", "members"]

LEADING, TRAILING = 30.0, 4.0
"""The weights of a local search that holds the best point, and of one that does not."""
HEAD_START = 20
"""So many iterations of the first search come before all else."""
MOST_VARIABLES = 1000
"""A model's memory grows with their square, and its time with their cube."""
SIDE = 2


def members(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    problem = shared.problem
    search = (penalized_evolutions if problem.constrained else evolutions)(shared, rng)
    evolution = Member(search, LEAST_WEIGHT, leading_weight=2 * TRAILING, used=1)
    if not 0 < problem.dim - len(problem.unordered) <= MOST_VARIABLES:
        return [evolution]
    starts, stencil = Starts(shared, rng, evolution), problem.dim + 1
    credit = HEAD_START * max(stencil, problem.width) / LEADING
    side_by_side = 1 + min(problem.width // (SIDE * stencil), 16)
    return [
        Member(starts.first(), LEADING, LEADING, used=-credit),
        *(Member(starts.later(), TRAILING, LEADING) for _ in range(side_by_side)),
        *(
            Member(integer_moves(shared, starts.follow), 2 * TRAILING, LEADING)
            for _ in range(int(problem.integer.any()))
        ),
        evolution,
    ]
