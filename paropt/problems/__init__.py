"""The test problems of the papers that paropt's solvers come from.

``paropt.minimize(BRANIN.objective, BRANIN.bounds)`` should end near ``BRANIN.minimum``. Where a
paper states no box, it is that of Ali, Khompatraporn and Zabinsky (2005).
"""

from __future__ import annotations

import math
from dataclasses import replace

from paropt.errors import InputError
from paropt.problems import _higher, _plane
from paropt.problems._benchmark import Benchmark

__all__ = [
    "ACKLEY",
    "BOOTH",
    "BRANIN",
    "BRANIN_DQMP",
    "CAMEL",
    "DEKKERS_AARTS",
    "GOLDSTEIN_PRICE",
    "HIMMELBLAU",
    "HOSAKI",
    "LEVI",
    "MATYAS",
    "MCCORMICK",
    "MODIFIED_HIMMELBLAU",
    "NEUMAIER_2",
    "PSCDM_PROBLEMS",
    "ROSENBROCK",
    "ROSENBROCK_FD",
    "ROSENBROCK_GCDVSBI",
    "SCHAFFER_2",
    "SCHAFFER_4",
    "SHEKEL",
    "WOOD",
    "Benchmark",
    "powell",
    "rastrigin",
]


def powell(dim: int = 4) -> Benchmark:
    """Powell's singular quartic, with the start of the GCDVSBI thesis."""
    if dim < 4 or dim % 4:
        raise InputError(f"Powell's function needs a multiple of 4 variables, not {dim}.")
    x0 = [start for start in (3, -1, 0, 1) for _ in range(dim // 4)]
    return Benchmark(
        f"Powell {dim}",
        _higher.powell,
        _higher.powell_gradient,
        [(-10, 10)] * dim,
        0.0,
        [0] * dim,
        x0,
    )


def rastrigin(dim: int = 2) -> Benchmark:
    """A bowl with a local minimum near every point of whole numbers."""
    if dim < 1:
        raise InputError(f"Rastrigin's function needs at least 1 variable, not {dim}.")
    return Benchmark(
        f"Rastrigin {dim}",
        _higher.rastrigin,
        _higher.rastrigin_gradient,
        [(-5.12, 5.12)] * dim,
        0.0,
        [0] * dim,
    )


ACKLEY = Benchmark("Ackley", _plane.ackley, None, [(-5, 5)] * 2, 0.0, (0, 0))
BOOTH = Benchmark("Booth", _plane.booth, _plane.booth_gradient, [(-10, 10)] * 2, 0.0, (1, 3))
BRANIN = Benchmark(
    "Branin",
    _plane.branin,
    _plane.branin_gradient,
    [(-5, 10), (0, 15)],
    0.397887357730,
    (math.pi, 2.275),
)
CAMEL = Benchmark(
    "Six-hump camel",
    _plane.camel,
    _plane.camel_gradient,
    [(-5, 5)] * 2,
    -1.031628453490,
    (0.08984201, -0.7126564),
)
DEKKERS_AARTS = Benchmark(
    "Dekkers-Aarts",
    _plane.dekkers_aarts,
    _plane.dekkers_aarts_gradient,
    [(-20, 20)] * 2,
    -24776.51834232,
    (0, 14.94511215),
)
GOLDSTEIN_PRICE = Benchmark(
    "Goldstein-Price",
    _plane.goldstein_price,
    _plane.goldstein_price_gradient,
    [(-2, 2)] * 2,
    3.0,
    (0, -1),
)
HIMMELBLAU = Benchmark(
    "Himmelblau", _plane.himmelblau, _plane.himmelblau_gradient, [(-5, 5)] * 2, 0.0, (3, 2)
)
HOSAKI = Benchmark(
    "Hosaki", _plane.hosaki, _plane.hosaki_gradient, [(0, 5), (0, 6)], -2.345811576101, (4, 2)
)
LEVI = Benchmark("Levi", _plane.levi, _plane.levi_gradient, [(-10, 10)] * 2, 0.0, (1, 1))
MATYAS = Benchmark("Matyas", _plane.matyas, _plane.matyas_gradient, [(-10, 10)] * 2, 0.0, (0, 0))
MCCORMICK = Benchmark(
    "McCormick",
    _plane.mccormick,
    _plane.mccormick_gradient,
    [(-1.5, 4), (-3, 3)],
    -1.913222954981,
    (0.5 - math.pi / 3, -0.5 - math.pi / 3),
)
MODIFIED_HIMMELBLAU = Benchmark(
    "Modified Himmelblau",
    _plane.modified_himmelblau,
    _plane.modified_himmelblau_gradient,
    [(-6, 6)] * 2,
    0.0,
    (3, 2),
)
NEUMAIER_2 = Benchmark(
    "Neumaier 2", _higher.neumaier_2, _higher.neumaier_2_gradient, [(0, 4)] * 4, 0.0, (1, 2, 2, 3)
)
ROSENBROCK = Benchmark(
    "Rosenbrock", _plane.rosenbrock, _plane.rosenbrock_gradient, [(-30, 30)] * 2, 0.0, (1, 1)
)
SCHAFFER_2 = Benchmark(
    "Schaffer N2", _plane.schaffer_2, _plane.schaffer_2_gradient, [(-100, 100)] * 2, 0.0, (0, 0)
)
SCHAFFER_4 = Benchmark(
    "Schaffer N4",
    _plane.schaffer_4,
    _plane.schaffer_4_gradient,
    [(-100, 100)] * 2,
    0.292578632036,
    (0, 1.25313183),
)
SHEKEL = Benchmark(
    "Shekel's foxholes",
    _higher.shekel,
    _higher.shekel_gradient,
    [(0, 10)] * 5,
    -10.405617238992,
    (8.02491489, 9.15172576, 5.11392781, 7.62086096, 4.56408839),
)
WOOD = Benchmark("Wood", _higher.wood, _higher.wood_gradient, [(-10, 10)] * 4, 0.0, (1, 1, 1, 1))

# The same functions as other papers set them. Branin's wider box holds a fourth global minimum.
BRANIN_DQMP = replace(BRANIN, bounds=[(-5, 20)] * 2)
ROSENBROCK_FD = replace(ROSENBROCK, bounds=[(0, 10)] * 2, x0=(0.9, 1.2))
ROSENBROCK_GCDVSBI = replace(ROSENBROCK, bounds=[(-3, 3)] * 2, x0=(-1.2, 1))

PSCDM_PROBLEMS = {
    "BO": BOOTH,
    "BP": BRANIN,
    "CB6": CAMEL,
    "DA": DEKKERS_AARTS,
    "GP": GOLDSTEIN_PRICE,
    "HSK": HOSAKI,
    "MT": MATYAS,
    "MC": MCCORMICK,
    "MHB": MODIFIED_HIMMELBLAU,
    "NF2": NEUMAIER_2,
    "PWQ": powell(4),
    "RG-2": rastrigin(2),
    "RG-5": rastrigin(5),
    "RG-10": rastrigin(10),
    "RB": ROSENBROCK,
    "WF": WOOD,
}
"""The sixteen problems of the P-S-CDM papers, by their labels there."""
