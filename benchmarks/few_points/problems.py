"""Smooth and mildly multimodal functions in boxes that are cut at random, and their score.

The functions are from Surjanovic and Bingham's "Virtual Library of Simulation Experiments".
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from paropt.protocol import Array

TARGETS = np.logspace(-0.5, -3, 11)
CHECKPOINTS = (4, 8, 16)
NOISE = 0.05
"""In regrets of a median random point."""

MOST_CUT = 0.8
"""The largest share of the way from a side to the minimum that is cut off."""


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    function: Callable[[Array], float]
    lower: Array
    upper: Array
    minimum: Array

    def values(self, points: Array) -> Array:
        return np.array([self.function(x) for x in points])

    def errors(self, points: Array) -> Array:
        """Each point's regret over that of a median random point."""
        return (self.values(points) - self.function(self.minimum)) / self.median_regret

    @cached_property
    def median_regret(self) -> float:
        points = np.random.default_rng(0).uniform(self.lower, self.upper, (1000, len(self.lower)))
        return float(np.median(self.values(points))) - self.function(self.minimum)

    def observer(self, noise: float, seed: int) -> Callable[[Array], Array]:
        rng, sigma = np.random.default_rng([seed, 1]), noise * self.median_regret
        return lambda points: self.values(points) + sigma * rng.standard_normal(len(points))


def score(errors: Array) -> float:
    """The share of the targets that the errors meet."""
    return float(np.mean(np.asarray(errors)[..., None] <= TARGETS))


def _case(
    seed: int,
    name: str,
    function: Callable[[Array], float],
    sides: Sequence[tuple[float, float]],
    near_minimum: Sequence[float],
    idle: int = 0,
) -> Case:
    """``idle`` further variables do nothing. All variables are shuffled."""
    rng, dim = np.random.default_rng([seed, zlib.crc32(name.encode())]), len(sides)
    polished = minimize(function, near_minimum, bounds=sides, tol=1e-14).x
    lower, upper = np.array([*sides, *[(0, 1)] * idle], dtype=float).T
    minimum, order = np.append(polished, [0.5] * idle), rng.permutation(dim + idle)
    lower, upper = (
        side + rng.uniform(0, MOST_CUT, dim + idle) * (minimum - side) for side in (lower, upper)
    )
    active = np.argsort(order)[:dim]
    title = f"{name} {dim}" + (f" in {dim + idle}" if idle else "")
    return Case(title, lambda x: function(x[active]), lower[order], upper[order], minimum[order])


def branin(x: Array) -> float:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def camel(x: Array) -> float:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


_HEIGHTS = np.array([1, 1.2, 3, 3.2])
_WELLS = {
    3: (
        np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
        np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]),
    ),
    6: (
        np.array(
            [
                [10, 3, 17, 3.5, 1.7, 8],
                [0.05, 10, 17, 0.1, 8, 14],
                [3, 3.5, 1.7, 10, 17, 8],
                [17, 8, 0.05, 10, 0.1, 14],
            ]
        ),
        np.array(
            [
                [1312, 1696, 5569, 124, 8283, 5886],
                [2329, 4135, 8307, 3736, 1004, 9991],
                [2348, 1451, 3522, 2883, 3047, 6650],
                [4047, 8828, 8732, 5743, 1091, 381],
            ]
        ),
    ),
}


def hartmann(x: Array) -> float:
    rates, centres = _WELLS[len(x)]
    return -_HEIGHTS @ np.exp(-np.sum(rates * (x - centres / 1e4) ** 2, axis=1))


def rosenbrock(x: Array) -> float:
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def levy(x: Array) -> float:
    w = 1 + (x - 1) / 4
    middle = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2))
    last = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return np.sin(np.pi * w[0]) ** 2 + middle + last


def ackley(x: Array) -> float:
    return -20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x)))


def styblinski_tang(x: Array) -> float:
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def trid(x: Array) -> float:
    return np.sum((x - 1) ** 2) - x[1:] @ x[:-1]


def schwefel_ridge(x: Array) -> float:
    return np.sum(np.cumsum(x) ** 2)


def goldstein_price(x: Array) -> float:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return np.log(first * (30 + (2 * a - 3 * b) ** 2 * second))


def himmelblau(x: Array) -> float:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def griewank(x: Array) -> float:
    return x @ x / 4000 - np.prod(np.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


def zakharov(x: Array) -> float:
    tilt = np.arange(1, len(x) + 1) @ x / 2
    return x @ x + tilt**2 + tilt**4


def powell(x: Array) -> float:
    a, b, c, d = x.reshape(-1, 4).T
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def michalewicz(x: Array) -> float:
    return -np.sin(x) @ np.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** 20


def dixon_price(x: Array) -> float:
    return (x[0] - 1) ** 2 + np.arange(2, len(x) + 1) @ (2 * x[1:] ** 2 - x[:-1]) ** 2


def different_powers(x: Array) -> float:
    return np.sum(np.abs(x) ** np.arange(2, len(x) + 2))


def rastrigin(x: Array) -> float:
    return np.sum(x**2 - 10 * np.cos(2 * np.pi * x))


def mccormick(x: Array) -> float:
    return np.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1]


def tuning(seed: int) -> list[Case]:
    """``auto`` was tuned on these, in boxes of other seeds."""
    three, six = [0.115, 0.556, 0.853], [0.202, 0.15, 0.477, 0.275, 0.312, 0.657]
    rows = [
        ("Branin", branin, [(-5, 10), (0, 15)], [np.pi, 2.275]),
        ("camel", camel, [(-3, 3), (-2, 2)], [0.09, -0.713]),
        ("Hartmann", hartmann, [(0, 1)] * 3, three),
        ("Hartmann", hartmann, [(0, 1)] * 6, six),
        ("Rosenbrock", rosenbrock, [(-2, 2)] * 4, [1] * 4),
        ("Levy", levy, [(-10, 10)] * 4, [1] * 4),
        ("Ackley", ackley, [(-5, 5)] * 5, [0] * 5),
        ("Styblinski-Tang", styblinski_tang, [(-5, 5)] * 4, [-2.9] * 4),
        ("Branin", branin, [(-5, 10), (0, 15)], [np.pi, 2.275], 6),
        ("Hartmann", hartmann, [(0, 1)] * 3, three, 7),
        ("ridge", schwefel_ridge, [(-5, 5)] * 8, [0] * 8),
        ("Trid", trid, [(-144, 144)] * 12, [i * (13 - i) for i in range(1, 13)]),
    ]
    return [_case(seed, *row) for row in rows]


def held_out(seed: int) -> list[Case]:
    """These played no part in tuning ``auto``."""
    rows = [
        ("log Goldstein-Price", goldstein_price, [(-2, 2)] * 2, [0, -1]),
        ("McCormick", mccormick, [(-1.5, 4), (-3, 4)], [-0.547, -1.547], 1),
        ("Michalewicz", michalewicz, [(0, np.pi)] * 2, [2.2, 1.57]),
        ("Rastrigin", rastrigin, [(-1.5, 1.5)] * 3, [0] * 3),
        ("Zakharov", zakharov, [(-5, 10)] * 5, [0] * 5),
        ("Himmelblau", himmelblau, [(-5, 5)] * 2, [3, 2], 4),
        ("Griewank", griewank, [(-5, 5)] * 6, [0] * 6),
        ("Dixon-Price", dixon_price, [(-5, 5)] * 6, [2 ** (2 / 2**i - 1) for i in range(1, 7)]),
        ("Powell", powell, [(-4, 5)] * 8, [0] * 8),
        ("powers", different_powers, [(-1, 1)] * 10, [0] * 10),
        ("Levy", levy, [(-5, 5)] * 10, [1] * 10),
        ("Rosenbrock", rosenbrock, [(-2, 2)] * 5, [1] * 5, 7),
    ]
    return [_case(seed, *row) for row in rows]
