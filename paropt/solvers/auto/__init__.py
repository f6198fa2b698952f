"""The default solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from paropt.protocol import Problem, Search, Solver


@dataclass(frozen=True)
class Auto(Solver):
    """The default solver."""

    needs_box: ClassVar[bool] = False

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        from paropt.solvers.cmaes import CMAES

        return CMAES().search(problem, rng)

    def default_budget(self, problem: Problem) -> int:
        return 500 * problem.dim + 50 * problem.width
