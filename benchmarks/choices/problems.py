"""Problems with choices: COCO's integers, names that move the reals' optimum, and two designs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cocoex
import numpy as np

import paropt
from paropt.protocol import Array


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    variables: Sequence[Any]
    """A pair for a real variable, a number of names, or an array of sizes."""

    outputs: Callable[[Array], Array]
    """Of a point: the objective, and then the constraints, which hold at or below 0."""

    best: float
    unit: float = 1.0
    """Of the error."""

    def bounds(self) -> list[Any]:
        return [_bound(variable) for variable in self.variables]

    def rows(self, points: Array) -> Array:
        return np.array([np.atleast_1d(self.outputs(np.asarray(x, dtype=float))) for x in points])

    def errors(self, rows: Array) -> Array:
        return np.where(
            (rows[:, 1:] <= 0).all(axis=1), (rows[:, 0] - self.best) / self.unit, np.inf
        )


def _bound(variable: Any) -> Any:
    if isinstance(variable, int):
        return paropt.Choice({f"name {i}": i for i in range(variable)})
    return variable if isinstance(variable, tuple) else paropt.Choice(variable.tolist())


def mixint(functions: Sequence[int], instance: int, dim: int = 5) -> list[Case]:
    """Four fifths of the variables are integers. The least value is the BBOB function's, scaled."""
    suite = cocoex.Suite("bbob-mixint", f"instances:{instance}", f"dimensions:{dim}")
    cases = []
    for function in functions:
        problem = suite.get_problem_by_function_dimension_instance(function, dim, instance)
        whole = problem.number_of_integer_variables
        sizes = [np.arange(high + 1) for high in problem.upper_bounds[:whole]]
        # The levels are spread evenly over (-4, 4), and then shifted to put one on the minimum.
        minimum = cocoex.BareProblem("bbob", function, dim, instance).best_parameter()
        for i, levels in enumerate(sizes):
            minimum[i] = np.abs(-4 + 8 * (levels + 1) / (len(levels) + 1) - minimum[i]).argmin()
        variables = [*sizes, *[(-5.0, 5.0)] * (dim - whole)]
        cases.append(Case(problem.id, variables, problem, float(problem(minimum))))
    return cases


SHAPES: dict[str, Callable[[Array], float]] = {
    "bowl": lambda z: z @ z,
    "ellipsoid": lambda z: np.geomspace(0.3, 30, len(z)) @ z**2,
    "valley": lambda z: np.sum(3 * (z[1:] - z[:-1] ** 2 / 2) ** 2) + z[0] ** 2,
    "well": lambda z: 10 * np.log1p(np.geomspace(0.2, 2, len(z)) @ z**2),
}
LAYOUTS = [((8,), 4), ((5, 4), 3), ((4, 3, 3), 5), ((6, 6), 6)]
"""How many names each choice has, and how many reals there are."""


def moving_optimum(shape: str, counts: Sequence[int], reals: int, seed: int) -> Case:
    """Each name shifts the optimum, turns the shape and adds a cost. Their combination does too.

    The shifts cost far more than the names do, so no name can be judged at another's optimum.
    """
    rng = np.random.default_rng([seed, reals, list(SHAPES).index(shape)])
    shifts = [rng.uniform(-3, 3, (count, reals)) / len(counts) ** 0.5 for count in counts]
    turns = [rng.normal(0, 0.2, (count, reals, reals)) for count in counts]
    costs = sum(np.ix_(*(rng.uniform(0, 3, count) for count in counts))) + rng.uniform(0, 1, counts)
    own, common = rng.uniform(-0.3, 0.3, (*counts, reals)), rng.normal(size=(reals, reals))

    def outputs(x: Array) -> float:
        names = tuple(x[: len(counts)].astype(int))
        centre = own[names] + sum(shift[name] for shift, name in zip(shifts, names, strict=True))
        turn = common + sum(turn[name] for turn, name in zip(turns, names, strict=True))
        rotation, triangle = np.linalg.qr(turn)
        z = (x[len(counts) :] - np.clip(centre, -4.5, 4.5)) @ (
            rotation * np.sign(np.diag(triangle))
        )
        return float(costs[names] + SHAPES[shape](z))

    name = f"{shape}, names {counts}, {reals} reals, seed {seed}"
    return Case(name, [*counts, *[(-5.0, 5.0)] * reals], outputs, float(costs.min()))


def moving_optima(seed: int) -> list[Case]:
    return [moving_optimum(shape, *layout, seed) for shape in SHAPES for layout in LAYOUTS]


def pressure_vessel() -> Case:
    def outputs(x: Array) -> Array:
        shell, head, radius, length = x
        cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        cost += shell**2 * (3.1661 * length + 19.84 * radius)
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        limits = [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]
        return np.array([cost, *limits])

    plates, best = 0.0625 * np.arange(1, 100), 6059.714335
    return Case(
        "pressure vessel", [plates, plates, (10.0, 200.0), (10.0, 200.0)], outputs, best, best
    )


def ten_bar_truss() -> Case:
    """In inches and pounds: stresses within 25 ksi, and deflections within 2 in."""
    nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(2, 4), (0, 2), (3, 5), (1, 3), (2, 3), (0, 1), (3, 4), (2, 5), (1, 2), (0, 3)]
    strains, lengths = np.zeros((10, 6, 2)), np.empty(10)
    for bar, (one, other) in enumerate(bars):
        along = nodes[one] - nodes[other]
        lengths[bar] = np.linalg.norm(along)
        strains[bar, one], strains[bar, other] = along / (along @ along), -along / (along @ along)
    strains, loads = strains[:, :4].reshape(10, 8), -1e5 * np.array([0, 0, 0, 1, 0, 0, 0, 1])

    def outputs(areas: Array) -> Array:
        moves = np.linalg.solve((strains.T * 1e7 * areas * lengths) @ strains, loads)
        ratios = np.append(1e7 * strains @ moves / 25e3, moves / 2)
        return np.concatenate([[0.1 * areas @ lengths], ratios - 1, -ratios - 1])

    areas, best = np.append(0.1, np.arange(0.5, 31.6, 0.5)), 5067.331425
    return Case("ten-bar truss", [areas] * 10, outputs, best, best)


def suites() -> dict[str, list[Case]]:
    return {
        "bbob-mixint": mixint(range(1, 25), instance=1),
        "names that move the optimum": moving_optima(seed=1),
        "pressure vessel": [pressure_vessel()],
        "ten-bar truss": [ten_bar_truss()],
    }
