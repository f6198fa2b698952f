"""The default solver: a portfolio of searches that share each round and one best point.

This module says who takes part and with what weight. ``portfolio`` deals out the slots.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from paropt.protocol import Problem, Search, Solver
from paropt.solvers._options import check_number
from paropt.solvers.auto import choices, trust_region
from paropt.solvers.auto.coordinates.separable import separable
from paropt.solvers.auto.coordinates.sweeps import sweeps
from paropt.solvers.auto.descent.starts import first_descent, later_descents
from paropt.solvers.auto.evolution.restarts import evolutions
from paropt.solvers.auto.member import Member
from paropt.solvers.auto.polish.member import polish
from paropt.solvers.auto.portfolio import share
from paropt.solvers.auto.state import SharedState

__all__ = ["Auto"]

# Each search's claim on the slots: as a rule, and while it works at the best point. What one gains
# the others lose, so these trade smooth functions against rugged ones, and depth against breadth.
FIRST_DESCENT = (2, 18)
LATER_DESCENT = (0.5, 10)
SEPARABLE = (20, 20)  # It leaves at once unless it is the best by far.
SWEEPS, INTEGER_SWEEPS = (0.12, 2), (2, 2)
POLISH = (3, 8)
EVOLUTION = (1.0, 16)

EVOLUTION_BY_SLOT, LATER_DESCENT_BY_SLOT, MOST_SLOTS = 1.8, 0.25, 5.5
"""Added to their first weights for each slot a variable, as one descent cannot use a wide round."""

LINE_SEARCH = 8
"""The points that a descent's iteration is reckoned to take beside its gradient."""

HEAD_START = 3
"""Iterations that come before all else. They solve the easiest problems outright."""

ITERATIONS_A_DESCENT = 3
"""One more descent runs for each so many iterations that fit in a round."""


@dataclass(frozen=True)
class Auto(Solver):
    """Quasi-Newton descents, model-guided CMA-ES and coordinate searches, side by side.

    It needs no tuning and keeps every worker busy. It cannot know that a minimum is the global
    one, so it goes on searching for as long as the budget lasts, unless it has a ``tolerance``.
    """

    tolerance: float | None = None
    """End at a best point from which no step gains more than this, times the value if above 1."""

    needs_box: ClassVar[bool] = False
    finds_fronts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_number(self, "tolerance")

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        shared = SharedState(problem, tolerance=self.tolerance)
        return share(shared, lambda state: _members(state, rng), rng)

    def default_budget(self, problem: Problem) -> int:
        return 500 * problem.dim + 50 * problem.width


def _members(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    problem = shared.problem
    if problem.objectives > 1:
        from paropt.solvers.auto import fronts  # moocore would delay every other run's start.

        return fronts.members(shared, rng)
    return [*_for_one_objective(shared, rng), *choices.members(shared, rng)]


def _for_one_objective(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    problem = shared.problem
    if problem.constrained or problem.least_squares:
        return trust_region.members(shared, rng)
    return _plain_members(shared, rng)


def _plain_members(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    problem = shared.problem
    slots = min(problem.width / problem.dim, MOST_SLOTS)
    evolution = EVOLUTION[0] + EVOLUTION_BY_SLOT * slots, EVOLUTION[1]
    later = LATER_DESCENT[0] + LATER_DESCENT_BY_SLOT * slots, LATER_DESCENT[1]
    members = [
        # It fills the first round, so those after it start from a best point.
        Member(evolutions(shared, rng), *evolution),
        Member(separable(shared, rng), *SEPARABLE),
        Member(sweeps(shared, rng), *(INTEGER_SWEEPS if problem.integer.any() else SWEEPS)),
        Member(polish(shared, rng), *POLISH),
    ]
    if problem.integer.all():
        return members
    iteration = problem.dim + LINE_SEARCH
    at_once = problem.width // (ITERATIONS_A_DESCENT * iteration)
    return [
        Member(first_descent(shared), *FIRST_DESCENT, head_start=HEAD_START * iteration),
        *(Member(later_descents(shared, rng), *later) for _ in range(at_once)),
        *members,
        Member(later_descents(shared, rng), *later, used=iteration),
    ]
