"""Problems with several objectives, each with the corners between which its front is measured."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import cocoex
import moocore
import numpy as np
from pymoo.problems import get_problem

from paropt.protocol import Array

BEYOND = 1.1
"""The reference point, where the ideal point is 0 and the nadir 1."""


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    lower: Array
    upper: Array
    outputs: Callable[[Array], Array]
    """A row for each point: the objectives, and then the constraints, which hold at or below 0."""

    ideal: Array
    nadir: Array
    reference: float = 1.0
    """The hypervolume of the best known front, where one has been worked out."""

    @property
    def objectives(self) -> int:
        return len(self.ideal)

    def hypervolume(self, outputs: Array) -> float:
        """Of the feasible rows, as a share of the box from the ideal to the reference point."""
        objectives, constraints = np.hsplit(outputs, [self.objectives])
        scaled = (objectives - self.ideal) / (self.nadir - self.ideal) / BEYOND
        counted = scaled[(constraints <= 0).all(axis=1) & (scaled < 1).all(axis=1)]
        return moocore.hypervolume(counted, ref=np.ones(self.objectives)) if len(counted) else 0.0


def biobj(functions: Iterable[int], instance: int, dim: int = 5) -> list[Case]:
    """COCO's pairs of BBOB functions, in the box that holds both functions' minima."""
    suite = cocoex.Suite("bbob-biobj", f"instances:{instance}", f"dimensions:{dim}")
    names = [suite.get_problem_by_function_dimension_instance(f, dim, instance) for f in functions]
    return [_pair(problem.id, problem.name, dim) for problem in names]


def _pair(name: str, parts: str, dim: int) -> Case:
    pair = [
        cocoex.BareProblem("bbob", int(function), dim, int(instance))
        for function, instance in re.findall(r"f(\d+)_i(\d+)", parts)
    ]

    def outputs(points: Array) -> Array:
        return np.array([[function(x) for function in pair] for x in points])

    ends, side = outputs(np.array([f.best_parameter() for f in pair])), np.full(dim, 5.0)
    return Case(name, -side, side, outputs, ends.min(axis=0), ends.max(axis=0))


def from_pymoo(name: str, ideal: list[float], nadir: list[float], **options: int) -> Case:
    problem = get_problem(name, **options)

    def outputs(points: Array) -> Array:
        return np.hstack(problem.evaluate(points, return_values_of=["F", "G"]))

    title = f"{name}, {problem.n_var} variables, {problem.n_obj} objectives"
    lower, upper = np.array(problem.bounds(), dtype=float)
    return Case(title, lower, upper, outputs, np.array(ideal), np.array(nadir))


def suites() -> dict[str, list[Case]]:
    return {
        "bbob-biobj": biobj(range(1, 56, 3), instance=1),
        "bbob-biobj, held out": biobj(range(3, 56, 3), instance=7),
        "ZDT": [
            from_pymoo("zdt1", [0, 0], [1, 1], n_var=30),
            from_pymoo("zdt2", [0, 0], [1, 1], n_var=10),
            from_pymoo("zdt3", [0, -0.773], [0.852, 1], n_var=10),
            from_pymoo("zdt4", [0, 0], [1, 1], n_var=5),
            from_pymoo("zdt6", [0.281, 0], [1, 0.921], n_var=10),
        ],
        "DTLZ": [
            from_pymoo("dtlz1", [0] * 3, [0.5] * 3, n_var=5, n_obj=3),
            from_pymoo("dtlz2", [0] * 3, [1] * 3, n_var=8, n_obj=3),
            from_pymoo("dtlz2", [0] * 4, [1] * 4, n_var=8, n_obj=4),
            from_pymoo("dtlz7", [0, 0, 2.614], [0.859, 0.859, 6], n_var=8, n_obj=3),
        ],
        "constrained": [
            from_pymoo("welded_beam", [2.38, 0.00044], [36.4, 0.0158]),
            from_pymoo("osy", [-274, 4], [-42, 76]),
            from_pymoo("tnk", [0.04, 0.04], [1.04, 1.04]),
            from_pymoo("carside", [23.5, 3.58, 10.6], [42.8, 4.0, 12.5]),
        ],
    }
