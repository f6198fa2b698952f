"""Designs as cases of the benchmark: CEC 2006's, and the ten-bar truss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paropt.protocol import Array

INEQUALITY, EQUALITY = 1e-6, 1e-4
"""The tolerances."""


@dataclass(frozen=True, eq=False)
class Design:
    name: str
    outputs: Callable[[Array], Array]
    """A row a point: the objective, the inequalities (at most 0), then the equalities (0)."""

    lower: Array
    upper: Array
    best: float
    equalities: int = 0
    seed: int = 0

    @property
    def start(self) -> Array:
        shares = np.random.default_rng(self.seed).uniform(0.25, 0.75, len(self.lower))
        return self.lower + (self.upper - self.lower) * shares

    def split(self, outputs: Array) -> list[Array]:
        """The objective, the inequalities and the equalities."""
        objective, *rest = np.split(outputs, [1, outputs.shape[-1] - self.equalities], axis=-1)
        return [objective[..., 0], *rest]

    def errors(self, outputs: Array) -> Array:
        objective, below, zero = self.split(outputs)
        feasible = (below <= INEQUALITY).all(axis=1) & (np.abs(zero) <= EQUALITY).all(axis=1)
        return np.where(feasible, (objective - self.best) / max(abs(self.best), 0.01), np.inf)


def cec2006() -> list[Design]:
    from pymoo.problems import get_problem

    def design(number: int) -> Design:
        problem = get_problem(f"g{number}")
        return Design(
            f"g{number}",
            lambda points: np.hstack(problem.evaluate(points, return_values_of=["F", "G", "H"])),
            problem.xl,
            problem.xu,
            float(problem.pareto_front().min()),
            problem.n_eq_constr,
            seed=number,
        )

    return [design(number) for number in [*range(1, 20), 21, 23, 24]]


_NODES = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
_BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]


def ten_bar_truss(areas: Array) -> dict[str, Array]:
    """The mass, the free nodes' displacements and the bars' stresses, in inches and pounds."""
    strains, lengths = np.zeros((10, 6, 2)), np.zeros(10)
    for bar, (first, second) in enumerate(_BARS):
        along = _NODES[second] - _NODES[first]
        lengths[bar] = np.linalg.norm(along)
        strains[bar, [first, second]] = np.array([-along, along]) / lengths[bar] ** 2
    strains = strains[:, :4].reshape(10, 8)
    loads = np.array([0, 0, 0, -1e5, 0, 0, 0, -1e5])
    moves = np.linalg.solve(1e7 * strains.T * (areas * lengths) @ strains, loads)
    return {"mass": 0.1 * areas @ lengths, "displacement": moves, "stress": 1e7 * strains @ moves}
