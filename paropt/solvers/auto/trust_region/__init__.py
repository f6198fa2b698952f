"""The searches for designs and fits, which use each constraint's and each residual's own values.

This module says who takes part.

- ``starts`` runs many local searches, and ``penalty`` is the global search beside them.
- ``search`` is one local search: ``round`` spends a round, ``merit`` and ``progress`` judge it.
- ``region`` proposes steps, by ``subproblem``, ``lattice`` and ``qp``.
- ``survey`` evaluates the points of ``stencil``, and learns their ``noise`` and the ``scales``.
- ``model`` fits the ``samples``. ``surroundings`` adds ``known``, ``quasi_newton`` and ``kinks``.
- ``variables`` and ``outputs`` are the search's view of a point and of what it gave.
"""

from __future__ import annotations

import numpy as np

from paropt.solvers.auto.descent.starts import first_descent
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
MOST_VARIABLES = 600
"""A model's memory grows with their square, and its time with their cube."""
MOST_SIDE_BY_SIDE = 16


def members(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    problem = shared.problem
    search = (penalized_evolutions if problem.constrained else evolutions)(shared, rng)
    evolution = Member(search, LEAST_WEIGHT, leading_weight=2 * TRAILING, used=1)
    starts, stencil = Starts(shared, rng, evolution), problem.dim + 1
    members = [evolution]
    if problem.integer.any():
        members.insert(0, Member(integer_moves(shared, starts.follow), 2 * TRAILING, LEADING))
    if problem.dim > MOST_VARIABLES:
        plain = [] if problem.constrained else [Member(first_descent(shared), LEADING, LEADING)]
        return [*plain, evolution]
    if problem.dim == len(problem.unordered):
        return members
    credit = HEAD_START * max(stencil, problem.width) / LEADING
    side_by_side = 1 + min(problem.width // (stencil + 4), MOST_SIDE_BY_SIDE)
    return [
        Member(starts.first(), LEADING, LEADING, used=-credit),
        *(Member(starts.later(), TRAILING, LEADING) for _ in range(side_by_side)),
        *members,
    ]
