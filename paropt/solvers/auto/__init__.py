"""The default solver: a portfolio of searches that share each round and one best point.

This module says who takes part and with what weight. ``portfolio`` deals out the slots.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from paropt.protocol import Problem, Search, Solver
from paropt.solvers._options import check_number
from paropt.solvers.auto import choices, fronts, trust_region
from paropt.solvers.auto.coordinates.searches import separable, sweeps
from paropt.solvers.auto.descent.starts import first_descent, later_descents
from paropt.solvers.auto.evolution.restarts import evolutions
from paropt.solvers.auto.member import Member
from paropt.solvers.auto.polish.member import polish
from paropt.solvers.auto.portfolio import share
from paropt.solvers.auto.state import SharedState

__all__ = ["Auto"]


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
        return fronts.members(shared, rng)
    return [*_for_one_objective(shared, rng), *choices.members(shared, rng)]


def _for_one_objective(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    problem = shared.problem
    if problem.constrained or problem.least_squares:
        return trust_region.members(shared, rng)
    members = [
        # It fills the first round, so those after it start from a best point.
        Member(evolutions(shared, rng), weight=2, leading_weight=6),
        Member(separable(shared, rng), weight=20, leading_weight=20),
        Member(sweeps(shared, rng), weight=2 if problem.integer.any() else 0.15, leading_weight=2),
        Member(polish(shared, rng), weight=2, leading_weight=8),
    ]
    if problem.integer.all():
        return members
    iteration = problem.dim + 8  # The points of a gradient and a line search.
    return [
        # A few iterations come before all else: they solve the easiest problems outright.
        Member(first_descent(shared), weight=4, leading_weight=16, used=-3 * iteration / 16),
        *(
            Member(later_descents(shared, rng), weight=1, leading_weight=8)
            for _ in range(problem.width // (3 * iteration))
        ),
        *members,
        Member(later_descents(shared, rng), weight=1, leading_weight=8, used=iteration),
    ]
